"""The decisions of a run with exact gradients. They need a few dozen scalars, and no array."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from uarm_jax._judge import evidence
from uarm_jax._judge.evidence import Outcome, TerminationState
from uarm_jax._judge.ladder import first_true, status_of
from uarm_jax._judge.point import Measures, Secant
from uarm_jax._judge.tolerances import MAX_FAILURES_GIVEN, is_heading_for_zero
from uarm_jax._loop.run import DEFAULT_EPOCHS, Limits, Report
from uarm_jax._loop.status import RUNNING
from uarm_jax._second_order.rationing import Ration
from uarm_jax._utils.count import Count

# Where the next point to check comes from: accelerated steps, a Newton step, a little inside the
# domain from the best point, or x = 0.
STEPS, NEWTON, INWARD, ZERO = range(4)

_DEFAULT_SWEEPS = 1e6
# A stage ends when the error has fallen by the first factor, or the squared residual by the second.
_ERROR_FALL, _RESIDUAL_FALL = 16, 300
_YOUNG = 0.6  # A stage whose last round is more than this share of it tells nothing of its error.
_RESOLVED = 100  # Nor does one that has gained less than this many times the noise.
_MAX_FAILURES = 16  # Each doubles the constants at least.
_MAX_CONFIRMATIONS = 4  # Newton steps in a row that gain nothing but evidence.
_STILL_FALLING = 0.9  # A Newton step that leaves less of a value shows that it is not yet zero.
_RETRY = 1.2  # A Newton step that contradicts a success is asked again once the run is this longer.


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
        action: Where the next point comes from.
        origin: See `RestartPoint`.
        restart: Whether the next accelerated steps begin a new stage, at the best point.
        failures: Stages in a row that raised the value.
        finite: Whether the last accelerated round ended at a finite point.
        peak: The largest `x_norm_sq` so far; negative once x = 0 has been tried.
        termination: The memory of the termination rules.
        ration: The account that decides on Newton steps.
        round_cost: The operations of the last accelerated round.
        newton: The outcome of the last Newton step.
        previous: That of the one before, if no other steps came between them.
        confirmations: The Newton steps in a row that predicted next to nothing.
        retry: The time from which a Newton step may be asked to confirm a success.
        sweeps: Time, in passes over the blocks being drawn.
        report: What the driver reads, but for x.
    """

    best: Measures
    action: Array
    origin: RestartPoint
    restart: Array
    failures: Array
    finite: Array
    peak: Array
    termination: TerminationState
    ration: Ration
    round_cost: Array
    newton: Outcome
    previous: Outcome
    confirmations: Array
    retry: Array
    sweeps: Array
    report: Report

    @classmethod
    def init(cls, dtype: jnp.dtype, newton_due: float) -> "ControlState":
        """Returns the state before the first check. Newton steps wait for that much work."""
        zero, no, none = jnp.zeros((), dtype), jnp.bool_(False), jnp.int32(0)
        outcome, count = Outcome(zero, no, zero, none, none, zero), Count(none, none)
        return cls(
            best=Measures.unknown(dtype),
            action=jnp.int32(ZERO),
            origin=RestartPoint(zero, zero, zero, zero),
            restart=no,
            failures=none,
            finite=~no,
            peak=zero,
            termination=TerminationState.init(dtype),
            ration=Ration(zero, zero, zero + newton_due, zero, zero),
            round_cost=zero + 1,
            newton=outcome,
            previous=outcome,
            confirmations=none,
            retry=zero,
            sweeps=zero,
            report=Report((), zero, zero, zero, jnp.int32(RUNNING), count, zero, count),
        )


