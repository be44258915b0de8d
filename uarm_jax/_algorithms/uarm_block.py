"""Algorithm 1 with the block oracle, in steps that cost one block.

Neither x nor y is stored, as in Fercoq and Richtárik's APPROX. With x_k = u + w/A_k and y_{k+1} =
u + w/A_{k+1}, a step changes one block of u and of w, and their products with the matrix.

XLA copies a buffer that a loop body first reads and then writes. So a step leaves its writes
pending, and the next one makes them before it reads anything.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from chex import Numeric
from jax import Array

from uarm_jax._algorithms.recursion import Weights, combine, first_weights, lag, next_weights
from uarm_jax._linalg.columns import Products, row, with_row
from uarm_jax._objectives.structured import StructuredProblem
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Leaf


class BlockIterate(NamedTuple):
    """The state between two steps."""

    weights: Weights  # Those of the last step.
    pairs: Array  # `(n, 2, p)`: for each block, u in mirror coordinates, and w.
    products: Products  # Those of the matrix with u and with w.
    block: Array  # The block whose writes are pending.
    pair: Array  # Its new row of `pairs`.
    move: Array  # Its change of u.
    lag: Array  # Its change of w, as a multiple of `move`.


def first_pairs(leaf: Leaf, x: Array) -> Array:
    """Returns the `pairs` of u = `x` and w = 0."""
    u = leaf.map(BlockProx.to_mirror, x)
    return jnp.stack([u, jnp.zeros_like(u)], axis=1)


def start(problem: StructuredProblem, x: Array, Ax: Array, rho: Numeric) -> BlockIterate:
    """Returns the state at x_0 = u_0 = `x`."""
    pairs = first_pairs(problem.space.leaves[0], x)
    products = problem.columns.pack(Ax, jnp.zeros_like(Ax))
    weights, move, zero = first_weights(rho, x.dtype), jnp.zeros_like(x[0]), jnp.zeros((), x.dtype)
    return BlockIterate(weights, pairs, products, jnp.int32(0), pairs[0], move, zero)


def step(
    problem: StructuredProblem,
    lipschitz: Array,
    rho: Numeric,
    state: BlockIterate,
    block: Array,
    *,
    weights: Weights | None = None,
    serial: bool = False,
) -> BlockIterate:
    """Takes one step on `block`, with the given `weights` or else those of the recursion."""
    state = flush(problem, state, serial)
    weights = next_weights(state.weights, rho) if weights is None else weights
    pending = propose(problem, lipschitz, rho, weights, state.pairs, state.products, block)
    return BlockIterate(weights, state.pairs, state.products, block, *pending)


def propose(
    problem: StructuredProblem,
    lipschitz: Array,
    rho: Numeric,
    weights: Weights,
    pairs: Array,
    products: Products,
    block: Array,
) -> tuple[Array, Array, Array]:
    """Returns the `pair`, `move` and `lag` of a step. It writes nothing."""
    prox = problem.space.leaves[0].at(block)
    u, w = row(pairs, block)
    gradient = problem.block_gradient(products, block, functools.partial(combine, weights))
    u_next = prox.step(u, gradient, weights.alpha * rho / row(lipschitz, block))
    move, factor = prox.from_mirror(u_next) - prox.from_mirror(u), lag(weights, rho)
    return jnp.stack([u_next, w + factor * move]), move, factor


def flush(problem: StructuredProblem, state: BlockIterate, serial: bool = False) -> BlockIterate:
    """Makes the pending writes."""
    pairs = with_row(state.pairs, state.block, state.pair)
    products = problem.block_axpy(state.products, state.block, state.move, state.lag, serial)
    return state._replace(pairs=pairs, products=products, move=jnp.zeros_like(state.move))


def points(problem: StructuredProblem, state: BlockIterate) -> tuple[Array, Array]:
    """Returns x and u, as `(n, p)`. Rounding may leave x just outside the domain."""
    pairs = with_row(state.pairs, state.block, state.pair)
    u = problem.space.leaves[0].map(BlockProx.from_mirror, pairs[:, 0])
    return combine(state.weights, u, pairs[:, 1]), u


def matvec(problem: StructuredProblem, state: BlockIterate) -> Array:
    """Returns the product of the matrix with x."""
    return combine(state.weights, *problem.columns.unpack(flush(problem, state).products))
