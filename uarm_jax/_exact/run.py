"""The run for exact gradients. Each round checks a point, restarts if it should, and steps on."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.sharding import PartitionSpec

from uarm_jax._estimation.probing import Curvature
from uarm_jax._exact.control import ControlState, Decision, Signals, decide, init_control
from uarm_jax._exact.point import Point, assess, fixed_curvature, secant
from uarm_jax._exact.stepper import Stepper
from uarm_jax._exact.termination import Trust
from uarm_jax._loop.cost import operand_size
from uarm_jax._loop.restarts import Restart
from uarm_jax._loop.run import Limits, Report, Run
from uarm_jax._loop.status import RUNNING
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Leaf
from uarm_jax._utils.count import BASE
from uarm_jax._utils.shuffle import hash_uint32
from uarm_jax._utils.tree import Blocks, PerBlock
from uarm_jax._utils.xla import as_scalar_kernel

# A stage ends once it can make less than this share of the progress that a new one could.
_LEAST_EFFICIENCY = 0.3
_TINY = 400


class State(NamedTuple):
    """The state between two rounds.

    Attributes:
        best: The best point checked. Its measures are in the ledger.
        candidate: The point to check next.
        stage: The stepper's own state.
        fixed: The curvature, if it is constant.
        boosts: For each block, the factor on its constant that failed stages have called for.
        seed: Advances every round.
        control: All that decisions rest on.
    """

    best: Point
    candidate: Blocks
    stage: Any
    fixed: Curvature | None
    boosts: PerBlock
    seed: Array
    control: ControlState


class ExactRun(Run):
    """Runs a `Stepper` in stages.

    Attributes:
        lipschitz: The user's L_i for each leaf, or None to find them.
    """

    stepper: Stepper
    lipschitz: PerBlock | None
    restart: Restart

    @property
    def brief(self) -> bool:
        # Nothing tells how long a call of the objective takes.
        return not self.stepper.calls(self.problem) and operand_size(self.problem) <= _TINY

    def start(self, x: Blocks, key: Array) -> State:
        problem, control = self.problem, init_control(self.problem.dtype)
        # This lifts the zeros of an entropy block, by too little to change the value.
        x = problem.space.map(lambda prox, x: prox.from_mirror(prox.to_mirror(x)), x)
        ones = tuple(jnp.ones_like(rows[:, 0]) for rows in x)
        best = Point(x, _blank(problem.matvec, x), x, ones, ones, control.best)
        stage = _blank(lambda: self.stepper.begin(problem, best, ones, None))
        first, second = jax.random.key_data(key)[-2:].astype(jnp.uint32)
        seed = hash_uint32(hash_uint32(first) + second)
        best = best._replace(measures=None)
        return State(best, x, stage, fixed_curvature(problem, best.Ax), ones, seed, control)

    def advance(self, state: State) -> State:
        problem, control, old = self.problem, state.control, state.best
        new = assess(
            problem, state.candidate, state.fixed, old.lipschitz, control.unchecked, state.seed
        )
        control, decision = as_scalar_kernel(
            decide, control, self.limits, new.measures, secant(old, new), self._signals(state, new)
        )
        best = optax.tree.where(decision.keep, new._replace(measures=None), old)
        state = state._replace(best=best, control=control)
        stage, boosts = lax.cond(
            decision.restart,
            lambda: self._begin(state, new, decision),
            lambda: (state.stage, state.boosts),
        )
        return self._step(state._replace(stage=stage, boosts=boosts), decision)

    def specs(self) -> State:
        split, whole = self.problem.split, PartitionSpec()
        blocks, stage = split.by_block, self.stepper.specs(split)
        best = Point._make((blocks, split.by_row, blocks, blocks, blocks, None))
        fixed = Curvature._make((blocks, whole)) if self.problem.quadratic else None
        return State._make((best, blocks, stage, fixed, blocks, whole, whole))

    def report(self, state: State) -> Report:
        return state.control.report._replace(x=state.best.x)

    def _signals(self, state: State, new: Point) -> Signals:
        problem, stepper, stage = self.problem, self.stepper, state.stage
        leaves = problem.space.leaves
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
            adaptive=jnp.bool_(self.restart._adaptive),
            given=jnp.bool_(self.lipschitz is not None),
            calls=jnp.int32(stepper.calls(problem) + 1),
            on_edge=jnp.asarray(sum(map(_is_on_edge, leaves, new.x)), bool),
            trust=Trust(
                rounding=jnp.bool_(all(leaf.p == 1 for leaf in leaves)),
                loose=jnp.bool_(not all(leaf.prox.is_simplex for leaf in leaves)),
            ),
        )

    def _left_in_stage(self, state: State) -> Array:
        """The steps until Algorithm 2 restarts, as a float."""
        stepper, stage = self.stepper, state.stage
        largest = jnp.max(jnp.concatenate(stepper.lipschitz(self.problem, stage)))
        rho = stepper.rho(self.problem, stage)
        steps = self.restart._stage_steps(rho, largest * stepper.common_factor(stage))
        return steps - state.control.origin.steps

    def _begin(self, state: State, new: Point, decision: Decision) -> tuple[Any, PerBlock]:
        """Starts a stage at the best point. After a failed one it raises the constants."""

        def adjusted(boost: Array, seen: Array, used: Array) -> Array:
            shortfall = jnp.where(new.measures.finite, seen / used, jnp.inf)
            raised = boost * jnp.where(shortfall > 2, jnp.minimum(shortfall, 16), 2)
            return jnp.where(decision.failed, raised, jnp.maximum(boost / 2, 1))

        used = self.stepper.lipschitz(self.problem, state.stage)
        boosts = tuple(map(adjusted, state.boosts, new.lipschitz, used))
        best = state.best._replace(measures=state.control.best)
        constants = self.lipschitz or tuple(map(jnp.multiply, boosts, best.lipschitz))
        return self.stepper.begin(self.problem, best, constants, state.stage), boosts

    def _step(self, state: State, decision: Decision) -> State:
        """Takes a round of steps, then plain ones on a copy of the stage for the next candidate."""
        problem, stepper = self.problem, self.stepper
        share = stepper.width(problem) / problem.space.n_blocks
        plan = functools.partial(_plan, stepper.round_steps(problem), share, stepper.calls(problem))
        rho, sweep = (
            stepper.rho(problem, state.stage),
            stepper.unaccelerated_steps(problem, state.stage),
        )
        control, accelerated, unaccelerated = as_scalar_kernel(
            plan, state.control, self.limits, rho, sweep, self._left_in_stage(state)
        )

        def phase(index: Array, stages: tuple[Any, Any]) -> tuple[Any, Any]:
            # A loop over the two phases compiles the steps once.
            closing, (_, stage) = index == 1, stages
            start = lax.cond(closing, lambda: stepper.reset_momentum(problem, stage), lambda: stage)
            steps = jnp.where(closing, unaccelerated, accelerated)
            seed = hash_uint32(state.seed + index.astype(jnp.uint32))
            return stage, stepper.advance(problem, start, steps, closing, seed)

        stage, closed = lax.fori_loop(jnp.int32(0), jnp.int32(2), phase, (state.stage, state.stage))
        candidate = stepper.candidate(problem, closed, unaccelerated == sweep)
        if not any(leaf.prox.is_simplex for leaf in problem.space.leaves):
            zero = problem.project(tuple(map(jnp.zeros_like, candidate)))
            candidate = optax.tree.where(decision.try_zero, zero, candidate)
        inside = problem.space.map(lambda prox, x: prox.inward(x), state.best.x)
        candidate = optax.tree.where(control.unchecked, inside, candidate)
        seed = hash_uint32(state.seed + jnp.uint32(2))
        return state._replace(candidate=candidate, stage=stage, seed=seed, control=control)


def _is_on_edge(leaf: Leaf, x: Array) -> Any:
    def of_block(prox: BlockProx, x: Array) -> Array:
        return jnp.any(x < jnp.finfo(x.dtype).eps ** 0.5 * prox.inward(x))

    return leaf.prox.entropic and leaf.map(of_block, x).any()


def _plan(
    bounds: tuple[int, int],
    share: float,
    calls: int,
    control: ControlState,
    limits: Limits,
    rho: Array,
    sweep: Array,
    left_in_stage: Array,
) -> tuple[ControlState, Array, Array]:
    """Returns the numbers of accelerated and of plain steps in a round, and enters them."""
    report, origin, rho = control.report, control.origin, jnp.maximum(rho, 1)
    # Checks thin out as a stage ages, so their share of the work falls on hard problems.
    wanted = jnp.maximum(0.25 * origin.steps, 0.02 * control.sweeps * rho)
    wanted = jnp.clip(wanted, bounds[0], min(bounds[1], BASE // 4))
    wanted = jnp.clip(left_in_stage, 1, wanted).astype(jnp.int32)
    left = report.steps.until(limits.max_steps)
    if calls:
        left = jnp.minimum(left, (report.evaluations.until(limits.max_evaluations) - 1) // calls)
    left = jnp.where((report.status == RUNNING) & ~control.unchecked, left, 0)
    unaccelerated = jnp.minimum(sweep, left)
    accelerated = jnp.minimum(wanted, left - unaccelerated)
    steps = accelerated + unaccelerated
    report = report._replace(
        steps=report.steps.plus(steps),
        epochs=report.epochs + steps.astype(rho.dtype) * share,
        evaluations=report.evaluations.plus(steps * calls),
    )
    latest = accelerated.astype(rho.dtype)
    origin = origin._replace(steps=origin.steps + latest, latest=latest)
    sweeps = control.sweeps + steps.astype(rho.dtype) / rho
    return control._replace(origin=origin, sweeps=sweeps, report=report), accelerated, unaccelerated


def _blank(make: Any, *args: Any) -> Any:
    """Zeros in the shape of `make(*args)`."""
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(make, *args))
