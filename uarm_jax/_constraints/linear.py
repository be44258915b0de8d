"""`LinearConstraint`, and the checks that turn a user's constraints into `Rows`."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from chex import ArrayTree
from numpy.typing import ArrayLike

from uarm_jax._constraints.rows import RowGroup, Rows
from uarm_jax._linalg.columns import Columns
from uarm_jax._linalg.packing import as_columns, checked
from uarm_jax._linalg.sparse import as_matrix
from uarm_jax._objectives.problem import Problem
from uarm_jax._prox.layout import broadcasts
from uarm_jax._prox.space import Space
from uarm_jax._utils.module import Module
from uarm_jax._utils.validation import AnyArray, Checks, as_array, as_parameter, namespace

_A = "LinearConstraint.A"


class LinearConstraint(Module):
    """The rows lower ≤ A @ x ≤ upper, for `minimize(..., constraints=)`.

    Args:
        A: A dense or sparse matrix, read as in `LinearComposite`; a vector is one row. For x of
            shape `(n, p)` it has n columns, or n·p to act on `x.ravel()`. For a pytree x it acts
            on the leaves raveled one by one, or is a dict or tuple with a matrix for each leaf.
            There None leaves a leaf out, and a scalar adds its multiple to every row.
        lower: Broadcasts against `A @ x`. It may be `-inf`, and equals `upper` in an equation.
        upper: Likewise. It may be `inf`.

    Examples:
        >>> import numpy as np, uarm_jax as uarm
        >>> budget = uarm.LinearConstraint(np.ones(2), upper=2.0)
        >>> objective = uarm.Quadratic(np.eye(2), [-3.0, -2.0])
        >>> result = uarm.minimize(objective, np.zeros(2), constraints=budget)
        >>> print(result.x.round(3), result.multipliers.round(3))
        [1.5 0.5] 1.5
    """

    A: Any
    lower: AnyArray
    upper: AnyArray

    def __init__(self, A: Any, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> None:
        if A is None or lower is None or upper is None:
            raise TypeError("A `LinearConstraint` takes no None; use ±inf for no bound.")
        self._set(
            A=jax.tree.map(_as_factor, A, is_leaf=_is_factor),
            lower=as_parameter(lower, "LinearConstraint.lower"),
            upper=as_parameter(upper, "LinearConstraint.upper"),
        )


def _is_factor(node: object) -> bool:
    """Whether `node` is one matrix, and not a container with one for each leaf."""
    if isinstance(node, list | tuple):
        return all(np.isscalar(v) or (isinstance(v, list | tuple) and _is_factor(v)) for v in node)
    return hasattr(node, "shape")


def _as_factor(matrix: Any) -> Any:
    if not hasattr(matrix, "shape") or len(matrix.shape) < 2:
        matrix = matrix.toarray() if hasattr(matrix, "toarray") else matrix
        matrix = as_array(matrix.todense() if hasattr(matrix, "todense") else matrix, _A)
    return matrix if len(matrix.shape) < 2 else as_matrix(matrix, _A)


Constraints = LinearConstraint | list[LinearConstraint]


def as_constraints(given: object) -> Constraints:
    """Converts SciPy's constraints, and refuses other kinds by name."""

    def one(constraint: Any) -> LinearConstraint:
        if isinstance(constraint, LinearConstraint):
            return constraint
        if all(hasattr(constraint, name) for name in ("A", "lb", "ub")):
            if np.any(getattr(constraint, "keep_feasible", False)):
                raise ValueError("`keep_feasible` is not supported; only `domain` is kept exactly.")
            return LinearConstraint(constraint.A, constraint.lb, constraint.ub)
        raise TypeError(
            "`constraints` must be a `LinearConstraint` or a list of them, not a "
            f"{type(constraint).__name__}. Bounds and other simple sets go in `domain`; nonlinear "
            "constraints are not supported."
        )

    return list(map(one, given)) if isinstance(given, list | tuple) else one(given)


