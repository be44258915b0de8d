"""Algorithm 1 with τ blocks a step: the form of `lazy`, x = u + w/A, on a whole batch at once.

A step is written for one device's part of the problem. Where the rows are divided, the devices add
up their shares of the gradient; where the blocks are, they share their changes of the images.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from uarm_jax._base.columns import at_rows
from uarm_jax._base.drawn import Drawn
from uarm_jax._base.split import total
from uarm_jax._pieces.structured import StructuredProblem
from uarm_jax._pieces.term import Term
from uarm_jax._steps.recursion import Weights, combine, first_weights, lag


class Batched(NamedTuple):
    """The state between two steps.

    Attributes:
        weights: Those of the last step.
        pairs: `(n, 2, p)`: for each block, u in mirror coordinates, and w.
        images: `(m, 2, lanes)`: for each row, the images of u and w.
    """

    weights: Weights
    pairs: Array
    images: Array


def start(problem: StructuredProblem, x: Array, image: Array, rho: Any) -> Batched:
    """Returns the state at x_0 = u_0 = `x`, given the image of `x`."""
    u = problem.space.leaves[0].map(Term.to_mirror, x)
    pairs, images = (jnp.stack([v, jnp.zeros_like(v)], axis=1) for v in (u, image.T))
    return Batched(first_weights(rho, x.dtype), pairs, images)


def step(
    problem: StructuredProblem,
    constants: Array,
    rho: Any,
    weights: Weights,
    state: Batched,
    drawn: Drawn,
) -> Batched:
    """Takes the step with these `weights` on the live blocks of `drawn`, which are distinct."""
    leaf, blocks, live = problem.space.leaves[0], drawn.blocks, drawn.live
    # Where x is a matrix, several blocks may lie in the one row that a column multiplies.
    shared, factor = problem._blocks_in_a_column, lag(weights, rho)
    drawn = drawn._replace(blocks=blocks // shared)
    own = (jnp.arange(shared, dtype=jnp.int32)[None] == blocks[:, None] % shared)[:, :, None]

    def image_of_y(rows: Array | None) -> Array:
        images = state.images if rows is None else at_rows(state.images, rows)
        return combine(weights, images[:, 0], images[:, 1]).T

    gradient = total(problem.drawn_gradient(drawn, image_of_y), drawn.split.rows)
    gradient = jnp.sum(jnp.where(own, gradient.reshape(-1, shared, leaf.p), 0), axis=1)
    linear = problem.linear
    gradient += at_rows(linear.reshape(leaf.n, leaf.p), blocks) if linear.ndim else linear

    def one_block(term: Term, pair: Array, gradient: Array, constant: Array) -> tuple[Array, Array]:
        u, w = pair
        u_next = term.prox(u, gradient, weights.alpha * rho / constant)
        move = term.from_mirror(u_next) - term.from_mirror(u)
        return jnp.stack([u_next, w + factor * move]), move

    pairs, moves = leaf.take(blocks).map(
        one_block, at_rows(state.pairs, blocks), gradient, at_rows(constants, blocks)
    )
    moves = jnp.where(own & live[:, None, None], moves[:, None], 0)
    images = drawn.push(state.images, moves.reshape(len(blocks), -1, problem.lanes), factor)
    pairs = state.pairs.at[jnp.where(live, blocks, leaf.n)].set(pairs, mode="drop")
    return Batched(weights, pairs, images)


def points(problem: StructuredProblem, state: Batched) -> tuple[Array, Array]:
    """Returns x and u, as `(n, p)`. Rounding may leave x just outside the domain."""
    u = problem.space.leaves[0].map(Term.from_mirror, state.pairs[:, 0])
    return combine(state.weights, u, state.pairs[:, 1]), u


def image(state: Batched) -> Array:
    """Returns the image of x."""
    return combine(state.weights, state.images[:, 0], state.images[:, 1]).T
