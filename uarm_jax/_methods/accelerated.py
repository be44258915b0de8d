"""The paper's accelerated steps, with restarts, and with Newton steps on the face between them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from uarm_jax._certificate.certificate import Certificate
from uarm_jax._certificate.point import (
    Point,
    Scaling,
    disproves_convexity,
    local_scaling,
    unevaluated,
)
from uarm_jax._certificate.tolerances import is_heading_for_zero
from uarm_jax._estimation.lipschitz import Guess, fallback_lipschitz, local_curvature
from uarm_jax._estimation.matrix_norms import matrix_curvature
from uarm_jax._estimation.probing import Curvature
from uarm_jax._loop import cost
from uarm_jax._loop.method import Feedback, Method, Proposal, Symptoms, Work
from uarm_jax._loop.restarts import Restart
from uarm_jax._loop.run import MAX_FAILURES_GIVEN
from uarm_jax._methods.line_search import Direction, LineSearch
from uarm_jax._methods.schedule import BACKOFF, Gain, NewtonSchedule
from uarm_jax._methods.stages import Stage, round_length, stage_length
from uarm_jax._models.newton_face import FaceStep, step_on_face
from uarm_jax._objectives.problem import Problem, degree
from uarm_jax._objectives.rows import Rows
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._steppers.stepper import Stepper, Traits
from uarm_jax._steppers.working_set import moving_blocks
from uarm_jax._utils.control_flow import regardless, select, when
from uarm_jax._utils.module import static
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.profiles import profile
from uarm_jax._utils.shuffle import hash_uint32
from uarm_jax._utils.tree import Blocks, PerBlock, inner, sums


class Constants(NamedTuple):
    """The stepper with what it has prepared, and the curvature of f if that is constant."""

    stepper: Stepper
    curvature: Curvature | None


class State(NamedTuple):
    """The state between two rounds.

    Attributes:
        best: The lowest point so far. Its value is NaN until it has been evaluated.
        scaling: The scaling there.
        probed: The curvature that was last found, from which the next probes start.
        stage: The current one.
        restart: Whether the next steps begin a new stage, at the best point.
        boosts: For each block, the factor on its constant that failed stages have called for.
        failures: Stages in a row that raised the value.
        schedule: When Newton steps are due.
        confirming: Whether the last one promised next to nothing, so that another should follow.
        retry: The time from which a Newton step may be asked for evidence.
        sweeps: The time, in passes over the blocks being drawn.
        rounds: Those since the start.
        peak: The largest Σ H_jj·x_j² so far; negative once x = 0 has been tried.
        undefined: Whether the last steps met values that are not finite.
    """

    best: Point
    scaling: Scaling
    probed: PerBlock
    stage: Stage
    restart: Array
    boosts: PerBlock
    failures: Array
    schedule: NewtonSchedule
    confirming: Array
    retry: Array
    sweeps: Array
    rounds: Array
    peak: Array
    undefined: Array
    seed: Array


class Accelerated(Method):
    """Each step of the method is one round of a `Stepper`, or one Newton step.

    Attributes:
        stepper: It takes the paper's steps.
        lipschitz: The user's L_i for each leaf, or None to find them.
        restart: The rule for restarts.
        newton: Whether the method goes on from Newton's points. If not, Newton steps only estimate
            the error of a point that has no gap.
        search: The line search of Newton steps. Any fall will do, unless it ends beside a pole.
        krylov_steps: What a Newton step typically takes; it may always take as many.
        least_efficiency: A stage ends once it makes less than this share of a new one's progress.
        max_boost: The most that one failed stage raises a constant by.
    """

    stepper: Stepper
    lipschitz: PerBlock | None
    restart: Restart
    newton: bool = static()
    search: LineSearch = LineSearch(flat=10.0, overshoot=10.0, max_trials=24)
    krylov_steps: int = static(default=30)
    least_efficiency: float = static(default=0.3)
    max_boost: float = static(default=16.0)

    patience = 200

    def least_evaluations(self, problem: Problem) -> int:
        return self.stepper.plan(problem).calls + 1

    def init(
        self, problem: Problem, rows: Rows | None, x: Blocks, y: Array | None, seed: Array
    ) -> tuple[Constants, State]:
        point, scaling = unevaluated(problem, problem.space.lifted(x))
        stepper = self.stepper.prepared(problem)
        fixed = matrix_curvature(problem, point.Ax, local=False) if problem.quadratic else None
        zero, no, ones = jnp.zeros((), problem.dtype), jnp.bool_(False), scaling.lipschitz
        like = jax.eval_shape(lambda: Stage.begin(problem, stepper, point, scaling, ones, zero))
        plan = stepper.plan(problem)
        a_round = plan.shortest * plan.step_cost + cost.check(problem)
        a_step = self.krylov_steps * cost.hvp(problem) / (3 if problem.space.smooth else 1)
        due = max(self._newton_share(problem) * a_step - a_round, 0)
        if profile().wide_steps and not problem.space.smooth:
            due = max(due, 1)  # However long a round is, one must look for the face first.
        state = State(
            best=point,
            scaling=scaling,
            probed=ones,
            stage=jax.tree.map(jnp.zeros_like, like),
            restart=~no,
            boosts=ones,
            failures=jnp.int32(0),
            schedule=NewtonSchedule(zero, zero, zero + due, zero, zero),
            confirming=no,
            retry=zero,
            sweeps=zero,
            rounds=jnp.int32(0),
            peak=zero,
            undefined=no,
            seed=seed,
        )
        return Constants(stepper, fixed), state

    def restarted(self, state: State) -> State:
        """Starts again at the best point, after a change of the objective."""
        nan = jnp.full_like(state.sweeps, jnp.nan)
        return state._replace(
            best=state.best._replace(smooth=nan),
            rounds=jnp.int32(0),
            confirming=jnp.bool_(False),
            retry=state.sweeps,
        )

    def step(
        self,
        problem: Problem,
        rows: Rows | None,
        constants: Constants,
        state: State,
        feedback: Feedback,
    ) -> tuple[State, Proposal]:
        space = problem.space
        stepper = constants.stepper
        last = feedback.certificate
        old = state.best
        state = state._replace(seed=hash_uint32(state.seed + jnp.uint32(2)))
        elsewhere, to, state = self._detour(problem, state, last)
        moving = old.finite & ~elsewhere
        by_newton = moving & self._wants_newton(problem, state, feedback)
        by_steps = moving & ~by_newton

        stage, to, steps = self._take_round(problem, stepper, state, feedback, by_steps, to)
        face = FaceStep.blank(space, to)
        if _has_newton(problem):
            face = when(by_newton, lambda _: self._newton_step(problem, state, feedback), face)
        else:  # A stationary point is the only evidence, by a margin for the conditioning.
            estimate = (
                jnp.maximum(state.scaling.residual_sq - last.resolution, 0) / problem.eps**0.5
            )
            face = face._replace(
                decrement=jnp.where(by_newton, estimate, jnp.inf), doubt=0 * estimate
            )
        adopted = by_newton & (self.newton and _has_newton(problem))
        to, noise = select(adopted, face.x, to), 2 * last.rounding
        direction = Direction(to, adopted, face.decrement, 2 * face.decrement, old.value + noise)
        new, _, trials, _ = self.search(
            problem,
            None,
            old,
            old.value,
            state.scaling,
            direction,
            lambda t: face.along_arc(space, old.x, t),
            feedback.evaluations - face.products,
        )
        curvature, scaling = self._measure(problem, constants, state, new)

        plan, traits = stepper.plan(problem), stepper.traits(problem, stage.state)
        rho, taken = jnp.maximum(traits.rho, 1), steps.astype(problem.dtype)
        products = (face.products + trials).astype(problem.dtype)
        step_cost = traits.relative_cost * float(plan.step_cost)
        spent = jnp.where(by_steps, taken * step_cost, products * cost.hvp(problem))
        spent += cost.check(problem)
        fall = old.value - new.value
        residuals = (jnp.log(s.residual_sq + last.resolution) for s in (state.scaling, scaling))
        gain = Gain(
            jnp.where(fall > noise, fall, 0),
            jnp.nan_to_num(next(residuals) - next(residuals)),
            spent,
        )
        decrement = jnp.where(
            by_newton, jnp.maximum(face.decrement + face.doubt, fall - noise), jnp.inf
        )
        negligible = by_newton & (decrement <= feedback.target / 100)

        rose = ~new.finite | (new.value > old.value + noise)
        failed = by_steps & (~new.finite | (new.value > stage.value + noise))
        setback = adopted & ~negligible & state.schedule.is_setback(gain)
        keep = ~old.finite | ~(rose | setback)
        if any(leaf.prox.entropic for leaf in space.leaves):
            keep |= elsewhere & (state.rounds == 1) & new.finite
        best, kept = select(keep, (new, scaling), (old, state.scaling))
        gain = select(keep, gain, Gain(0 * fall, 0 * fall, spent))
        schedule = select(by_steps, state.schedule.after_steps(gain), state.schedule)
        schedule = select(by_newton, state.schedule.after_newton(gain), schedule)

        if self.restart._adaptive:
            due = rose | stage.has_paid_off(old.value, best.value, kept.residual_sq, noise)
            due |= self._is_stale(traits, scaling)
        else:
            due = stage.steps >= stage_length(traits, self.restart)
        restart = jnp.where(by_steps, failed | due, state.restart | (keep & (adopted | ~moving)))
        boosts = self._boosted(
            state.boosts, scaling.lipschitz, traits.lipschitz, new.finite, failed
        )
        elapsed = jnp.where(by_steps, taken / rho, 1)
        state = state._replace(
            best=best,
            scaling=kept,
            probed=select(new.finite, curvature.lipschitz, state.probed),
            stage=stage,
            restart=restart,
            boosts=select(by_steps & restart, boosts, state.boosts),
            failures=jnp.where(by_steps, jnp.where(failed, state.failures + 1, 0), state.failures),
            schedule=schedule,
            confirming=adopted & negligible & ~state.confirming,
            retry=jnp.where(by_newton, 1.2 * state.sweeps + 2, state.retry),
            sweeps=state.sweeps + elapsed,
            rounds=state.rounds + 1,
            undefined=jnp.where(by_steps, ~new.finite | traits.undefined, state.undefined),
        )

        concave: Array | bool = False
        if not problem.convex:
            concave = (
                curvature.concave | disproves_convexity(problem, old, new, scaling)
            ) & new.finite
        symptoms = Symptoms(
            concave=concave,
            undefined=state.undefined,
            diverging=self.lipschitz is not None and state.failures >= MAX_FAILURES_GIVEN,
            kink=new.interior is not None and traits.factor > 1e3,
        )
        work = Work(
            steps=steps + adopted,
            evaluations=steps * plan.calls + face.products + trials,
            epochs=taken * traits.epochs + jnp.where(adopted, products, 0),
            time=elapsed,
        )
        proposal = Proposal(new, scaling, decrement, scaling.residual_sq, work, symptoms)
        if problem.has_hessian and not problem.structured and degree(problem) > 1:
            product = problem.hvp(new.interior or new.x, new.Ax)
            proposal = proposal._replace(length_sq=inner(new.x, product(new.x)))
        return state, proposal

    def _detour(
        self, problem: Problem, state: State, last: Certificate
    ) -> tuple[Array, Blocks, State]:
        """Whether the next point comes from no step, and that point or else the best one.

        A start at which f is not finite or too steep to resolve, or at which a share of an entropy
        block could hardly grow, gives way to a point just inside. If x and the value vanish
        together, x = 0 is tried once.
        """
        space, x = problem.space, state.best.x
        inward = (state.rounds > 0) & ~state.best.finite
        inside = space.map(BlockProx.inward, x)
        if not all(leaf.prox.unconstrained for leaf in space.leaves):
            inward |= (state.rounds == 1) & (last.resolution > jnp.abs(last.value))
        for leaf, own, moved in zip(space.leaves, x, inside, strict=True):
            if leaf.prox.entropic:
                on_edge = jnp.any(own < problem.eps**0.5 * moved)
                inward |= (state.rounds == 1) & (state.sweeps <= 1) & on_edge
        to = select(inward, inside, x)
        if any(leaf.prox.is_simplex for leaf in space.leaves):
            return inward, to, state
        zero = is_heading_for_zero(last.value, last.x_norm_sq, state.peak)
        peak = jnp.where(zero | (state.peak < 0), -1, jnp.fmax(state.peak, last.x_norm_sq))
        to = select(zero, problem.project(optax.tree.zeros_like(x)), to)
        return inward | zero, to, state._replace(peak=peak)

    def _newton_share(self, problem: Problem) -> int:
        """It divides the work of Newton steps. Until working sets find the face, they are poor."""
        return BACKOFF if self.stepper.plan(problem).finds_faces and not problem.space.smooth else 1

    def _wants_newton(self, problem: Problem, state: State, feedback: Feedback) -> Array:
        last, residual_sq = feedback.certificate, state.scaling.residual_sq
        # A gap falls like the residual at best. If even that would not do, it will never close.
        hopeless = last.block_gap == jnp.inf
        hopeless |= last.block_gap * last.resolution**0.5 > feedback.target * residual_sq**0.5
        small = residual_sq <= jnp.maximum(feedback.target / 200, last.resolution)
        wanted = hopeless & small & (state.sweeps >= state.retry)
        if self.newton and _has_newton(problem):
            wanted |= state.confirming | (state.schedule.work >= state.schedule.due)
        return wanted & (feedback.evaluations > 3)

    def _take_round(
        self,
        problem: Problem,
        stepper: Stepper,
        state: State,
        feedback: Feedback,
        wanted: Array,
        otherwise: Blocks,
    ) -> tuple[Stage, Blocks, Array]:
        """Returns the stage, the point to check and the steps, of which none unless `wanted`."""
        plan, budget = stepper.plan(problem), feedback.steps
        if plan.calls:
            budget = jnp.minimum(budget, (feedback.evaluations - 1) // plan.calls)
        only_if = when
        if plan.chunk > 1:  # A round without steps then costs less than the tests of a branch.
            only_if, budget = regardless, jnp.where(wanted, budget, 0)

        def begin(stage: Stage) -> Stage:
            lipschitz = self.lipschitz or optax.tree.mul(state.boosts, state.scaling.lipschitz)
            factor = jnp.asarray(stepper.traits(problem, stage.state).factor, problem.dtype)
            return Stage.begin(problem, stepper, state.best, state.scaling, lipschitz, factor)

        def take_steps(_: object) -> tuple[Stage, Blocks, Array]:
            stage = only_if(state.restart, begin, state.stage)
            traits = stepper.traits(problem, stage.state)
            counts = round_length(plan, traits, self.restart, stage, state.sweeps, budget)
            own, candidate = stepper.take_round(problem, stage.state, *counts, state.seed)
            return stage.after_round(own, counts[0]), candidate, counts[0] + counts[1]

        return only_if(wanted, take_steps, (state.stage, otherwise, jnp.int32(0)))

    @jax.named_scope("newton_step")
    def _newton_step(self, problem: Problem, state: State, feedback: Feedback) -> FaceStep:
        """As with Eisenstat and Walker, the forcing term follows the residual."""
        last, schedule = feedback.certificate, state.schedule
        relative = safe_divide(state.scaling.residual_sq, jnp.abs(state.best.value), 1)
        # A last step need only close the gap, which falls at best like the squared residual.
        enough = jnp.sqrt(safe_divide(feedback.target, last.block_gap)) / 2
        forcing = jnp.clip(jnp.fmax(relative**0.25, enough), 0.01, 0.3)
        scheduled = self.newton & (schedule.work >= schedule.due)
        work = (
            schedule.work / jnp.where(scheduled, self._newton_share(problem), 1)
            + schedule.newton_work
        )
        steps = jnp.minimum(work / 2, 10.0 * profile().leg) / cost.hvp(problem)
        steps = jnp.maximum(steps, self.krylov_steps).astype(jnp.int32)
        steps = jnp.minimum(steps, feedback.evaluations - 3)
        # While a gap may yet close, the step need not be accurate enough for evidence.
        target = jnp.where(last.block_gap < 1e3 * feedback.target, 0, feedback.target)
        return step_on_face(
            problem, state.best, state.scaling, forcing, steps, target, last.resolution
        )

    def _measure(
        self, problem: Problem, constants: Constants, state: State, point: Point
    ) -> tuple[Curvature, Scaling]:
        """Finds the curvature at a point, and the constants to step with there."""
        curvature, x = constants.curvature, point.x
        if curvature is None:
            fallback = fallback_lipschitz(
                problem, x, point.smooth, point.gradient, within_bounds=True
            )
            # Terms that cancel in f leave rounding error in its curvature too.
            units = (jnp.maximum(jnp.abs(rows).max(axis=1), 1) for rows in x)
            noisy = tuple(
                jnp.fmax(L, point.magnitude / u / u) for L, u in zip(fallback, units, strict=True)
            )
            guess = Guess(state.probed, ~state.best.finite, state.seed)
            if degree(problem) > 2:
                guess = guess._replace(lipschitz=state.scaling.lipschitz)
            curvature = local_curvature(problem, point.interior or x, point.Ax, noisy, guess)
        pairs = zip(curvature.lipschitz, x, strict=True)
        diagonal = curvature.diagonal or tuple(
            jnp.broadcast_to(L[:, None], v.shape) for L, v in pairs
        )
        scaling = local_scaling(problem, point, point.gradient, curvature.lipschitz, diagonal)
        if constants.curvature is None:

            def safe(L: Array, least: Array, g: Array) -> Array:
                """Local curvature can vanish. So a step moves a block by at most 1,000 times its
                size, and promises at most a million times the size of the value's terms."""
                by_value = safe_divide(jnp.sum(g * g, axis=1), 1e6 * point.magnitude)
                return jnp.fmax(jnp.maximum(L, 1e-3 * least), by_value)

            lipschitz = tuple(map(safe, scaling.lipschitz, fallback, point.gradient))
            scaling = scaling._replace(lipschitz=lipschitz)
        return curvature, scaling

    def _is_stale(self, traits: Traits, scaling: Scaling) -> Array:
        """Whether the constants or the working set of a stage no longer fit the point."""
        shares = zip(
            scaling.moves, self.lipschitz or scaling.lipschitz, traits.lipschitz, strict=True
        )
        reach = sum(sums(moves * jnp.minimum(fresh / own, 1))[0] for moves, fresh, own in shares)
        shrunk = moving_blocks(scaling) < traits.least_moving
        return shrunk | (reach < self.least_efficiency * scaling.residual_sq)

    def _boosted(
        self, boosts: PerBlock, seen: PerBlock, used: PerBlock, finite: Array, failed: Array
    ) -> PerBlock:
        """Raises the factors on the constants after a stage that `failed`, and else lowers them."""

        def adjusted(boost: Array, seen: Array, used: Array) -> Array:
            shortfall = jnp.where(finite, seen / used, jnp.inf)
            raised = boost * jnp.where(shortfall > 2, jnp.minimum(shortfall, self.max_boost), 2)
            return jnp.where(failed, raised, jnp.maximum(boost / 2, 1))

        return tuple(map(adjusted, boosts, seen, used))


def _has_newton(problem: Problem) -> bool:
    """Whether the objective and the prox have the derivatives for Newton steps."""
    return problem.has_hessian and problem.space.is_differentiable(problem.dtype)
