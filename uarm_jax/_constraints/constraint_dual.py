"""The dual of linear constraints, beside a rest that entropy or a ridge makes strongly convex.

Its gradient is the violation of the rows at the x that minimizes the Lagrangian. So entropic
transport on n × n has n free variables, and a smooth objective.
"""

from collections.abc import Callable, Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from uarm_jax._certificate.tolerances import ULPS
from uarm_jax._constraints.dual import Dual
from uarm_jax._constraints.terms import BoundTerm, Sides
from uarm_jax._linalg.columns import Columns
from uarm_jax._objectives.problem import Evaluation, Problem, degree
from uarm_jax._objectives.rows import Rows
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.boxes import Box
from uarm_jax._prox.minimizers import has_minimizer, minimizer
from uarm_jax._prox.penalty_sum import as_sum, or_zero
from uarm_jax._prox.space import Space, build_space
from uarm_jax._tracing.method import placeholder
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, abs_inner, inner, ravel
from uarm_jax._utils.validation import AnyArray, Checks, is_traced, namespace

# Continuation starts where the weight is this share of the range of the slopes.
_FIRST_WEIGHT = 1 / 30
_FOR_ZERO = 1e-3  # It approaches a traced weight of 0 to at least this share of the first.
_LONGEST_STEP = 5.0  # By about how much a step may change the logarithm of an entry.


