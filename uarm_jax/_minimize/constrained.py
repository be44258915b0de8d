"""The part of `minimize` that only a solve with constraints goes through."""

import jax.numpy as jnp
from chex import PRNGKey

from uarm_jax._constraints.degree import degree
from uarm_jax._constraints.dense import DenseRun
from uarm_jax._constraints.linear import bind_multipliers, bind_rows
from uarm_jax._constraints.multipliers import MultiplierRun, augmented
from uarm_jax._constraints.rows import Rows
from uarm_jax._exact.run import ExactRun
from uarm_jax._loop.driver import drive
from uarm_jax._loop.restarts import Restart
from uarm_jax._loop.result import Result
from uarm_jax._loop.run import Limits, Run
from uarm_jax._minimize.choice import choose_run, default_oracle
from uarm_jax._minimize.implicit import stop_gradients, with_implicit_jvp
from uarm_jax._minimize.options import Options
from uarm_jax._objectives.black_box import BlackBox
from uarm_jax._objectives.problem import Problem
from uarm_jax._oracles.oracles import Oracle
from uarm_jax._utils.tree import Blocks
from uarm_jax._utils.validation import AnyArray, Checks

# Quadratic programs are factored up to the first size; up to the second if there is a row for every
# so many variables, as first-order steps would then stall.
_ALWAYS_DENSE, _LARGEST_DENSE, _VARIABLES_A_ROW = 300, 2048, 50
_LARGEST_MATRIX = 2**24  # Entries of the rows, stored densely.


def solve_constrained(
    problem: Problem,
    oracle: Oracle | None,
    start: Blocks,
    restart: Restart,
    limits: Limits,
    key: int | PRNGKey,
    options: Options,
    checks: Checks,
) -> Result:
    """Checks the constraints, solves, and attaches the derivatives."""
    if isinstance(problem.objective, BlackBox):
        raise TypeError("`constraints` need exact gradients, which a `black_box` does not have.")
    if oracle is not None and oracle.derivative is not None:
        raise TypeError("`constraints` need exact gradients, but the `oracle` has inexact ones.")
    if options.lipschitz is not None:
        raise TypeError("`lipschitz` cannot be combined with `constraints`, which add curvature.")
    assert options.constraints is not None
    rows = bind_rows(options.constraints, problem, checks)
    multipliers = bind_multipliers(options.multipliers, rows, checks)
    inputs = stop_gradients(problem, (problem, oracle, start, restart, limits, rows, multipliers))
    result = drive(_choose_run(*inputs), inputs[2], key, checks.valid, options.progress)
    if not rows.size:
        empty = rows.to_user(jnp.zeros(0, problem.dtype))
        return with_implicit_jvp(problem, result._replace(multipliers=empty))
    return with_implicit_jvp(problem, result, rows)


def _choose_run(
    problem: Problem,
    oracle: Oracle | None,
    start: Blocks,
    restart: Restart,
    limits: Limits,
    rows: Rows,
    multipliers: AnyArray,
) -> Run:
    if not rows.size:
        return choose_run(problem, oracle, start, None, restart, limits)
    if oracle is None and restart._adaptive and _is_small_qp(problem, rows):
        return DenseRun.of(problem, limits, rows, multipliers)
    inner = choose_run(augmented(problem, rows), oracle, start, None, restart, limits)
    assert isinstance(inner, ExactRun)
    return MultiplierRun.around(inner, multipliers)


def _is_small_qp(problem: Problem, rows: Rows) -> bool:
    n = problem.space.size
    small = n <= _ALWAYS_DENSE or n <= min(_LARGEST_DENSE, _VARIABLES_A_ROW * rows.size)
    if not small or n * rows.size > _LARGEST_MATRIX or problem.split.axes:
        return False
    return degree(problem) <= 2 and problem.space.is_differentiable(problem.dtype)
