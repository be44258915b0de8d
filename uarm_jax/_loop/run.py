"""What the driver asks of a run, whatever its steps are."""

from typing import Any, NamedTuple

from jax import Array
from jax.sharding import PartitionSpec

from uarm_jax._objectives.problem import Problem
from uarm_jax._utils.count import Count
from uarm_jax._utils.module import Module
from uarm_jax._utils.tree import Blocks
from uarm_jax._utils.validation import AnyArray

# Where a run with exact gradients ends if the user gave no budget.
DEFAULT_EPOCHS = 1e5


class Limits(NamedTuple):
    """When to stop. A limit that the user did not give is a count that is never reached.

    Attributes:
        tol: The relative tolerance, in the type of the solve.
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

    `status` is an int32 that holds a `Status`, or `RUNNING`. Other numbers have the solve's type.
    The last two are None without constraints.
    """

    x: Blocks
    value: Array
    gap: Array
    residual: Array
    status: Array
    steps: Count
    epochs: Array
    evaluations: Count
    multipliers: Any = None
    violation: Any = None


class Run(Module):
    """A solve, cut into rounds. Its methods are pure, and are called under `jit`."""

    problem: Problem
    limits: Limits

    def lazy(self) -> "Run":
        """Returns the run for an eager call, whose `advance` may leave steps to `resume_round`.

        Those are then compiled only if the run comes to need them.
        """
        return self

    def start(self, x: Blocks, key: Array) -> Any:
        """Returns the state before the first round, for a feasible x and a typed key."""
        raise NotImplementedError

    def advance(self, state: Any) -> Any:
        """Runs one round, which should take well under a second: Ctrl-C waits for its end."""
        raise NotImplementedError

    def is_waiting(self, state: Any) -> Array | bool:
        """Whether `advance` has just left its steps to `resume_round`."""
        return False

    def resume_round(self, state: Any) -> Any:
        """Takes the steps that `advance` has left, if any."""
        return state

    def specs(self) -> Any:
        """Returns a prefix of the state that says how it is divided, if the matrix is."""
        return PartitionSpec()

    def report(self, state: Any) -> Report:
        """Reads the state, without computing. The driver stops once the status is not `RUNNING`."""
        raise NotImplementedError
