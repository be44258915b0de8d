"""What the driver asks of a run, whatever its steps are."""

from typing import Any, ClassVar, NamedTuple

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
    """A solve, cut into rounds. Its methods are pure.

    If it is written `in_phases`, an eager solve calls them `on_host`. Else they are always traced.
    """

    problem: Problem
    limits: Limits

    in_phases: ClassVar[bool] = True

    def start(self, x: Blocks, key: AnyArray) -> Any:
        """Returns the state before the first round, for the user's start and any kind of key."""
        raise NotImplementedError

    def advance(self, state: Any) -> Any:
        """Runs one round, which should take well under a second: Ctrl-C waits for its end."""
        raise NotImplementedError

    def rehearse(self, state: Any, *, whole: bool) -> Any:
        """Calls the phases that are sure to run, or the `whole` set, so that they are compiled."""
        raise NotImplementedError

    def specs(self) -> Any:
        """Returns a prefix of the state that says how it is divided, if the matrix is."""
        return PartitionSpec()

    def report(self, state: Any) -> Report:
        """Reads the state, without computing. The driver stops once the status is not `RUNNING`."""
        raise NotImplementedError

    def shaped(self, multipliers: Array) -> list[Array]:
        """Cuts the multipliers of a report into an array for each term."""
        raise NotImplementedError
