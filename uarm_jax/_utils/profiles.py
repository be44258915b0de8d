"""What suits each platform. `minimize` chooses one profile before it traces anything.

The numbers for accelerators are estimates from typical latencies and bandwidths. None was tuned on
a device. Work is counted in the arithmetic operations of `_loop/cost.py`.
"""

import contextlib
import dataclasses
import os

import jax
import numpy as np
from chex import ArrayTree

from uarm_jax._utils.validation import is_traced


@dataclasses.dataclass(frozen=True)
class Profile:
    """The choices that depend on the platform.

    Attributes:
        compute_dtype: The narrowest type that a solve works in by default.
        wide_steps: Whether a default step moves many blocks at once, and not one.
        step_overhead: The work that takes as long as launching the kernels of one wide step.
        chunk: The steps between two tests of their loop. A GPU waits for the host at each test.
        leg: The work between two looks at Ctrl-C and the progress bar: a tenth of a second.
        largest_slice: The entries to which the slices of a matrix grow beyond a core's cache.
        kernel_tiles: The tiles of a `Kernel` that are computed at once. They stay in a core's
            cache, or fill an accelerator.
        sorts: Whether a threshold is found by sorting, and not by a search of unknown length.
        accurate_functions: Whether the platform's `exp` and `log` are right to a few last digits.
            If not, a solve computes them by series.
        whole_products: Whether a matrix is stored for whole products alone: a dense one as the user
            gave it, and a sparse one by single columns. Steps on random blocks need it by blocks.
    """

    compute_dtype: type
    wide_steps: bool
    step_overhead: float
    chunk: int
    leg: float
    largest_slice: int
    kernel_tiles: int
    sorts: bool
    accurate_functions: bool
    whole_products: bool

    def slice_size(self, entries: int, cached: int) -> int:
        """Returns how many of the `entries` to work on at once, if `cached` ones fit in a cache.

        A slice that is widened to float64 then takes a sixteenth of the matrix's memory.
        """
        return max(min(entries // 32, self.largest_slice), cached)


CPU = Profile(
    compute_dtype=np.float64,
    wide_steps=False,
    step_overhead=2**20,
    chunk=1,
    leg=200_000_000,
    largest_slice=0,
    kernel_tiles=16,
    sorts=False,
    accurate_functions=True,
    whole_products=False,
)
GPU = Profile(
    compute_dtype=np.float64,
    wide_steps=True,
    step_overhead=2**26,
    chunk=32,
    leg=2e11,
    largest_slice=2**25,
    kernel_tiles=1024,
    sorts=True,
    accurate_functions=True,
    whole_products=True,
)
# A TPU emulates float64 slowly, and tests its loops itself.
TPU = dataclasses.replace(GPU, compute_dtype=np.float32, chunk=1, accurate_functions=False)

_BY_NAME = {"cpu": CPU, "gpu": GPU, "tpu": TPU}
# JAX keys its traces and compilations by this. The paper's classes always see the default.
_active = jax.make_user_context(CPU)


def profile() -> Profile:
    """Returns the profile of the solve that is being prepared or traced."""
    return _active.value


def using(chosen: Profile) -> contextlib.AbstractContextManager[None]:
    """A context in which `profile` returns this one."""
    return _active(chosen)


def profile_for(data: ArrayTree) -> Profile:
    """Returns the one that `UARM_PROFILE` names, or else that of the device that `data` lies on."""
    if not (name := os.environ.get("UARM_PROFILE")):
        return _BY_NAME.get(_platform(data), GPU)
    if name not in _BY_NAME:
        raise ValueError(f"`UARM_PROFILE` must be cpu, gpu or tpu, not {name!r}.")
    return _BY_NAME[name]


def _platform(data: ArrayTree) -> str:
    """Where a computation on `data` would run. A tracer does not say, so JAX's default does."""
    for array in jax.tree.leaves(data):
        if isinstance(array, jax.Array) and not is_traced(array) and array.committed:
            return next(iter(array.devices())).platform
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device) or jax.default_backend()
