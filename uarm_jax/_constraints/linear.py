"""`LinearConstraint`, and the checks that turn a user's constraints into `Rows`."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from chex import ArrayTree
from numpy.typing import ArrayLike

from uarm_jax._linalg.packing import as_columns
from uarm_jax._objectives.matrix_tree import as_matrix_tree, bind_matrices, members
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.rows import RowGroup, Rows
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
            A=as_matrix_tree(A, _A, vectors=True),
            lower=as_parameter(lower, "LinearConstraint.lower"),
            upper=as_parameter(upper, "LinearConstraint.upper"),
        )


class _BoundsByRow(LinearConstraint):
    """SciPy's constraint has one bound for each row of A, also where `A @ x` is a matrix."""

    __init__ = LinearConstraint.__init__


Constraints = LinearConstraint | list[LinearConstraint]


def as_constraints(given: object) -> Constraints:
    """Converts SciPy's constraints, and refuses other kinds by name."""

    def one(constraint: Any) -> LinearConstraint:
        if isinstance(constraint, LinearConstraint):
            return constraint
        if all(hasattr(constraint, name) for name in ("A", "lb", "ub")):
            if np.any(getattr(constraint, "keep_feasible", False)):
                raise ValueError("`keep_feasible` is not supported; only `domain` is kept exactly.")
            return _BoundsByRow(constraint.A, constraint.lb, constraint.ub)
        raise TypeError(
            "`constraints` must be a `LinearConstraint` or a list of them, not a "
            f"{type(constraint).__name__}. Bounds and other simple sets go in `domain`; nonlinear "
            "constraints are not supported."
        )

    return list(map(one, given)) if isinstance(given, list | tuple) else one(given)


def bind_rows(constraints: Constraints, problem: Problem, checks: Checks) -> Rows:
    """Checks the constraints against x, and lays their rows end to end."""
    listed = isinstance(constraints, list)
    given = constraints if isinstance(constraints, list) else [constraints]
    groups = tuple(_bind_matrix(c.A, problem.space, problem.dtype, checks) for c in given)

    def bounds(side: str) -> AnyArray:
        values = [_bounds(c, side, group) for c, group in zip(given, groups, strict=True)]
        return _laid_out(values, groups, f"LinearConstraint.{side}", problem.dtype)

    lower, upper = bounds("lower"), bounds("upper")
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
    arrays: Any = given if rows.listed else [given]
    if not isinstance(arrays, list | tuple) or len(arrays) != len(rows.groups):
        raise ValueError(
            f"`multipliers` must be a list of {len(rows.groups)} arrays, one for each constraint."
        )
    multipliers = _laid_out(arrays, rows.groups, "multipliers", dtype)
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


def _bounds(constraint: LinearConstraint, side: str, group: RowGroup) -> AnyArray:
    bounds = getattr(constraint, side)
    if isinstance(constraint, _BoundsByRow) and np.ndim(bounds) == 1 and not group.vector:
        return bounds.reshape(-1, *(1,) * len(group.trailing))
    return bounds


def _bind_matrix(A: ArrayTree, space: Space, dtype: np.dtype, checks: Checks) -> RowGroup:
    like_x = space.structure.unflatten(jax.ShapeDtypeStruct(v.shape, dtype) for v in space.leaves)
    matrices, (m, *trailing) = bind_matrices(A, _A, like_x, dtype, checks)
    leaves, columns, spans = len(space.leaves), [], []
    for k, matrix in enumerate(matrices):
        if matrix is not None and all(matrix.shape):
            # Block steps need the columns of a block together.
            width = space.leaves[0].p * matrix.shape[1] // space.size if leaves == 1 else 1
            columns.append(as_columns(matrix, max(width, 1)))
            spans.append((k, k + 1 if len(matrices) > 1 else leaves))
    vector = all(len(np.shape(member)) < 2 for member in members(A))
    return RowGroup(tuple(columns), tuple(spans), m, tuple(trailing), vector)
