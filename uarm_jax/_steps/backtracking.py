"""Algorithm 1 with the whole gradient, finding a common factor of the constants L_i as it goes.

A step is tried with the factor at hand and is dropped if the gradient turned faster than that
allows, so there is no inner loop. The test compares gradients: values stop resolving progress long
before the gap closes.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from uarm_jax._base.module import select
from uarm_jax._pieces.problem import Problem, difference
from uarm_jax._pieces.space import Blocks
from uarm_jax._steps.recursion import Weights, first_weights, next_point, next_weights, query_point


class Triangle(NamedTuple):
    """The state between two steps.

    Attributes:
        weights: Those of the last step taken.
        x: The blocks of x, and their image.
        u: Likewise.
        mirror: u in mirror coordinates.
        scale: The factor to try next.
        undefined: Whether a trial has met a value or gradient that is not finite.
    """

    weights: Weights
    x: tuple[Blocks, Any]
    u: tuple[Blocks, Any]
    mirror: Blocks
    scale: Array
    undefined: Array


def start(problem: Problem, x: Blocks, image: Any, scale: Array) -> Triangle:
    """Returns the state at x_0 = u_0 = `x`."""
    mirror = problem.space.map(lambda term, x: term.to_mirror(x), x)
    weights = first_weights(1, problem.dtype)
    return Triangle(weights, (x, image), (x, image), mirror, scale, jnp.bool_(False))


def step(problem: Problem, constants: tuple[Array, ...], state: Triangle, search: bool) -> Triangle:
    """Tries one step. Without `search` it is always taken, and the factor stays as it is."""
    space = problem.space
    weights = next_weights(state.weights, 1, state.scale)
    y = query_point(weights, state.x, state.u)
    _, gradient = problem.evaluate(*y)
    lengths = tuple(weights.alpha / own for own in constants)
    mirror = space.map(lambda term, *rows: term.prox(*rows), state.mirror, gradient, lengths)
    blocks = space.map(lambda term, m: term.from_mirror(m), mirror)
    u = blocks, problem.image(blocks)
    x = next_point(weights, 1, y, state.u, u)
    taken = state._replace(weights=weights, x=x, u=u, mirror=mirror)
    if not search:
        return taken

    move = difference(x[0], y[0])
    length = space.sum(lambda term, d, own: own * term.norm_sq(d), move, constants)
    bend = problem.bend(*y, gradient, *x)
    defined = jnp.isfinite(bend) & jnp.isfinite(length)
    needed = jnp.where(defined, jnp.where(length > 0, bend / length, state.scale), jnp.inf)
    accepted = needed <= state.scale
    lower = jnp.clip(2 * needed, 0.8 * state.scale, state.scale)
    higher = jnp.clip(1.5 * needed, 2 * state.scale, 100 * state.scale)
    scale = jnp.clip(jnp.where(accepted, lower, higher), 1e-6, 1e15)
    state = select(accepted, taken, state)
    return state._replace(scale=scale, undefined=state.undefined | ~defined)
