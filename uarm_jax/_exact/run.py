"""The run for exact gradients. Each round checks a point, and makes the next one."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.sharding import PartitionSpec

from uarm_jax._estimation.matrix_norms import matrix_curvature
from uarm_jax._estimation.probing import Curvature
from uarm_jax._exact.control import INWARD, NEWTON, STEPS, ZERO, ControlState, Signals, decide
from uarm_jax._exact.stepper import Stepper
from uarm_jax._judge.point import Point, assess, blank_point, secant
from uarm_jax._loop import cost
from uarm_jax._loop.restarts import Restart
from uarm_jax._loop.run import Limits, Report, Run
from uarm_jax._loop.status import RUNNING
from uarm_jax._objectives.problem import Problem
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Leaf
from uarm_jax._second_order.newton import Newton
from uarm_jax._second_order.rationing import BACKOFF
from uarm_jax._tracing.one_kernel import as_scalar_kernel
from uarm_jax._utils.conditional import when
from uarm_jax._utils.count import BASE
from uarm_jax._utils.module import static
from uarm_jax._utils.shuffle import hash_uint32
from uarm_jax._utils.tree import Blocks, PerBlock

# A stage ends once it can make less than this share of the progress that a new one could.
_LEAST_EFFICIENCY = 0.3
_FAR = 1e3  # A squared residual this many times the tolerance is far from a solution.
_KINK = 1e3  # Local constants that fall short by this factor have met no smooth function.
_MAX_BOOST = 16  # The most that one failed stage raises a constant by.
# A round is at least this share of its stage and of the run, so checks thin out on hard problems.
_STAGE_SHARE, _RUN_SHARE = 0.25, 0.02


class State(NamedTuple):
    """The state between two rounds.

    Attributes:
        best: The best point checked. Its measures are in `control`.
        candidate: The point to check next.
        stage: The stepper's own state.
        fixed: The curvature, if it is constant.
        modulus: A diagonal below the Hessian, if Newton steps look for one; 0 until they have.
        boosts: For each block, the factor on its constant that failed stages have called for.
        seed: Advances every round.
        control: All that decisions rest on.
    """

    best: Point
    candidate: Blocks
    stage: Any
    fixed: Curvature | None
    modulus: Blocks | None
    boosts: PerBlock
    seed: Array
    control: ControlState


class ExactRun(Run):
    """Runs a `Stepper` in stages, with Newton steps between them.

    Attributes:
        lipschitz: The user's L_i for each leaf, or None to find them.
        postpones: Whether `advance` leaves one kind of steps to `resume_round`.
    """

    stepper: Stepper
    lipschitz: PerBlock | None
    restart: Restart
    newton: Newton
    postpones: bool = static(default=False)

    def lazy(self) -> "ExactRun":
        return self._replace(postpones=True)

    def start(self, x: Blocks, key: Array) -> State:
        problem, control = self.problem, self._first_control()
        x = self._lifted(x)
        best = blank_point(problem, x)
        ones = best.lipschitz
        stage = _blank(lambda: self.stepper.begin(problem, best, ones, None))
        first, second = jax.random.key_data(key)[-2:].astype(jnp.uint32)
        seed = hash_uint32(hash_uint32(first) + second)
        fixed = matrix_curvature(problem, best.Ax, local=False) if problem.quadratic else None
        modulus = optax.tree.zeros_like(x) if self.newton.certifies(problem) else None
        return State(best._replace(measures=None), x, stage, fixed, modulus, ones, seed, control)

    def warm_start(self, state: State, x: Blocks) -> State:
        """Starts again at x, after a change that leaves the Hessian of a quadratic f as it was."""
        boosts = optax.tree.ones_like(state.boosts)
        return state._replace(
            candidate=self._lifted(x), boosts=boosts, control=self._first_control()
        )

    def advance(self, state: State) -> State:
        problem, control = self.problem, state.control
        old = state.best._replace(measures=control.best)
        # Beside an intercept the gap takes a linear solve, which early Newton steps can do without.
        far = jnp.where(
            (control.action == NEWTON) & (self.limits.atol == 0), _FAR * self.limits.tol, jnp.inf
        )
        known = (
            state.fixed,
            state.modulus,
            far if self.newton.adopted and problem.structured else None,
        )
        new = assess(problem, state.candidate, old, state.seed, *known)
        control, keep = as_scalar_kernel(
            decide, control, self.limits, new.measures, secant(old, new), self._signals(state, new)
        )
        best = optax.tree.where(keep, new._replace(measures=None), state.best)
        boosts = self._boosts(state, new, control)
        state = state._replace(best=best, boosts=boosts, control=control)

        inside = problem.space.map(BlockProx.inward, best.x)
        zero = problem.project(optax.tree.zeros_like(best.x)) if self._has_zero else best.x
        candidate = optax.tree.where(control.action == ZERO, zero, best.x)
        candidate = optax.tree.where(control.action == INWARD, inside, candidate)
        state = state._replace(candidate=candidate, seed=hash_uint32(state.seed + jnp.uint32(2)))
        for action, take in self._rounds.items():
            if action != self._postponed:
                state = when(_is_due(control, action), take, state)
        return state

    def is_waiting(self, state: State) -> Array | bool:
        return self._postponed is not None and _is_due(state.control, self._postponed)

    def resume_round(self, state: State) -> State:
        if (action := self._postponed) is None:
            return state
        return when(_is_due(state.control, action), self._rounds[action], state)

    def specs(self) -> State:
        split, whole = self.problem.split, PartitionSpec()
        blocks, stage = split.by_block, self.stepper.specs(split)
        best = Point._make((blocks, blocks, split.by_row, blocks, blocks, blocks, None))
        fixed = Curvature._make((blocks, whole, blocks)) if self.problem.quadratic else None
        return State._make((best, blocks, stage, fixed, None, blocks, whole, whole))

    def report(self, state: State) -> Report:
        return state.control.report._replace(x=state.best.x)

    @property
    def _has_zero(self) -> bool:
        return not any(leaf.prox.is_simplex for leaf in self.problem.space.leaves)

    @property
    def _has_newton(self) -> bool:
        return self.problem.has_hessian and self.problem.space.is_differentiable(self.problem.dtype)

    @property
    def _rounds(self) -> dict[int, Callable[[State], State]]:
        newton = {NEWTON: self._newton_round} if self._has_newton else {}
        return {STEPS: self._accelerated_round, **newton}

    @property
    def _postponed(self) -> int | None:
        """The kind of steps that the run does not begin with, and may never need."""
        if not (self.postpones and self._has_newton):
            return None
        return STEPS if self.newton.adopted and not self._newton_due else NEWTON

    @property
    def _patience(self) -> int:
        """Divides the share of Newton steps. Until a face is found, truncated ones are poor."""
        truncated_on_a_face = not (self.newton.dense or self.problem.space.smooth)
        return BACKOFF if truncated_on_a_face and self.stepper.finds_faces else 1

    @property
    def _newton_due(self) -> float:
        """A Newton step may come first if it costs no more than the round that it replaces."""
        problem = self.problem
        round_cost = self.stepper.round_steps(problem)[0] * self.stepper.step_cost(problem)
        wait = self._patience * self.newton.typical_cost(problem)
        return max(wait - round_cost - cost.check(problem), 0)

    def _first_control(self) -> ControlState:
        return ControlState.init(self.problem.dtype, self._newton_due)

    def _lifted(self, x: Blocks) -> Blocks:
        """Lifts the zeros of an entropy block, by too little to change the value."""
        return self.problem.space.map(lambda prox, x: prox.from_mirror(prox.to_mirror(x)), x)

    def _signals(self, state: State, new: Point) -> Signals:
        problem, stepper, stage = self.problem, self.stepper, state.stage
        leaves, has_newton = problem.space.leaves, self._has_newton
        if self.restart._adaptive:
            # The share of the progress within reach that the stage's constants and blocks allow.
            fresh, used = self.lipschitz or new.lipschitz, stepper.lipschitz(problem, stage)
            shares = zip(new.moves, fresh, used, strict=True)
            allowed = sum(jnp.sum(moves * jnp.minimum(a / b, 1)) for moves, a, b in shares)
            due = allowed < _LEAST_EFFICIENCY * new.measures.residual_sq
            due |= stepper.is_wasteful(problem, stage, new)
        else:
            due = self._left_in_stage(state) <= 0
        return Signals(
            due=due,
            undefined=stepper.met_undefined(stage),
            at_kink=jnp.asarray(problem.has_kinks and stepper.common_factor(stage) > _KINK),
            adaptive=jnp.bool_(self.restart._adaptive),
            given=jnp.bool_(self.lipschitz is not None),
            calls=jnp.int32(stepper.calls(problem) + 1),
            newton_calls=jnp.int32(self.newton.least_calls(problem) if has_newton else 1),
            adopted=jnp.bool_(self.newton.adopted and has_newton),
            convex=jnp.bool_(problem.convex),
            on_edge=jnp.asarray(sum(map(_is_on_edge, leaves, new.x)), bool),
            loose=jnp.bool_(not all(leaf.prox.is_simplex for leaf in leaves)),
            has_zero=jnp.bool_(self._has_zero),
        )

    def _left_in_stage(self, state: State) -> Array:
        """The steps until Algorithm 2 restarts, as a float."""
        stepper, stage = self.stepper, state.stage
        largest = jnp.max(jnp.concatenate(stepper.lipschitz(self.problem, stage)))
        rho = stepper.rho(self.problem, stage)
        steps = self.restart._stage_steps(rho, largest * stepper.common_factor(stage))
        return steps - state.control.origin.steps

    def _boosts(self, state: State, new: Point, control: ControlState) -> PerBlock:
        """Raises the factors on the constants after a failed stage, and else lowers them."""
        ended = (state.control.action == STEPS) & control.restart

        def adjusted(boost: Array, seen: Array, used: Array) -> Array:
            shortfall = jnp.where(new.measures.finite, seen / used, jnp.inf)
            raised = boost * jnp.where(shortfall > 2, jnp.minimum(shortfall, _MAX_BOOST), 2)
            changed = jnp.where(control.failures > 0, raised, jnp.maximum(boost / 2, 1))
            return jnp.where(ended, changed, boost)

        used = self.stepper.lipschitz(self.problem, state.stage)
        return tuple(map(adjusted, state.boosts, new.lipschitz, used))

    def _accelerated_round(self, state: State) -> State:
        """Takes a round of steps, then unaccelerated ones on a copy for the next candidate."""
        problem, stepper = self.problem, self.stepper
        best = state.best._replace(measures=state.control.best)
        lipschitz = self.lipschitz or optax.tree.mul(state.boosts, best.lipschitz)
        stage = lax.cond(
            state.control.restart,
            lambda: stepper.begin(problem, best, lipschitz, state.stage),
            lambda: state.stage,
        )
        rho, sweep = stepper.rho(problem, stage), stepper.unaccelerated_steps(problem, stage)
        left = self._left_in_stage(state._replace(stage=stage))
        plan = functools.partial(_plan, _RoundSizes.of(stepper, problem))
        control, accelerated, unaccelerated = as_scalar_kernel(
            plan,
            state.control,
            self.limits,
            rho,
            sweep,
            left,
            stepper.relative_cost(problem, stage),
        )

        def phase(index: Array, stages: tuple[Any, Any]) -> tuple[Any, Any]:
            # A loop over the two phases compiles the steps once.
            closing, (_, stage) = index == 1, stages
            start = lax.cond(closing, lambda: stepper.reset_momentum(problem, stage), lambda: stage)
            steps = jnp.where(closing, unaccelerated, accelerated)
            seed = hash_uint32(state.seed + index.astype(jnp.uint32))
            return stage, stepper.advance(problem, start, steps, closing, seed)

        stage, closed = lax.fori_loop(jnp.int32(0), jnp.int32(2), phase, (stage, stage))
        candidate = stepper.candidate(problem, closed, unaccelerated == sweep)
        return state._replace(candidate=candidate, stage=stage, control=control)

    def _newton_round(self, state: State) -> State:
        control, dtype = state.control, self.problem.dtype
        report, ration = control.report, control.ration
        # A step that is asked for evidence gets its full share.
        scheduled = self.newton.adopted & (ration.work >= ration.due)
        work = ration.work / jnp.where(scheduled, self._patience, 1) + ration.newton_work
        best = state.best._replace(measures=control.best)
        calls = report.evaluations.until(self.limits.max_evaluations)
        x, outcome, modulus = self.newton.step(self.problem, best, self.limits.tol, work, calls)
        report = report._replace(
            evaluations=report.evaluations.plus(outcome.products + outcome.trials)
        )
        control = control._replace(newton=outcome, report=report)
        if not self.newton.adopted:
            return state._replace(control=control)
        epochs = report.epochs + outcome.products.astype(dtype)
        report = report._replace(steps=report.steps.plus(1), epochs=epochs)
        control = control._replace(report=report, sweeps=control.sweeps + 1)
        return state._replace(candidate=self._lifted(x), modulus=modulus, control=control)


def _is_due(control: ControlState, action: int) -> Array:
    return (control.report.status == RUNNING) & (control.action == action)


def _is_on_edge(leaf: Leaf, x: Array) -> Array | bool:
    def of_block(prox: BlockProx, x: Array) -> Array:
        return jnp.any(x < jnp.finfo(x.dtype).eps ** 0.5 * prox.inward(x))

    return leaf.prox.entropic and leaf.map(of_block, x).any()


class _RoundSizes(NamedTuple):
    """What planning needs of a problem, as plain numbers: a kernel must close over no array."""

    shortest: int
    longest: int
    calls: int
    epochs_a_step: float
    step_cost: float
    check_cost: float

    @classmethod
    def of(cls, stepper: Stepper, problem: Problem) -> "_RoundSizes":
        share = stepper.width(problem) / problem.space.n_blocks
        costs = float(stepper.step_cost(problem)), cost.check(problem)
        return cls(*stepper.round_steps(problem), stepper.calls(problem), share, *costs)


def _plan(
    sizes: _RoundSizes,
    control: ControlState,
    limits: Limits,
    rho: Array,
    sweep: Array,
    left_in_stage: Array,
    relative_cost: Array,
) -> tuple[ControlState, Array, Array]:
    """Returns the numbers of accelerated and of unaccelerated steps in a round, and enters them."""
    report, origin, rho = control.report, control.origin, jnp.maximum(rho, 1)
    calls, relative_cost = sizes.calls, jnp.fmax(relative_cost, 1)
    wanted = jnp.maximum(_STAGE_SHARE * origin.steps, _RUN_SHARE * control.sweeps * rho)
    wanted = jnp.clip(wanted * relative_cost, sizes.shortest, min(sizes.longest, BASE // 4))
    wanted = jnp.clip(left_in_stage, 1, jnp.ceil(wanted / relative_cost)).astype(jnp.int32)
    left = report.steps.until(limits.max_steps)
    if calls:
        left = jnp.minimum(left, (report.evaluations.until(limits.max_evaluations) - 1) // calls)
    unaccelerated = jnp.minimum(sweep, left)
    accelerated = jnp.minimum(wanted, left - unaccelerated)
    steps = accelerated + unaccelerated
    taken, latest = steps.astype(rho.dtype), accelerated.astype(rho.dtype)
    report = report._replace(
        steps=report.steps.plus(steps),
        epochs=report.epochs + taken * sizes.epochs_a_step,
        evaluations=report.evaluations.plus(steps * calls),
    )
    control = control._replace(
        origin=origin._replace(steps=origin.steps + latest, latest=latest),
        restart=jnp.bool_(False),
        round_cost=taken * relative_cost * sizes.step_cost + sizes.check_cost,
        sweeps=control.sweeps + taken / rho,
        report=report,
    )
    return control, accelerated, unaccelerated


def _blank(make: Callable[..., Any], *args: Any) -> Any:
    """Zeros in the shape of `make(*args)`."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(make, *args))
