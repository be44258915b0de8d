"""The decisions of a run with exact gradients. They need a few dozen scalars, and no array."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from uarm_jax._exact import termination
from uarm_jax._exact.point import Measures, Secant
from uarm_jax._loop.run import DEFAULT_EPOCHS, Limits, Report
from uarm_jax._loop.status import RUNNING, Status
from uarm_jax._loop.termination import MAX_FAILURES_GIVEN, first_status, is_heading_for_zero
from uarm_jax._utils.count import Count

_DEFAULT_SWEEPS = 1e6
# A stage ends when the error has fallen by the first factor, or the squared residual by the second.
_ERROR_FALL, _RESIDUAL_FALL = 16, 300
_MOST_FAILURES = 16


class RestartPoint(NamedTuple):
    """Where the current stage began, the steps it has taken, and those of its last round."""

    value: Array
    residual_sq: Array
    steps: Array
    latest: Array


class ControlState(NamedTuple):
    """The scalars that a run carries.

    Attributes:
        best: The measures of the best point.
        origin: See `RestartPoint`.
        failures: Stages in a row that raised the value.
        peak: The largest `x_norm_sq` so far; negative once x = 0 has been tried.
        termination_state: The memory of the stopping rules.
        sweeps: Time, in passes over the blocks being drawn.
        report: What the driver reads, but for x.
    """

    best: Measures
    origin: RestartPoint
    failures: Array
    peak: Array
    termination_state: termination.TerminationState
    sweeps: Array
    report: Report

    @property
    def unchecked(self) -> Array:
        """Whether no point that a stage can start from has been checked yet."""
        return ~self.best.finite


class Signals(NamedTuple):
    """What the stage says about itself at a check.

    Attributes:
        due: Whether it should end, whatever the progress.
        undefined: Whether it met values that are not finite.
        adaptive: Whether progress, or a rise, should end it too.
        given: Whether its constants are the user's.
        calls: The calls of the objective that one more step and a check would take.
        on_edge: Whether an entropy block has a share so small that it could hardly grow.
        trust: See `Trust`.
    """

    due: Array
    undefined: Array
    adaptive: Array
    given: Array
    calls: Array
    on_edge: Array
    trust: termination.Trust


class Decision(NamedTuple):
    """What to do with the arrays.

    Attributes:
        keep: The new point becomes the best.
        failed: The stage raised the value, so its constants were too small.
        restart: A new stage begins at the best point.
        try_zero: The next point to check is x = 0.
    """

    keep: Array
    failed: Array
    restart: Array
    try_zero: Array


def init_control(dtype: jnp.dtype) -> ControlState:
    """The ledger before the first check."""
    zero, none = jnp.zeros((), dtype), Count(jnp.int32(0), jnp.int32(0))
    best = Measures(zero, zero + jnp.nan, zero, zero, zero, zero, zero, jnp.bool_(False))
    report = Report((), zero, zero, zero, jnp.int32(RUNNING), none, zero, none)
    termination_state = termination.init_termination(dtype)
    return ControlState(
        best,
        RestartPoint(zero, zero, zero, zero),
        jnp.int32(0),
        zero,
        termination_state,
        zero,
        report,
    )


def decide(
    control: ControlState, limits: Limits, new: Measures, path: Secant, signals: Signals
) -> tuple[ControlState, Decision]:
    """Judges a new point, which `path` leads to from the best one."""
    first, origin, report = control.unchecked, control.origin, control.report
    old = optax.tree.where(first, new, control.best)
    path = optax.tree.where(first, Secant(*map(jnp.zeros_like, path)), path)
    noise = jnp.minimum(old.noise, new.noise)
    rose = ~new.finite | (new.value > old.value + noise)
    failed = ~first & (~new.finite | (new.value > origin.value + noise))
    keep = first | ~rose | termination.is_certified(limits, new)
    best = optax.tree.where(keep, new, old)
    failures = jnp.where(failed, control.failures + 1, 0)
    termination_state = termination.observe(
        control.termination_state, limits, old, best, path, control.sweeps
    )
    status, gap = termination.terminate(
        termination_state, limits, best, control.sweeps, signals.trust
    )

    nonconvex = termination.is_nonconvex(termination_state, old, new, path)
    # After a failure, larger constants may yet make progress.
    stalled = ((status == Status.STALLED) | (status == Status.PRECISION_LIMIT)) & ~failed
    stuck = stalled | (failures >= _MOST_FAILURES)
    evaluations = report.evaluations.plus(1)
    spent = (control.sweeps > _DEFAULT_SWEEPS) | (report.epochs > DEFAULT_EPOCHS)
    spent &= ~limits.budgeted
    # A start on the boundary gets a second chance, just inside.
    chance = first & (report.evaluations.low == 0) & (evaluations.until(limits.max_evaluations) > 0)
    status = first_status(
        (~best.finite, jnp.where(chance, jnp.int32(RUNNING), jnp.int32(Status.NONFINITE))),
        (nonconvex, Status.NONCONVEX),
        ((status == Status.CONVERGED) | (status == Status.UNBOUNDED), status),
        ((new.value == -jnp.inf) & (best.gap == jnp.inf), Status.UNBOUNDED),
        (signals.given & (failures >= MAX_FAILURES_GIVEN), Status.DIVERGED),
        (stuck & (~new.finite | signals.undefined), Status.NONFINITE),
        (stalled, status),
        (stuck, Status.STALLED),
        (report.steps.until(limits.max_steps) == 0, Status.MAX_STEPS),
        (evaluations.until(limits.max_evaluations) < signals.calls, Status.MAX_EVALUATIONS),
        (spent & termination.is_sliding(termination_state, best), Status.UNBOUNDED),
        (spent, Status.MAX_STEPS),
    )
    report = report._replace(
        value=best.value,
        gap=jnp.where(nonconvex, jnp.inf, gap),
        residual=jnp.sqrt(best.residual_sq),
        status=status,
        evaluations=evaluations,
    )

    adapts = signals.adaptive & (rose | _has_paid_off(origin, old, best))
    restart = (status == RUNNING) & (first | failed | signals.due | adapts)
    zero = jnp.zeros_like(origin.steps)
    origin = optax.tree.where(
        restart, RestartPoint(best.value, best.residual_sq, zero, zero), origin
    )
    try_zero = is_heading_for_zero(best.value, best.x_norm_sq, control.peak)
    peak = jnp.where(try_zero | (control.peak < 0), -1, jnp.maximum(control.peak, best.x_norm_sq))
    best = best._replace(value=jnp.where(chance & signals.on_edge, jnp.nan, best.value))
    termination_state, peak = optax.tree.where(
        best.finite, (termination_state, peak), (control.termination_state, control.peak)
    )
    control = ControlState(best, origin, failures, peak, termination_state, control.sweeps, report)
    return control, Decision(keep, failed, restart, try_zero)


def _has_paid_off(origin: RestartPoint, old: Measures, best: Measures) -> Array:
    """Whether a stage has cut the error enough that starting afresh is faster than going on."""
    # Within a stage the error falls like 1/k², so the last round's gain tells how much is left.
    gained, share = origin.value - best.value, origin.latest / jnp.maximum(origin.steps, 1)
    left = (old.value - best.value) * (1 - share) ** 2 / (share * (2 - share))
    by_value = (share < 0.6) & (gained > 100 * best.noise) & (gained > _ERROR_FALL * left)
    # The residual is noisier under random steps, but still tells where values no longer resolve.
    return by_value | (origin.residual_sq > _RESIDUAL_FALL * best.residual_sq)
