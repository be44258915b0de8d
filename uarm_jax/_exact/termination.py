"""When a run with exact gradients ends, and with which status.

Time is counted in sweeps: passes over the blocks that are being drawn.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from uarm_jax._exact.point import Measures, Secant
from uarm_jax._loop.run import Limits
from uarm_jax._loop.status import Status
from uarm_jax._loop.termination import (
    NEAR_FLOOR,
    first_status,
    has_escaped,
    has_small_residual,
    settling_time,
)


class Snapshot(NamedTuple):
    """The last check at which something happened."""

    sweeps: Array
    value: Array
    residual_sq: Array
    gap: Array


class TerminationState(NamedTuple):
    """What the stopping rules remember.

    Attributes:
        fell: Where the value last fell by the tolerance.
        improved: Where the value, the residual or the gap last improved beyond doubt.
        straight: The value where the path began to fall without any curvature.
        straight_checks: The number of checks since then.
        closing: Whether the last check halved the least squared residual so far.
        first: The size of the first value.
    """

    fell: Snapshot
    improved: Snapshot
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


def init_termination(dtype: jnp.dtype) -> TerminationState:
    """The memory before the first check."""
    zero, never = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
    mark = Snapshot(zero, never, never, never)
    return TerminationState(mark, mark, zero, zero, jnp.bool_(False), never)


def is_certified(limits: Limits, point: Measures) -> Array:
    """Whether the gap meets the tolerance."""
    return point.finite & (point.gap <= limits.target(point.value))


def _curvature_rounding(old: Measures, new: Measures, path: Secant) -> Array:
    return 16 * jnp.finfo(path.bend.dtype).eps * (path.size + old.x_norm_sq + new.x_norm_sq)


def is_nonconvex(state: TerminationState, old: Measures, new: Measures, path: Secant) -> Array:
    """Whether f fell below a tangent plane, by far more than rounding explains."""
    rise, after = new.smooth - old.smooth, path.before + path.bend
    allowance = 100 * (old.noise + new.noise + _curvature_rounding(old, new, path))
    # Terms as large as the first value may still cancel inside a value that is now tiny.
    allowance += 4 * jnp.finfo(rise.dtype).eps * state.first
    # Values can hide a large constant that gradients do not see, so they need a wider margin.
    margin = allowance + 0.01 * (jnp.abs(path.before) + jnp.abs(after))
    margin += jnp.finfo(rise.dtype).eps ** 0.5 * (
        old.x_norm_sq + new.x_norm_sq + jnp.abs(old.smooth)
    )
    below = (path.bend < -allowance) | (rise < path.before - margin) | (rise > after + margin)
    return new.finite & (new.concave | below)


def is_sliding(state: TerminationState, point: Measures) -> Array:
    """Whether a negative value has been falling markedly along a path without curvature."""
    return (state.straight_checks >= 3) & (point.value < jnp.minimum(1.01 * state.straight, 0))


def observe(
    state: TerminationState,
    limits: Limits,
    old: Measures,
    best: Measures,
    path: Secant,
    sweeps: Array,
) -> TerminationState:
    """Updates the memory after a check that replaced the best point `old` by `best`."""
    now, last = Snapshot(sweeps, best.value, best.residual_sq, best.gap), state.improved
    fell = best.value < state.fell.value - jnp.maximum(limits.target(best.value), best.rounding)
    closing = best.residual_sq < last.residual_sq / 2
    improved = closing | (best.value < last.value - 2 * best.rounding) | (best.gap < 0.7 * last.gap)
    lowest = Snapshot(sweeps, *map(jnp.minimum, now[1:], last[1:]))
    straight = path.bend <= _curvature_rounding(old, best, path)
    straight &= (best.value < old.value - best.rounding) & (best.gap == jnp.inf)
    return TerminationState(
        optax.tree.where(fell, now, state.fell),
        optax.tree.where(improved, lowest, last),
        jnp.where(straight, state.straight, best.value),
        jnp.where(straight, state.straight_checks + 1, 0),
        closing,
        jnp.where(state.first == jnp.inf, jnp.abs(best.value), state.first),
    )


def terminate(
    state: TerminationState, limits: Limits, point: Measures, sweeps: Array, trust: Trust
) -> tuple[Array, Array]:
    """Returns the status for the best point so far, and the gap to report with it."""
    dtype, size, target = point.value.dtype, jnp.abs(point.value), limits.target(point.value)
    residual_sq, floor_sq = point.residual_sq, point.floor_sq
    at_floor, near_floor = residual_sq <= floor_sq, residual_sq <= NEAR_FLOOR * floor_sq
    idle = sweeps - state.improved.sweeps
    stalled = idle >= jnp.where(at_floor, 0.1 * sweeps + 20, 0.5 * sweeps + 200)
    stalled |= residual_sq == 0

    # Without a gap: the residual is small, and the value has not moved for a third of the run.
    small = has_small_residual(limits, point.value, residual_sq, floor_sq)
    small &= point.rounding <= target
    settled = (sweeps >= settling_time(state.fell.sweeps)) | (residual_sq == 0)
    # A gap falls like the residual at best. One that could not close before the floor is no use.
    hopeless = stalled | (point.gap * jnp.sqrt(floor_sq) > 1e3 * target * jnp.sqrt(residual_sq))
    # A residual that is small but stays put is the slope of a long valley, unless it is rounding.
    vanishing = state.closing | at_floor | (stalled & near_floor)
    stationary = small & settled & vanishing & ((hopeless & trust.loose) | (point.gap == jnp.inf))
    stalled &= settled | ~small  # A run that is about to succeed gets the time to show it.
    zero = (size <= point.rounding) & at_floor
    zero &= trust.rounding | (size <= jnp.finfo(dtype).eps ** 0.5 * state.first)

    escaped = has_escaped(point.largest, point.value) & (state.fell.sweeps == sweeps)
    plunged = (state.straight_checks >= 3) & (point.value < -1e3 * jnp.abs(state.straight))
    unbounded = (point.gap == jnp.inf) & (sweeps > 0) & (plunged | escaped)

    certified = is_certified(limits, point)
    status = first_status(
        (certified | zero | stationary, Status.CONVERGED),
        (unbounded, Status.UNBOUNDED),
        (stalled & near_floor, Status.PRECISION_LIMIT),
        (stalled, Status.STALLED),
    )
    return status, jnp.where(stationary & ~certified & ~zero, jnp.inf, point.gap)
