"""Taking the terms h(Cx + d) out of a user's objective, penalty and constraints, as `Rows`."""

import enum
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array
from numpy.typing import ArrayLike

from uarm_jax._constraints.linear import Constraint, LinearConstraint
from uarm_jax._linalg.columns import Columns
from uarm_jax._linalg.operators import FunctionOperator
from uarm_jax._linalg.packing import as_columns
from uarm_jax._objectives.composed import BehindMaps, Composed
from uarm_jax._objectives.composite import LinearComposite, bind_loss_of
from uarm_jax._objectives.loss import Loss, as_rhs_rows
from uarm_jax._objectives.matrix_tree import LinearMap, bind_matrices, expanded, members
from uarm_jax._objectives.offset import lay_out_offset
from uarm_jax._objectives.problem import Objective, Problem
from uarm_jax._objectives.prox_term import LossPenalty, ProxTerm
from uarm_jax._objectives.rows import RowGroup, Rows
from uarm_jax._objectives.structured import linear_term, of_column
from uarm_jax._objectives.transposed import on_blocks
from uarm_jax._prox.base import Domain, Penalty
from uarm_jax._prox.layout import broadcasts
from uarm_jax._prox.piecewise_linear import PiecewiseLinear
from uarm_jax._prox.scaled import scaled_leaf
from uarm_jax._prox.space import Space, build_space
from uarm_jax._tracing.function import Function, trace
from uarm_jax._tracing.method import placeholder
from uarm_jax._utils.subclasses import refuse_overrides
from uarm_jax._utils.validation import AnyArray, Checks, as_array, is_traced, namespace


class Term(NamedTuple):
    """A term as the user gave it.

    Attributes:
        given: A `Composed` or a `LinearConstraint`.
        name: What messages call its matrix.
        place: The structure of `penalty` and the term's index there; None if it reads all of x.
    """

    given: Constraint
    name: str
    place: tuple[jax.tree_util.PyTreeDef, int] | None = None


class Separated(NamedTuple):
    """The smooth objective f, the simple penalty g, and the terms that are neither."""

    fun: object
    penalty: ArrayTree
    terms: list[Term]


class _LinearPart(Objective):
    """What is left of a `LinearComposite` without its loss. The data still sets the precision."""

    whole: LinearComposite

    def _bind(
        self, x0: ArrayTree, args: tuple[object, ...], dtype: jnp.dtype, checks: Checks
    ) -> Function:
        self.whole._refuse_args(args)
        given = 0.0 if self.whole.linear is None else self.whole.linear
        linear = linear_term(given, "linear", x0, 1, dtype, checks)
        return of_column(lambda x: jnp.sum(linear * x), x0)


def separate(fun: object, penalty: ArrayTree) -> Separated:
    """Takes a loss with kinks out of `fun`, and each `Composed` out of `penalty`."""
    terms = []
    if isinstance(fun, LinearComposite) and fun.loss._has_prox:
        offset = 0 if fun.offset is None else fun.offset
        refuse_overrides(fun, "Subclass its loss instead.")
        terms.append(Term(Composed(fun.loss, fun.A, offset), "A"))
        fun = _LinearPart(fun)
    nodes, structure = jax.tree.flatten(penalty, lambda v: v is None or isinstance(v, Penalty))
    for k, node in enumerate(nodes):
        if isinstance(node, BehindMaps):
            if any(isinstance(term.piece, Domain) for term in node._terms):
                raise TypeError("A `Composed` domain goes in `constraints`, not in `penalty`.")
            terms += [Term(term, "Composed.A", (structure, k)) for term in node._terms]
            nodes[k] = node._simple
    return Separated(fun, jax.tree.unflatten(structure, nodes), terms)


class Sides(enum.IntEnum):
    """What is known before tracing of the bounds of all rows of a term."""

    EQUATION = 0
    ONE = 1  # No row has two different finite bounds.
    TWO = 2

    @classmethod
    def of(cls, lower: AnyArray, upper: AnyArray) -> "Sides":
        """Traced bounds are known to be equal only if they are one array."""
        known = [np.asarray(side) for side in (lower, upper) if not is_traced(side)]
        equal = known[0] == known[1] if len(known) == 2 else lower is upper
        if np.all(equal):
            return cls.EQUATION
        single = functools.reduce(np.logical_or, map(np.isinf, known), equal)
        return cls.ONE if np.all(single) else cls.TWO


