"""One source for two machines: `xp` is `jax.numpy`, but NumPy inside `on_host`.

An eager solve takes its decisions and factors its small matrices there, since XLA would spend
seconds compiling what NumPy does in microseconds. Such code must not update an array in place, and
reaches the device only through a `phase`.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, ParamSpec, TypeVar

import jax.numpy as jnp
import numpy as np

from uarm_jax._utils.quick_numpy import NUMPY

P = ParamSpec("P")
Output = TypeVar("Output")


_namespace: contextvars.ContextVar[object] = contextvars.ContextVar("xp", default=jnp)


class _Current:
    def __getattribute__(self, name: str) -> object:
        return getattr(_namespace.get(), name)


if TYPE_CHECKING:
    import jax.numpy as xp
else:
    xp = _Current()

__all__ = ["is_numpy", "off_host", "on_host", "xp"]


def is_numpy() -> bool:
    """Whether `xp` is NumPy."""
    return _namespace.get() is NUMPY


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Makes `xp` NumPy, which then passes over NaN and infinity in silence, as JAX does."""
    token = _namespace.set(NUMPY)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _namespace.reset(token)


def off_host(fn: Callable[P, Output], *args: P.args, **options: P.kwargs) -> Output:
    """Calls `fn` with `jax.numpy` for `xp`."""
    token = _namespace.set(jnp)
    try:
        return fn(*args, **options)
    finally:
        _namespace.reset(token)
