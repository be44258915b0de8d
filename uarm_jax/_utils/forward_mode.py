"""Gradients of functions that hold a `while_loop`, which reverse mode cannot pass."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from uarm_jax._utils.tree import Tree

_BATCH_SIZE = 64


def needs_forward_mode(error: ValueError) -> bool:
    """Whether `error` is JAX's refusal to transpose such a loop."""
    return "Reverse-mode differentiation does not work" in str(error)


def gradient_of(fn: Callable[[Tree], Array], x: Tree) -> Tree:
    """Returns ∇fn(x), in reverse mode if that can pass."""
    try:
        return jax.grad(fn)(x)
    except ValueError as error:
        if not needs_forward_mode(error):
            raise
    return forward_gradient(fn, x)


def forward_gradient(fn: Callable[[Tree], Array], x: Tree) -> Tree:
    """Returns ∇fn(x) from one forward pass for each entry of x."""
    flat, unravel = ravel_pytree(x)
    entries = jnp.arange(len(flat), dtype=jnp.int32)

    def partial(entry: Array) -> Array:
        return jax.jvp(fn, (x,), (unravel((entries == entry).astype(flat.dtype)),))[1]

    return unravel(lax.map(partial, entries, batch_size=min(_BATCH_SIZE, len(flat))))
