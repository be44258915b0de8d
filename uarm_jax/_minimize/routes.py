"""Binds the terms h(Cx + d) of a solve, and chooses its method."""

from typing import NamedTuple

import jax
import numpy as np
from chex import ArrayTree

from uarm_jax._constraints.augmented import AugmentedProblem
from uarm_jax._constraints.constraint_dual import dualize_constraints, has_constraint_dual
from uarm_jax._constraints.dual import Dual
from uarm_jax._constraints.linear import LinearConstraint
from uarm_jax._constraints.term_dual import dualize, has_dual
from uarm_jax._constraints.terms import (
    BoundTerm,
    Sides,
    Term,
    bind_term,
    joined,
    laid_out,
    with_smooth_terms,
)
from uarm_jax._derivatives.implicit import with_implicit_jvp
from uarm_jax._derivatives.sensitivity import Program
from uarm_jax._inexact.inexact_run import InexactRun
from uarm_jax._linalg.columns import Columns
from uarm_jax._linalg.sparse import Sparse
from uarm_jax._loop import cost
from uarm_jax._loop.driver import Outcome
from uarm_jax._loop.exact_run import ExactRun
from uarm_jax._loop.method import Method
from uarm_jax._loop.restarts import Restart
from uarm_jax._loop.result import Result
from uarm_jax._loop.run import Limits, Run
from uarm_jax._methods.centring import Centred, may_have_intercept
from uarm_jax._methods.dual import OnDual
from uarm_jax._methods.line_search import LineSearch
from uarm_jax._methods.multipliers import MethodOfMultipliers, augmented
from uarm_jax._methods.newton import ProximalNewton
from uarm_jax._methods.wide_blocks import WideBlocks
from uarm_jax._minimize.choice import accelerated, has_sharded_columns, takes_many_products
from uarm_jax._minimize.options import Options
from uarm_jax._models.block_metric import has_wide_steps, is_wide_kernel
from uarm_jax._objectives.black_box import BlackBox
from uarm_jax._objectives.composite import CompositeProblem, LinearComposite
from uarm_jax._objectives.matrix_tree import expanded
from uarm_jax._objectives.problem import Problem, degree
from uarm_jax._objectives.quadratic import Quadratic, QuadraticProblem
from uarm_jax._objectives.rows import Rows
from uarm_jax._oracles.oracles import Oracle
from uarm_jax._prox.boxes import Box
from uarm_jax._prox.space import Space
from uarm_jax._utils.tree import Blocks, PerBlock
from uarm_jax._utils.validation import AnyArray, Checks, is_traced, namespace

# Problems are factored up to the first size; up to the second if there is a row for
# every so many variables, as first-order steps would then stall.
_ALWAYS_DENSE, _LARGEST_DENSE, _VARIABLES_A_ROW = 300, 2048, 50
_SMALL_SIDE = 512  # Smooth problems are factored up to so many variables, and linear ones rows.
_KRYLOV_PRODUCTS = 100  # A Hessian that costs more products is not formed.
_LARGEST_MATRIX = 2**25  # Entries of the rows, stored densely.
_LARGEST_SYSTEM = 1600  # Of a derivative with rows, whose other way is two nested iterations.
_MIXED_UNITS, _SAMPLE = 30, 2**16  # The largest of so many entries, over their median.
_FACTORIZATIONS, _DUAL_EPOCHS = 25, 150  # What either method typically takes.


