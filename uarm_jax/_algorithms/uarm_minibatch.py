"""Algorithm 1 with τ blocks a step: the form x = u + w/A of `uarm_block`, on a whole batch at once.

A step is written for one device's part of the problem. Where the rows are divided, the devices add
up their shares of the gradient; where the blocks are, they share their changes of the products.
"""

from typing import NamedTuple

import jax.numpy as jnp
from chex import Numeric
from jax import Array

from uarm_jax._algorithms.recursion import Weights, combine, first_weights, lag
from uarm_jax._linalg.column_batch import ColumnBatch
from uarm_jax._linalg.columns import at_rows
from uarm_jax._linalg.split import psum
from uarm_jax._objectives.structured import StructuredProblem
from uarm_jax._prox.block_prox import BlockProx


class MinibatchIterate(NamedTuple):
    """The state between two steps."""

    weights: Weights  # Those of the last step.
    pairs: Array  # `(n, 2, p)`: for each block, u in mirror coordinates, and w.
    products: Array  # `(m, 2, n_rhs)`: for each row, the matrix's products with u and w.


def start(problem: StructuredProblem, x: Array, Ax: Array, rho: Numeric) -> MinibatchIterate:
    """Returns the state at x_0 = u_0 = `x`."""
    u = problem.space.leaves[0].map(BlockProx.to_mirror, x)
    pairs, products = (jnp.stack([v, jnp.zeros_like(v)], axis=1) for v in (u, Ax.T))
    return MinibatchIterate(first_weights(rho, x.dtype), pairs, products)


def step(
    problem: StructuredProblem,
    lipschitz: Array,
    rho: Numeric,
    weights: Weights,
    state: MinibatchIterate,
    batch: ColumnBatch,
) -> MinibatchIterate:
    """Takes the step with these `weights` on the live blocks of `batch`, which are distinct."""
    leaf, blocks, live = problem.space.leaves[0], batch.blocks, batch.live
    # Where x is a matrix, several blocks may lie in the one row that a column multiplies.
    shared, factor = problem._blocks_in_a_column, lag(weights, rho)
    batch = batch._replace(blocks=blocks // shared)
    in_column = (jnp.arange(shared, dtype=jnp.int32)[None] == blocks[:, None] % shared)[:, :, None]

    def Ay(rows: Array | None) -> Array:
        products = state.products if rows is None else at_rows(state.products, rows)
        return combine(weights, products[:, 0], products[:, 1]).T

    gradient = psum(problem.batch_gradient(batch, Ay), batch.split.rows)
    gradient = jnp.sum(jnp.where(in_column, gradient.reshape(-1, shared, leaf.p), 0), axis=1)
    linear = problem.linear
    gradient += at_rows(linear.reshape(leaf.n, leaf.p), blocks) if linear.ndim else linear

    def one_block(prox: BlockProx, pair: Array, gradient: Array, L: Array) -> tuple[Array, Array]:
        u, w = pair
        u_next = prox.step(u, gradient, weights.alpha * rho / L)
        move = prox.from_mirror(u_next) - prox.from_mirror(u)
        return jnp.stack([u_next, w + factor * move]), move

    pairs, moves = leaf.take(blocks).map(
        one_block, at_rows(state.pairs, blocks), gradient, at_rows(lipschitz, blocks)
    )
    moves = jnp.where(in_column & live[:, None, None], moves[:, None], 0)
    moves = moves.reshape(len(blocks), -1, problem.n_rhs)
    products = problem.batch_axpy(batch, state.products, moves, factor)
    pairs = state.pairs.at[jnp.where(live, blocks, leaf.n)].set(pairs, mode="drop")
    return MinibatchIterate(weights, pairs, products)


def points(problem: StructuredProblem, state: MinibatchIterate) -> tuple[Array, Array]:
    """Returns x and u, as `(n, p)`. Rounding may leave x just outside the domain."""
    u = problem.space.leaves[0].map(BlockProx.from_mirror, state.pairs[:, 0])
    return combine(state.weights, u, state.pairs[:, 1]), u


def matvec(state: MinibatchIterate) -> Array:
    """Returns the product of the matrix with x."""
    return combine(state.weights, state.products[:, 0], state.products[:, 1]).T
