"""Rows of weight 0. Users pad with them, so whatever finite filler they hold must not matter.

The derivative by a weight of 0 depends on its row. So only entries whose squares overflow are
replaced, and the weight cancels all others.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from uarm_jax._linalg.columns import Columns
from uarm_jax._linalg.sparse import Matrix, Sparse, Triplets
from uarm_jax._objectives.loss import Loss
from uarm_jax._objectives.matrix_tree import is_converted
from uarm_jax._objectives.user_loss import bind_loss
from uarm_jax._utils.subclasses import overridden
from uarm_jax._utils.validation import AnyArray, Checks, as_array, is_traced, namespace

_NEUTRAL = 1  # A valid target, label, count and offset for every built-in loss.


def weights_of(loss: Loss) -> AnyArray | None:
    """Returns the weights of a built-in loss, unless they are one for all rows."""
    weight: AnyArray = getattr(loss, "weight", 1) if loss._built_in else 1
    return weight if np.ndim(weight) and not overridden(loss) else None


def zero_weights(loss: Loss) -> AnyArray | None:
    """Marks the weights of 0 in a loss that is not yet bound. None if it is known to have none."""
    if (weight := weights_of(loss)) is None:
        return None
    readable = not is_traced(weight) and getattr(weight, "is_fully_addressable", True)
    zeros: AnyArray = (np.asarray(weight) if readable else weight) == 0
    return None if readable and not zeros.any() else zeros


def clear_matrices(A: ArrayTree, zeros: AnyArray, dtype: jnp.dtype, checks: Checks) -> ArrayTree:
    """Returns the result of `as_matrix_tree` with 0 for the filler."""
    idle = _whole_rows(zeros)

    def clear(matrix: Matrix) -> Matrix:
        if np.shape(matrix)[:1] != idle.shape:
            return matrix  # A scalar, or a mistake that binding reports.
        sparse = isinstance(matrix, Sparse | Triplets | Columns)
        values = as_array(matrix.values if sparse else matrix, "A", dtype)
        if is_traced(huge := _overflows(values)) or huge.any():
            # Whatever the weights, so that a `vmap` over them shares one matrix.
            message = "`A` holds numbers whose squares overflow."
            checks.require(lambda a, b: ~a | b, huge, _by_entry(matrix, idle), message=message)
            values = _replaced(values, huge, 0)
        return matrix._replace(values=values) if sparse else values

    return jax.tree.map(clear, A, is_leaf=is_converted)


def bind_padded_loss(
    loss: Loss, zeros: AnyArray | None, shape: tuple[int, ...], dtype: jnp.dtype, checks: Checks
) -> Loss:
    """Binds a loss, whose filler need not be a valid label."""
    if zeros is None:
        return bind_loss(loss, shape, dtype, checks)

    def cleared(clear: Callable[[AnyArray, AnyArray, jnp.dtype], AnyArray]) -> Loss:
        return jax.tree.map(lambda v: clear(v, zeros, dtype), loss)._replace(weight=loss.weight)  # type: ignore[attr-defined]

    cleared(_without_filler)._bind(shape, dtype, checks)  # Only the rows that count are checked.
    return cleared(clear_parameter)._bind(shape, dtype, _Waived())


def clear_parameter(value: AnyArray, zeros: AnyArray, dtype: jnp.dtype) -> AnyArray:
    """Replaces the filler in a target or an offset."""
    cleared = _without_filler(value, zeros, dtype)
    if cleared is value:
        return value
    value = as_array(value, "filler", dtype)
    return namespace(value, cleared).where(_overflows(value), cleared, value)


class _Waived(Checks):
    def require(self, holds: Callable[..., AnyArray], *values: AnyArray, message: str) -> None:
        pass


def _without_filler(value: AnyArray, zeros: AnyArray, dtype: jnp.dtype) -> AnyArray:
    if np.shape(value)[:1] != zeros.shape[:1]:
        return value
    if value.shape != zeros.shape:
        zeros = _whole_rows(zeros).reshape(-1, *(1,) * (value.ndim - 1))
    value = as_array(value, "filler", dtype)
    return _replaced(value, zeros & (value == value), _NEUTRAL)  # NaN is still refused.


def _whole_rows(zeros: AnyArray) -> AnyArray:
    return zeros.all(axis=tuple(range(1, zeros.ndim)))


def _by_entry(matrix: Matrix, by_row: AnyArray) -> AnyArray:
    """Lines up one value for each row with the stored entries."""
    if isinstance(matrix, Columns):
        return matrix.spread(jnp.asarray(by_row))[:, None]
    if isinstance(matrix, Sparse):
        return by_row[matrix.pattern.rows]
    return jnp.asarray(by_row)[matrix.rows] if isinstance(matrix, Triplets) else by_row[:, None]


def _overflows(values: AnyArray) -> AnyArray:
    return abs(values) > np.finfo(values.dtype).max ** 0.5


def _replaced(values: AnyArray, where: AnyArray, by: int) -> AnyArray:
    return namespace(values, where).where(where, by, values)
