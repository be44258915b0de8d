"""NumPy for scalars and short vectors, where its own functions spend their time on dispatch.

No result is an array without axes, which would be slow and could be changed in place.
"""

import functools
import math
import types
from collections.abc import Callable, Sequence

import numpy as np

from uarm_jax._utils.validation import AnyArray

_LITERALS = int, float
_FLAGS = np.False_, np.True_


def _where(condition: AnyArray, a: AnyArray, b: AnyArray) -> AnyArray:
    if type(condition) is np.bool_ and type(a) is not np.ndarray and type(b) is not np.ndarray:
        chosen, other = (a, b) if condition else (b, a)
        if type(chosen) is type(other) and type(chosen) not in _LITERALS:
            return chosen
        if isinstance(other, np.floating) and type(chosen) in _LITERALS:
            return type(other)(chosen)
        if isinstance(chosen, np.floating) and type(other) in _LITERALS:
            return chosen
    found: AnyArray = np.where(condition, a, b)
    return found[()]


def _extreme(general: np.ufunc, sign: int) -> Callable[[AnyArray, AnyArray], AnyArray]:
    def extreme(a: AnyArray, b: AnyArray) -> AnyArray:
        if type(a) is type(b) and isinstance(a, np.generic) and a == a and b == b:
            return a if (a > b if sign > 0 else a < b) else b
        return general(a, b)

    return extreme


def _isfinite(v: AnyArray) -> AnyArray:
    return _FLAGS[math.isfinite(v)] if isinstance(v, np.floating) else np.isfinite(v)


def _stack(arrays: Sequence[AnyArray], axis: int = 0) -> np.ndarray:
    return np.stack(arrays, axis) if axis else np.array(arrays)


def _unwrapped(create: Callable[..., np.ndarray]) -> Callable[..., AnyArray]:
    return lambda *args: create(*args)[()]


_CREATING = "asarray", "full", "full_like", "ones", "ones_like", "zeros"
_REPLACED = {name: _unwrapped(getattr(np, name)) for name in _CREATING} | {
    "abs": abs,
    "clip": lambda v, lower, upper: np.minimum(np.maximum(v, lower), upper),
    "finfo": functools.cache(np.finfo),
    "fmax": _extreme(np.fmax, 1),
    "fmin": _extreme(np.fmin, -1),
    "isfinite": _isfinite,
    "max": lambda v, axis=None: v.max(axis),
    "maximum": _extreme(np.maximum, 1),
    "minimum": _extreme(np.minimum, -1),
    "stack": _stack,
    "sum": lambda v, axis=None, **options: v.sum(axis, **options),
    "where": _where,
    "zeros_like": lambda v: np.zeros(v.shape, v.dtype)[()],
}
NUMPY = types.SimpleNamespace(**vars(np) | _REPLACED)
