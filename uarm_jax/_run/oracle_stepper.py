"""Stages of steps with any oracle whose derivative comes from autodiff."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from uarm_jax._base.module import select, static
from uarm_jax._pieces.derivatives import Calibration
from uarm_jax._pieces.lines import is_finite
from uarm_jax._pieces.oracles import Oracle, Turn
from uarm_jax._pieces.problem import Problem
from uarm_jax._pieces.space import Blocks
from uarm_jax._pieces.subspace import Constants
from uarm_jax._run.point import Point
from uarm_jax._run.stepper import ROUND_BUDGET, Stepper, operand_size
from uarm_jax._steps import general

_STEP_OVERHEAD = 5000  # What a step costs whatever its size, in arithmetic operations.


class OracleStage(NamedTuple):
    iterate: general.Iterate
    constants: Constants
    undefined: Array


class OracleStepper(Stepper):
    """Algorithm 1 as the paper has it, but that built-in oracles draw blocks in shuffled sweeps.

    Attributes:
        oracle: Its derivative is None.
        found: Whether the constants are the run's estimates for single blocks, not the user's.
    """

    oracle: Oracle
    found: bool = static()

    def begin(
        self, problem: Problem, point: Point, constants: Constants, previous: Any
    ) -> OracleStage:
        iterate = general.start(problem.space, point.x, self.oracle._rho(problem.space))
        return OracleStage(iterate, constants, jnp.asarray(False))

    def advance(
        self, problem: Problem, stage: OracleStage, steps: Array, plain: Array, seed: Array
    ) -> OracleStage:
        oracle, key = self.oracle, jax.random.key(seed)
        lipschitz = tuple(self._enlargement(stage) * own for own in stage.constants)
        calibration = Calibration(lipschitz, jnp.zeros((), problem.dtype), lipschitz)

        def step(index: Array, stage: OracleStage) -> OracleStage:
            before = general.without_momentum(stage.iterate, oracle._rho(problem.space), plain)
            own_key, turn = jax.random.fold_in(key, index), Turn(seed, index)
            after, _ = general.step(problem, oracle, calibration, before, own_key, turn=turn)
            finite = is_finite(after.x)
            return OracleStage(
                select(finite, after, before), stage.constants, stage.undefined | ~finite
            )

        return lax.fori_loop(jnp.int32(0), steps, step, stage)

    def _enlargement(self, stage: OracleStage) -> int:
        """Over τ blocks the Hessian is at most τ times its diagonal blocks.

        A random direction needs no factor: on average it meets only the diagonal's curvature.
        """
        if self.oracle._directional or (self.oracle._whole and not self.found):
            return 1
        return self.oracle._width_of(sum(map(len, stage.constants)))

    def collapse(self, problem: Problem, stage: OracleStage) -> OracleStage:
        rho = self.oracle._rho(problem.space)
        return stage._replace(iterate=general.start(problem.space, stage.iterate.x, rho))

    def candidate(self, problem: Problem, stage: OracleStage, swept: Array) -> Blocks:
        return problem.project(general.primal(problem.space, stage.iterate.u))

    def rho(self, problem: Problem, stage: OracleStage) -> Array:
        return jnp.asarray(self.oracle._rho(problem.space), problem.dtype)

    def constants(self, problem: Problem, stage: OracleStage) -> Constants:
        return stage.constants

    def round_steps(self, problem: Problem) -> tuple[int, int]:
        longest = max(ROUND_BUDGET // (_STEP_OVERHEAD + 4 * operand_size(problem)), 2)
        return min(3 * math.ceil(self.oracle._rho(problem.space)) + 10, longest), longest

    def width(self, problem: Problem) -> Any:
        return problem.space.n_blocks / self.oracle._rho(problem.space)

    def common_factor(self, stage: OracleStage) -> int:
        return self._enlargement(stage)

    def met_undefined(self, stage: OracleStage) -> Array:
        return stage.undefined
