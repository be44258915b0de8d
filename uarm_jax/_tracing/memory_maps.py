"""Keeps compiled code from using up the memory mappings that Linux allows a process.

XLA maps each CPU kernel on its own, a solver has hundreds, and JAX caches thousands of programs.
So after some 150 shapes of problem, compiling would fail or abort the process.
"""

import contextlib
import functools
import gc
from pathlib import Path

import jax

from uarm_jax._tracing.events import after_every_compilation

_MAPS, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_SHARE = 0.75  # Of the mappings available. The rest holds several of the largest programs.
_INTERVAL = 0.2  # Seconds of compiling between two counts. A count takes milliseconds.

_not_cached = 0  # What the last clearing left: another would not free these either.
_uncounted = 0.0  # Seconds of compiling since the last count.


@functools.cache
def watch_memory_maps() -> None:
    """From now on, clears JAX's caches when a compilation leaves few mappings.

    It listens to JAX, since a caller's `jit` compiles the solver after our code has returned.
    """
    after_every_compilation(_check)


def _check(seconds: float) -> None:
    global _uncounted
    _uncounted += seconds
    if _uncounted > _INTERVAL:
        _uncounted = 0.0
        with contextlib.suppress(OSError):  # Other systems have no such files.
            _clear_if_short()


def _clear_if_short() -> None:
    global _not_cached
    if _count() - _not_cached > _SHARE * (int(_LIMIT.read_text()) - _not_cached):
        jax.clear_caches()
        gc.collect()
        _not_cached = _count()


def _count() -> int:
    return _MAPS.read_bytes().count(b"\n")
