"""The dual of one term h(Cx), beside a rest r = f + g that is separable and strongly convex.

r* is a smooth loss of Cᵀy, and h* a box, a simplex or a ball for each row. So the paper's block
steps apply. A free intercept adds rows Σy = 0, and is minus their multipliers.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from jax import Array

from uarm_jax._constraints.dual import Dual
from uarm_jax._constraints.linear import LinearConstraint
from uarm_jax._constraints.terms import BoundTerm, Term, bind_term, joined
from uarm_jax._linalg.columns import Columns
from uarm_jax._linalg.operators import FunctionOperator
from uarm_jax._linalg.packing import transpose_of
from uarm_jax._linalg.sparse import Matrix, Pattern, Sparse, Triplets
from uarm_jax._objectives.composite import CompositeProblem
from uarm_jax._objectives.kinked_losses import MulticlassHinge
from uarm_jax._objectives.loss import BuiltInLoss, Loss
from uarm_jax._objectives.losses import Squared
from uarm_jax._objectives.matrix_free import MatrixFree
from uarm_jax._objectives.offset import OffsetLoss
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.prox_term import LossPenalty
from uarm_jax._objectives.rows import Rows
from uarm_jax._objectives.structured import arrange
from uarm_jax._prox.ball import Ball
from uarm_jax._prox.base import Domain
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.boxes import Box
from uarm_jax._prox.penalties import L1
from uarm_jax._prox.penalty_sum import PenaltySum
from uarm_jax._prox.simplex import Simplex
from uarm_jax._prox.space import Space, build_space
from uarm_jax._tracing.function import trace
from uarm_jax._utils.module import static
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, inner, ravel
from uarm_jax._utils.validation import AnyArray, Checks, concretely, is_traced, namespace


class Conjugate(BuiltInLoss):
    """r*(−v), for r(x) = slope·x + ½·curvature·x² + l1·|x| between bounds. Its slope is −x."""

    lower: Array
    upper: Array
    slope: Array
    l1: Array
    curvature: Array

    def _slope(self, z: Array) -> Array:
        pull = -(z + self.slope)
        free = (pull - jnp.clip(pull, -self.l1, self.l1)) / self.curvature
        return -jnp.clip(free, self.lower, self.upper)

    def value(self, z: Array) -> Array:
        x = -self._slope(z)
        return -x * (z + self.slope + self.curvature * x / 2) - self.l1 * jnp.abs(x)

    def _max_curvature(self) -> Array:
        return 1 / self.curvature


class TermDual(Dual):
    """Its variables are y + `shift`, shaped like Cx. Its `rows` are the intercept's.

    Attributes:
        conjugate: r*, as a loss of Cᵀy for the other leaves.
        linear: The slope of h*, as blocks.
        shift: Likewise.
        curvature: The diagonal of f's Hessian.
        intercept: The index of its leaf, or None.
        level: The scalar that multiplies it.
        columns: The number of columns of C, without the intercept's.
    """

    conjugate: Loss
    linear: AnyArray
    shift: AnyArray
    curvature: Blocks
    level: AnyArray
    intercept: int | None = static()
    columns: int = static()

    @property
    def start(self) -> AnyArray:
        return self.shift

    @property
    def diagonal(self) -> Blocks:
        return self.curvature

    @property
    def _by_class(self) -> bool:
        return self.problem.space.leaves[0].prox.is_simplex

    def constants(self) -> Array | None:
        """Returns what the `shift` takes from Cᵀy, if there is a shift."""
        shifted = self._by_class and self.problem.structured
        return -self.problem.matvec((self.shift,)) if shifted else None

    def prepared(self, constants: Array | None = None) -> Self:
        problem, rows = self.problem, self.rows
        if (offsets := self.constants() if constants is None else constants) is not None:
            problem = problem._replace(objective=OffsetLoss(self.conjugate, offsets))
        if rows is not None and self._by_class:
            rows = rows._replace(lower=self.shift.sum(axis=0), upper=self.shift.sum(axis=0))
        return self._replace(problem=problem, rows=rows)

    def primal(self, rows: Rows, *point: Array) -> tuple[Blocks, Array]:
        y = (point[0] - self.shift).reshape(rows.groups[0].m, -1).T.ravel()
        pull = rows.rmatvec(y)
        others = [own for k, own in enumerate(pull) if k != self.intercept]
        flat = -self.conjugate._slope(ravel(others).reshape(self.columns, -1).T).T.ravel()
        parts = jnp.split(flat, np.cumsum([own.size for own in others])[:-1])
        if self.intercept is not None:
            parts.insert(self.intercept, -point[1] / self.level)
        return tuple(part.reshape(like.shape) for part, like in zip(parts, pull, strict=True)), y

    def point(self, rows: Rows, x: Blocks, y: Array) -> tuple[Array, ...]:
        variables = rows.split(y)[0].T.reshape(self.shift.shape) + self.shift
        if self.intercept is None:
            return (variables,)
        return variables, -self.level * x[self.intercept].ravel()

    def feasible(self, rows: Rows, y: Array) -> tuple[Array, Array]:
        (y,) = rows.split(y)
        if self.intercept is not None:
            y = _circulating(y, self.shift.T > 0) if self._by_class else _balanced(y)
        flat = y.T.reshape(self.shift.shape)
        return y.ravel(), inner(self.linear, flat) + self.problem.penalty((flat + self.shift,))


class _DualDomain(NamedTuple):
    """h*(y) = ⟨linear, y⟩ + Σ l1·|y| on a domain for y + shift. Arrays are shaped like Cx."""

    domain: Domain
    linear: AnyArray
    l1: AnyArray | None = None
    shift: AnyArray | None = None


def has_dual(space: Space, term: BoundTerm, curved: bool) -> bool:
    """Whether the form of the problem allows it. f must be separable, and may be `curved`."""
    group, intercept = term.group, _intercept(space, term)
    whole = sum(last - first for first, last in group.spans) == len(space.leaves)
    if (
        not whole
        or group.constraint
        or any(isinstance(v, Columns | Triplets) for v in term.map.matrices)
    ):
        return False
    for k, leaf in enumerate(space.leaves):
        ridge = getattr(leaf.prox.penalty, "l2", None) is not None
        if k != intercept and not (
            leaf.prox.separable and leaf.prox.polyhedral and (ridge or curved)
        ):
            return False
    if term.pieces is not None:
        return True
    assert group.term is not None
    parts = _of_blocks(group.term.leaf.prox, term)
    return parts is not None and (intercept is None or isinstance(parts.domain, Simplex))


def dualize(problem: Problem, rows: Rows, term: BoundTerm, uniform: bool) -> TermDual | None:
    """Returns the dual, unless the curvature is 0 somewhere.

    Where it is traced, it is taken to be positive if it is `uniform` in each leaf.
    """
    space, dtype, group = problem.space, problem.dtype, term.group
    intercept, operator = _intercept(space, term), term.map.matrices[0]
    n_rhs = 1 if isinstance(operator, FunctionOperator) else group.n_rhs
    with concretely(problem):
        conjugate, diagonal = _conjugate(problem, intercept, n_rhs)
    conjugate = conjugate if is_traced(conjugate) else jax.device_get(conjugate)
    if not (uniform if is_traced(conjugate) else np.all(conjugate.curvature > 0)):
        return None
    loss: Loss = conjugate
    if space.smooth:
        slope, curvature = conjugate.slope, conjugate.curvature
        one_weight = uniform and len(space.leaves) == 1 + (intercept is not None)
        loss = Squared(-slope, 1 / (curvature[0, 0] if one_weight else curvature))

    parts = _of_pieces(rows) if group.term is None else _of_blocks(group.term.leaf.prox, term)
    assert parts is not None
    shape, penalty = (group.m, *group.trailing), None if parts.l1 is None else L1(parts.l1)
    start = np.zeros(shape, dtype)
    dual_space = build_space(start, parts.domain, penalty, dtype, Checks())
    linear = parts.linear if group.term is None else parts.linear - group.term.offset.reshape(shape)
    linear, shift = (
        v.reshape(group.m, group.n_rhs)
        for v in (linear, start if parts.shift is None else parts.shift)
    )
    if isinstance(operator, FunctionOperator):
        transposed = FunctionOperator(
            trace(lambda y: operator.rmatvec(y.reshape(linear.shape).T), (start,)), (shape,)
        )
        shifted = loss
        if parts.shift is not None:
            shifted = OffsetLoss(loss, -operator.rmatvec(jnp.transpose(shift)).T)
        dual = MatrixFree.of(transposed, shifted, linear.reshape(-1, 1), start)._problem(
            dual_space, dtype
        )
    else:
        others = [matrix for k, matrix in enumerate(term.map.matrices) if k != intercept]
        columns = arrange((_transposed(others),), dual_space)
        dual = CompositeProblem(dual_space, loss, dtype, columns, linear)
    balance, level = None, np.ones((), dtype)
    if intercept is not None:
        row = Term(LinearConstraint(np.ones(group.m, dtype), 0, 0), "A")
        balance = joined([bind_term(row, dual_space, dtype, Checks())], dual_space, dtype)
        level = term.map.matrices[intercept][0, 0]  # type: ignore[index]
    (linear,), (shift,) = dual_space.split(linear), dual_space.split(shift)
    return TermDual(
        dual, balance, loss, linear, shift, diagonal, level, intercept, conjugate.slope.shape[1]
    )


def _intercept(space: Space, term: BoundTerm) -> int | None:
    """The first leaf that a scalar multiplies, and that has neither a domain nor a penalty."""
    proxes = ((k, space.leaves[k].prox) for k in term.intercepts)
    return next((k for k, prox in proxes if prox.unconstrained and not prox.penalized), None)


@jax.jit(static_argnums=(1, 2))
def _conjugate(problem: Problem, intercept: int | None, n_rhs: int) -> tuple[Conjugate, Blocks]:
    """Expands f + g at 0. Also returns the diagonal that is f's Hessian."""
    x = tuple(jnp.zeros(v.shape, v.dtype) for v in problem._like_x)
    diagonal = problem.hvp(x, problem.matvec(x))(optax.tree.ones_like(x))
    by_leaf = problem.space.map(BlockProx.as_polyhedral, x, problem.value_and_grad(x)[1])
    by_leaf = tuple((*own[:4], own[4] + w) for own, w in zip(by_leaf, diagonal, strict=True))
    kept = (own for k, own in enumerate(by_leaf) if k != intercept)
    fields = (jnp.concatenate([v.ravel() for v in parts]) for parts in zip(*kept, strict=True))
    return Conjugate(*(field.reshape(-1, n_rhs).T for field in fields)), diagonal


