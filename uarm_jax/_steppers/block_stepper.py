"""Stages of one-block steps on a structured objective."""

import jax.numpy as jnp
from jax import Array, lax

from uarm_jax._algorithms import uarm_block, uarm_stacked
from uarm_jax._algorithms.uarm_block import BlockIterate
from uarm_jax._algorithms.uarm_stacked import StackedIterate
from uarm_jax._certificate.point import Point, Scaling
from uarm_jax._linalg.columns import DenseColumns, row
from uarm_jax._loop.cost import CHECK_OVERHEAD, block_step
from uarm_jax._objectives.quadratic import QuadraticProblem
from uarm_jax._objectives.structured import StructuredProblem
from uarm_jax._steppers import working_set
from uarm_jax._steppers.stepper import Plan, Traits
from uarm_jax._steppers.working_set import Stage, WorkingSetStepper, step_weights
from uarm_jax._tracing.one_kernel import as_one_kernel
from uarm_jax._utils.module import static
from uarm_jax._utils.profiles import profile
from uarm_jax._utils.tree import Blocks, PerBlock
from uarm_jax._utils.xla import kernel_loop

Iterate = BlockIterate | StackedIterate


class BlockStepper(WorkingSetStepper):
    """Accelerated block-coordinate descent, in shuffled sweeps.

    Attributes:
        gram: The columns of a tall problem's Hessian, which steps then use instead of its matrix.
        draws: Blocks are drawn this many at a time, outside the loop of steps.
        longest_check: In epochs. Stages end only at checks, so these must not be too rare.
        first_sweeps: See `Plan`.
    """

    gram: DenseColumns | None = None
    draws: int = static(default=2048)
    longest_check: int = static(default=8)
    first_sweeps: int = static(default=64)

    def prepared(self, problem: StructuredProblem) -> "BlockStepper":
        return self._replace(gram=problem.gram())

    def _stepped(self, problem: StructuredProblem) -> StructuredProblem:
        if self.gram is None:
            return problem
        return QuadraticProblem(problem.space, None, problem.dtype, self.gram, problem.linear)

    def begin(
        self,
        problem: StructuredProblem,
        point: Point,
        scaling: Scaling,
        lipschitz: PerBlock,
        factor: Array,
    ) -> Stage:
        members = working_set.members(problem.space, point, scaling, self.working_sets)
        order, count = working_set.compact(members)
        problem, Ax = self._stepped(problem), point.Ax
        if problem.quadratic:
            Ax = jnp.zeros((problem.n_rhs, problem.columns.shape[0]), problem.dtype)
        return Stage(
            _start(problem, point.x, Ax, count),
            jnp.where(members, jnp.concatenate(lipschitz), jnp.inf),
            jnp.ones((), problem.dtype),
            order,
            count[None],
            count,
            working_set.moving_blocks(scaling),
            point.gradient if problem.quadratic else None,
        )

    def advance(
        self,
        problem: StructuredProblem,
        stage: Stage,
        steps: Array,
        unaccelerated: Array,
        seed: Array,
    ) -> Stage:
        size, problem = min(self.draws, self.plan(problem).shortest), self._stepped(problem)
        if stage.gradient is not None:
            problem = problem.expanded(stage.gradient)

        parts, (rho, lipschitz, *_) = problem.parts, self.traits(problem, stage)

        def batch(number: Array, state: Iterate) -> Iterate:
            positions = number * size + jnp.arange(size, dtype=jnp.int32)
            blocks = working_set.draws(seed, positions, stage.order, stage.largest)
            count = jnp.minimum(steps - number * size, size)
            return as_one_kernel(
                _take_steps, state, parts, lipschitz, rho, unaccelerated, blocks, count
            )

        batches = (steps + size - 1) // size
        return stage._replace(state=lax.fori_loop(jnp.int32(0), batches, batch, stage.state))

    def reset_momentum(self, problem: StructuredProblem, stage: Stage) -> Stage:
        problem = self._stepped(problem)
        x, Ax = _points(problem, stage.state)[0], _matvec(problem, stage.state)
        return stage._replace(state=_start(problem, x, Ax, stage.largest))

    def prox_point(self, problem: StructuredProblem, stage: Stage) -> Blocks:
        return _points(problem, stage.state)[1]

    def plan(self, problem: StructuredProblem) -> Plan:
        n, cost = problem.space.n_blocks, block_step(self._stepped(problem))
        longest = max(int(profile().leg) // cost, n)
        # A check costs about an epoch on the matrix itself.
        check = n * min(block_step(problem) // cost, self.longest_check)
        # Local constants go stale, and gain from more checks.
        shortest = (3 if problem.quadratic else 1) * (2 * check + CHECK_OVERHEAD // cost)
        first = self.first_sweeps if self.working_sets else None
        return Plan(min(shortest, longest), longest, cost, 0, self.working_sets, first_sweeps=first)

    def traits(self, problem: StructuredProblem, stage: Stage) -> Traits:
        rho = stage.largest.astype(problem.dtype)
        traits = working_set.traits(problem.space, stage, rho, stage.largest, 1)
        first = getattr(problem.columns, "first", None)
        if first is None or len(first) != problem.space.n_blocks + 1:
            return traits
        # Long columns tend to be those that stay in the working set.
        chunks = jnp.diff(first).astype(problem.dtype)
        drawn = jnp.mean(chunks, where=stage.lipschitz < jnp.inf)
        return traits._replace(relative_cost=jnp.fmax(drawn / jnp.mean(chunks), 1))


def _start(problem: StructuredProblem, x: Blocks, Ax: Array, rho: Array) -> Iterate:
    if len(x) > 1:
        return uarm_stacked.start(problem, x, Ax, rho)
    return uarm_block.start(problem, x[0], Ax, rho)


def _points(problem: StructuredProblem, state: Iterate) -> tuple[Blocks, Blocks]:
    if isinstance(state, StackedIterate):
        return uarm_stacked.points(problem, state)
    x, u = uarm_block.points(problem, state)
    return (x,), (u,)


def _matvec(problem: StructuredProblem, state: Iterate) -> Array:
    if isinstance(state, StackedIterate):
        return uarm_stacked.matvec(problem, state)
    return uarm_block.matvec(problem, state)


def _take_steps(
    state: Iterate,
    parts: tuple[StructuredProblem, ...],
    lipschitz: PerBlock,
    rho: Array,
    unaccelerated: Array,
    blocks: Array,
    count: Array,
    *,
    serial: bool,
) -> Iterate:
    def step(index: Array, state: Iterate) -> Iterate:
        weights, block = step_weights(state.weights, rho, unaccelerated), row(blocks, index)
        if isinstance(state, StackedIterate):
            return uarm_stacked.step(
                parts, lipschitz, rho, state, block, weights=weights, serial=serial
            )
        return uarm_block.step(
            parts[0], lipschitz[0], rho, state, block, weights=weights, serial=serial
        )

    return kernel_loop(0, count, step, state)
