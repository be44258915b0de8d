"""Rounds of inexact steps, watched through three values each.

Those values show whether the objective rose, and whether the last step kept to Assumption 3. That
is enough to restart, and to fit one common factor on the constants.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from uarm_jax._algorithms import uarm
from uarm_jax._inexact.point_estimate import PointEstimate
from uarm_jax._objectives.problem import Problem
from uarm_jax._oracles.derivatives import Calibration
from uarm_jax._oracles.evaluator import CountingEvaluator
from uarm_jax._oracles.lines import length
from uarm_jax._oracles.oracles import Oracle, SweepPosition
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, all_finite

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

    iterate: uarm.Iterate
    mean: Blocks
    steps: Array
    evaluations: Array
    value: Array
    stiffness: Array


class _Walk(NamedTuple):
    iterate: uarm.Iterate
    y: Blocks
    mean: Blocks
    steps: Array
    used: Array
    finite: Array


def take_round(
    problem: Problem,
    oracle: Oracle,
    calibration: Calibration,
    iterate: uarm.Iterate,
    key: Array,
    *,
    steps: Array,
    unaccelerated: Array,
    allowed: Array,
    near: PointEstimate,
) -> Round:
    """Takes `steps` steps, without acceleration if `unaccelerated`, and at most `allowed` values.

    The checkpoint `near` tells the noise, and the distance over which curvature shows above it.
    """
    space, for_steps = problem.space, allowed - WATCH_VALUES
    order_key, step_key, watch_key = jax.random.split(key, 3)
    seed = jax.random.bits(order_key, (), jnp.uint32)

    def step(walk: _Walk) -> _Walk:
        before = uarm.without_momentum(walk.iterate, oracle._rho(space), unaccelerated)
        own_key, sweep_position = (
            jax.random.fold_in(step_key, walk.steps),
            SweepPosition(seed, walk.steps),
        )
        after, output = uarm.step(
            problem, oracle, calibration, before, own_key, for_steps - walk.used, sweep_position
        )
        finite = all_finite(output.gradient) & all_finite(after.x)
        iterate, y = optax.tree.where(finite, (after, output.y), (walk.iterate, walk.y))
        mean = blend(walk.mean, iterate.x, 1 / (walk.steps + 1).astype(problem.dtype))
        return _Walk(iterate, y, mean, walk.steps + 1, walk.used + output.evaluations, finite)

    walk = _Walk(iterate, iterate.x, iterate.x, jnp.int32(0), jnp.int32(0), jnp.asarray(True))
    walk = lax.while_loop(lambda walk: walk.finite & (walk.steps < steps), step, walk)
    usable = walk.finite | (walk.used >= for_steps)  # Running out of values is no fault.

    x, evaluator = walk.iterate.x, CountingEvaluator(problem, watch_key, calibration.level, allowed)
    back = optax.tree.sub(walk.y, x)
    stretch = jnp.fmax(safe_divide(2, length(space, back, near.survey.steps)), 1)
    back = optax.tree.sub(problem.project(blend(x, walk.y, stretch)), x)
    (at_x, midway, at_y), _, used = evaluator.along(
        x, back, jnp.asarray([0, 0.5, 1], problem.dtype), walk.used, usable
    )
    bend = (at_x - midway) + (at_y - midway)
    size = space.sum(lambda prox, d, own: own * prox.norm_sq(d), back, calibration.lipschitz)
    stiffness = jnp.where(bend > 16 * level_at(near.noise, at_x), safe_divide(4 * bend, size), 0)
    return Round(walk.iterate, walk.mean, walk.steps, used, at_x + problem.penalty(x), stiffness)


def blend(old: Blocks, new: Blocks, share: Array) -> Blocks:
    """Moves `share` of the way from `old` to `new`."""
    return tuple(a + share * (b - a) for a, b in zip(old, new, strict=True))


def level_at(noise: Array, value: Array) -> Array:
    """The error of a value, which is at least its rounding."""
    return jnp.maximum(noise, 2 * jnp.finfo(value.dtype).eps * jnp.abs(value))