class RunInputs(NamedTuple):
    """The checked arguments of a solve. `rows`, `multipliers` and `dual` are None without rows.

    `equations` says whether all rows are known to be such.
    """

    problem: Problem
    oracle: Oracle | None
    start: Blocks
    lipschitz: PerBlock | None
    restart: Restart
    limits: Limits
    rows: Rows | None = None
    multipliers: AnyArray | None = None
    dual: Dual | None = None
    equations: bool = True

    @property
    def by_default(self) -> bool:
        """Whether the user has named neither the steps, nor their constants, nor their restarts."""
        return self.oracle is None and self.lipschitz is None and self.restart._adaptive

    @property
    def exact(self) -> bool:
        """Whether the gradients are."""
        return self.oracle is None or self.oracle.derivative is None

    @property
    def side(self) -> tuple[Problem, Rows | None, Blocks]:
        """The problem that is solved, with its rows and its start: the user's, or its dual."""
        if self.dual is None:
            return self.problem, self.rows, self.start
        return self.dual.problem, self.dual.rows, (self.dual.start,)

    @property
    def by_wide_blocks(self) -> bool:
        """Whether it is a kernel that suits them, or a large dense quadratic with a gap."""
        problem, rows = self.problem, self.rows
        if not self.by_default or not self.equations or self.dual is not None:
            return False
        if not isinstance(problem, QuadraticProblem):
            return is_wide_kernel(problem, rows)
        n, prox = problem.space.size, problem.space.leaves[0].prox
        has_gap = isinstance(prox.domain, Box) or getattr(prox.penalty, "l2", None) is not None
        stored = problem.columns.dense and not has_sharded_columns(problem)
        return stored and n > _LARGEST_DENSE and has_gap and has_wide_steps(problem, rows, n)

    @property
    def stepped(self) -> tuple[Problem, Blocks] | None:
        """The problem that accelerated steps are taken on, and its start; None without them."""
        problem, rows, start = self.side
        if self.by_wide_blocks or (self.by_default and _can_be_factored(problem, rows)):
            return None
        return problem if rows is None else augmented(problem, rows), start

    def choose_run(self) -> Run:
        """Returns the run. Shapes and the kinds of the pieces choose its one method."""
        problem, oracle, _, lipschitz, restart, limits, rows, multipliers, *_ = self
        if oracle is not None and not self.exact:
            return InexactRun(problem, limits, oracle, lipschitz, restart)
        problem, method = self._exact_method()
        return ExactRun(problem, limits, rows, multipliers, method, np.dtype(problem.dtype))

    def _exact_method(self) -> tuple[Problem, Method]:
        """Also returns the problem, with its matrix stored as that method reads it."""
        problem, oracle, _, lipschitz, restart, _, rows, _, dual, _ = self
        if self.by_wide_blocks:
            return problem, WideBlocks()
        if (stepped := self.stepped) is None:
            if dual is not None:
                # Marginals that were rounded to float32 leave a slope along a flat direction,
                # which neither the model nor the search may follow far.
                newton = ProximalNewton(float(np.finfo(np.float32).eps), LineSearch(longest=8.0))
                return problem, OnDual(newton, dual)
            if isinstance(problem, CompositeProblem) and not problem.quadratic:
                problem = problem.stored_both_ways()
            return problem, ProximalNewton(float(np.finfo(problem.dtype).eps))
        method: Method
        method = steps = accelerated(stepped[0], oracle, stepped[1], lipschitz, restart)
        if isinstance(stepped[0], AugmentedProblem):
            method = MethodOfMultipliers(steps)
        elif isinstance(stepped[0], CompositeProblem) and takes_many_products(stepped[0], steps):
            if dual is None:
                problem = stepped[0].stored_both_ways()
            else:
                dual = dual._replace(problem=stepped[0].stored_both_ways())
        if dual is not None:
            return problem, OnDual(method, dual)
        centred = rows is None and self.by_default and may_have_intercept(problem)
        return problem, Centred(method) if centred else method

    def with_derivatives(self, outcome: Outcome) -> Result:
        """Returns the result of the run, with its implicit derivatives."""
        program = Program(self.problem, self.rows, self.dual)
        if not is_traced(program) or isinstance(self.problem.objective, BlackBox):
            return outcome.result
        return with_implicit_jvp(program, *outcome, factored=_has_small_system(*self.side[:2]))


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
    inputs = inputs._replace(equations=all(term.sides == Sides.EQUATION for term in bound))
    if rows.size and inputs.by_default and not smooth:
        return inputs._replace(dual=_dual_if_better(fun, problem, rows, bound))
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


