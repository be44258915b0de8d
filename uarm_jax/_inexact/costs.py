"""What the parts of an inexact run cost, and how much of the budget is left for steps."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from uarm_jax._estimation import noise, stencil
from uarm_jax._inexact.rounds import WATCH_VALUES
from uarm_jax._loop.cost import ROUND_BUDGET, operand_size
from uarm_jax._loop.run import Limits, Report
from uarm_jax._objectives.black_box import BlackBox
from uarm_jax._objectives.problem import Problem
from uarm_jax._oracles.derivatives import PartialDerivative
from uarm_jax._oracles.differences import FiniteDifference
from uarm_jax._oracles.oracles import Oracle
from uarm_jax._utils.count import BASE, Count

# What a call costs whatever its size, in arithmetic operations.
_OVERHEAD, _BLACK_BOX_OVERHEAD = 5000, 200_000
_SHORTEST_STAGE = 6.0


class Costs(NamedTuple):
    """Fixed numbers of a problem and an oracle.

    Attributes:
        rho: The steps in an epoch.
        values: The values of f in a step, at most.
        checkpoint: The values of a checkpoint, if every search ends at once.
        first_stage: The epochs that are worth a checkpoint.
        longest_round: The steps after which a round must end, for Ctrl-C.
        patience: The epochs after which a run without a budget ends.
    """

    rho: float
    values: int
    checkpoint: int
    first_stage: float
    longest_round: int
    patience: float

    @classmethod
    def of(cls, problem: Problem, oracle: Oracle) -> "Costs":
        """Works them out."""
        space, source = problem.space, oracle.derivative
        blocks = 1 if oracle._directional else oracle._width(space)
        values, calls = 0, blocks if isinstance(source, PartialDerivative) else 1
        if isinstance(source, FiniteDifference):
            widest = 1 if oracle._directional else max(leaf.p for leaf in space.leaves)
            values = calls = 1 + (2 if source.central else 1) * min(blocks * widest, space.size)
        rho, checkpoint = oracle._rho(space), 1 + noise.TYPICAL_COST + stencil.VALUES * space.size
        on_host = any(isinstance(f, BlackBox) for f in (problem.objective, vars(source).get("fn")))
        call = operand_size(problem) + (_BLACK_BOX_OVERHEAD if on_host else _OVERHEAD)
        first_stage = max(2 * checkpoint / (calls * rho), _SHORTEST_STAGE)
        longest = max(ROUND_BUDGET // (calls * call), 1)
        return cls(rho, values, checkpoint, first_stage, longest, 1e4 if on_host else 1e5)

    @property
    def sweep(self) -> int:
        """The steps that draw every block once."""
        return math.ceil(self.rho)

    def values_left(self, limits: Limits, report: Report) -> Array:
        """The values that rounds may take. An ample budget keeps some for a last checkpoint."""
        kept = self.checkpoint + self.checkpoint // 4
        ample = Count.of(0).until(limits.max_evaluations) // 8 >= kept
        return jnp.maximum(
            report.evaluations.until(limits.max_evaluations) - jnp.where(ample, kept, 0), 0
        )

    def steps_left(self, limits: Limits, report: Report) -> Array:
        """The steps that both budgets leave room for."""
        spare = self.values_left(limits, report) - 2 * WATCH_VALUES  # This round's, and the last.
        affordable = spare // self.values if self.values else jnp.where(spare >= 0, BASE, 0)
        return jnp.clip(affordable, 0, report.steps.until(limits.max_steps)).astype(jnp.int32)

    def is_spent(self, limits: Limits, report: Report) -> Array:
        """Whether a run without a budget has gone on long enough."""
        return (report.epochs >= self.patience) & ~limits.budgeted