def bind_rows(constraints: Constraints, problem: Problem, checks: Checks) -> Rows:
    """Checks the constraints against x, and lays their rows end to end."""
    listed = isinstance(constraints, list)
    members = constraints if isinstance(constraints, list) else [constraints]
    groups = tuple(_bind_matrix(c.A, problem.space, problem.dtype, checks) for c in members)
    lower, upper = (
        _laid_out([getattr(c, side) for c in members], groups, name, problem.dtype)
        for side, name in (("lower", "LinearConstraint.lower"), ("upper", "LinearConstraint.upper"))
    )
    require = checks.require
    require(lambda v: v < np.inf, lower, message="`LinearConstraint.lower` holds NaN or +inf.")
    require(lambda v: v > -np.inf, upper, message="`LinearConstraint.upper` holds NaN or -inf.")
    message = "`LinearConstraint.lower` exceeds `LinearConstraint.upper`."
    require(lambda a, b: a <= b, lower, upper, message=message)
    return Rows(groups, lower, upper, tuple((v.n, v.p) for v in problem.space.leaves), listed)


def bind_multipliers(given: ArrayTree | None, rows: Rows, checks: Checks) -> AnyArray:
    """Checks a warm start, and lays it out like the rows."""
    dtype = rows.lower.dtype
    if given is None:
        return np.zeros(rows.size, dtype)
    members: Any = given if rows.listed else [given]
    if not isinstance(members, list | tuple) or len(members) != len(rows.groups):
        raise ValueError(
            f"`multipliers` must be a list of {len(rows.groups)} arrays, one for each constraint."
        )
    multipliers = _laid_out(members, rows.groups, "multipliers", dtype)
    checks.finite(multipliers, "multipliers")
    return multipliers


def _laid_out(
    values: Sequence[ArrayLike], groups: tuple[RowGroup, ...], name: str, dtype: np.dtype
) -> AnyArray:
    """Joins one value for each constraint, which broadcasts against its Ax."""
    parts = [np.zeros(0, dtype)]
    for value, group in zip(values, groups, strict=True):
        array, shape = as_array(value, name, dtype), (group.m, *group.trailing)
        if not broadcasts(array.shape, shape):
            raise ValueError(
                f"`{name}` has shape {array.shape}, but `A @ x` has shape {group.shape}."
            )
        array = namespace(array).broadcast_to(array, shape)
        parts.append(array.reshape(group.m, group.n_rhs).T.ravel())
    return namespace(*parts).concatenate(parts)


def _bind_matrix(A: Any, space: Space, dtype: np.dtype, checks: Checks) -> RowGroup:
    shapes = [leaf.shape for leaf in space.leaves]
    if _is_factor(A):
        if not A.shape:
            raise ValueError(f"`{_A}` must be a matrix or a vector, not a scalar.")
        factors = {(0, len(shapes)): A}
    else:
        try:
            by_leaf = space.structure.flatten_up_to(A)
        except ValueError:
            by_leaf = []
        if not by_leaf or not all(a is None or hasattr(a, "shape") for a in by_leaf):
            raise ValueError(f"`{_A}` must be one matrix, or have one for each leaf.")
        factors = {(k, k + 1): a for k, a in enumerate(by_leaf) if a is not None}
    heights = {a.shape[0] if len(a.shape) > 1 else 1 for a in factors.values() if a.shape}
    if len(heights) > 1:
        raise ValueError(f"The matrices of `{_A}` differ in their rows: {sorted(heights)}.")
    m, vector = max(heights, default=1), all(len(a.shape) < 2 for a in factors.values())

    matrices: list[Columns] = []
    trailing = set()
    for (first, last), factor in factors.items():
        if not factor.shape:
            trailing.add(shapes[first])
            factor = namespace(factor).broadcast_to(factor, (m, 1))
        else:
            trailing.add(_trailing_shape(factor.shape[-1], shapes[first:last]))
            factor = factor[None] if len(factor.shape) == 1 else factor
        factor = checked(factor, _A, dtype, checks)
        if m and factor.shape[1]:
            # Block steps need the columns of a block together.
            block = space.leaves[0].p * factor.shape[1] // space.size if len(shapes) == 1 else 1
            matrices.append(as_columns(factor, max(block, 1)))
    if len(trailing) > 1:
        raise ValueError(f"The terms of `A @ x` differ in their last axes: {sorted(trailing)}.")
    spans = tuple(span for span, a in factors.items() if m and a.shape[-1:] != (0,))
    return RowGroup(tuple(matrices), spans, m, max(trailing, default=()), vector)


def _trailing_shape(columns: int, shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
    """The axes of Ax after the first."""
    if len(shapes) == 1 and shapes[0][:1] == (columns,):
        return shapes[0][1:]
    if columns == sum(map(math.prod, shapes)):
        return ()
    raise ValueError(
        f"`{_A}` has {columns} columns, but `x0` has shape {', '.join(map(str, shapes))}. It needs "
        "a column for each row of `x0`, or one for each entry."
    )
