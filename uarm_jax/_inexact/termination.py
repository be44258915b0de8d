"""When an inexact run ends, and with which status."""

import jax.numpy as jnp
from jax import Array

from uarm_jax._inexact.config import Config
from uarm_jax._inexact.point_estimate import PointEstimate, change, target
from uarm_jax._inexact.state import State
from uarm_jax._loop.run import Limits
from uarm_jax._loop.status import Status
from uarm_jax._loop.termination import default_tolerance, first_status, has_escaped
from uarm_jax._objectives.problem import Problem


def terminate(
    config: Config, state: State, *, current: Array, confirmed: Array, budget_exhausted: Array
) -> Array:
    """Returns the status after a checkpoint.

    Args:
        config: That of the run.
        state: With the checkpoint taken into account.
        current: Whether the point to report is the best checkpoint.
        confirmed: See `confirms`.
        budget_exhausted: Whether the budget was too small to examine a point.
    """
    best, report, limits, costs = state.best, state.report, config.limits, config.costs
    settled = report.epochs >= state.clock.settles
    pinned = (best.residual_sq == 0) & (best.floor_sq == 0) & (report.epochs > 0)
    zero = _is_zero(best, jnp.abs(state.peak))
    stationary = _is_stationary(limits, best) & ((settled & confirmed) | pinned)
    solved = current & best.finite & (zero | stationary)
    stuck = (state.checks_without_improvement >= jnp.where(best.at_floor, 2, 3)) & settled | (
        state.checks_without_improvement >= 8
    )
    largest = jnp.stack([jnp.abs(rows).max(initial=0) for rows in report.x]).max()
    escaped = has_escaped(largest, report.value)
    return first_status(
        (~best.finite & budget_exhausted & ~_failed_at_once(state), Status.MAX_EVALUATIONS),
        (~best.finite, Status.NONFINITE),
        (state.concave & (solved | stuck | escaped), Status.NONCONVEX),
        (solved, Status.CONVERGED),
        (escaped, Status.UNBOUNDED),
        (stuck & state.undefined, Status.NONFINITE),
        (stuck & config.is_noisy(state), Status.NOISE_FLOOR),
        (stuck & (~best.survey.smooth | (best.residual_sq > 1e6 * best.floor_sq)), Status.STALLED),
        (stuck, Status.PRECISION_LIMIT),
        (report.steps.until(limits.max_steps) == 0, Status.MAX_STEPS),
        (costs.steps_left(limits, report) == 0, Status.MAX_EVALUATIONS),
        (costs.is_spent(limits, report), Status.MAX_STEPS),
    )


def _failed_at_once(state: State) -> Array:
    """Whether the value at the start was taken, and was not finite."""
    return ~jnp.isfinite(state.best.value) & (state.report.evaluations.low > 0)


def confirms(problem: Problem, limits: Limits, old: PointEstimate, new: PointEstimate) -> Array:
    """Whether `old` was stationary too, and no slow descent has shown since.

    Along a long, flat valley the residual stays the same, and the value falls ever faster.
    """
    rise, doubt = change(problem, old, new)
    ends = (new.residual_sq < old.residual_sq / 2) | (rise >= -doubt)
    return _is_stationary(limits, old) & ends


def _is_stationary(limits: Limits, point: PointEstimate) -> Array:
    """Whether the residual is small whatever its error, and noise is too small to hide a fall."""
    allowed, loosest = target(limits, point.value), default_tolerance(point.value.dtype)
    share = jnp.where(point.at_floor, loosest, jnp.minimum(allowed / jnp.abs(point.value), loosest))
    small = jnp.maximum(point.residual_sq, point.floor_sq) <= share * allowed
    return small & (point.noise <= allowed) & point.survey.smooth


def _is_zero(point: PointEstimate, peak: Array) -> Array:
    """Whether the value, and the fall that the residual promises, are both lost in rounding."""
    rounding = point.only_rounding | (point.noise <= (4 * jnp.finfo(peak.dtype).eps) ** 2 * peak)
    lost = (jnp.abs(point.value) <= point.noise) & (point.residual_sq <= point.noise)
    return rounding & lost & (point.survey.smooth | (point.value == 0))
