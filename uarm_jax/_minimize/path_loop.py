"""The loop over the members of a path: in Python, for Ctrl-C, unless it is traced."""

import contextlib
import threading
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from uarm_jax._loop.result import Result
from uarm_jax._utils.validation import AnyArray

Carry = TypeVar("Carry")
Member = Callable[[Carry, AnyArray], tuple[Carry, Result]]


def in_python(member: Member[Carry], carry: Carry, scales: np.ndarray, progress: bool) -> Result:
    """Returns the stacked results of `member` for each of `scales`."""
    results = []
    with contextlib.closing(_Bar(len(scales))) as bar:
        for index, scale in enumerate(scales):
            carry, result = member(carry, scale)
            results.append(jax.block_until_ready(result))
            if progress:
                bar.show(index, scale, result.gap)
    return jax.tree.map(_stack, *results)


def in_scan(member: Member[Carry], carry: Carry, scales: AnyArray, progress: bool) -> Result:
    """Likewise, under a transformation."""
    bar = _Bar(len(scales))

    def body(carry: Carry, inputs: tuple[Array, Array]) -> tuple[Carry, Result]:
        carry, result = member(carry, inputs[1])
        if progress:
            jax.debug.callback(bar.show, *inputs, result.gap)
        return carry, result

    return lax.scan(body, carry, (jnp.arange(len(scales)), scales))[1]


def _stack(*arrays: Array) -> Array:
    if len(arrays[0].devices()) > 1 or arrays[0].committed:
        return jnp.stack(arrays)
    return jax.device_put(np.stack(arrays))  # `jnp.stack` would compile for each length of path.


class _Bar:
    """Counts the members that are done. It can serve one path after another."""

    def __init__(self, total: int) -> None:
        self._total, self._bar, self._last = total, None, total
        self._lock = threading.Lock()  # Under `vmap`, callbacks come from several threads.

    def show(self, index: AnyArray, scale: AnyArray, gap: AnyArray) -> None:
        with self._lock:
            self._show(index, scale, gap)

    def _show(self, index: AnyArray, scale: AnyArray, gap: AnyArray) -> None:
        from tqdm.auto import tqdm  # It looks for Jupyter, which no other call needs.

        if int(index) == self._last == self._total - 1 > 0:
            return  # Under `vmap`, each path reports its end.
        self._last = int(index)
        bar = self._bar = tqdm(desc="Path", total=self._total) if self._bar is None else self._bar
        bar.set_postfix_str(f"scale {float(scale):.3g}, gap {float(gap):.1e}", refresh=False)
        bar.update(self._last + 1 - bar.n)
        if bar.n == self._total:
            self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None