def _can_be_factored(problem: Problem, rows: Rows | None) -> bool:
    """Whether Newton's method suits the problem."""
    space, n, m = problem.space, problem.space.size, rows.size if rows else 0
    small = n <= _ALWAYS_DENSE or n <= min(_LARGEST_DENSE, _VARIABLES_A_ROW * m)
    polyhedral = space.polyhedral and (rows is None or rows.polyhedral)
    if rows is None:
        small |= space.smooth and n <= _SMALL_SIDE  # A step is then a single factorization.
        affordable = max(_KRYLOV_PRODUCTS * cost.hvp(problem), cost.ROUND_BUDGET)
        small = small and cost.hessian(problem) <= affordable
    elif polyhedral:
        m += sum(leaf.n for leaf in space.leaves if leaf.prox.is_simplex)
        small |= rows.penalized and m <= _SMALL_SIDE and degree(problem) <= 1
    elif not rows.polyhedral or not all(
        leaf.prox.euclidean().separable or leaf.prox.is_simplex for leaf in space.leaves
    ):
        small = n <= _ALWAYS_DENSE  # Such models take some hundred factorizations.
    if not small or n * m > _LARGEST_MATRIX or has_sharded_columns(problem):
        return False
    terms = () if rows is None else (group.term.leaf for group in rows.groups if group.term)
    with_prox = Space((*space.leaves, *terms), None)
    return problem.has_hessian and (polyhedral or with_prox.is_differentiable(problem.dtype))


def _has_small_system(problem: Problem, rows: Rows | None) -> bool:
    """Whether the linear system of a derivative is best factored."""
    if is_wide_kernel(problem, rows):
        return False
    if rows is None or not problem.has_hessian or has_sharded_columns(problem):
        return _can_be_factored(problem, rows)
    terms = (group.m * group.n_rhs for group in rows.groups if group.term is not None)
    n = problem.space.size + sum(terms)  # Each of those rows becomes a variable.
    return n + min(rows.size, 2 * n) <= _LARGEST_SYSTEM and n * rows.size <= _LARGEST_MATRIX


def _dual_if_better(
    fun: object, problem: Problem, rows: Rows, terms: list[BoundTerm]
) -> Dual | None:
    """Returns the dual if the problem has one that is cheaper to solve."""
    linear = degree(problem) <= 1
    diagonal = None if linear else _diagonal(fun, problem)
    if not linear and diagonal is None:
        return None
    if has_constraint_dual(problem.space, terms, diagonal is True):
        dual = dualize_constraints(problem, rows, terms)
        # Entropy is no polyhedron, and a ridge is left to the interior-point method if that can.
        cheaper = not _can_be_factored(problem, rows) and _can_be_factored(dual.problem, None)
        return dual if cheaper or not problem.space.polyhedral else None
    if len(terms) > 1 or not has_dual(problem.space, terms[0], not linear):
        return None
    if _can_be_factored(problem, rows) and _suits_primal(problem, rows, linear):
        return None
    ridges = (getattr(leaf.prox.penalty, "l2", None) for leaf in problem.space.leaves)
    uniform = diagonal is not False and all(np.size(v) == 1 for v in ridges if v is not None)
    return dualize(problem, rows, terms[0], uniform)


def _suits_primal(problem: Problem, rows: Rows, linear: bool) -> bool:
    """Factoring the primal does not mind the conditioning, so it yields only where it costs more.

    Differences of a signal, whose f is a diagonal quadratic, are always badly conditioned.
    """
    (group,), n, m = rows.groups, problem.space.size, rows.size
    # Only polyhedral models give multipliers exact enough for a gap beside a free intercept.
    if not linear or not rows.polyhedral:
        return not linear
    if n > _ALWAYS_DENSE and m <= _ALWAYS_DENSE:  # The dual is factored too, and is smaller.
        return False
    stored = cost.entries_of(group.matrices) * group.n_rhs
    by_steps = _DUAL_EPOCHS * (2 * cost.ENTRY_COST * stored + cost.BLOCK_OVERHEAD * m)
    if _FACTORIZATIONS * cost.saddle_point(n, m) <= max(by_steps, cost.ROUND_BUDGET):
        return True
    return any(_has_mixed_units(v.values) for v in group.matrices if isinstance(v, Columns))


def _has_mixed_units(values: AnyArray) -> bool:
    """Whether some entries are known to dwarf the others, which would stall steps on the dual."""
    if is_traced(values) or not getattr(values, "is_fully_addressable", True):
        return False
    places = np.random.default_rng(0).integers(values.size, size=_SAMPLE)
    with jax.ensure_compile_time_eval():
        sample = np.abs(values[np.unravel_index(places, values.shape)])
    return bool(sample.any() and sample.max() > _MIXED_UNITS * np.median(sample[sample > 0]))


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
