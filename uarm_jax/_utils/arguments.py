"""The rules for arguments that several entry points share."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np


def check_callable(fn: object, name: str, expected: str = "a function") -> None:
    """Raises `TypeError` unless `fn` can be called."""
    if not callable(fn):
        raise TypeError(f"`{name}` must be {expected}, not {type(fn).__name__}.")


def as_integer(value: object, name: str, least: int) -> int:
    """Converts a Python or NumPy integer that must be `least` or more."""
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"`{name}` must be an integer, {least} or more, not {value!r}.")
    return int(value)


def working_dtype(dtypes: Iterable[np.dtype]) -> np.dtype:
    """Returns the widest float type given, float32 at least; JAX's default if there is none."""
    widths = [dtype.itemsize for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    return jax.dtypes.canonicalize_dtype(np.float64 if max(widths, default=8) >= 8 else np.float32)