class Signals(NamedTuple):
    """What the problem and the stage say about themselves at a check.

    Attributes:
        due: Whether the stage should end, whatever the progress.
        undefined: Whether it met values that are not finite.
        at_kink: Whether its steps had to be far shorter than the curvature explains.
        adaptive: Whether progress, or a rise, should end it too.
        given: Whether its constants are the user's.
        calls: The calls of the objective that one more step and a check would take.
        newton_calls: The fewest that a Newton step and a check can take.
        adopted: Whether the run goes on from Newton's points.
        convex: Whether the objective is known to be.
        on_edge: Whether an entropy block has a share so small that it could hardly grow.
        loose: Whether a finite gap can be large merely because the domain is. On simplices, never.
        has_zero: Whether x = 0 is worth a try. On a simplex it is not.
    """

    due: Array
    undefined: Array
    at_kink: Array
    adaptive: Array
    given: Array
    calls: Array
    newton_calls: Array
    adopted: Array
    convex: Array
    on_edge: Array
    loose: Array
    has_zero: Array


def decide(
    control: ControlState, limits: Limits, new: Measures, path: Secant, signals: Signals
) -> tuple[ControlState, Array]:
    """Judges a new point, which `path` leads to from the best one. Also says whether to keep it."""
    first, origin, where = ~control.best.finite, control.origin, optax.tree.where
    stepped, after_newton = control.action == STEPS, control.action == NEWTON
    old = where(first, new, control.best)
    path = where(first, optax.tree.zeros_like(path), path)
    noise = jnp.minimum(old.noise, new.noise)
    rose = ~new.finite | (
        new.value > old.value + jnp.where(control.action == INWARD, -noise, noise)
    )
    failed = stepped & (~new.finite | (new.value > origin.value + noise))
    setback = after_newton & control.ration.is_setback(old, new, control.newton)
    refuted = new.value - new.gap > old.value + old.noise  # No true lower bound is above a value.
    keep = first | ~(rose | setback) | (evidence.is_certified(limits, new) & ~refuted)
    best = where(keep, new, old)

    ration = where(
        stepped, control.ration.after_steps(old, best, control.round_cost), control.ration
    )
    ration = where(after_newton, ration.after_newton(old, best, control.newton), ration)
    seen = old, best, path, control.sweeps, stepped, signals.at_kink
    memory = evidence.observe(control.termination, limits, *seen)
    negligible = after_newton & evidence.is_negligible(limits, best, control.newton)
    control = control._replace(
        failures=jnp.where(stepped, jnp.where(failed, control.failures + 1, 0), control.failures),
        termination=where(best.finite, memory, control.termination),
        ration=ration,
        confirmations=jnp.where(negligible, control.confirmations + 1, 0),
        report=control.report._replace(evaluations=control.report.evaluations.plus(1)),
    )
    nonconvex = ~signals.convex & evidence.is_nonconvex(memory.first, old, new, path)
    control = _conclude(control, limits, old, new, best, nonconvex, signals)

    moved = keep & ~stepped & (signals.adopted | ~after_newton)
    adapts = signals.adaptive & (rose | _has_paid_off(origin, old, best))
    restart = control.restart | first | moved | (stepped & (failed | signals.due | adapts))
    zero = jnp.zeros_like(origin.steps)
    origin = where(restart, RestartPoint(best.value, best.residual_sq, zero, zero), origin)
    # A start that cannot be stepped from gives way to a point just inside.
    best = best._replace(value=jnp.where(first & (control.action == INWARD), jnp.nan, best.value))
    return control._replace(best=best, origin=origin, restart=restart), keep


