"""What every run with constraints shares: one judgement of the points that its method proposes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from uarm_jax._constraints.feasibility import Feasibility, prove_infeasible
from uarm_jax._constraints.rows import Rows
from uarm_jax._loop.run import Report, Run
from uarm_jax._loop.status import RUNNING, Status
from uarm_jax._loop.termination import first_status
from uarm_jax._utils.count import Count
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks
from uarm_jax._utils.validation import AnyArray

# Of the tolerance. The cost of the violation rests on multipliers that are only estimates.
COST_SHARE = 0.25
_FALL = 0.7  # Less than this is no improvement.
_PATIENCE = 30  # Updates without improvement. The penalties cross their whole range in fewer.
_MAX_UPDATES = 1000
_NEAR = 1e3  # Within this factor of the rounding error, a stalled run is put down to it.


class Proposal(NamedTuple):
    """A point of the domain with its multipliers, and what the method knows about them.

    Attributes:
        report: The point, its measures and the work so far. Its status is `RUNNING`, or a failure.
        feasibility: Its rows.
        target: The error that is allowed in its value.
        rounding: The error that cannot be resolved.
        error: An estimate of the true one, by which points are ranked.
        stationary: Whether the method has evidence of success where the gap gives none.
        updated: Whether the multipliers have just been updated.
        direction: Their last change, which in an infeasible problem tends to a proof.
    """

    report: Report
    feasibility: Feasibility
    target: Array
    rounding: Array
    error: Array
    stationary: Array
    updated: Array
    direction: Array


class State(NamedTuple):
    """The state between two rounds.

    Attributes:
        method: The method's own.
        best: The best point, with the status and the work of the whole run.
        merit: Its relative violation plus its relative error.
        lows: The least violation, value and merit at which the run was last seen to improve.
        updates: The number of updates of the multipliers.
        idle: Those since the last improvement.
        violation: That of the last update.
    """

    method: Any
    best: Report
    merit: Array
    lows: Array
    updates: Array
    idle: Array
    violation: Array


class ConstrainedRun(Run):
    """A method of multipliers. Subclasses minimize the augmented Lagrangian, each in its own way.

    Attributes:
        rows: The constraints.
        multipliers: Those to start from.
    """

    rows: Rows
    multipliers: AnyArray

    def begin(self, x: Blocks, key: Array) -> Any:
        """Returns the method's state at the start."""
        raise NotImplementedError

    def propose(self, method: Any, last: Report) -> tuple[Any, Proposal]:
        """Runs one round. `last` holds the work so far."""
        raise NotImplementedError

    def start(self, x: Blocks, key: Array) -> State:
        zero, none = jnp.zeros((), self.problem.dtype), jnp.int32(0)
        never, count = zero + jnp.inf, Count(none, none)
        y = jnp.zeros(self.rows.size, zero.dtype)
        nan = zero + jnp.nan
        best = Report(x, nan, never, nan, jnp.int32(RUNNING), count, zero, count, y, nan)
        return State(self.begin(x, key), best, nan, jnp.stack([never] * 3), none, none, never)

    def advance(self, state: State) -> State:
        method, new = self.propose(state.method, state.best)
        report, rows = new.report, new.feasibility
        kept = (rows.excess <= 1) & (rows.cost <= COST_SHARE * new.target)
        certified = report.gap <= new.target
        converged = kept & (certified | new.stationary) & jnp.isfinite(report.value)

        stagnant = new.updated & (rows.excess > 1) & (rows.violation > _FALL * state.violation)
        infeasible, direction = prove_infeasible(
            self.problem.space, self.rows, report.x, new.direction, stagnant
        )

        error = jnp.minimum(report.gap, new.error) + rows.cost
        allowed = jnp.maximum(new.target, new.rounding)
        merit = rows.relative + jnp.fmin(safe_divide(error, jnp.abs(report.value), error > 0), 1)
        now = jnp.stack([jnp.where(kept, jnp.inf, rows.violation), report.value + rows.cost, merit])
        gains = jnp.stack([(1 - _FALL) * now[0], allowed, (1 - _FALL) * merit])
        improved = new.updated & (now + gains < state.lows)
        updates = state.updates + new.updated
        idle = jnp.where(improved.any(), 0, state.idle + new.updated)
        stalled = (idle >= _PATIENCE) | ((updates >= _MAX_UPDATES) & ~self.limits.budgeted)
        keep = ~(merit > state.merit) & (jnp.isfinite(report.value) | jnp.isnan(state.merit))
        merit = jnp.where(keep, merit, state.merit)
        status = first_status(
            (report.status == int(Status.NONCONVEX), Status.NONCONVEX),
            (converged, Status.CONVERGED),
            (infeasible, Status.INFEASIBLE),
            (report.status != RUNNING, report.status),
            (report.steps.until(self.limits.max_steps) == 0, Status.MAX_STEPS),
            (report.evaluations.until(self.limits.max_evaluations) == 0, Status.MAX_EVALUATIONS),
            (stalled & self._is_near_rounding(new, merit), Status.PRECISION_LIMIT),
            (stalled, Status.STALLED),
        )

        best = optax.tree.where(keep | converged, report, state.best)
        no_gap = (converged & ~certified) | infeasible | (status == int(Status.NONCONVEX))
        best = report._replace(
            x=best.x,
            value=best.value,
            gap=jnp.where(no_gap, jnp.inf, best.gap),
            residual=best.residual,
            status=status,
            multipliers=jnp.where(status == int(Status.INFEASIBLE), direction, best.multipliers),
            violation=best.violation,
        )
        violation = jnp.where(new.updated, rows.violation, state.violation)
        lows = jnp.where(improved, now, state.lows)
        return State(method, best, merit, lows, updates, idle, violation)

    def _is_near_rounding(self, new: Proposal, merit: Array) -> Array:
        relative = merit <= _NEAR * jnp.finfo(merit.dtype).eps
        return relative | ((new.feasibility.excess <= 1) & (new.target <= _NEAR * new.rounding))

    def report(self, state: State) -> Report:
        return state.best._replace(multipliers=self.rows.to_user(state.best.multipliers))
