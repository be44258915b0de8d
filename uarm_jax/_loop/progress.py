"""The progress bar of a run."""

import contextlib
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from uarm_jax._loop.run import Limits, Report
from uarm_jax._loop.status import RUNNING, Status
from uarm_jax._tracing.events import around_compilations
from uarm_jax._utils.count import Count
from uarm_jax._utils.validation import AnyArray

_INTERVAL = 0.05  # Seconds between two updates. One takes as long as a short round.


class Progress(NamedTuple):
    """What the bar shows. `first_gap` and `target` are the two ends of the gap's way."""

    status: Any
    value: Any
    gap: Any
    steps: Count
    first_gap: Any
    target: AnyArray
    violation: Any


def progress_of(status: Array, report: Report, gaps: Array, limits: Limits) -> Progress:
    """Reads an unfinished run, whose history holds these `gaps`."""
    first_gap, target = jnp.max(jnp.where(jnp.isfinite(gaps), gaps, 0)), limits.target(report.value)
    figures = status, report.value, report.gap, report.steps
    return Progress(*figures, first_gap, target, report.violation)


@custom_vmap
def slowest(seen: Progress) -> Progress:
    """Under `vmap`, returns that of the member which is furthest behind."""
    return seen


@slowest.def_vmap
def _(size: int, batched: list[Any], seen: Progress) -> tuple[Progress, Any]:
    def whole(array: Array) -> Array:
        return jnp.broadcast_to(array, (size,))

    behind = jnp.where(seen.status == RUNNING, 2 + jnp.tanh(seen.gap / seen.target), 0)
    behind += seen.status != int(Status.CONVERGED)
    member = jnp.argmax(whole(behind))
    chosen = slowest(jax.tree.map(lambda array: whole(array)[member], seen))
    return chosen, jax.tree.map(lambda _: False, chosen)


class Bar:
    """Fills as the logarithm of the gap falls to its target. It can serve one run after another."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._due = 0.0

    def show(self, seen: Progress) -> None:
        """Opens the bar if need be, and closes it once the run has ended."""
        from tqdm.auto import tqdm  # It looks for Jupyter, which no other call needs.

        if self._bar is not None and seen.status == RUNNING and time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _INTERVAL
        seen = jax.tree.map(np.asarray, seen)
        if self._bar is None:
            layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            self._bar = tqdm(desc="Solving", total=1.0, bar_format=layout, miniters=0)
        rows = "" if seen.violation is None else f"violation {seen.violation:.1e}, "
        figures = f"value {seen.value:.8g}, gap {seen.gap:.1e}, {rows}{seen.steps.total():,} steps"
        self._bar.set_postfix_str(figures, refresh=False)
        self._bar.n = max(self._bar.n, _share_done(seen))
        if seen.status == RUNNING:
            self._bar.update(0)
        else:
            self._bar.set_description_str(Status(int(seen.status)).name, refresh=False)
            self.close()

    def close(self) -> None:
        """Leaves the bar as it stands."""
        if self._bar is not None:
            self._bar.close()
        self._bar = None


def announcing_compilation(progress: bool) -> contextlib.AbstractContextManager:
    """With `progress`, shows a passing line whenever JAX compiles within the block."""
    if not progress:
        return contextlib.nullcontext()
    from tqdm.auto import tqdm

    layout = "Compiling, once for this kind and shape of problem"
    return around_compilations(lambda: tqdm(bar_format=layout, leave=False))


def _share_done(seen: Progress) -> float:
    if seen.status == Status.CONVERGED:
        return 1.0
    if not 0 < seen.target < seen.gap < seen.first_gap:
        return 0.0
    first, now, last = np.log([seen.first_gap, seen.gap, seen.target])
    return float((first - now) / (first - last))
