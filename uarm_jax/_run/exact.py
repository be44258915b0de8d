"""The run for exact gradients. Each round checks a point, restarts if it should, and steps on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from uarm_jax._base.count import BASE, Count
from uarm_jax._base.module import select
from uarm_jax._base.shuffle import scramble
from uarm_jax._pieces.numerics import divide
from uarm_jax._pieces.space import Blocks
from uarm_jax._pieces.structured import StructuredProblem
from uarm_jax._run import stopping
from uarm_jax._run.curvature import Constants, Curvature, matrix_curvature
from uarm_jax._run.point import Point, assess
from uarm_jax._run.protocol import Report, Run
from uarm_jax._run.restarts import Adaptive, StronglyConvex
from uarm_jax._run.status import RUNNING, Status
from uarm_jax._run.stepper import Stepper

import os

_FALL = float(os.environ.get("FALL", 30))
_AGE = float(os.environ.get("AGE", 0.15))
_EFF = float(os.environ.get("EFF", 0.3))
_DEBUG = os.environ.get("DEBUG")
_DEFAULT_SWEEPS = 1e6
_DEFAULT_EPOCHS = 1e5


class Origin(NamedTuple):
    """Where the current stage began, and the steps that it has taken."""

    value: Array
    residual_sq: Array
    sweeps: Array
    steps: Array


class State(NamedTuple):
    """The state between two rounds.

    Attributes:
        best: The best point checked.
        candidate: The point to check next.
        stage: The stepper's own state.
        origin: See `Origin`.
        known: The curvature, if it is constant.
        boosts: For each block, the factor on its local constant that failed stages have called for.
        failures: Stages in a row that raised the value.
        peak: The largest `energy` so far; negative once x = 0 has been tried.
        watch: The memory of the stopping rules.
        seed: Advances every round.
        sweeps: Time, in passes over the blocks being drawn.
        report: What the driver reads, but for x.
    """

    best: Point
    candidate: Blocks
    stage: Any
    origin: Origin
    known: Curvature | None
    boosts: Constants
    failures: Array
    peak: Array
    watch: stopping.Watch
    seed: Array
    sweeps: Array
    report: Report


class ExactRun(Run):
    """Attributes: `lipschitz` holds the user's L_i for each leaf, or None to find them."""

    stepper: Stepper
    lipschitz: Constants | None
    restart: Adaptive | StronglyConvex | None

    def start(self, x: Blocks, key: Array) -> State:
        problem, space = self.problem, self.problem.space
        # This moves the zeros of an entropy block just inside its simplex.
        x = space.map(lambda term, x: term.from_mirror(term.to_mirror(x)), x)
        zero, none = jnp.zeros((), problem.dtype), Count(jnp.int32(0), jnp.int32(0))
        ones = tuple(jnp.ones(leaf.n, problem.dtype) for leaf in space.leaves)
        image = _blank(problem.image, x)
        known = None
        if isinstance(problem, StructuredProblem) and problem.quadratic:
            known = matrix_curvature(problem, image, local=False)
        best = Point(x, image, x, ones, ones, zero, zero, zero, zero, zero, zero, jnp.bool_(False))
        stage = _blank(lambda: self.stepper.begin(problem, best, ones, None))
        first, second = jax.random.key_data(key)[-2:].astype(jnp.uint32)
        return State(
            best=best,
            candidate=x,
            stage=stage,
            origin=Origin(zero, zero, zero, zero),
            known=known,
            boosts=ones,
            failures=jnp.int32(0),
            peak=zero,
            watch=stopping.first_watch(problem.dtype),
            seed=scramble(scramble(first) + second),
            sweeps=zero,
            report=Report((), zero, zero, zero, jnp.int32(RUNNING), none, zero, none),
        )

    def advance(self, state: State) -> State:
        state, restart = self._check(state)
        state = self._begin(state, restart & (state.report.status == RUNNING))
        return self._step(state)

    def report(self, state: State) -> Report:
        return state.report._replace(x=state.best.x)

    def _check(self, state: State) -> tuple[State, Array]:
        """Judges the candidate. Also says whether a new stage is due."""
        report, old, limits = state.report, state.best, self.limits
        first = report.evaluations.low + report.evaluations.high == 0
        new = assess(self.problem, state.candidate, state.known, old.constants, first, state.seed)
        old = select(first, new, old)
        noise = jnp.minimum(old.noise, new.noise)
        rose = ~new.finite | (new.value > old.value + noise)
        failed = ~first & (~new.finite | (new.value > state.origin.value + noise))
        best = select(rose & ~stopping.is_certified(limits, new), old, new)
        failures = jnp.where(failed, state.failures + 1, 0)
        watch = stopping.observe(state.watch, limits, old, best, state.sweeps)
        status, gap = stopping.verdict(watch, limits, best, state.sweeps)

        nonconvex = stopping.is_nonconvex(old, new)
        undefined = ~new.finite | self.stepper.met_undefined(state.stage)
        stuck = (status == Status.STALLED) | (status == Status.PRECISION_LIMIT) | (failures >= 16)
        evaluations = report.evaluations.plus(1)
        spent = (state.sweeps > _DEFAULT_SWEEPS) | (report.epochs > _DEFAULT_EPOCHS)
        status = stopping.first_that_holds(
            (~best.finite, Status.NONFINITE),
            (nonconvex, Status.NONCONVEX),
            ((status == Status.CONVERGED) | (status == Status.UNBOUNDED), status),
            ((new.value == -jnp.inf) & (best.gap == jnp.inf), Status.UNBOUNDED),
            ((failures >= 3) & (self.lipschitz is not None), Status.DIVERGED),
            (stuck & undefined, Status.NONFINITE),
            (stuck, jnp.where(status == RUNNING, jnp.int32(Status.STALLED), status)),
            (report.steps.until(limits.max_steps) == 0, Status.MAX_STEPS),
            (self._affordable(evaluations) == 0, Status.MAX_EVALUATIONS),
            (spent & ~limits.budgeted, Status.MAX_STEPS),
        )
        report = report._replace(
            value=best.value,
            gap=jnp.where(nonconvex, jnp.inf, gap),
            residual=jnp.sqrt(best.residual_sq),
            status=status,
            evaluations=evaluations,
        )

        def boosted(boost: Array, seen: Array, used: Array) -> Array:
            shortfall = jnp.where(new.finite, seen / used, jnp.inf)
            return jnp.where(failed, boost * jnp.clip(jnp.nan_to_num(shortfall), 2, 16), boost)

        used = self.stepper.constants(self.problem, state.stage)
        boosts = tuple(map(boosted, state.boosts, new.constants, used))
        state = state._replace(best=best, boosts=boosts, failures=failures, watch=watch)
        state = state._replace(report=report)
        due = self._is_due(state, rose)
        if _DEBUG:
            jax.debug.print(
                "ep {:.1f} sw {:.0f} rho {} v {:.12g} gap {:.2e} r2 {:.2e} fl {:.1e} rose {} fail {} due {} st {}",
                report.epochs,
                state.sweeps,
                self.stepper.rho(self.problem, state.stage),
                new.value,
                new.gap / abs(new.value),
                new.residual_sq / abs(new.value),
                new.floor_sq / abs(new.value),
                rose,
                failed,
                due,
                status,
            )
        return state, first | failed | due

    def _is_due(self, state: State, rose: Array) -> Array:
        problem, stepper, best, origin = self.problem, self.stepper, state.best, state.origin
        if not isinstance(self.restart, Adaptive):
            return self._left_in_stage(state) <= 0
        # The share of the progress within reach that the stage's constants and blocks allow.
        fresh = self.lipschitz or best.constants
        used = stepper.constants(problem, state.stage)
        allowed = (
            m * jnp.minimum(f / u, 1) for m, f, u in zip(best.moves, fresh, used, strict=True)
        )
        efficiency = divide(sum(map(jnp.sum, allowed)), best.residual_sq, 1)
        return (
            rose
            | (best.residual_sq < origin.residual_sq / _FALL)
            | (efficiency < _EFF)
            | stepper.is_wasteful(problem, state.stage, best)
        )

    def _left_in_stage(self, state: State) -> Array:
        """The steps until Algorithm 2 restarts, as a float."""
        if not isinstance(self.restart, StronglyConvex):
            return jnp.full((), jnp.inf, self.problem.dtype)
        stepper, stage = self.stepper, state.stage
        largest = jnp.max(jnp.concatenate(stepper.constants(self.problem, stage)))
        rho = stepper.rho(self.problem, stage)
        steps = self.restart._stage_steps(rho, largest * stepper.common_factor(stage))
        return steps - state.origin.steps

    def _affordable(self, evaluations: Count) -> Array:
        """The steps that `max_evaluations` leaves room for, with the check after them."""
        left, calls = (
            evaluations.until(self.limits.max_evaluations),
            self.stepper.calls(self.problem),
        )
        return jnp.maximum(left - 1, 0) // calls if calls else jnp.where(left > 0, BASE, left)

    def _begin(self, state: State, restart: Array) -> State:
        def begin() -> tuple[Any, Origin, Constants]:
            best = state.best
            boosts = tuple(
                jnp.where(state.failures > 0, b, jnp.maximum(b / 2, 1)) for b in state.boosts
            )
            constants = self.lipschitz or tuple(map(jnp.multiply, boosts, best.constants))
            stage = self.stepper.begin(self.problem, best, constants, state.stage)
            steps = jnp.zeros_like(state.sweeps)
            return stage, Origin(best.value, best.residual_sq, state.sweeps, steps), boosts

        kept = state.stage, state.origin, state.boosts
        stage, origin, boosts = lax.cond(restart, begin, lambda: kept)
        return state._replace(stage=stage, origin=origin, boosts=boosts)

    def _step(self, state: State) -> State:
        """Takes a round of steps, then plain ones on a copy of the stage for the next candidate."""
        problem, stepper, report = self.problem, self.stepper, state.report
        rho = jnp.maximum(stepper.rho(problem, state.stage), 1)
        shortest, longest = stepper.round_steps(problem)
        # Checks thin out as a stage ages, so their share of the work falls on hard problems.
        wanted = jnp.maximum(_AGE * state.origin.steps, 0.02 * state.sweeps * rho)
        wanted = jnp.clip(wanted, shortest, min(longest, BASE // 4))
        wanted = jnp.clip(self._left_in_stage(state), 1, wanted).astype(jnp.int32)
        left = report.steps.until(self.limits.max_steps)
        left = jnp.minimum(left, self._affordable(report.evaluations))
        left = jnp.where(report.status == RUNNING, left, 0)
        sweep = stepper.plain_steps(problem, state.stage)
        plain = jnp.minimum(sweep, left)
        accelerated = jnp.minimum(wanted, left - plain)

        def phase(index: Array, stages: tuple[Any, Any]) -> tuple[Any, Any]:
            # A loop over the two phases compiles the steps once.
            closing, (_, stage) = index == 1, stages
            start = lax.cond(closing, lambda: stepper.collapse(problem, stage), lambda: stage)
            steps = jnp.where(closing, plain, accelerated)
            seed = scramble(state.seed + index.astype(jnp.uint32))
            return stage, stepper.advance(problem, start, steps, closing, seed)

        stage, closed = lax.fori_loop(jnp.int32(0), jnp.int32(2), phase, (state.stage, state.stage))
        candidate = stepper.candidate(problem, closed, plain == sweep)
        candidate, peak = self._or_origin(state, candidate)
        steps = accelerated + plain
        share = stepper.width(problem) / problem.space.n_blocks
        report = report._replace(
            steps=report.steps.plus(steps),
            epochs=report.epochs + steps.astype(problem.dtype) * share,
            evaluations=report.evaluations.plus(steps * stepper.calls(problem)),
        )
        return state._replace(
            candidate=candidate,
            stage=stage,
            origin=state.origin._replace(steps=state.origin.steps + accelerated.astype(rho.dtype)),
            peak=peak,
            seed=scramble(state.seed + jnp.uint32(2)),
            sweeps=state.sweeps + steps.astype(rho.dtype) / rho,
            report=report,
        )

    def _or_origin(self, state: State, candidate: Blocks) -> tuple[Blocks, Array]:
        """Tries x = 0 once, if x is heading there: no relative test would ever be met on the way."""
        energy, peak = state.best.energy, state.peak
        vanishing = energy < jnp.finfo(energy.dtype).eps * peak
        vanishing &= jnp.abs(state.best.value) < 1e3 * energy
        if any(leaf.term.flat for leaf in self.problem.space.leaves):
            return candidate, peak
        origin = self.problem.project(tuple(map(jnp.zeros_like, candidate)))
        peak = jnp.where(vanishing | (peak < 0), -1, jnp.maximum(peak, energy))
        return select(vanishing, origin, candidate), peak


def _blank(make: Any, *args: Any) -> Any:
    """Zeros in the shape of `make(*args)`."""
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(make, *args))
