"""Rows of weight 0, with which data of nearly one size, such as folds, shares a compilation."""

import jax
import numpy as np
from chex import ArrayDType, ArrayTree

from uarm_jax._linalg.packing import is_on_host, rounded_up, with_rows
from uarm_jax._objectives.composite import LinearComposite
from uarm_jax._objectives.problem import Objective
from uarm_jax._tracing.function import Function
from uarm_jax._utils.subclasses import overridden
from uarm_jax._utils.validation import AnyArray, Checks, is_eager, is_traced

_SIZES_PER_DOUBLING = 16  # Padding then adds 2% to the work, on average.
_LANES = 8  # Of a vector instruction, which then leaves no remainder.


def with_spare_rows(fun: object) -> object:
    """Returns an objective that pads its dense data as it is bound, in an eager call."""
    if type(fun) is not LinearComposite or not is_eager() or is_traced(fun):
        return fun
    loss = fun.loss
    summed = loss._built_in and not (overridden(loss) or loss._couples_rows or loss._has_prox)
    # Without a target for each row, as in a dual, the rows are no samples.
    return _Padded(fun) if summed and any(map(np.ndim, jax.tree.leaves(loss))) else fun


class _Padded(Objective):
    """Repeats the last row, since the loss may not be finite on any filler."""

    whole: LinearComposite

    def _bind(
        self, x0: ArrayTree, args: tuple[object, ...], dtype: ArrayDType, checks: Checks
    ) -> Objective | Function:
        bound = self.whole._bind(x0, args, dtype, checks)
        if not isinstance(bound, LinearComposite) or not all(map(_is_dense, bound.A)):
            return bound
        m = len(bound.A[0])
        size = -(-rounded_up(m, _SIZES_PER_DOUBLING) // _LANES) * _LANES

        def padded(v: AnyArray) -> AnyArray:
            if not np.ndim(v):
                return v
            whole = np.empty((len(v), size), v.dtype)  # `np.pad` takes ten times as long.
            whole[:, :m], whole[:, m:] = v, np.asarray(v)[:, -1:]
            return whole

        weight = 1 if bound.loss.weight is None else bound.loss.weight  # type: ignore[attr-defined]
        weight = padded(np.ones((1, m), dtype) * np.asarray(weight)).astype(dtype)
        weight[:, m:] = 0
        loss, offset = jax.tree.map(padded, (bound.loss, bound.offset))
        matrices = tuple(with_rows(matrix, size) for matrix in bound.A)
        return bound._replace(A=matrices, loss=loss._replace(weight=weight), offset=offset)


def _is_dense(matrix: object) -> bool:
    """Whether NumPy can pad it, and leave the solve on the device that the user chose."""
    if not isinstance(matrix, np.ndarray | jax.Array) or getattr(matrix, "committed", False):
        return False
    return bool(matrix.size) and is_on_host(matrix)
