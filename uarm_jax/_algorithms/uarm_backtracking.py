"""Algorithm 1 with the whole gradient, finding a common factor of the constants L_i as it goes.

A step is tried with the factor at hand and is dropped if the gradient turned faster than that
allows, so there is no inner loop. The test compares gradients: values stop resolving progress long
before the gap closes.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from uarm_jax._algorithms.recursion import (
    Weights,
    first_weights,
    next_point,
    next_weights,
    query_point,
)
from uarm_jax._objectives.problem import Problem
from uarm_jax._utils.tree import Blocks


class BacktrackingState(NamedTuple):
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


def start(problem: Problem, x: Blocks, Ax: Any, scale: Array) -> BacktrackingState:
    """Returns the state at x_0 = u_0 = `x`."""
    mirror = problem.space.map(lambda prox, x: prox.to_mirror(x), x)
    weights = first_weights(1, problem.dtype)
    return BacktrackingState(weights, (x, Ax), (x, Ax), mirror, scale, jnp.bool_(False))


def step(
    problem: Problem, lipschitz: tuple[Array, ...], state: BacktrackingState, search: bool
) -> BacktrackingState:
    """Tries one step. Without `search` it is always taken, and the factor stays as it is."""
    space = problem.space
    weights = next_weights(state.weights, 1, state.scale)
    y = query_point(weights, state.x, state.u)
    _, gradient = problem.evaluate(*y)
    lengths = tuple(weights.alpha / own for own in lipschitz)
    mirror = space.map(lambda prox, *rows: prox.step(*rows), state.mirror, gradient, lengths)
    blocks = space.map(lambda prox, m: prox.from_mirror(m), mirror)
    u = blocks, problem.matvec(blocks)
    x = next_point(weights, 1, y, state.u, u)
    taken = state._replace(weights=weights, x=x, u=u, mirror=mirror)
    if not search:
        return taken

    move = optax.tree.sub(x[0], y[0])
    length = space.sum(lambda prox, d, own: own * prox.norm_sq(d), move, lipschitz)
    bend = problem.secant_curvature(*y, gradient, *x)
    defined = jnp.isfinite(bend) & jnp.isfinite(length)
    needed = jnp.where(defined, jnp.where(length > 0, bend / length, state.scale), jnp.inf)
    accepted = needed <= state.scale
    lower = jnp.clip(2 * needed, 0.8 * state.scale, state.scale)
    higher = jnp.clip(1.5 * needed, 2 * state.scale, 100 * state.scale)
    scale = jnp.clip(jnp.where(accepted, lower, higher), 1e-6, 1e15)
    state = optax.tree.where(accepted, taken, state)
    return state._replace(scale=scale, undefined=state.undefined | ~defined)
