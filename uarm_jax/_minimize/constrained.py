"""Checks the constraints of a solve, and chooses the method of multipliers for them."""

from typing import NamedTuple

from uarm_jax._constraints.linear import bind_multipliers, bind_rows
from uarm_jax._constraints.multipliers import MultiplierRun, augmented
from uarm_jax._constraints.sqp import SQPRun
from uarm_jax._exact.run import ExactRun
from uarm_jax._loop.restarts import Restart
from uarm_jax._loop.run import Limits, Run
from uarm_jax._minimize.choice import choose_run
from uarm_jax._minimize.options import Options
from uarm_jax._objectives.black_box import BlackBox
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.rows import Rows
from uarm_jax._oracles.oracles import Oracle
from uarm_jax._second_order.model import has_model
from uarm_jax._utils.tree import Blocks, PerBlock
from uarm_jax._utils.validation import AnyArray, Checks

# Polyhedral problems are factored up to the first size; up to the second if there is a row for
# every so many variables, as first-order steps would then stall.
_ALWAYS_DENSE, _LARGEST_DENSE, _VARIABLES_A_ROW = 300, 2048, 50
_LARGEST_MATRIX = 2**24  # Entries of the rows, stored densely.


def bind_constraints(
    problem: Problem, oracle: Oracle | None, options: Options, checks: Checks
) -> tuple[Rows | None, AnyArray | None]:
    """Returns the rows and their first multipliers, if there are constraints."""
    if options.constraints is None:
        if options.multipliers is not None:
            raise ValueError("`multipliers` is a warm start for `constraints`, but there are none.")
        return None, None
    if isinstance(problem.objective, BlackBox):
        raise TypeError("`constraints` need exact gradients, which a `black_box` does not have.")
    if oracle is not None and oracle.derivative is not None:
        raise TypeError("`constraints` need exact gradients, but the `oracle` has inexact ones.")
    if options.lipschitz is not None:
        raise TypeError("`lipschitz` cannot be combined with `constraints`, which add curvature.")
    rows = bind_rows(options.constraints, problem, checks)
    return rows, bind_multipliers(options.multipliers, rows, checks)


class RunInputs(NamedTuple):
    """The checked arguments of a solve. The last two are None without constraints."""

    problem: Problem
    oracle: Oracle | None
    start: Blocks
    lipschitz: PerBlock | None
    restart: Restart
    limits: Limits
    rows: Rows | None
    multipliers: AnyArray | None

    @property
    def stepped(self) -> Problem | None:
        """The problem that accelerated steps are taken on; None if there are none."""
        if self.rows is None or not self.rows.size:
            return self.problem
        free_hand = self.oracle is None and self.restart._adaptive
        if free_hand and _can_be_factored(self.problem, self.rows):
            return None
        return augmented(self.problem, self.rows)

    def choose_run(self, platform: str | None) -> Run:
        """Returns the run, inside a method of multipliers if there are rows."""
        problem, oracle, start, lipschitz, restart, limits, rows, multipliers = self
        if (stepped := self.stepped) is None:
            assert rows is not None and multipliers is not None
            return SQPRun(problem, limits, rows, multipliers)
        run = choose_run(stepped, oracle, start, lipschitz, restart, limits, platform)
        if stepped is problem:
            return run
        assert isinstance(run, ExactRun) and multipliers is not None
        return MultiplierRun.around(run, multipliers)


def _can_be_factored(problem: Problem, rows: Rows) -> bool:
    n = problem.space.size
    small = n <= _ALWAYS_DENSE or n <= min(_LARGEST_DENSE, _VARIABLES_A_ROW * rows.size)
    if not small or n * rows.size > _LARGEST_MATRIX or problem.split.axes:
        return False
    return has_model(problem.space) and problem.has_hessian
