"""Keeps compiled code from using up the memory mappings that Linux allows a process.

XLA maps each CPU kernel on its own, a solver has hundreds, and JAX caches thousands of programs.
So after some 150 shapes of problem, compiling would fail or abort the process.
"""

import contextlib
import gc
import time
from collections.abc import Iterator
from pathlib import Path

import jax

_MAPS, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_SHARE = 0.75  # Of the mappings available. The rest holds several of the largest programs.
_LEAST_COMPILATION = 0.2  # Seconds. Counting takes milliseconds, too long for every call.

_not_cached = 0  # What the last clearing left: another would not free these either.


@contextlib.contextmanager
def freeing_maps() -> Iterator[None]:
    """Clears JAX's caches after a block that may have compiled, if mappings are running out."""
    began = time.perf_counter()
    yield
    if time.perf_counter() - began > _LEAST_COMPILATION:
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
