"""A run with rows: its method proposes a point, the judge decides, and the method steps on."""

from typing import Generic, NamedTuple, Self, TypeVar

import jax.numpy as jnp
import optax
from jax import Array

from uarm_jax._judge import evidence
from uarm_jax._judge.feasibility import prove_infeasible
from uarm_jax._judge.ladder import status_of
from uarm_jax._judge.verdict import Proposal, Verdict, data_scale, judge
from uarm_jax._loop.run import Report, Run
from uarm_jax._loop.status import RUNNING, Status
from uarm_jax._objectives.rows import Rows
from uarm_jax._utils.conditional import when
from uarm_jax._utils.count import Count
from uarm_jax._utils.module import static
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks
from uarm_jax._utils.validation import AnyArray

Method = TypeVar("Method")

FALL = 0.7  # Less than this is no improvement.
_PATIENCE = 30  # Penalties cross their whole range in fewer, and Newton's method leaves a pole.
_MAX_UPDATES = 1000
_UNKNOWN_ERROR = 0.5  # A point of unknown error ranks above one that wholly breaks a row.
_NEAR = 1e3  # Within this factor of the rounding error, a stalled run is put down to it.


class Progress(NamedTuple):
    """What a method says of itself, beside the point that it proposes.

    Attributes:
        steps: With `epochs` and `evaluations`, the work of the whole run.
        failure: The status with which the method cannot go on, or `RUNNING`.
        error: An estimate of the value's, by which points are ranked.
        settled: Whether more steps would no longer make x or the multipliers more accurate.
        updated: Whether the multipliers change in this round.
        direction: If not 0, a direction of the multipliers that may prove the rows infeasible.
    """

    steps: Count
    epochs: Array
    evaluations: Count
    failure: Array
    error: Array
    settled: Array
    updated: Array
    direction: Array


class State(NamedTuple, Generic[Method]):
    """The state between two rounds.

    Attributes:
        method: The method's own.
        best: The best point, with the status and the work of the whole run.
        accepted: Whether it is a solution. The method may go on while it finds better ones.
        merit: Its relative violation plus its relative error.
        level: Its value plus the cost of its violation, if it keeps the rows; else NaN.
        lows: The least violation, value and merit at which the run was last seen to improve.
        updates: The number of updates of the multipliers.
        idle: Those since the last improvement.
        direction: That of `Progress`, until it has been tried.
        scale: See `data_scale`.
    """

    method: Method
    best: Report
    accepted: Array
    merit: Array
    level: Array
    lows: Array
    updates: Array
    idle: Array
    direction: Array
    scale: Array