def _of_pieces(rows: Rows) -> _DualDomain:
    (group,), xp = rows.groups, namespace(*rows.pieces)
    shaped = (rows.to_user(v)[0].reshape(group.m, *group.trailing) for v in rows.pieces)
    lower, upper, least, most = shaped
    lower, upper = xp.where(lower > -np.inf, lower, upper), xp.where(upper < np.inf, upper, lower)
    half = (upper - lower) / 2
    return _DualDomain(
        Box(least, most), lower + half, half if is_traced(half) or half.any() else None
    )


def _of_blocks(prox: BlockProx, term: BoundTerm) -> _DualDomain | None:
    """That of Crammer and Singer's loss, or of `GroupL2` on many groups."""
    h, (m, *trailing) = prox.penalty, term.map.shape
    if isinstance(h, LossPenalty) and isinstance(h.loss, MulticlassHinge):
        own, xp = h.loss.own(trailing[0]).T, namespace(h.loss.weight)
        totals = xp.broadcast_to(h.loss.weight, (1, m))[0]
        return _DualDomain(Simplex(totals), own - 1, shift=totals[:, None] * own)
    assert term.group.term is not None
    leaf = term.group.term.leaf
    along_last = trailing and leaf.order is None and leaf.p == trailing[-1]
    if type(h) is PenaltySum and h._name == "GroupL2" and along_last and prox.unconstrained:
        radii = h.group.reshape(m, *trailing[:-1]) if h.group.ndim else h.group
        return _DualDomain(Ball(radii), np.zeros(term.map.shape, h.group.dtype))
    return None