class _DualProblem(Problem):
    """Minus the least of the Lagrangian. Its Ax is Cᵀy.

    Attributes:
        objective: The user's problem, whose f is linear or has a diagonal Hessian.
        rows: C.
        bounds: The bound that each variable prices. A row with two has a variable for each, and y
            is their sum.
        smoothing: The least weight of the entropy, or of the ridge where there is none. It is 0
            for derivatives.
    """

    objective: Problem
    rows: Rows
    bounds: AnyArray
    smoothing: AnyArray

    has_hessian, has_kinks, convex = True, False, True

    def multipliers(self, variables: Array) -> Array:
        """Returns y."""
        return variables.reshape(-1, self.rows.size).sum(axis=0)

    def matvec(self, x: Blocks) -> Blocks:
        return self.rows.rmatvec(self.multipliers(x[0]))

    def expansion(self) -> tuple[Blocks, Blocks | None]:
        """Returns f's gradient at 0, and its Hessian's diagonal unless f is linear."""
        f = self.objective
        zeros = optax.tree.zeros_like(f._like_x)
        if degree(f) <= 1:
            return f.value_and_grad(zeros)[1], None
        return f.value_and_grad(zeros)[1], f.hvp(zeros, f.matvec(zeros))(
            optax.tree.ones_like(zeros)
        )

    def _by_block(self, fn: Callable[..., Array], *arrays: Blocks) -> Blocks:
        """Maps `fn` over the blocks, with f's curvature and the `smoothing` in their penalties."""

        def of_block(prox: BlockProx, diagonal: Array | None, *own: Array) -> Array:
            h = as_sum(prox.penalty)
            h = h if diagonal is None else h._replace(l2=or_zero(h.l2) + diagonal)
            slot = "l2" if h.entropy is None else "entropy"
            weight = jnp.where(getattr(h, slot) < self.smoothing, self.smoothing, getattr(h, slot))
            return fn(prox._replace(penalty=h._replace(**{slot: weight})), *own)

        diagonal = self.expansion()[1] or [None] * len(arrays[0])
        return self.objective.space.map(of_block, diagonal, *arrays)

    def primal(self, pull: Blocks) -> Blocks:
        """Returns the x that minimizes the Lagrangian, for the `pull` Cᵀy."""
        return self._by_block(minimizer, optax.tree.add(self.expansion()[0], pull))

    def check(self, x: Blocks) -> Evaluation:
        return self._evaluation(x, self.matvec(x))

    def evaluate(self, x: Blocks, Ax: Blocks) -> tuple[Array, Blocks]:
        return self._evaluation(x, Ax)[:2]

    def value_and_grad(self, x: Blocks) -> tuple[Array, Blocks]:
        return self.check(x)[:2]

    def value(self, x: Blocks) -> Array:
        return self.check(x).value

    def _evaluation(self, variables: Blocks, pull: Blocks) -> Evaluation:
        x, slope, prices = self.primal(pull), self.expansion()[0], self.bounds * variables[0]
        penalty = ravel(self._by_block(BlockProx.value, x))
        value = jnp.sum(prices) - inner(optax.tree.add(slope, pull), x) - jnp.sum(penalty)
        size = jnp.abs(prices).sum() + abs_inner((slope, pull), (x, x)) + jnp.abs(penalty).sum()
        z = jnp.resize(self.rows.matvec(x), self.bounds.shape)
        return Evaluation(value, (self.bounds - z,), pull, size)

    def hessian(self, x: Blocks, Ax: Blocks) -> Array:
        """Beside entropy, a solve keeps its diagonal above a multiple of the violation.

        A row with far too little mass has next to no curvature, and Newton's step would be absurd.
        """
        matrix, rows, primal = self._exact_hessian(x, Ax), self.rows, self.primal(Ax)
        if any(as_sum(leaf.prox.penalty).entropy is None for leaf in self.objective.space.leaves):
            return matrix
        masses = tuple(v + jnp.finfo(self.dtype).tiny ** 0.5 for v in primal)
        coefficients = safe_divide(rows.squared().matvec(masses), rows.absolute().matvec(masses))
        slope = self.bounds.reshape(-1, rows.size) - rows.matvec(primal)[None]
        least = safe_divide(jnp.abs(slope) * coefficients[None], _LONGEST_STEP * self.smoothing)
        return matrix + jnp.diag(jnp.maximum(least.ravel() - jnp.diagonal(matrix), 0))

    @property
    def marginals(self) -> Columns | None:
        """The one matrix of the rows, if it combines whole simplices, as a column sum does."""
        (leaf, *others), (group, *more) = self.objective.space.leaves, self.rows.groups
        A = group.matrices[0] if len(group.matrices) == 1 else None
        by_block = leaf.prox.is_simplex and 1 < group.n_rhs == leaf.p
        return A if by_block and isinstance(A, Columns) and not others and not more else None

    def _exact_hessian(self, x: Blocks, Ax: Blocks) -> Array:
        """For `marginals` it takes two products."""
        leaf, group = self.objective.space.leaves[0], self.rows.groups[0]
        if (A := self.marginals) is None:
            return super().hessian(x, Ax)

        def compliance(prox: BlockProx, x: Array) -> Array:
            """The inverse of the penalty's curvature. A simplex has no other bound than 0."""
            h = as_sum(prox.penalty)
            return safe_divide(x, or_zero(h.l2) * x + or_zero(h.entropy))

        (d,) = self._by_block(compliance, self.primal(Ax))
        a = A.to_dense().explicit(self.dtype).by_column
        # The Jacobian of a block is diag d − d·dᵀ/Σd.
        shares = safe_divide(d, jnp.sqrt(d.sum(axis=1, keepdims=True)))
        U = (shares[:, :, None] * a[:, None]).reshape(leaf.n, -1)
        across = (U.T @ U).reshape(leaf.p, group.m, leaf.p, group.m)
        # Within an entry the two terms nearly cancel, so there they are subtracted first.
        within = jnp.einsum("nc,ni,nj->cij", jnp.maximum(d - shares * shares, 0), a, a)
        same = jnp.eye(leaf.p, dtype=bool)[:, None, :, None]
        matrix = jnp.where(same, within[:, :, None], -across).reshape(self.rows.size, -1)
        return jnp.tile(matrix, (self.space.size // self.rows.size,) * 2)


class ConstraintDual(Dual):
    """Its variables are the multipliers, as one column."""

    problem: _DualProblem

    @property
    def start(self) -> AnyArray:
        return np.zeros(self.problem.bounds.shape, self.problem.dtype)

    @property
    def diagonal(self) -> Blocks:
        slope, diagonal = self.problem.expansion()
        return diagonal or optax.tree.zeros_like(slope)

    def constants(self) -> Array | None:
        """Returns the changes of marginals that make their totals agree with the simplices'.

        Only the rounding of float32 is mended. It would leave a slope along a flat direction, which
        empties the smallest bin.
        """
        problem, rows = self.problem, self.problem.rows
        if problem.marginals is None or not problem.space.smooth:
            return None
        inside = problem.objective.project(optax.tree.zeros_like(problem.objective._like_x))
        (bounds,), (z,) = rows.split(problem.bounds[:, 0]), rows.split(rows.matvec(inside))
        share = safe_divide(jnp.sum(z - bounds, 0), jnp.abs(bounds).sum(0))
        share = jnp.where(jnp.abs(share) <= ULPS * jnp.finfo(jnp.float32).eps, share, 0)
        return lax.stop_gradient(jnp.abs(bounds) * share[None]).reshape(-1, 1)

    def prepared(self, constants: Array | None = None) -> Self:
        if (changes := self.constants() if constants is None else constants) is None:
            return self
        return self._replace(problem=self.problem._replace(bounds=self.problem.bounds + changes))

    def first_smoothing(self, rows: Rows) -> tuple[Array, Array]:
        """Small weights leave the dual nearly without curvature, except near its minimum."""
        problem, length = self.problem, rows.length()

        def wanted(prox: BlockProx, g: Array) -> Array:
            steepest = jnp.abs(prox.tangent(g)).max() * _FIRST_WEIGHT
            if as_sum(prox.penalty).entropy is not None:
                return steepest
            return steepest / jnp.where(length > 0, length, 1)

        def least(prox: BlockProx, _: Array) -> Array:
            h = as_sum(prox.penalty)
            return jnp.min(h.l2 if h.entropy is None else h.entropy)

        slope = problem.expansion()[0]
        first, last = (ravel(problem._by_block(fn, slope)) for fn in (wanted, least))
        scale = jnp.where(first.max() > 0, first.max(), jnp.where(last.min() > 0, 0, 1))
        return scale, jnp.where(last.min() > 0, last.min(), _FOR_ZERO * scale)

    def smoothed(self, weight: Array) -> Self:
        return self._replace(problem=self.problem._replace(smoothing=weight))

    def curvature_along(self, x: Blocks) -> Array:
        def of_block(prox: BlockProx, x: Array) -> Array:
            h = as_sum(prox.penalty)
            return jnp.sum((or_zero(h.l2) * x + or_zero(h.entropy)) * x)

        return ravel(self.problem._by_block(of_block, x)).sum()

    def primal(self, rows: Rows, *point: Array) -> tuple[Blocks, Array]:
        return self.problem.primal(self.problem.matvec(point)), self.problem.multipliers(point[0])

    def point(self, rows: Rows, x: Blocks, y: Array) -> tuple[Array, ...]:
        return self.problem.project((jnp.resize(y, self.problem.bounds.shape),))

    def feasible(self, rows: Rows, y: Array) -> tuple[Array, Array]:
        if self.problem.marginals is not None and self.problem.space.smooth:
            # A common shift of such multipliers changes no x, but would price every violation.
            (own,), (weights,) = rows.split(y), rows.split(jnp.abs(rows.lower))
            y = (own - safe_divide(jnp.sum(weights * own, 0), weights.sum(0))[None]).ravel()
        return y, jnp.sum(y * rows.bounds_of(y))


def has_constraint_dual(space: Space, terms: Sequence[BoundTerm], curved: bool) -> bool:
    """Whether the problem's form allows it. f must be linear, or else `curved` everywhere."""

    def is_strongly_convex(prox: BlockProx) -> bool:
        h = as_sum(prox.penalty)
        if (weight := h.l2 if h.entropy is None else h.entropy) is None:
            return curved
        return is_traced(weight) or bool(np.all(np.asarray(weight) > 0))

    linear = all(term.group.constraint and term.pieces is not None for term in terms)
    proxes = [leaf.prox for leaf in space.leaves]
    return linear and all(has_minimizer(prox) and is_strongly_convex(prox) for prox in proxes)


def dualize_constraints(problem: Problem, rows: Rows, terms: Sequence[BoundTerm]) -> ConstraintDual:
    """Returns the dual. A multiplier has the sign of a bound that its row has."""
    sides, xp = max(term.sides for term in terms), namespace(rows.lower, rows.upper)
    has_lower, has_upper = rows.lower > -np.inf, rows.upper < np.inf
    lower, upper = xp.where(has_lower, rows.lower, 0), xp.where(has_upper, rows.upper, 0)
    least, most = xp.where(has_lower, -np.inf, 0), xp.where(has_upper, np.inf, 0)
    if sides == Sides.TWO:
        zeros = np.zeros(rows.size, problem.dtype)
        pairs = (upper, lower), (zeros, least), (most, zeros)
        bounds, least, most = map(xp.concatenate, pairs)
    else:
        bounds = xp.where(has_upper, upper, lower)
    domain = None if sides == Sides.EQUATION else Box(least, most)
    space = build_space(
        placeholder(bounds.shape, problem.dtype), domain, None, problem.dtype, Checks()
    )
    none = np.zeros((), problem.dtype)
    return ConstraintDual(
        _DualProblem(space, problem, problem.dtype, rows, bounds[:, None], none), None
    )
