"""When a run with exact gradients ends, and with which status.

Time is counted in sweeps: passes over the blocks that are being drawn.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from uarm_jax._base.module import select
from uarm_jax._run.point import Measures, Secant
from uarm_jax._run.protocol import Limits
from uarm_jax._run.status import RUNNING, Status


class Mark(NamedTuple):
    """The last check at which something happened."""

    sweeps: Array
    value: Array
    residual_sq: Array
    gap: Array


class Watch(NamedTuple):
    """What the stopping rules remember.

    Attributes:
        fell: Where the value last fell by the tolerance.
        improved: Where the value, the residual or the gap last improved beyond doubt.
        straight: The value where the path began to fall without any curvature.
        straight_checks: The number of checks since then.
        closing: Whether the last check halved the least squared residual so far.
        first: The size of the first value.
    """

    fell: Mark
    improved: Mark
    straight: Array
    straight_checks: Array
    closing: Array
    first: Array


class Trust(NamedTuple):
    """Which successes without a certificate the blocks allow.

    Attributes:
        rounding: Whether each entry has its own constant. Where entries share one, the stiffest
            can make the estimate of rounding far too large.
        loose: Whether a finite gap can be large merely because the domain is. On simplices, never.
    """

    rounding: Array
    loose: Array


def default_tolerance(dtype: jnp.dtype) -> float:
    """The relative tolerance that a type can usually reach."""
    return 1e-6 if jnp.finfo(dtype).bits == 64 else 1e-4


def far_away(dtype: jnp.dtype) -> float:
    """The size of x beyond which a value that still falls is taken to be unbounded."""
    return min(0.01 * float(jnp.finfo(dtype).max) ** 0.5, 1e100)


def first_watch(dtype: jnp.dtype) -> Watch:
    """The memory before the first check."""
    zero, never = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
    mark = Mark(zero, never, never, never)
    return Watch(mark, mark, zero, zero, jnp.bool_(False), never)


def _target(limits: Limits, point: Measures) -> Array:
    return limits.atol + limits.tol * jnp.abs(point.value)


def is_certified(limits: Limits, point: Measures) -> Array:
    """Whether the gap meets the tolerance."""
    return point.finite & (point.gap <= _target(limits, point))


def _bend_rounding(old: Measures, new: Measures, path: Secant) -> Array:
    return 16 * jnp.finfo(path.bend.dtype).eps * (path.size + old.energy + new.energy)


def is_nonconvex(watch: Watch, old: Measures, new: Measures, path: Secant) -> Array:
    """Whether f fell below a tangent plane, by far more than rounding explains."""
    rise, after = new.smooth - old.smooth, path.before + path.bend
    allowance = 100 * (old.noise + new.noise + _bend_rounding(old, new, path))
    # Terms as large as the first value may still cancel inside a value that is now tiny.
    allowance += 4 * jnp.finfo(rise.dtype).eps * watch.first
    # Values can hide a large constant that gradients do not see, so they need a wider margin.
    margin = allowance + 0.01 * (jnp.abs(path.before) + jnp.abs(after))
    margin += jnp.finfo(rise.dtype).eps ** 0.5 * (old.energy + new.energy + jnp.abs(old.smooth))
    below = (path.bend < -allowance) | (rise < path.before - margin) | (rise > after + margin)
    return new.finite & (new.concave | below)


def is_sliding(watch: Watch, point: Measures) -> Array:
    """Whether a negative value has been falling markedly along a path without curvature."""
    return (watch.straight_checks >= 3) & (point.value < jnp.minimum(1.01 * watch.straight, 0))


def observe(
    watch: Watch, limits: Limits, old: Measures, best: Measures, path: Secant, sweeps: Array
) -> Watch:
    """Updates the memory after a check that replaced the best point `old` by `best`."""
    now, last = Mark(sweeps, best.value, best.residual_sq, best.gap), watch.improved
    fell = best.value < watch.fell.value - jnp.maximum(_target(limits, best), best.rounding)
    closing = best.residual_sq < last.residual_sq / 2
    improved = closing | (best.value < last.value - 2 * best.rounding) | (best.gap < 0.7 * last.gap)
    lowest = Mark(sweeps, *map(jnp.minimum, now[1:], last[1:]))
    straight = path.bend <= _bend_rounding(old, best, path)
    straight &= (best.value < old.value - best.rounding) & (best.gap == jnp.inf)
    return Watch(
        select(fell, now, watch.fell),
        select(improved, lowest, last),
        jnp.where(straight, watch.straight, best.value),
        jnp.where(straight, watch.straight_checks + 1, 0),
        closing,
        jnp.where(watch.first == jnp.inf, jnp.abs(best.value), watch.first),
    )


def verdict(
    watch: Watch, limits: Limits, point: Measures, sweeps: Array, trust: Trust
) -> tuple[Array, Array]:
    """Returns the status for the best point so far, and the gap to report with it."""
    dtype, size, target = point.value.dtype, jnp.abs(point.value), _target(limits, point)
    residual_sq, floor_sq = point.residual_sq, point.floor_sq
    at_floor, near_floor = residual_sq <= floor_sq, residual_sq <= 1e6 * floor_sq
    idle = sweeps - watch.improved.sweeps
    stalled = idle >= jnp.where(at_floor, 0.1 * sweeps + 20, 0.5 * sweeps + 200)
    stalled |= residual_sq == 0

    # Without a gap: the residual is small, and the value has not moved for a third of the run.
    loosest = default_tolerance(dtype)
    share = jnp.where(at_floor, loosest, jnp.minimum(target / size, loosest))
    small = (jnp.maximum(residual_sq, floor_sq) <= share * target) & (point.rounding <= target)
    settled = (sweeps >= 1.5 * watch.fell.sweeps + 10) | (residual_sq == 0)
    # A gap falls like the residual at best. One that could not close before the floor is no use.
    hopeless = stalled | (point.gap * jnp.sqrt(floor_sq) > 1e3 * target * jnp.sqrt(residual_sq))
    # A residual that is small but stays put is the slope of a long valley, unless it is rounding.
    vanishing = watch.closing | at_floor | (stalled & near_floor)
    stationary = small & settled & vanishing & ((hopeless & trust.loose) | (point.gap == jnp.inf))
    stalled &= settled | ~small  # A run that is about to succeed gets the time to show it.
    zero = (size <= point.rounding) & at_floor
    zero &= trust.rounding | (size <= jnp.finfo(dtype).eps ** 0.5 * watch.first)

    escaped = (point.largest > far_away(dtype)) & (watch.fell.sweeps == sweeps)
    plunged = (watch.straight_checks >= 3) & (point.value < -1e3 * jnp.abs(watch.straight))
    unbounded = (point.gap == jnp.inf) & (sweeps > 0) & (plunged | (escaped & (point.value < 0)))

    certified = is_certified(limits, point)
    status = first_that_holds(
        (certified | zero | stationary, Status.CONVERGED),
        (unbounded, Status.UNBOUNDED),
        (stalled & near_floor, Status.PRECISION_LIMIT),
        (stalled, Status.STALLED),
    )
    return status, jnp.where(stationary & ~certified & ~zero, jnp.inf, point.gap)


def first_that_holds(*cases: tuple[Array, Array | int]) -> Array:
    """Returns the status of the first true condition, or `RUNNING`."""
    status = jnp.int32(RUNNING)
    for condition, outcome in reversed(cases):
        status = jnp.where(condition, jnp.asarray(outcome, jnp.int32), status)
    return status
