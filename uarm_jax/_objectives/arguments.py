"""A user's `args`: making arrays of them for a traced function, and refusing what is misread."""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from uarm_jax._tracing.function import Function, trace
from uarm_jax._utils.validation import MASKED_ADVICE, Checks, as_array, is_traced

Arguments = tuple[object, ...]

_USE_X64 = 'Rescale it, or call `jax.config.update("jax_enable_x64", True)` at start-up.'
# How far from the start a function is probed: enough to leave a 0, which would hide its data.
_PROBE_OFFSETS = (0.01, 0.1)


def as_arguments(args: object) -> Arguments:
    """Returns the objective's extra arguments as a tuple. A lone one need not be in one."""
    return tuple(args) if isinstance(args, tuple | list) else (args,)


def trace_with_arguments(
    fn: Callable[..., object], inputs: tuple[object, ...], args: Arguments
) -> Function:
    """Traces `fn`, which gets plain arrays for array-likes such as `np.matrix` and data frames."""
    args = jax.tree.map(_as_argument, args)
    try:
        return trace(fn, inputs, args)
    except Exception:
        # A frame with nullable or mixed columns may be meant as a frame, or as its numbers.
        if not any(map(_is_numeric_frame, jax.tree.leaves(args))):
            raise
    return trace(fn, inputs, jax.tree.map(_frame_as_floats, args))


def check_arguments(
    fn: Callable[..., object], traced: Function, x0: chex.ArrayTree, args: Arguments
) -> None:
    """Refuses `args` that `traced` misreads, or that make it NaN or infinite."""
    leaves, structure = jax.tree.flatten(args)
    for k, leaf in enumerate(leaves):
        if (doubt := _doubt(leaf)) is None:
            continue
        plain = list(map(_as_argument, leaves))
        readings = [
            jax.tree.unflatten(structure, [*plain[:k], v, *plain[k + 1 :]]) for v in doubt.readings
        ]
        agree = _agree(fn, x0, readings)
        if not (doubt.likely_harmless if agree is None else agree):
            raise ValueError(doubt.message)
    _check_finite(traced, x0)


def _as_argument(leaf: object) -> object:
    if type(leaf) is int and not _fits(leaf, dtype := jax.dtypes.canonicalize_dtype(int)):
        raise ValueError(
            f"`args` holds the integer {leaf}, which does not fit in {dtype}. Pass it as a float."
        )
    if isinstance(leaf, jax.Array) or not hasattr(leaf, "__array__") or np.isscalar(leaf):
        return leaf
    array = np.asarray(leaf)
    return array if array.dtype.kind in "biuf" else leaf


def _is_numeric_frame(leaf: object) -> bool:
    if not hasattr(leaf, "to_numpy") or not hasattr(leaf, "dtypes"):
        return False
    dtypes = leaf.dtypes if np.iterable(leaf.dtypes) else [leaf.dtypes]
    return all(getattr(dtype, "kind", "O") in "biuf" for dtype in dtypes)


def _frame_as_floats(leaf: object) -> object:
    return as_array(leaf, "args") if _is_numeric_frame(leaf) else leaf


def _fits(integers: int | np.ndarray, dtype: np.dtype) -> bool:
    limits = np.iinfo(dtype)
    return bool(np.all((limits.min <= integers) & (integers <= limits.max)))


class _Doubt(NamedTuple):
    """An argument that JAX does not get as it was given.

    Attributes:
        readings: Two versions of it. A function that cannot tell them apart has lost nothing, as
            with an unused column, or the far tail of a kernel.
        message: What to say if it can.
        likely_harmless: The verdict if the function cannot be asked.
    """

    readings: tuple[np.ndarray, np.ndarray]
    message: str
    likely_harmless: bool = False


def _doubt(leaf: object) -> _Doubt | None:
    if isinstance(leaf, jax.Array) or not (isinstance(leaf, float) or hasattr(leaf, "__array__")):
        return None
    array = np.asarray(leaf)
    if array.dtype.kind not in "biuf":
        return None
    if isinstance(leaf, np.ma.MaskedArray) and np.ma.is_masked(leaf):
        hidden = leaf.mask & ~np.isnan(array)  # NaN is passed on, as other missing data is.
        if hidden.any():
            message = f"`args` holds an array with masked entries. {MASKED_ADVICE}"
            return _Doubt((array, np.where(hidden, array == 0, array)), message)
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    if dtype == array.dtype:
        return None
    if array.dtype.kind != "f":
        if _fits(array, dtype):
            return None
        message = f"`args` holds integers that do not fit in {dtype}, and would wrap around."
        return _Doubt((array, array.astype(dtype).astype(array.dtype)), f"{message} {_USE_X64}")
    return _doubt_floats(array, dtype)


def _doubt_floats(array: np.ndarray, dtype: np.dtype) -> _Doubt | None:
    sizes, limits = np.abs(array), np.finfo(dtype)
    large = (sizes > limits.max) & (sizes < np.inf)
    small = (sizes < limits.tiny) & (sizes > 0)  # XLA flushes subnormal numbers to 0.
    if not large.any() and not small.any():
        return None
    narrowed = np.where(large, np.copysign(np.inf, array), np.where(small, 0, array))
    fate = "overflow to infinity" if large.any() else "underflow to 0"
    message = f"`args` holds numbers that {fate} in {dtype}. {_USE_X64}"
    return _Doubt((array, narrowed), message, bool(not large.any() and np.any(narrowed)))


def _agree(fn: Callable[..., object], x0: chex.ArrayTree, readings: list[Arguments]) -> bool | None:
    """Whether `fn` has one value for both `readings`, in float64. None if it gives no answer."""
    rng = np.random.default_rng(0)

    def nearby(leaf: chex.Array) -> np.ndarray:
        return (0 if is_traced(leaf) else np.asarray(leaf)) + rng.uniform(
            *_PROBE_OFFSETS, leaf.shape
        )

    x = jax.tree.map(nearby, x0)
    try:
        with jax.enable_x64(), jax.ensure_compile_time_eval(), jax.debug_nans(False):
            x = jax.tree.map(jnp.asarray, x)
            first, second = (np.asarray(trace_with_arguments(fn, (x,), v)(x)) for v in readings)
    except Exception:  # It reads traced values, or is written for 32 bits alone.
        return None
    if not np.any(np.isfinite(first) | np.isfinite(second)):
        return None
    return bool(np.isclose(second, first, rtol=np.finfo(np.float32).eps, atol=0))


def _check_finite(function: Function, x0: chex.ArrayTree) -> None:
    """Refuses NaN and infinity in `args`, unless the function copes, as with missing data."""
    if is_traced(function, x0):
        return
    try:
        for array in function.args:
            Checks().finite(as_array(array, "args"), "args")
    except ValueError:
        with jax.ensure_compile_time_eval():
            if not jnp.isfinite(function(x0)):
                raise
