"""Stages of steps with any oracle whose derivative comes from autodiff."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from uarm_jax._algorithms import uarm
from uarm_jax._certificate.point import Point, Scaling
from uarm_jax._loop.cost import CALL_OVERHEAD, ENTRY_COST, operand_size
from uarm_jax._objectives.problem import Problem
from uarm_jax._oracles.derivatives import Calibration
from uarm_jax._oracles.oracles import Oracle, SweepPosition
from uarm_jax._steppers.stepper import Plan, Stepper, Traits, in_two_legs
from uarm_jax._utils.module import static
from uarm_jax._utils.profiles import profile
from uarm_jax._utils.tree import Blocks, PerBlock, all_finite


class OracleStage(NamedTuple):
    iterate: uarm.Iterate
    lipschitz: PerBlock
    undefined: Array


class OracleStepper(Stepper[Problem, OracleStage]):
    """Algorithm 1 as the paper has it, but that built-in oracles draw blocks in shuffled sweeps.

    Attributes:
        oracle: Its derivative is None.
        estimated: Whether the constants are the run's estimates for single blocks, not the user's.
    """

    oracle: Oracle
    estimated: bool = static()

    def begin(
        self, problem: Problem, point: Point, scaling: Scaling, lipschitz: PerBlock, factor: Array
    ) -> OracleStage:
        iterate = uarm.start(
            problem.space, point.interior or point.x, self.oracle._rho(problem.space)
        )
        return OracleStage(iterate, lipschitz, jnp.asarray(False))

    def _advance(
        self, problem: Problem, stage: OracleStage, steps: Array, unaccelerated: Array, seed: Array
    ) -> OracleStage:
        oracle, key = self.oracle, jax.random.key(seed)
        lipschitz = tuple(self._enlargement(stage) * L for L in stage.lipschitz)
        calibration = Calibration(lipschitz, jnp.zeros((), problem.dtype), lipschitz)

        def step(index: Array, stage: OracleStage) -> OracleStage:
            before = uarm.without_momentum(stage.iterate, oracle._rho(problem.space), unaccelerated)
            step_key, sweep_position = jax.random.fold_in(key, index), SweepPosition(seed, index)
            after, _ = uarm.step(
                problem, oracle, calibration, before, step_key, sweep_position=sweep_position
            )
            finite = all_finite(after.x)
            return OracleStage(
                optax.tree.where(finite, after, before), stage.lipschitz, stage.undefined | ~finite
            )

        return lax.fori_loop(jnp.int32(0), steps, step, stage)

    def _enlargement(self, stage: OracleStage) -> int:
        """Over τ blocks the Hessian is at most τ times its diagonal blocks.

        A random direction needs no factor: on average it meets only the diagonal's curvature.
        """
        if self.oracle._directional or (self.oracle._moves_all_blocks and not self.estimated):
            return 1
        return self.oracle._batch_size_of(sum(map(len, stage.lipschitz)))

    def take_round(
        self,
        problem: Problem,
        stage: OracleStage,
        accelerated: Array,
        unaccelerated: Array,
        seed: Array,
    ) -> tuple[OracleStage, Blocks]:
        def reset_momentum(stage: OracleStage) -> OracleStage:
            rho = self.oracle._rho(problem.space)
            return stage._replace(iterate=uarm.start(problem.space, stage.iterate.x, rho))

        advance = functools.partial(self._advance, problem)
        stage, closed = in_two_legs(
            advance, reset_momentum, stage, accelerated, unaccelerated, seed
        )
        return stage, problem.project(uarm.from_mirror(problem.space, closed.iterate.u))

    def plan(self, problem: Problem) -> Plan:
        cost = CALL_OVERHEAD + ENTRY_COST * operand_size(problem)
        longest, sweep = max(int(profile().leg) // cost, 2), self.oracle._rho(problem.space)
        return Plan(min(3 * math.ceil(sweep) + 10, longest), longest, cost, 1)

    def traits(self, problem: Problem, stage: OracleStage) -> Traits:
        rho = jnp.asarray(self.oracle._rho(problem.space), problem.dtype)
        factor, sweep = self._enlargement(stage), jnp.ceil(rho).astype(jnp.int32)
        return Traits(rho, stage.lipschitz, factor, sweep, 1 / rho, undefined=stage.undefined)
