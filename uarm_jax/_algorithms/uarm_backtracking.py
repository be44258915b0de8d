"""Algorithm 1 with the whole gradient, finding a common factor of the constants L_i as it goes.

A step is tried with the factor at hand and is dropped if the gradient turned faster than that
allows, so there is no inner loop. The test compares gradients: values stop resolving progress long
before the duality gap closes.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from uarm_jax._algorithms import recursion
from uarm_jax._algorithms.recursion import Weights
from uarm_jax._objectives.problem import Problem
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._utils.tree import Blocks, PerBlock

_MAX_FALL, _MAX_RISE = 0.8, 100  # The extreme factors on the scale in one step.
_SCALE_RANGE = 1e-6, 1e15  # Keeps α finite where f is linear or not smooth.


class BacktrackingState(NamedTuple):
    """The state between two steps."""

    weights: Weights  # Those of the last step taken.
    x: tuple[Blocks, Any]  # The blocks of x, and their product with the objective's matrix.
    u: tuple[Blocks, Any]  # Likewise.
    mirror: Blocks  # u in mirror coordinates.
    scale: Array  # The factor to try next.
    undefined: Array  # Whether a trial has met a value or gradient that is not finite.


def start(problem: Problem, x: Blocks, Ax: Any, scale: Array) -> BacktrackingState:
    """Returns the state at x_0 = u_0 = `x`."""
    mirror = problem.space.map(BlockProx.to_mirror, x)
    weights = recursion.first_weights(1, problem.dtype)
    return BacktrackingState(weights, (x, Ax), (x, Ax), mirror, scale, jnp.bool_(False))


def step(
    problem: Problem,
    lipschitz: PerBlock,
    state: BacktrackingState,
    search: bool,
    members: PerBlock | None = None,
) -> BacktrackingState:
    """Tries one step. Without `search` it is always taken, and the factor stays as it is.

    If `members` marks a working set, only those blocks move, and only their columns are needed.
    """
    space = problem.space
    weights = recursion.next_weights(state.weights, 1, state.scale)
    y = recursion.query_point(weights, state.x, state.u)
    _, gradient = problem.evaluate(*y)
    step_sizes = tuple(weights.alpha / L for L in lipschitz)
    mirror = space.map(BlockProx.step, state.mirror, gradient, step_sizes)
    if members is None:
        blocks = space.map(BlockProx.from_mirror, mirror)
        u = blocks, problem.matvec(blocks)
    else:
        mirror = tuple(map(_on_members, members, mirror, state.mirror))
        blocks = space.map(BlockProx.from_mirror, mirror)
        change = problem.matvec(optax.tree.sub(blocks, state.u[0]))
        u = blocks, optax.tree.add(state.u[1], change)
    x = recursion.next_point(weights, 1, y, state.u, u)
    taken = state._replace(weights=weights, x=x, u=u, mirror=mirror)
    if not search:
        return taken

    move_sq = space.norm_sq(optax.tree.sub(x[0], y[0]), lipschitz)
    secant = problem.secant_curvature(*y, gradient, *x)
    defined = jnp.isfinite(secant) & jnp.isfinite(move_sq)
    needed = jnp.where(defined, jnp.where(move_sq > 0, secant / move_sq, state.scale), jnp.inf)
    accepted = needed <= state.scale
    # Aim above what was needed. The scale falls slowly, since a rejected step is wasted.
    lower = jnp.clip(2 * needed, _MAX_FALL * state.scale, state.scale)
    higher = jnp.clip(1.5 * needed, 2 * state.scale, _MAX_RISE * state.scale)
    scale = jnp.clip(jnp.where(accepted, lower, higher), *_SCALE_RANGE)
    state = optax.tree.where(accepted, taken, state)
    return state._replace(scale=scale, undefined=state.undefined | ~defined)


def _on_members(members: Array, moved: Array, kept: Array) -> Array:
    return jnp.where(members[:, None], moved, kept)
