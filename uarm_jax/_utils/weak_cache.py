"""Results that are kept for as long as the JAX arrays that they were computed from."""

import weakref
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax

from uarm_jax._utils.validation import is_traced

Value = TypeVar("Value")

_entries: dict[Hashable, object] = {}


def cached(make: Callable[[], Value], arrays: tuple[object, ...], key: Hashable) -> Value:
    """Returns `make()`, which must hold none of `arrays` and depend only on them and on `key`.

    NumPy arrays can change in place, so only what comes from JAX arrays is kept.
    """
    if is_traced(arrays) or not all(isinstance(array, jax.Array) for array in arrays):
        return make()
    key = key, jax.dtypes.canonicalize_dtype(float), *map(id, arrays)
    if key not in _entries:
        with jax.ensure_compile_time_eval():
            _entries[key] = make()
        for array in arrays:
            weakref.finalize(array, _entries.pop, key, None)
    return _entries[key]  # type: ignore[return-value]
