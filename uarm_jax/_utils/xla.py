"""Loops and reductions in the forms that XLA compiles well for a CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from chex import Numeric
from jax import Array, lax

# Marks the loops that are known to compile in a kernel: ours, whose bodies are inspected as well.
OWN_LOOP = "uarm_loop"

# XLA hands larger reductions, and products of two matrices, to a library that a kernel cannot call.
LARGEST_REDUCTION = 4000
_UNROLLED = range(2, 5)  # On many blocks of these sizes, that library is ten times too slow.


def before_reduction(v: Array) -> Array:
    """The identity, for the terms of a reduction that may come from arrays of shape (n, 1).

    That library would compute them too, 20 times slower than XLA. It cannot take a `where`.
    To JAX this is not linear, so it is not for tangents.
    """
    at_risk = v.size > LARGEST_REDUCTION or v.shape[-1:] == (1,)  # A block under `vmap`.
    return jnp.where(v == jnp.inf, jnp.inf, v) if at_risk else v


def block_sum(v: Array) -> Array:
    """Returns the sum of a block's entries. Those of a short one add up inside their kernel."""
    if v.size in _UNROLLED:
        return functools.reduce(jnp.add, jnp.unstack(v.ravel()))
    return before_reduction(v).sum()


def block_max(sizes: Array) -> Array:
    """Likewise the largest, or 0."""
    if sizes.size in _UNROLLED:
        return functools.reduce(jnp.maximum, jnp.unstack(sizes.ravel()))
    return before_reduction(sizes).max(initial=0)


def kernel_loop(
    lower: Numeric, upper: Numeric, body: Callable[[Array, Any], Any], carry: Any
) -> Any:
    """A `fori_loop` that may stand inside a kernel."""
    start = jnp.asarray(lower, jnp.int32), carry
    return kernel_while(lambda s: s[0] < upper, lambda s: (s[0] + 1, body(*s)), start)[1]


def kernel_while(going: Callable[[Any], Array], body: Callable[[Any], Any], carry: Any) -> Any:
    """A `while_loop` that may stand inside a kernel. No other loop may."""
    with jax.named_scope(OWN_LOOP):
        return lax.while_loop(going, body, carry)
