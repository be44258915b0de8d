"""Stages of steps with the whole gradient."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from uarm_jax._algorithms import uarm_backtracking
from uarm_jax._algorithms.uarm_backtracking import BacktrackingState
from uarm_jax._certificate.point import Point, Scaling
from uarm_jax._loop import cost
from uarm_jax._loop.cost import ENTRY_COST, ROUND_BUDGET, operand_size
from uarm_jax._objectives.problem import Problem, degree
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._steppers.stepper import Stepper
from uarm_jax._utils.module import static
from uarm_jax._utils.tree import Blocks, PerBlock, inner

# In steps. A check costs about three, and stages end only at checks.
_SHORTEST_ROUND, _LONGEST_ROUND = 12, 200
_LATE_ROUND = 60  # A long run may reach this beyond the budget, lest checks take half its time.


class FullStage(NamedTuple):
    state: BacktrackingState
    lipschitz: PerBlock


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
    """The similar triangles method. With `search`, the constants only set the blocks' scales."""

    search: bool = static()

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

    def advance(
        self, problem: Problem, stage: FullStage, steps: Array, unaccelerated: Array, seed: Array
    ) -> FullStage:
        problem = self._stepped(problem)

        def step(_: Array, state: BacktrackingState) -> BacktrackingState:
            return uarm_backtracking.step(problem, stage.lipschitz, state, self.search)

        return stage._replace(state=lax.fori_loop(jnp.int32(0), steps, step, stage.state))

    def reset_momentum(self, problem: Problem, stage: FullStage) -> FullStage:
        scale = stage.state.scale * (2 if self.search else 1)  # So that the step is not dropped.
        return stage._replace(state=uarm_backtracking.start(problem, *stage.state.x, scale))

    def candidate(self, problem: Problem, stage: FullStage, swept: Array) -> Blocks:
        def mend(prox: BlockProx, u: Array) -> Array:
            return prox.restore(u) if prox.polyhedral else prox.project(u)

        return problem.space.map(mend, stage.state.u[0])

    def rho(self, problem: Problem, stage: FullStage) -> Array:
        return jnp.ones((), problem.dtype)

    def lipschitz(self, problem: Problem, stage: FullStage) -> PerBlock:
        return stage.lipschitz

    def round_steps(self, problem: Problem) -> tuple[int, int]:
        affordable = max(ROUND_BUDGET // (ENTRY_COST * operand_size(problem)), 2)
        return min(_SHORTEST_ROUND, affordable), min(max(affordable, _LATE_ROUND), _LONGEST_ROUND)

    def step_cost(self, problem: Problem) -> float:
        # Where one gradient serves, mixing and keeping it costs as much as a second would.
        return cost.hvp(problem) * (2 if self.search and not problem.structured else 1)

    def width(self, problem: Problem) -> int:
        return problem.space.n_blocks

    def calls(self, problem: Problem) -> int:
        return 2 if self.search and self._stepped(problem) is problem else 1

    def common_factor(self, stage: FullStage) -> Array:
        return stage.state.scale

    def met_undefined(self, stage: FullStage) -> Array:
        return stage.state.undefined
