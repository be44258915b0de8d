"""Rounds of inexact steps, watched through three values each.

Those values show whether the objective rose, and whether the last step kept to Assumption 3. That
is enough to restart, and to fit one common factor on the constants.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from uarm_jax._base.module import select
from uarm_jax._pieces.derivatives import Calibration
from uarm_jax._pieces.lines import is_finite, length
from uarm_jax._pieces.numerics import divide
from uarm_jax._pieces.oracles import Oracle, Turn
from uarm_jax._pieces.problem import Problem, difference
from uarm_jax._pieces.sampling import Sampler
from uarm_jax._pieces.space import Blocks
from uarm_jax._run.inexact.checkpoint import Checkpoint
from uarm_jax._steps import general

WATCH_VALUES = 3


class Round(NamedTuple):
    """What a round did.

    Attributes:
        iterate: After the last step that was finite.
        mean: The mean of the x that the steps reached.
        steps: How many were taken.
        evaluations: Their values, and those of the watch.
        value: f + h at the new x. NaN if a step was not finite.
        stiffness: The curvature along the last step, in units of the constants; 0 if noise hid it.
    """

    iterate: general.Iterate
    mean: Blocks
    steps: Array
    evaluations: Array
    value: Array
    stiffness: Array


class _Walk(NamedTuple):
    iterate: general.Iterate
    y: Blocks
    mean: Blocks
    steps: Array
    used: Array
    finite: Array


def take_round(
    problem: Problem,
    oracle: Oracle,
    calibration: Calibration,
    iterate: general.Iterate,
    key: Array,
    *,
    steps: Array,
    plain: Array,
    allowed: Array,
    near: Checkpoint,
) -> Round:
    """Takes `steps` steps, without acceleration if `plain`, and at most `allowed` values.

    The checkpoint `near` tells the noise, and the distance over which curvature shows above it.
    """
    space, for_steps = problem.space, allowed - WATCH_VALUES
    order_key, step_key, watch_key = jax.random.split(key, 3)
    seed = jax.random.bits(order_key, (), jnp.uint32)

    def step(walk: _Walk) -> _Walk:
        before = general.without_momentum(walk.iterate, oracle._rho(space), plain)
        own_key, turn = jax.random.fold_in(step_key, walk.steps), Turn(seed, walk.steps)
        after, answer = general.step(
            problem, oracle, calibration, before, own_key, for_steps - walk.used, turn
        )
        finite = is_finite(answer.gradient) & is_finite(after.x)
        iterate, y = select(finite, (after, answer.y), (walk.iterate, walk.y))
        mean = blend(walk.mean, iterate.x, 1 / (walk.steps + 1).astype(problem.dtype))
        return _Walk(iterate, y, mean, walk.steps + 1, walk.used + answer.evaluations, finite)

    walk = _Walk(iterate, iterate.x, iterate.x, jnp.int32(0), jnp.int32(0), jnp.asarray(True))
    walk = lax.while_loop(lambda walk: walk.finite & (walk.steps < steps), step, walk)
    usable = walk.finite | (walk.used >= for_steps)  # Running out of values is no fault.

    x, sampler = walk.iterate.x, Sampler(problem, watch_key, calibration.level, allowed)
    back = difference(walk.y, x)
    stretch = jnp.fmax(divide(2, length(space, back, near.survey.steps)), 1)
    back = difference(problem.project(blend(x, walk.y, stretch)), x)
    (at_x, midway, at_y), _, used = sampler.along(
        x, back, jnp.asarray([0, 0.5, 1], problem.dtype), walk.used, usable
    )
    bend = (at_x - midway) + (at_y - midway)
    size = space.sum(lambda term, d, own: own * term.norm_sq(d), back, calibration.lipschitz)
    stiffness = jnp.where(bend > 16 * level_at(near.noise, at_x), divide(4 * bend, size), 0)
    return Round(walk.iterate, walk.mean, walk.steps, used, at_x + problem.penalty(x), stiffness)


def blend(old: Blocks, new: Blocks, share: Array) -> Blocks:
    """Moves `share` of the way from `old` to `new`."""
    return tuple(a + share * (b - a) for a, b in zip(old, new, strict=True))


def level_at(noise: Array, value: Array) -> Array:
    """The error of a value, which is at least its rounding."""
    return jnp.maximum(noise, 2 * jnp.finfo(value.dtype).eps * jnp.abs(value))
