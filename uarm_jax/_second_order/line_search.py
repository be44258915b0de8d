"""Line searches from a point towards the minimizer of its model."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from uarm_jax._judge.point import Point
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.rows import Rows
from uarm_jax._second_order.model import smooth_slope
from uarm_jax._second_order.polyhedral import Minimum

_MAX_BISECTIONS = 60
_LEVEL = 0.1  # The share of the first slope that counts as none.
_OVERSHOOT = 0.3  # Likewise beyond the minimum, for the whole step, which lands on the right face.
_SHRINK = 16  # Without curvature the model's step is absurdly long, so at first this divides it.


class _Bracket(NamedTuple):
    """The slope is negative at `low`, which is returned. `t` is the next trial."""

    going: Array
    trials: Array
    t: Array
    low: Array
    high: Array
    straight: Array


def search_by_slopes(
    problem: Problem, rows: Rows, point: Point, found: Minimum, most_trials: Array
) -> tuple[Array, Array, Array]:
    """Bisects to where the slope vanishes, without leaving the segment, which keeps the rows.

    At a corner that is only slightly rounded, that is where the next Hessian sees it.

    Returns:
        The point, whether f was straight all the way, and the number of trials.
    """
    (x, unravel), space, measures = ravel_pytree(point.x), problem.space, point.measures
    move, first = found.x - x, smooth_slope(space, point.x, point.gradient)
    # Mending the rounding in the rows may raise the value, which is no reason to stay.
    descent = jnp.maximum(found.curvature / 2 - found.change, found.curvature)
    ceiling = measures.value + measures.noise + 2 * jnp.maximum(found.change, 0)

    def at(t: Array) -> Array:
        return jnp.where(t == 1, found.x, x + t * move)

    def bisect(last: _Bracket) -> _Bracket:
        t, trial = last.t, unravel(at(last.t))
        value, gradient = problem.check(trial)[:2]
        slope = jnp.sum((smooth_slope(space, trial, gradient) - first) * move) - descent
        value += problem.penalty(trial) + jnp.sum(rows.values(rows.matvec(trial)))
        fell = (value <= ceiling) & jnp.isfinite(slope)
        whole = (t == 1) & (slope <= _OVERSHOOT * descent + measures.resolution)
        done = fell & (whole | (jnp.abs(slope) <= _LEVEL * descent))
        short = done | (fell & (slope < 0))
        low, high = jnp.where(short, t, last.low), jnp.where(short, last.high, t)
        shrunk = high / jnp.where(t == 1, 2, _SHRINK).astype(t.dtype)
        middle = jnp.where(high > 2 * low, jnp.sqrt(low) * jnp.sqrt(high), (low + high) / 2)
        following = jnp.where(low > 0, middle, shrunk)
        going = ~done & (last.trials + 1 < most) & (low < following) & (following < high)
        straight = done & (t == 1) & (slope <= (_LEVEL - 1) * descent)
        return _Bracket(going, last.trials + 1, following, low, high, straight)

    most, one = jnp.minimum(most_trials, _MAX_BISECTIONS), jnp.ones_like(descent)
    start = _Bracket(most > 0, jnp.int32(0), one, 0 * one, one, jnp.bool_(False))
    end = lax.while_loop(lambda bracket: bracket.going, bisect, start)
    return at(end.low), end.straight, end.trials