def _conclude(
    control: ControlState,
    limits: Limits,
    old: Measures,
    new: Measures,
    best: Measures,
    nonconvex: Array,
    signals: Signals,
) -> ControlState:
    """Sets the status and the next action."""
    memory, sweeps, report = control.termination, control.sweeps, control.report
    after_newton, after_inward = control.action == NEWTON, control.action == INWARD
    # The estimate of rounding is generous, so a value below it may still be falling.
    falling = after_newton & (best.value > 0) & (best.value < _STILL_FALLING * old.value)
    zero = evidence.is_zero(best) & evidence.has_vanished(memory, best) & ~falling
    plausible = zero | evidence.is_stationary(memory, limits, best, sweeps, signals.loose)
    unproved = plausible & evidence.confirms(limits, best, control.newton)
    converged = evidence.is_newton_converged(limits, old, best, control.previous, control.newton)
    unproved = after_newton & (unproved | (converged & signals.adopted))
    unproved &= zero | ~evidence.may_hide_a_valley(best)
    certified = evidence.is_certified(limits, best)

    # After a failure, larger constants may yet make progress.
    stalled = evidence.is_stalled(memory, limits, best, sweeps) & (control.failures == 0)
    stuck = stalled | (control.failures >= _MAX_FAILURES)
    given_up = stuck & after_inward & (best.value >= old.value) & control.best.finite
    calls = report.evaluations.until(limits.max_evaluations)
    spent = ((sweeps > _DEFAULT_SWEEPS) | (report.epochs > DEFAULT_EPOCHS)) & ~limits.budgeted
    second_chance = (report.evaluations.low == 1) & (report.evaluations.high == 0) & (calls > 0)
    second_chance &= ~best.finite | signals.on_edge

    can_newton, ration = calls >= signals.newton_calls, control.ration
    confirming = (control.confirmations > 0) & (control.confirmations < _MAX_CONFIRMATIONS)
    wanted = signals.adopted & (confirming | (ration.work >= ration.due))
    asked = ~after_newton & (stuck | (plausible & (sweeps >= control.retry)))
    try_zero = signals.has_zero & is_heading_for_zero(best.value, best.x_norm_sq, control.peak)
    action = first_true(
        (second_chance, INWARD),
        (try_zero, ZERO),
        (can_newton & (wanted | asked), NEWTON),
        (stuck, INWARD),
        (jnp.bool_(True), STEPS),
    )
    unbounded = evidence.is_unbounded(memory, best, sweeps)
    unbounded |= (new.value == -jnp.inf) & (best.gap == jnp.inf)
    status = status_of(
        undefined=~best.finite,
        nonconvex=nonconvex,
        converged=certified | unproved,
        unbounded=unbounded | (spent & evidence.is_sliding(memory, best)),
        diverged=signals.given & (control.failures >= MAX_FAILURES_GIVEN),
        stuck=given_up,
        met_undefined=signals.undefined | ~control.finite,
        near_rounding=stalled & evidence.is_near_floor(best),
        out_of_steps=(report.steps.until(limits.max_steps) == 0) | spent,
        out_of_evaluations=calls < jnp.where(action == STEPS, signals.calls, 1),
    )
    status = jnp.where(second_chance & ~best.finite, RUNNING, status)
    no_gap = nonconvex | (unproved & ~certified & ~zero)
    report = report._replace(
        value=best.value + best.constant,
        gap=jnp.where(no_gap, jnp.inf, best.gap + evidence.constant_error(best)),
        residual=jnp.sqrt(best.residual_sq),
        status=status,
    )

    peak = jnp.where(best.finite, jnp.maximum(control.peak, best.x_norm_sq), control.peak)
    return control._replace(
        action=action,
        peak=jnp.where(try_zero | (control.peak < 0), -1, peak),
        previous=control.newton._replace(solved=control.newton.solved & after_newton),
        retry=jnp.where(asked & can_newton, _RETRY * sweeps + 1, control.retry),
        failures=jnp.where(after_inward, 0, control.failures),
        finite=jnp.where(control.action == STEPS, new.finite, control.finite),
        report=report,
    )


def _has_paid_off(origin: RestartPoint, old: Measures, best: Measures) -> Array:
    """Whether a stage has cut the error enough that starting afresh is faster than going on."""
    # Within a stage the error falls like 1/k², so the last round's gain tells how much is left.
    gained, share = origin.value - best.value, origin.latest / jnp.maximum(origin.steps, 1)
    left = (old.value - best.value) * (1 - share) ** 2 / (share * (2 - share))
    by_value = (share < _YOUNG) & (gained > _RESOLVED * best.noise) & (gained > _ERROR_FALL * left)
    # The residual is noisier under random steps, but still tells where values no longer resolve.
    return by_value | (origin.residual_sq > _RESIDUAL_FALL * best.residual_sq)
