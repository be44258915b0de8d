"""Binds the terms h(Cx + d) of a solve, and chooses the method for them."""

from typing import NamedTuple

import numpy as np
from chex import ArrayTree

from uarm_jax._constraints.dual_problem import Dual, dualize, has_dual
from uarm_jax._constraints.dual_run import DualRun
from uarm_jax._constraints.linear import LinearConstraint
from uarm_jax._constraints.multipliers import MultiplierRun, augmented
from uarm_jax._constraints.sqp import SQPRun
from uarm_jax._constraints.terms import (
    BoundTerm,
    Term,
    bind_term,
    joined,
    laid_out,
    with_smooth_terms,
)
from uarm_jax._exact.exact_run import ExactRun
from uarm_jax._linalg.sparse import Sparse
from uarm_jax._loop import cost
from uarm_jax._loop.restarts import Restart
from uarm_jax._loop.run import Limits, Run
from uarm_jax._minimize.choice import choose_run
from uarm_jax._minimize.options import Options
from uarm_jax._objectives.black_box import BlackBox
from uarm_jax._objectives.composite import LinearComposite
from uarm_jax._objectives.matrix_tree import expanded
from uarm_jax._objectives.problem import Problem, degree
from uarm_jax._objectives.quadratic import Quadratic
from uarm_jax._objectives.rows import Rows
from uarm_jax._oracles.oracles import Full, Oracle
from uarm_jax._second_order.model import has_model
from uarm_jax._utils.tree import Blocks, PerBlock
from uarm_jax._utils.validation import AnyArray, Checks, namespace

# Polyhedral problems are factored up to the first size; up to the second if there is a row for
# every so many variables, as first-order steps would then stall.
_ALWAYS_DENSE, _LARGEST_DENSE, _VARIABLES_A_ROW = 300, 2048, 50
_WIDE_ROWS = 512  # A linear objective with kinks is factored on the side of so few rows.
_LARGEST_MATRIX = 2**25  # Entries of the rows, stored densely.
_FACTORIZATIONS, _DUAL_EPOCHS = 25, 150  # What either method typically takes.


class RunInputs(NamedTuple):
    """The checked arguments of a solve. The last three are None without rows."""

    problem: Problem
    oracle: Oracle | None
    start: Blocks
    lipschitz: PerBlock | None
    restart: Restart
    limits: Limits
    rows: Rows | None = None
    multipliers: AnyArray | None = None
    dual: Dual | None = None

    @property
    def free_hand(self) -> bool:
        """Whether the user has named no steps."""
        return self.oracle is None and self.restart._adaptive

    @property
    def on_dual(self) -> "RunInputs":
        """Those of the dual, where there is one. It runs until the judge is content."""
        if self.dual is None:
            return self
        limits = self.limits._replace(tol=0 * self.limits.tol, atol=0 * self.limits.atol)
        dual, dtype = self.dual, self.problem.dtype
        y = None if dual.rows is None else np.zeros(dual.rows.size, dtype)
        # Behind a function the dual is one of images or signals, whose face never settles for
        # Krylov steps.
        oracle = None if dual.problem.structured else Full()
        start = (dual.shift,)
        return RunInputs(dual.problem, oracle, start, None, self.restart, limits, dual.rows, y)

    @property
    def stepped(self) -> Problem | None:
        """The problem that accelerated steps are taken on; None if there are none."""
        if self.dual is not None:
            return self.on_dual.stepped
        if self.rows is None or not self.rows.size:
            return self.problem
        if self.free_hand and _can_be_factored(self.problem, self.rows):
            return None
        return augmented(self.problem, self.rows)

    def choose_run(self, platform: str | None, *, centre: bool = True) -> Run:
        """Returns the run."""
        problem, oracle, start, lipschitz, restart, limits, rows, multipliers, dual = self
        if rows is not None and dual is not None:
            inner = self.on_dual.choose_run(platform, centre=False)
            bare = dual._replace(problem=None, rows=None)
            return DualRun(problem, limits, rows, multipliers, inner, bare)
        if (stepped := self.stepped) is None:
            assert rows is not None
            return SQPRun(problem, limits, rows, multipliers)
        run = choose_run(
            stepped, oracle, start, lipschitz, restart, limits, platform, centre=centre
        )
        if stepped is problem:
            return run
        assert isinstance(run, ExactRun)
        return MultiplierRun.around(run, multipliers)


