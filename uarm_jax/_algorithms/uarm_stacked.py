"""The steps of `uarm_block` where x has several leaves, whose blocks are numbered leaf by leaf.

Each leaf has its own storage and prox, and so its own program. A `cond` between them would copy the
products. Instead each stands in a loop that runs once if the block is its own, and else not at all.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from chex import Numeric
from jax import Array

from uarm_jax._algorithms import uarm_block
from uarm_jax._algorithms.recursion import Weights, combine, first_weights, lag
from uarm_jax._linalg.columns import Products, with_row
from uarm_jax._objectives.structured import StructuredProblem
from uarm_jax._utils.tree import Blocks, PerBlock
from uarm_jax._utils.xla import kernel_loop


class StackedIterate(NamedTuple):
    """The state between two steps."""

    weights: Weights  # Those of the last step.
    pairs: tuple[Array, ...]  # For each leaf, as in `BlockIterate`.
    products: Products  # Those of the whole matrix with u and with w.


def start(problem: StructuredProblem, x: Blocks, Ax: Array, rho: Numeric) -> StackedIterate:
    """Returns the state at x_0 = u_0 = `x`."""
    pairs = tuple(map(uarm_block.first_pairs, problem.space.leaves, x))
    products = problem.columns.parts[0].pack(Ax, jnp.zeros_like(Ax))
    return StackedIterate(first_weights(rho, problem.dtype), pairs, products)


def step(
    parts: tuple[StructuredProblem, ...],
    lipschitz: PerBlock,
    rho: Numeric,
    state: StackedIterate,
    block: Array,
    *,
    weights: Weights,
    serial: bool = False,
) -> StackedIterate:
    """Takes the step with these `weights` on `block`. `parts` are those of the problem."""
    products, all_pairs = state.products, []
    for part, constants, pairs in zip(parts, lipschitz, state.pairs, strict=True):
        pairs, products = _step_if_inside(
            part, constants, rho, weights, pairs, products, block, serial
        )
        all_pairs.append(pairs)
        block -= len(pairs)
    return StackedIterate(weights, tuple(all_pairs), products)


def _step_if_inside(
    part: StructuredProblem,
    lipschitz: Array,
    rho: Numeric,
    weights: Weights,
    pairs: Array,
    products: Products,
    block: Array,
    serial: bool,
) -> tuple[Array, Products]:
    # One loop reads and another writes, since a body that did both would copy its buffers.
    if_inside = functools.partial(
        kernel_loop, jnp.maximum(block, 0), jnp.minimum(block + 1, len(pairs))
    )

    def read(block: Array, _: tuple[Array, Array]) -> tuple[Array, Array]:
        return uarm_block.propose(part, lipschitz, rho, weights, pairs, products, block)[:2]

    blank = jnp.zeros(pairs.shape[1:], pairs.dtype), jnp.zeros(pairs.shape[2], pairs.dtype)
    pair, move = if_inside(read, blank)

    def write(block: Array, buffers: tuple[Array, Products]) -> tuple[Array, Products]:
        moved = part.block_axpy(buffers[1], block, move, lag(weights, rho), serial)
        return with_row(buffers[0], block, pair), moved

    return if_inside(write, (pairs, products))


def points(problem: StructuredProblem, state: StackedIterate) -> tuple[Blocks, Blocks]:
    """Returns x and u. Rounding may leave x just outside the domain."""
    u = problem.space.map(lambda prox, pair: prox.from_mirror(pair[0]), state.pairs)
    x = (combine(state.weights, v, pairs[:, 1]) for v, pairs in zip(u, state.pairs, strict=True))
    return tuple(x), u


def matvec(problem: StructuredProblem, state: StackedIterate) -> Array:
    """Returns the product of the matrix with x."""
    return combine(state.weights, *problem.columns.parts[0].unpack(state.products))
