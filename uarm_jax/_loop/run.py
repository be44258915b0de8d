"""What the driver asks of a run, whether its gradients are exact or not."""

from typing import Any, NamedTuple

from jax import Array

from uarm_jax._loop.cost import BLOCK_OVERHEAD, operand_size
from uarm_jax._loop.status import Findings
from uarm_jax._objectives.problem import Problem
from uarm_jax._utils.count import Count
from uarm_jax._utils.module import Module
from uarm_jax._utils.profiles import profile
from uarm_jax._utils.tree import Blocks
from uarm_jax._utils.validation import AnyArray

DEFAULT_EPOCHS = 1e5  # Where a run ends if the user gave no budget.
MAX_FAILURES_GIVEN = 3  # With the user's constants, trying again changes only the draws.


class Limits(NamedTuple):
    """When to stop. A limit that the user did not give is a count that is never reached.

    Attributes:
        tol: The relative tolerance.
        atol: The absolute tolerance.
        max_steps: The most iterations.
        max_evaluations: The most calls of the objective.
        budgeted: Whether the user gave either count. If not, a run sets a budget of its own.
    """

    tol: AnyArray
    atol: AnyArray
    max_steps: Count
    max_evaluations: Count
    budgeted: AnyArray

    def target(self, value: Array) -> Array:
        """Returns the error that the tolerances allow in `value`."""
        return self.atol + self.tol * abs(value)


class Report(NamedTuple):
    """Where a run stands: its best point so far, with the fields of `Result`.

    The last two are None without rows. The multipliers are one flat vector.
    """

    x: Blocks
    value: Array
    gap: Array
    residual: Array
    steps: Count
    epochs: Array
    evaluations: Count
    multipliers: Any = None
    violation: Any = None


class Run(Module):
    """A solve, cut into rounds. Its methods are pure, and are always traced."""

    problem: Problem
    limits: Limits

    @property
    def epochs_in_a_leg(self) -> float:
        """The work after which the driver looks up, for Ctrl-C and the progress bar."""
        overhead: float = BLOCK_OVERHEAD * self.problem.space.n_blocks
        if profile().wide_steps:
            overhead = profile().step_overhead
        return profile().leg / (operand_size(self.problem) + overhead)

    def start(self, x: Blocks, key: AnyArray) -> tuple[Any, Any]:
        """Returns what the run computes once, and its state before the first round.

        They are apart because `vmap` gives each member its own copy of a loop's state.
        """
        raise NotImplementedError

    def advance(self, constants: Any, state: Any) -> tuple[Any, Findings]:
        """Runs one round, which should take well under a second: Ctrl-C waits for its end."""
        raise NotImplementedError

    def report(self, state: Any) -> Report:
        """Reads the state, without computing."""
        raise NotImplementedError

    def rounded(self, state: Any) -> tuple[Report, Array | bool]:
        """Returns the report for the x that the user's type holds, and if that spoils a success."""
        return self.report(state), False
