"""Stages of steps with the whole gradient."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from uarm_jax._algorithms import uarm_backtracking
from uarm_jax._algorithms.uarm_backtracking import BacktrackingState
from uarm_jax._certificate.point import Point, Scaling
from uarm_jax._loop import cost
from uarm_jax._loop.cost import ENTRY_COST, operand_size
from uarm_jax._objectives.problem import Problem, degree
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._steppers.stepper import Plan, Stepper, Traits, in_two_legs
from uarm_jax._utils.module import static
from uarm_jax._utils.profiles import profile
from uarm_jax._utils.tree import Blocks, PerBlock, inner


class FullStage(NamedTuple):
    """The iteration and its constants. `chosen` is the working set, if a subclass has one."""

    state: BacktrackingState
    lipschitz: PerBlock
    chosen: Any = None


class _AffineGradient(Problem):
    """A quadratic function, with its gradient in the place of Ax. Steps then take only one."""

    def matvec(self, x: Blocks) -> Blocks:
        return self.value_and_grad(x)[1]

    def evaluate(self, x: Blocks, Ax: Blocks) -> tuple[Array, Blocks]:
        return self.value(x), Ax

    def secant_curvature(
        self, x: Blocks, Ax: Blocks, gradient: Blocks, to: Blocks, to_Ax: Blocks
    ) -> Array:
        return inner(optax.tree.sub(to_Ax, Ax), optax.tree.sub(to, x))


class FullStepper(Stepper[Problem, FullStage]):
    """The similar triangles method.

    Attributes:
        search: Whether it backtracks. The constants then only set the scales of the blocks.
        shortest_round: In steps. A check costs about three, and stages end only at checks.
        longest_round: Likewise.
        late_round: A long run may reach this beyond a leg, lest checks take half its time.
    """

    search: bool = static()
    shortest_round: int = static(default=12)
    longest_round: int = static(default=200)
    late_round: int = static(default=60)

    def _stepped(self, problem: Problem) -> Problem:
        if self.search and type(problem) is Problem and degree(problem) <= 2:
            return _AffineGradient(problem.space, problem.objective, problem.dtype)
        return problem

    def begin(
        self, problem: Problem, point: Point, scaling: Scaling, lipschitz: PerBlock, factor: Array
    ) -> FullStage:
        scale = jnp.where(self.search & (factor > 0), factor, 1)
        x, Ax = point.interior or point.x, point.Ax
        Ax = Ax if self._stepped(problem) is problem else point.gradient
        return FullStage(uarm_backtracking.start(problem, x, Ax, scale), lipschitz)

    def take_round(
        self,
        problem: Problem,
        stage: FullStage,
        accelerated: Array,
        unaccelerated: Array,
        seed: Array,
    ) -> tuple[FullStage, Blocks]:
        stepped = self._stepped(problem)

        def step(_: Array, state: BacktrackingState) -> BacktrackingState:
            return uarm_backtracking.step(stepped, stage.lipschitz, state, self.search)

        def advance(state: BacktrackingState, steps: Array, *_: Array) -> BacktrackingState:
            return lax.fori_loop(jnp.int32(0), steps, step, state)

        reset = functools.partial(self._without_momentum, problem)
        state, closed = in_two_legs(advance, reset, stage.state, accelerated, unaccelerated, seed)
        return stage._replace(state=state), mended(problem, closed.u[0])

    def _without_momentum(self, problem: Problem, state: BacktrackingState) -> BacktrackingState:
        scale = state.scale * (2 if self.search else 1)  # So that the next step is not dropped.
        return uarm_backtracking.start(problem, *state.x, scale)

    def plan(self, problem: Problem) -> Plan:
        affordable = max(int(profile().leg) // (ENTRY_COST * operand_size(problem)), 2)
        return Plan(
            shortest=min(self.shortest_round, affordable),
            longest=min(max(affordable, self.late_round), self.longest_round),
            # Where one gradient serves, mixing and keeping it costs as much as a second would.
            step_cost=cost.hvp(problem) * (2 if self.search and not problem.structured else 1),
            calls=2 if self.search and self._stepped(problem) is problem else 1,
        )

    def traits(self, problem: Problem, stage: FullStage) -> Traits:
        rho, state = jnp.ones((), problem.dtype), stage.state
        return Traits(rho, stage.lipschitz, state.scale, 1, 1.0, undefined=state.undefined)


def mended(problem: Problem, u: Blocks) -> Blocks:
    """Removes the rounding that has put a point outside the domain."""

    def mend(prox: BlockProx, u: Array) -> Array:
        return prox.restore(u) if prox.polyhedral else prox.project(u)

    return problem.space.map(mend, u)