def with_terms(
    inputs: RunInputs, fun: object, terms: list[Term], options: Options, checks: Checks
) -> RunInputs:
    """Adds the constraints and then the other `terms`. Smooth ones become a part of f."""
    problem, given = inputs.problem, options.constraints
    if given is None and options.multipliers is not None:
        raise ValueError("`multipliers` is a warm start for `constraints`, but there are none.")
    if given is None and not terms:
        return inputs
    _refuse_inexact(
        inputs, "`constraints`" if given is not None else "`Composed` and kinked losses"
    )
    constraints = given if isinstance(given, list) else [] if given is None else [given]
    names = (
        "LinearConstraint.A" if isinstance(c, LinearConstraint) else "Composed.A"
        for c in constraints
    )
    terms = [*map(Term, constraints, names), *terms]
    bound = [bind_term(term, problem.space, problem.dtype, checks) for term in terms]
    if smooth := [term for term in bound if term.smooth]:
        inputs = inputs._replace(problem=with_smooth_terms(problem, smooth))
        bound = [term for term in bound if not term.smooth]
    if given is None and not bound:
        return inputs
    rows = joined(bound, problem.space, problem.dtype)
    inputs = inputs._replace(rows=rows, multipliers=_first_multipliers(options, rows, checks))
    if len(bound) == 1 and rows.size and inputs.free_hand and not smooth:
        return inputs._replace(dual=_dual_if_better(fun, problem, rows, bound[0]))
    return inputs


def _refuse_inexact(inputs: RunInputs, name: str) -> None:
    if isinstance(inputs.problem.objective, BlackBox):
        raise TypeError(f"{name} need exact gradients, which a `black_box` does not have.")
    if inputs.oracle is not None and inputs.oracle.derivative is not None:
        raise TypeError(f"{name} need exact gradients, but the `oracle` has inexact ones.")
    if inputs.lipschitz is not None:
        raise TypeError(f"`lipschitz` cannot be combined with {name}, which add curvature.")


def _first_multipliers(options: Options, rows: Rows, checks: Checks) -> AnyArray:
    """Checks a warm start, and lays it out like the rows."""
    dtype, groups = rows.lower.dtype, [group for group in rows.groups if group.constraint]
    if options.multipliers is None:
        return np.zeros(rows.size, dtype)
    arrays: ArrayTree = options.multipliers
    arrays = arrays if isinstance(options.constraints, list) else [arrays]
    if not isinstance(arrays, list | tuple) or len(arrays) != len(groups):
        raise ValueError(
            f"`multipliers` must be a list of {len(groups)} arrays, one for each constraint."
        )
    parts = [laid_out(v, "multipliers", g, dtype) for v, g in zip(arrays, groups, strict=True)]
    parts.append(np.zeros(rows.size - sum(map(len, parts)), dtype))
    multipliers = namespace(*parts).concatenate(parts)
    checks.finite(multipliers, "multipliers")
    return multipliers


def _can_be_factored(problem: Problem, rows: Rows) -> bool:
    space, n = problem.space, problem.space.size
    m = rows.size + sum(leaf.n for leaf in space.leaves if leaf.prox.is_simplex)
    small = n <= _ALWAYS_DENSE or n <= min(_LARGEST_DENSE, _VARIABLES_A_ROW * rows.size)
    small |= rows.penalized and m <= _WIDE_ROWS and degree(problem) <= 1
    if not small or n * m > _LARGEST_MATRIX or problem.split.axes:
        return False
    return rows.polyhedral and has_model(space) and problem.has_hessian


def _dual_if_better(fun: object, problem: Problem, rows: Rows, term: BoundTerm) -> Dual | None:
    """Factoring does not mind the conditioning, so it yields only where it costs more.

    Differences of a signal, whose f is a diagonal quadratic, are always badly conditioned.
    """
    if term.group.constraint:
        return None
    linear = degree(problem) <= 1
    diagonal = None if linear else _diagonal(fun, problem)
    if not (linear or diagonal is not None) or not has_dual(problem.space, term, not linear):
        return None
    if _can_be_factored(problem, rows):
        n, stored = problem.space.size, cost.entries_of(term.group.matrices) * term.group.n_rhs
        by_factors = _FACTORIZATIONS * cost.saddle_point(n, rows.size)
        by_steps = _DUAL_EPOCHS * (2 * cost.ENTRY_COST * stored + cost.BLOCK_OVERHEAD * rows.size)
        if not linear or by_factors <= max(by_steps, cost.ROUND_BUDGET):
            return None
    ridges = (getattr(leaf.prox.penalty, "l2", None) for leaf in problem.space.leaves)
    uniform = diagonal is not False and all(np.size(v) == 1 for v in ridges if v is not None)
    return dualize(problem, rows, term, uniform)


def _diagonal(fun: object, problem: Problem) -> bool | None:
    """Whether a diagonal Hessian is a multiple of the identity. None if it is not diagonal."""
    if not problem.quadratic or not isinstance(fun, LinearComposite | Quadratic):
        return None
    like_x = problem.space.placeholder(problem.dtype)
    matrix = expanded(fun._matrix, "A", like_x, problem.dtype, Checks())
    if not isinstance(matrix, Sparse) or not matrix.pattern.is_diagonal:
        return None
    weight = getattr(getattr(fun, "loss", None), "weight", 1)
    return not isinstance(fun._matrix, Sparse) and not np.ndim(weight)
