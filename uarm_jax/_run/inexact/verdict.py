"""When an inexact run ends, and with which status."""

import jax.numpy as jnp
from jax import Array

from uarm_jax._pieces.problem import Problem
from uarm_jax._run.inexact.checkpoint import Checkpoint, change, target
from uarm_jax._run.inexact.setting import Setting
from uarm_jax._run.inexact.state import State
from uarm_jax._run.protocol import Limits
from uarm_jax._run.status import Status
from uarm_jax._run.stopping import default_tolerance, far_away, first_that_holds


def verdict(
    setting: Setting, state: State, *, current: Array, confirmed: Array, starved: Array
) -> Array:
    """Returns the status after a checkpoint.

    Args:
        setting: That of the run.
        state: With the checkpoint taken into account.
        current: Whether the point to report is the best checkpoint.
        confirmed: See `confirms`.
        starved: Whether the budget was too small to examine a point.
    """
    best, report, limits, costs = state.best, state.report, setting.limits, setting.costs
    settled = report.epochs >= state.clock.settles
    pinned = (best.residual_sq == 0) & (best.floor_sq == 0) & (report.epochs > 0)
    zero = _is_zero(best, jnp.abs(state.peak))
    stationary = _is_stationary(limits, best) & ((settled & confirmed) | pinned)
    solved = current & best.finite & (zero | stationary)
    stuck = (state.strikes >= jnp.where(best.at_floor, 2, 3)) & settled | (state.strikes >= 8)
    largest = jnp.stack([jnp.abs(rows).max(initial=0) for rows in report.x]).max()
    escaped = (largest > far_away(largest.dtype)) & (report.value < 0)
    return first_that_holds(
        (~best.finite & starved & ~_failed_at_once(state), Status.MAX_EVALUATIONS),
        (~best.finite, Status.NONFINITE),
        (state.concave & (solved | stuck | escaped), Status.NONCONVEX),
        (solved, Status.CONVERGED),
        (escaped, Status.UNBOUNDED),
        (stuck & state.undefined, Status.NONFINITE),
        (stuck & setting.is_noisy(state), Status.NOISE_FLOOR),
        (stuck & (~best.survey.smooth | (best.residual_sq > 1e6 * best.floor_sq)), Status.STALLED),
        (stuck, Status.PRECISION_LIMIT),
        (report.steps.until(limits.max_steps) == 0, Status.MAX_STEPS),
        (costs.steps_left(limits, report) == 0, Status.MAX_EVALUATIONS),
        (costs.is_spent(limits, report), Status.MAX_STEPS),
    )


def _failed_at_once(state: State) -> Array:
    """Whether the value at the start was taken, and was not finite."""
    return ~jnp.isfinite(state.best.value) & (state.report.evaluations.low > 0)


def confirms(problem: Problem, limits: Limits, old: Checkpoint, new: Checkpoint) -> Array:
    """Whether `old` was stationary too, and no slow descent has shown since.

    Along a long, flat valley the residual stays the same, and the value falls ever faster.
    """
    rise, doubt = change(problem, old, new)
    ends = (new.residual_sq < old.residual_sq / 2) | (rise >= -doubt)
    return _is_stationary(limits, old) & ends


def _is_stationary(limits: Limits, point: Checkpoint) -> Array:
    """Whether the residual is small whatever its error, and noise is too small to hide a fall."""
    allowed, loosest = target(limits, point.value), default_tolerance(point.value.dtype)
    share = jnp.where(point.at_floor, loosest, jnp.minimum(allowed / jnp.abs(point.value), loosest))
    small = jnp.maximum(point.residual_sq, point.floor_sq) <= share * allowed
    return small & (point.noise <= allowed) & point.survey.smooth


def _is_zero(point: Checkpoint, peak: Array) -> Array:
    """Whether the value, and the fall that the residual promises, are both lost in rounding."""
    rounding = point.only_rounding | (point.noise <= (4 * jnp.finfo(peak.dtype).eps) ** 2 * peak)
    lost = (jnp.abs(point.value) <= point.noise) & (point.residual_sq <= point.noise)
    return rounding & lost & (point.survey.smooth | (point.value == 0))