class BoundTerm(NamedTuple):
    """A term that is checked against x.

    Attributes:
        group: Its rows.
        map: Its matrices, before they were arranged for steps.
        intercepts: The leaves that a scalar multiplies.
        pieces: Its function of the flat rows, if that is piecewise linear.
        smooth: Whether it belongs in f.
        sides: Those of a `LinearConstraint`.
    """

    group: RowGroup
    map: LinearMap
    intercepts: tuple[int, ...]
    pieces: PiecewiseLinear | None
    smooth: bool
    sides: Sides = Sides.TWO


def bind_term(term: Term, space: Space, dtype: jnp.dtype, checks: Checks) -> BoundTerm:
    """Checks a term's map against x, and its function against the product."""
    given = term.given
    name = term.name
    numbers = space.structure.unflatten(range(len(space.leaves)))
    if term.place is not None:
        numbers = term.place[0].flatten_up_to(numbers)[term.place[1]]
    like_x = jax.tree.map(lambda k: jax.ShapeDtypeStruct(space.leaves[k].shape, dtype), numbers)
    A, leaves = expanded(given.A, name, like_x, dtype, checks), jax.tree.leaves(numbers)
    piece, offset = (
        (None, 0) if isinstance(given, LinearConstraint) else (given.piece, given.offset)
    )
    if isinstance(piece, Loss):
        bound, piece, offset = bind_loss_of(piece, A, offset, name, like_x, dtype, checks)
        lay_out_offset(offset, bound.shape, dtype, checks)
    else:
        bound = bind_matrices(A, name, like_x, dtype, checks)
    group = _group(bound, A, leaves, space, dtype)
    scalars = [k for k, v in zip(leaves, members(A), strict=False) if not np.shape(v)]
    if isinstance(given, LinearConstraint):
        bounds = (laid_out(*pair, group, dtype) for pair in given._bounds(len(group.trailing)))
        checked = _checked(PiecewiseLinear.bounds(*bounds), checks)
        sides = Sides.of(given.lower, given.upper)
        return BoundTerm(group, bound, tuple(scalars), checked, False, sides)
    group, pieces, smooth = _bind_piece(piece, offset, given._scale, group, dtype, checks)
    return BoundTerm(group, bound, tuple(scalars), pieces, smooth)


def joined(terms: Sequence[BoundTerm], space: Space, dtype: jnp.dtype) -> Rows:
    """Lays the rows of the terms end to end."""

    def pieces_of(term: BoundTerm) -> PiecewiseLinear:
        far = np.full(term.group.m * term.group.n_rhs, np.inf, dtype)
        return PiecewiseLinear.bounds(-far, far) if term.pieces is None else term.pieces

    def concatenated(*parts: AnyArray) -> AnyArray:
        return namespace(*parts).concatenate(parts)

    none = PiecewiseLinear(*[np.zeros(0, dtype)] * 4)
    lower, upper, *slopes = map(concatenated, none, *map(pieces_of, terms))
    soft = any(term.pieces is not None and not term.group.constraint for term in terms)
    least, most = slopes if soft else (None, None)
    groups, layout = tuple(v.group for v in terms), tuple((v.n, v.p) for v in space.leaves)
    return Rows(groups, lower, upper, least, most, layout)


def with_smooth_terms(problem: Problem, terms: Sequence[BoundTerm]) -> Problem:
    """Adds terms to f, which becomes a plain function."""
    space, rows = problem.space, joined(terms, problem.space, problem.dtype)

    def total(x: ArrayTree) -> Array:
        blocks = space.split(x)
        return problem.value(blocks) + jnp.sum(rows.values(rows.matvec(blocks)))

    return Problem(space, trace(total, (space.placeholder(problem.dtype),)), problem.dtype)


def laid_out(value: ArrayLike, name: str, group: RowGroup, dtype: jnp.dtype) -> AnyArray:
    """Returns a value that broadcasts against a term's `A @ x`, as a vector over its rows."""
    array, shape = as_array(value, name, dtype), (group.m, *group.trailing)
    if not broadcasts(array.shape, shape):
        raise ValueError(f"`{name}` has shape {array.shape}, but `A @ x` has shape {group.shape}.")
    return as_rhs_rows(namespace(array).broadcast_to(array, shape)).ravel()


