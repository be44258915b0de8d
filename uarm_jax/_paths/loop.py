"""The loop over the members of a path: in Python, for Ctrl-C, unless it is traced.

A member starts from the one before. That may have no minimizer, as with separable classes at scale
0, and end far away. No smaller scale then has one either, so only a rise of the scale matters:
there the path goes back to the last member that was solved with a penalty.
"""

import contextlib
import threading
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from uarm_jax._loop.result import Result
from uarm_jax._utils.validation import AnyArray

Carry = TypeVar("Carry")
Member = Callable[[Carry, AnyArray], tuple[Carry, Result]]


def in_python(member: Member[Carry], carry: Carry, scales: np.ndarray, progress: bool) -> Result:
    """Returns the stacked results of `member` for each of `scales`."""
    results, solved = [], carry
    with contextlib.closing(_Bar(len(scales))) as bar:
        for index, scale in enumerate(scales):
            carry, result = member(solved if scale > scales[max(index - 1, 0)] else carry, scale)
            results.append(jax.block_until_ready(result))
            solved = carry if _is_solved(scale, result.success, np.asarray(result.gap)) else solved
            if progress:
                bar.show(index, scale, result.gap)
    return jax.tree.map(_stack, *results)


def in_scan(member: Member[Carry], carry: Carry, scales: AnyArray, progress: bool) -> Result:
    """Likewise, under a transformation."""
    bar = _Bar(len(scales))

    def body(
        carries: tuple[Carry, Carry], inputs: tuple[Array, Array, Array]
    ) -> tuple[tuple[Carry, Carry], Result]:
        (solved, carry), (index, scale, rises) = carries, inputs
        carry, result = member(optax.tree.where(rises, solved, carry), scale)
        solved = optax.tree.where(_is_solved(scale, result.success, result.gap), carry, solved)
        if progress:
            jax.debug.callback(bar.show, index, scale, result.gap)
        return (solved, carry), result

    rises = jnp.diff(scales, prepend=scales[:1]) > 0
    return lax.scan(body, (carry, carry), (jnp.arange(len(scales)), scales, rises))[1]


def _is_solved(scale: AnyArray, success: AnyArray, gap: AnyArray) -> AnyArray:
    return (scale > 0) & (success | (gap < np.inf))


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
