"""Calls to the host that keep all 64 bits of a number.

JAX narrows what passes through a callback unless x64 is on in the thread that runs it, and
`with jax.enable_x64()` does not reach that thread. So wide numbers travel as pairs of words.
"""

from collections.abc import Callable

import chex
import jax
import numpy as np
from jax import Array, lax

from uarm_jax._utils.module import Module, static
from uarm_jax._utils.widening import is_x64_enabled


class Words(Module):
    """An array of a 64-bit `dtype`, as uint32 with a last axis of 2."""

    words: chex.Array
    dtype: np.dtype = static()


def packed(array: chex.Array) -> chex.Array | Words:
    """Returns `array` in a form that JAX does not narrow."""
    if array.dtype.itemsize != 8:
        return array
    if isinstance(array, jax.Array):
        return Words(lax.bitcast_convert_type(array, np.uint32), array.dtype)
    return Words(_words(array), array.dtype)


def call_on_host(
    fn: Callable[..., np.ndarray], result: jax.ShapeDtypeStruct, *operands: object
) -> Array:
    """Like `jax.pure_callback`. `fn` gets NumPy arrays of its own, also in place of `Words`."""
    wide, x64 = result.dtype.itemsize == 8, is_x64_enabled()

    def call(*operands: object) -> np.ndarray:
        operands = jax.tree.map(_unpacked, operands, is_leaf=lambda node: isinstance(node, Words))
        with jax.enable_x64(x64):
            output = fn(*operands)
        return _words(output) if wide else output

    operands = jax.tree.map(packed, operands)
    if not wide:
        return jax.pure_callback(call, result, *operands)
    words = jax.pure_callback(call, jax.ShapeDtypeStruct((*result.shape, 2), np.uint32), *operands)
    return lax.bitcast_convert_type(words, result.dtype)


def _words(array: np.ndarray | np.generic) -> np.ndarray:
    return np.ravel(array).view(np.uint32).reshape(*array.shape, 2)


def _unpacked(operand: chex.Array | Words) -> np.ndarray:
    if isinstance(operand, Words):
        return np.array(operand.words, order="C").view(operand.dtype)[..., 0]
    return np.array(operand)