def _group(
    bound: LinearMap, A: ArrayTree, leaves: list[int], space: Space, dtype: jnp.dtype
) -> RowGroup:
    (m, *trailing), matrices, spans = bound.shape, [], []
    for k, matrix in enumerate(bound.matrices):
        if matrix is None or not all(matrix.shape):
            continue
        spans.append((leaves[k], leaves[k if len(bound.matrices) > 1 else -1] + 1))
        # Block steps need the columns of a block together.
        by_blocks = len(space.leaves) == 1 and (space.n_blocks > 1 or isinstance(matrix, Columns))
        width = max(space.leaves[0].p * matrix.shape[1] // space.size, 1) if by_blocks else 1
        if not isinstance(matrix, FunctionOperator):
            matrix = as_columns(matrix, 1 if space.transposed else width)
        matrices.append(on_blocks(matrix, space.leaves[slice(*spans[-1])], dtype))
    vector = all(len(getattr(v, "product_shape", np.shape(v)[1:])) == 0 for v in members(A))
    return RowGroup(tuple(matrices), tuple(spans), m, tuple(trailing), vector)


def _checked(bounds: PiecewiseLinear, checks: Checks) -> PiecewiseLinear:
    lower, upper, require = bounds.lower, bounds.upper, checks.require
    require(lambda v: v < np.inf, lower, message="`LinearConstraint.lower` holds NaN or +inf.")
    require(lambda v: v > -np.inf, upper, message="`LinearConstraint.upper` holds NaN or -inf.")
    message = "`LinearConstraint.lower` exceeds `LinearConstraint.upper`."
    require(lambda a, b: a <= b, lower, upper, message=message)
    return bounds


def _bind_piece(
    piece: Loss | Penalty | Domain | None,
    offset: ArrayLike,
    scale: AnyArray | None,
    group: RowGroup,
    dtype: jnp.dtype,
    checks: Checks,
) -> tuple[RowGroup, PiecewiseLinear | None, bool]:
    """Returns the group with its function, or else that in pieces; and whether it is smooth."""
    shape, flat_offset = (group.m, *group.trailing), laid_out(offset, "offset", group, dtype)
    checks.finite(flat_offset, "offset")
    if isinstance(piece, Loss):
        leaf, smooth = LossPenalty(piece, shape).as_leaf(), not piece._has_prox
        pieces, order = piece._pieces, (group.n_rhs, group.m)
    else:
        domain, penalty = (piece, None) if isinstance(piece, Domain) else (None, piece)
        like_z = placeholder(group.shape, dtype)
        (leaf,) = build_space(like_z, domain, penalty, dtype, checks, name="A @ x").leaves
        smooth = penalty is not None and Space((leaf,), None).smooth
        pieces, order = leaf.prox.pieces, (leaf.n, leaf.p)
    group = group._replace(
        constraint=isinstance(piece, Domain), constrained=not leaf.prox.unconstrained
    )
    scale = None if scale is None else as_array(scale, "scales", dtype)
    if pieces is None:
        blocks = leaf.split(flat_offset.reshape(group.n_rhs, group.m).T)
        term = ProxTerm(leaf if scale is None else scaled_leaf(leaf, scale), blocks)
        return group._replace(term=term), None, smooth

    def flat(values: AnyArray) -> AnyArray:
        values = as_array(values, "piece", dtype)
        values = namespace(values).broadcast_to(values, order)
        return (values if isinstance(piece, Loss) else as_rhs_rows(values.reshape(shape))).ravel()

    lower, upper, least, most = map(flat, pieces)
    if not isinstance(piece, Loss):
        group = group._replace(
            constrained=group.constrained or is_traced(most) or math.isinf(most.max(initial=0))
        )
    if scale is not None:
        xp = namespace(least, scale)
        least, most = (
            xp.where(xp.isinf(v), v, scale * xp.nan_to_num(v, posinf=0, neginf=0))
            for v in (least, most)
        )
    return group, PiecewiseLinear(lower - flat_offset, upper - flat_offset, least, most), False