class ConstrainedRun(Run, Generic[Method]):
    """Subclasses are the methods.

    Attributes:
        rows: The constraints.
        multipliers: Those to start from.
        postpones: Whether `advance` leaves the proof of infeasibility to `resume_round`.
    """

    rows: Rows
    multipliers: AnyArray
    postpones: bool = static(default=False, kw_only=True)

    @property
    def patience(self) -> int:
        """The updates without improvement after which the run is stuck."""
        return _PATIENCE

    def begin(self, x: Blocks, key: Array) -> Method:
        """Returns the method's state at the start."""
        raise NotImplementedError

    def propose(self, method: Method) -> tuple[Method, Proposal]:
        """Returns the point to judge."""
        raise NotImplementedError

    def review(self, method: Method, new: Proposal, verdict: Verdict) -> Progress:
        """Says how the method stands, given the verdict."""
        raise NotImplementedError

    def step(self, method: Method, new: Proposal, verdict: Verdict) -> Method:
        """Updates the multipliers, after a point that did not end the run."""
        return method

    def lazy(self) -> Self:
        return self._replace(postpones=True)

    def start(self, x: Blocks, key: Array) -> State[Method]:
        zero, none = jnp.zeros((), self.problem.dtype), jnp.int32(0)
        never, nan, count = zero + jnp.inf, zero + jnp.nan, Count(none, none)
        y, lows = jnp.zeros(self.rows.size, zero.dtype), jnp.stack([never] * 3)
        best = Report(x, nan, never, nan, jnp.int32(RUNNING), count, zero, count, y, nan)
        scale = data_scale(self.problem, self.rows)
        return State(
            self.begin(x, key), best, jnp.bool_(False), nan, nan, lows, none, none, y, scale
        )

    def advance(self, state: State[Method]) -> State[Method]:
        method, new = self.propose(state.method)
        verdict = judge(self.limits, self.rows, state.scale, new)
        progress = self.review(method, new, verdict)
        state = self._conclude(state, new, verdict, progress)
        running = state.best.status == RUNNING
        method = when(running & progress.updated, lambda m: self.step(m, new, verdict), method)
        state = state._replace(method=method, direction=jnp.where(running, progress.direction, 0))
        return state if self.postpones else self.resume_round(state)

    def is_waiting(self, state: State[Method]) -> Array | bool:
        return self.postpones and self.rows.walled and state.direction.any()

    def resume_round(self, state: State[Method]) -> State[Method]:
        best, guess = state.best, state.direction
        if not self.rows.walled:
            return state
        proved, proof = prove_infeasible(self.problem.space, self.rows, best.x, guess, guess.any())
        best = best._replace(
            status=jnp.where(proved, status_of(infeasible=proved), best.status),
            gap=jnp.where(proved, jnp.inf, best.gap),
            multipliers=jnp.where(proved, proof, best.multipliers),
        )
        return state._replace(best=best, direction=jnp.zeros_like(guess))

    def report(self, state: State[Method]) -> Report:
        return state.best._replace(multipliers=self.rows.to_user(state.best.multipliers))

    def _conclude(
        self, state: State[Method], new: Proposal, verdict: Verdict, progress: Progress
    ) -> State[Method]:
        """Keeps the best point, and sets the status."""
        limits, measures, rows = self.limits, new.measures, verdict.rows
        value, eps = measures.value + measures.constant, jnp.finfo(self.problem.dtype).eps
        error = jnp.minimum(measures.gap, progress.error) + rows.cost
        relative = safe_divide(error, jnp.abs(value), jnp.sign(error))
        merit = rows.relative + jnp.fmin(relative, _UNKNOWN_ERROR)
        now = jnp.stack(
            [jnp.where(verdict.kept, jnp.inf, rows.violation), value + rows.cost, merit]
        )
        allowed = jnp.maximum(verdict.target, measures.rounding)
        gains = jnp.stack([(1 - FALL) * now[0], allowed, (1 - FALL) * merit])
        improved = progress.updated & (now + gains < state.lows)
        updates = state.updates + progress.updated.astype(jnp.int32)
        idle = jnp.where(improved.any(), 0, state.idle + progress.updated.astype(jnp.int32))
        # Of two points that keep the rows, the lower is the better.
        level = jnp.where(rows.excess <= 1, now[1], jnp.nan)
        differ = jnp.abs(level - state.level) > allowed
        better = jnp.where(differ, level < state.level, ~(merit > state.merit))
        keep = better & (measures.finite | jnp.isnan(state.merit)) & ~state.accepted
        keep |= verdict.accepted
        merit = jnp.where(keep, merit, state.merit)

        stuck = (idle >= self.patience) | ((updates >= _MAX_UPDATES) & ~limits.budgeted)
        no_steps = progress.steps.until(limits.max_steps) == 0
        no_evaluations = progress.evaluations.until(limits.max_evaluations) == 0
        ending = stuck | no_steps | no_evaluations | (progress.failure != RUNNING)
        converged = jnp.where(verdict.accepted, progress.settled | ending, state.accepted)
        swamped = (rows.excess <= 1) & (verdict.target <= _NEAR * measures.rounding)
        failed = {status: progress.failure == int(status) for status in Status}
        status = status_of(
            undefined=failed[Status.NONFINITE] & ~converged,
            nonconvex=failed[Status.NONCONVEX],
            converged=converged,
            unbounded=failed[Status.UNBOUNDED],
            stuck=stuck | failed[Status.PRECISION_LIMIT],
            near_rounding=(merit <= _NEAR * eps) | swamped | failed[Status.PRECISION_LIMIT],
            out_of_steps=no_steps | failed[Status.MAX_STEPS],
            out_of_evaluations=no_evaluations | failed[Status.MAX_EVALUATIONS],
        )
        gap = measures.gap + evidence.constant_error(measures)
        gap = jnp.where(verdict.accepted & ~verdict.certified, jnp.inf, gap)
        residual = jnp.sqrt(measures.residual_sq)
        work = progress.steps, progress.epochs, progress.evaluations
        report = Report(new.x, value, gap, residual, status, *work, new.y, rows.violation)
        kept = state.best._replace(
            status=status, steps=work[0], epochs=work[1], evaluations=work[2]
        )
        best = optax.tree.where(keep, report, kept)
        return state._replace(
            best=best._replace(gap=jnp.where(failed[Status.NONCONVEX], jnp.inf, best.gap)),
            accepted=verdict.accepted,
            merit=merit,
            level=jnp.where(keep, level, state.level),
            lows=jnp.where(improved, now, state.lows),
            updates=updates,
            idle=idle,
        )