def _transposed(matrices: list[Matrix]) -> Matrix:
    """Returns the transpose of matrices that stand side by side."""
    xp = namespace(*jax.tree.leaves(matrices))
    if not any(isinstance(matrix, Sparse) for matrix in matrices):
        return transpose_of(matrices[0] if len(matrices) == 1 else xp.concatenate(matrices, axis=1))
    # Patterns are concrete, so SciPy can sort the places of values that may be traced.
    places, values, count = [], [], 0
    for matrix in matrices:
        values.append(matrix.values if isinstance(matrix, Sparse) else matrix.ravel())
        numbers = np.arange(count + 1, count + 1 + len(values[-1]), dtype=np.int32)
        if isinstance(matrix, Sparse):
            stored = numbers, matrix.pattern.rows, matrix.pattern.starts
            places.append(scipy.sparse.csc_array(stored, matrix.shape))
        else:
            places.append(scipy.sparse.csc_array(numbers.reshape(matrix.shape)))
        count += len(numbers)
    by_rows = scipy.sparse.hstack(places, "csc").tocsr()
    pattern = Pattern(by_rows.indices, by_rows.indptr, by_rows.shape[::-1])
    return Sparse(xp.concatenate(values)[by_rows.data - 1], pattern)


def _balanced(y: Array) -> Array:
    """Shrinks the heavier sign in each row of y until the row sums to 0. That keeps its bounds."""
    up, down = (jnp.maximum(v, 0).sum(axis=1, keepdims=True) for v in (y, -y))
    return y * safe_divide(jnp.minimum(up, down), jnp.where(y > 0, up, down))


def _circulating(y: Array, own: Array) -> Array:
    """Does so for Crammer and Singer's loss, by shrinking all samples of a class alike.

    The flows between classes are the rates of a Markov chain, and a stationary law balances them.
    """
    others, own = jnp.where(own, 0, y), own.astype(y.dtype)
    y = others - own * others.sum(axis=0, keepdims=True)
    flows = jnp.einsum("cm,pm->cp", y, own)
    shares = jnp.maximum(1 - jnp.linalg.lstsq(flows, flows.sum(axis=1))[0], 0)
    return y * jnp.einsum("p,pm->m", safe_divide(shares, shares.max()), own)[None]
