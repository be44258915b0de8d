"""The run for finite differences and users' derivatives.

It cycles through three phases. A checkpoint measures the noise, the constants and the residual at
the best point, and decides whether to go on. Rounds of accelerated steps follow, until the run is
about twice as long. One plain sweep then gives the next point, with the exact zeros that an average
never has. The run is at the noise floor when longer stages no longer find a better point.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from uarm_jax._base.count import Count
from uarm_jax._base.module import select
from uarm_jax._pieces.derivatives import Calibration
from uarm_jax._pieces.differences import FiniteDifference
from uarm_jax._pieces.lines import confine
from uarm_jax._pieces.oracles import Oracle
from uarm_jax._pieces.sampling import Sampler
from uarm_jax._pieces.space import Blocks
from uarm_jax._pieces.subspace import Constants
from uarm_jax._run.calibration import error_level
from uarm_jax._run.inexact.checkpoint import DOUBT, Checkpoint, change, examine, target, unexamined
from uarm_jax._run.inexact.costs import Costs
from uarm_jax._run.inexact.descent import Factor, blend, level_at, take_round
from uarm_jax._run.inexact.state import ACCELERATE, CHECK, CLOSE, Clock, Stage, State
from uarm_jax._run.inexact.verdict import verdict
from uarm_jax._run.protocol import Report, Run
from uarm_jax._run.restarts import Adaptive, StronglyConvex
from uarm_jax._run.status import RUNNING, Status
from uarm_jax._steps import general

_RESIDUAL_FALL = 30.0  # A fall of `residual_sq` by this factor calls for a restart.
_MOST_FAILURES = 6


class InexactRun(Run):
    """Attributes: `lipschitz` holds the user's L_i for each leaf, or None to find them."""

    oracle: Oracle
    lipschitz: Constants | None
    restart: Adaptive | StronglyConvex | None

    def start(self, x: Blocks, key: Array) -> State:
        problem = self.problem
        iterate = general.start(problem.space, x, self._costs.rho)
        zero, none = jnp.zeros((), problem.dtype), Count(jnp.int32(0), jnp.int32(0))
        best, never, no = unexamined(problem, iterate.x), zero + jnp.inf, jnp.asarray(False)
        return State(
            phase=jnp.int32(CHECK),
            stage=Stage(iterate, best.survey.most, zero, zero, zero),
            best=best,
            mean=iterate.x,
            factor=Factor(zero + 1, zero),
            clock=Clock(zero - 1, zero, zero, never),
            strikes=jnp.int32(0),
            failures=jnp.int32(0),
            lowest=never,
            peak=zero,
            undefined=no,
            concave=no,
            key=key,
            report=Report(
                iterate.x, best.value, never, never, jnp.int32(RUNNING), none, zero, none
            ),
        )

    def advance(self, state: State) -> State:
        key, own_key = jax.random.split(state.key)
        state = state._replace(key=key)
        state, restart = lax.cond(state.phase == CHECK, self._check, self._descend, state, own_key)
        value, constants = state.report.value, self._constants(state.best, state.factor)
        iterate = general.start(self.problem.space, state.report.x, self._costs.rho)
        fresh = Stage(iterate, constants, jnp.zeros_like(value), value, value)
        return state._replace(stage=select(restart, fresh, state.stage))

    def report(self, state: State) -> Report:
        return state.report

    @property
    def _costs(self) -> Costs:
        return Costs.of(self.problem, self.oracle)

    def _constants(self, best: Checkpoint, factor: Factor) -> Constants:
        """The L_i to step with. On τ blocks the Hessian is at most τ times its block diagonal."""
        width = self.oracle._width(self.problem.space)
        if self.lipschitz is not None:
            return tuple((1 if self.oracle._whole else width) * own for own in self.lipschitz)
        pairs = zip(best.survey.least, best.survey.most, strict=True)
        return tuple(jnp.maximum(least, factor.value * width * most) for least, most in pairs)

    def _calibration(self, state: State) -> Calibration:
        source, found, lipschitz = self.oracle.derivative, state.best.survey, state.stage.lipschitz
        # Over N sweeps noise averages out and the bias does not, so the best step is ∝ N^(−1/6).
        shrink = jnp.maximum((1 + state.report.epochs) ** (-1 / 6), 1 / 3)
        steps = tuple(shrink * own for own in found.steps)
        if isinstance(source, FiniteDifference) and (not source.central or source.step is not None):
            steps = source._steps(state.best.noise, self.lipschitz or found.most)
        return Calibration(
            lipschitz, error_level(self.oracle, self.problem.space, lipschitz), steps
        )

    def _check(self, state: State, key: Array) -> tuple[State, Array]:
        """Examines the best point. Also says whether a new stage is due."""
        problem, costs, report, old = self.problem, self._costs, state.report, state.best
        first, level = state.clock.checked < 0, self._calibration(state).level
        left = report.evaluations.until(self.limits.max_evaluations)
        allowed = jnp.where(first | (left >= costs.checkpoint), left, 0)
        # A stated error is either in the values, or in the steps' derivatives.
        in_values = isinstance(self.oracle.derivative, FiniteDifference)
        x, peak = self._or_origin(state)
        sampler = Sampler(problem, key, level, allowed)
        new, used = examine(sampler, x, jnp.where(in_values, level, 0), old)
        starved = ~new.finite & (allowed - used < costs.checkpoint)

        rise, doubt = change(problem, old, new)
        doubt += self._blur(state)
        closer = (new.residual_sq < old.residual_sq / 2) & ~old.at_floor
        improved = (rise < -doubt) | (closer & (rise <= doubt))
        # Along a kink, steps can creep for ever.
        improved &= new.survey.smooth | (rise < -target(self.limits, new.value))
        improved = new.finite & (first | improved)
        likely_better = (new.residual_sq <= old.residual_sq) | self._averages(state)
        no_worse = (rise <= 0) | ((rise <= doubt) & likely_better)
        accepted = first | improved | (new.finite & no_worse)
        best = select(accepted, new, old)
        # A point that could not be examined stands if it is clearly lower, or the budget is spent.
        stands = ~new.finite & ~first & (starved | (report.value < old.value - DOUBT * old.noise))
        measured = best.x, best.value, jnp.where(best.finite, jnp.sqrt(best.residual_sq), jnp.inf)
        x, value, residual = select(stands, (report.x, report.value, report.residual), measured)
        report = report._replace(x=x, value=value, residual=residual)
        report = report._replace(evaluations=report.evaluations.plus(used))

        factor = Factor(
            jnp.minimum(state.factor.value, 1), 0.8 * jnp.minimum(state.factor.needed, 1)
        )
        factor = select(improved, factor, state.factor)
        pairs = zip(self._constants(best, factor), state.stage.lipschitz, strict=True)
        ratios = jnp.concatenate([fresh / in_use for fresh, in_use in pairs])
        stale = first | (ratios.max() > 1.5) | (jnp.log(ratios).mean() < -0.5)
        epochs, clock = report.epochs, state.clock
        growth = jnp.where(epochs >= clock.settles, 0.4, 1) * epochs
        # While the curvature changes fast, stages do not grow.
        growth = jnp.where(
            ratios.min() < 1 / 8, jnp.minimum(epochs - clock.checked, growth), growth
        )
        clock = clock._replace(checked=epochs, due=epochs + jnp.maximum(growth, costs.first_stage))
        state = state._replace(
            phase=jnp.int32(ACCELERATE),
            best=best,
            factor=factor,
            clock=clock._replace(fell_to=jnp.where(first, value, clock.fell_to)),
            strikes=jnp.where(improved, 0, state.strikes + (~starved).astype(jnp.int32)),
            failures=jnp.int32(0),
            lowest=value,
            peak=peak,
            undefined=(state.undefined & ~improved) | (~new.finite & ~starved),
            concave=state.concave | (new.finite & new.survey.concave),
            report=report,
        )
        stated = level > 0
        status = verdict(state, self.limits, costs, current=~stands, starved=starved, stated=stated)
        restart = stale | (~improved & ~starved)
        if isinstance(self.restart, Adaptive):
            restart |= new.residual_sq < old.residual_sq / _RESIDUAL_FALL
        return state._replace(report=report._replace(status=status)), restart

    def _blur(self, state: State) -> Array:
        """What the stated error of a derivative can add to the value in one sweep."""
        if isinstance(self.oracle.derivative, FiniteDifference):
            return jnp.zeros_like(state.lowest)
        level = self._calibration(state).level
        return self._costs.rho * level**2 / jnp.concatenate(state.best.survey.most).mean()

    def _averages(self, state: State) -> Array:
        """Whether noise leads, so that the mean of the iterates beats the last of them."""
        best, stated = state.best, self._calibration(state).level > 0
        near_floor = (best.residual_sq <= 40 * best.floor_sq) | (state.strikes > 0)
        return near_floor & (stated | ~best.only_rounding)

    def _or_origin(self, state: State) -> tuple[Blocks, Array]:
        """Tries x = 0 once, if x is heading there: no relative test would be met on the way."""
        x, energy, peak = state.report.x, state.best.energy, state.peak
        if any(leaf.term.flat for leaf in self.problem.space.leaves):
            return x, peak
        vanishing = energy < jnp.finfo(energy.dtype).eps * peak
        vanishing &= jnp.abs(state.best.value) < 1e3 * energy
        origin = self.problem.project(tuple(map(jnp.zeros_like, x)))
        peak = jnp.where(vanishing | (peak < 0), -jnp.abs(peak), jnp.fmax(peak, energy))
        return select(vanishing, origin, x), peak

    def _descend(self, state: State, key: Array) -> tuple[State, Array]:
        """Takes a round of steps. Also says whether a new stage is due."""
        problem, limits, costs = self.problem, self.limits, self._costs
        stage, report, clock, best = state.stage, state.report, state.clock, state.best
        left = costs.steps_left(limits, report)
        averages = self._averages(state)
        sweep = jnp.where(averages, 0, jnp.minimum(costs.sweep, left))
        closing = (state.phase == CLOSE) | (left <= sweep)
        # Watching thins out as a stage ages, in whole sweeps.
        wanted = costs.sweep * jnp.ceil(jnp.maximum(0.1 * stage.steps, 4) / costs.sweep)
        wanted = jnp.clip(self._left_in_stage(stage), 1, jnp.minimum(wanted, costs.longest_round))
        steps = jnp.minimum(wanted.astype(jnp.int32), left - sweep)
        last = select(averages, confine(problem.space, state.mean), report.x)
        done = take_round(
            problem,
            self.oracle,
            self._calibration(state),
            select(closing, general.start(problem.space, last, costs.rho), stage.iterate),
            key,
            steps=jnp.where(closing, sweep, steps),
            plain=closing,
            allowed=costs.values_left(limits, report),
            near=best,
        )
        doubt, taken = DOUBT * level_at(best.noise, report.value), done.steps.astype(problem.dtype)
        undefined = ~jnp.isfinite(done.value)
        rose = undefined | (done.value > stage.lowest + doubt)
        failed = undefined | (done.value > stage.first + doubt)
        kept = ~undefined & (done.value <= state.lowest + doubt)
        reached = done.iterate.x, done.value, jnp.full_like(doubt, jnp.inf)
        x, value, residual = select(kept, reached, (report.x, report.value, report.residual))
        failures = jnp.where(failed, state.failures + 1, 0)
        diverged = (self.lipschitz is not None) & (failures >= 3) & (done.stiffness > 1.25)
        status = jnp.where(diverged, Status.DIVERGED.value, RUNNING)
        report = report._replace(
            x=x,
            value=value,
            residual=residual,
            status=jnp.where(done.value == -jnp.inf, Status.UNBOUNDED.value, status).astype(
                jnp.int32
            ),
            steps=report.steps.plus(done.steps),
            epochs=report.epochs + taken / costs.rho,
            evaluations=report.evaluations.plus(done.evaluations),
        )

        allowed = target(limits, value)
        fell = value < clock.fell_to - jnp.maximum(allowed, doubt)
        clock = select(fell, clock._replace(fell=report.epochs, fell_to=value), clock)
        # Success needs a checkpoint after the value has settled: one that is due soon can wait.
        awaited = (best.noise <= allowed) & (clock.checked < clock.settles)
        awaited &= clock.settles <= 1.2 * clock.due
        due = report.epochs >= jnp.where(awaited, clock.settles, clock.due)
        age = jnp.maximum((report.epochs - clock.fell) * costs.rho, 1)
        share = jnp.where(fell, 1, jnp.minimum(3 * taken / age, 1))
        mean = blend(state.mean, select(fell, done.iterate.x, done.mean), share)
        mean = select(done.value <= state.lowest + 3 * doubt + self._blur(state), mean, state.mean)
        phase = jnp.where(due, CLOSE, ACCELERATE)
        phase = jnp.where(closing | (failures >= _MOST_FAILURES), CHECK, phase)

        factor = state.factor
        if self.lipschitz is None:
            pairs = zip(best.survey.least, best.survey.most, strict=True)
            least = jnp.concatenate([low / high for low, high in pairs]).min()
            least /= self.oracle._width(problem.space)
            factor = factor.after(done.stiffness, failures, least)
        lowest = jnp.fmin(stage.lowest, done.value)
        moved = stage._replace(iterate=done.iterate, steps=stage.steps + taken, lowest=lowest)
        stage = select(closing, stage, moved)
        due = rose if isinstance(self.restart, Adaptive) else self._left_in_stage(stage) <= 0
        restart = failed | due | (factor.value != state.factor.value)
        state = state._replace(
            phase=phase.astype(jnp.int32),
            stage=stage,
            mean=mean,
            factor=factor,
            clock=clock,
            failures=failures,
            lowest=jnp.minimum(state.lowest, value),
            undefined=state.undefined | undefined,
            report=report,
        )
        return state, restart

    def _left_in_stage(self, stage: Stage) -> Array:
        """The steps until Algorithm 2 restarts, as a float."""
        if not isinstance(self.restart, StronglyConvex):
            return jnp.full_like(stage.steps, jnp.inf)
        rho, largest = (
            jnp.full_like(stage.steps, self._costs.rho),
            jnp.concatenate(stage.lipschitz).max(),
        )
        return self.restart._stage_steps(rho, largest) - stage.steps
