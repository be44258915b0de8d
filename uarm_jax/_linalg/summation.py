"""Sums of products in about twice the working precision, whatever the order of the additions.

Factors are split in halves, whose leading product is exact, as in Dekker's multiplication. Products
are then rounded to a common grid, on which they add up without error, as in the summation of Rump,
Ogita and Oishi. What both steps leave over is small, and is summed apart.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from uarm_jax._utils.precision import in_float64
from uarm_jax._utils.xla import before_reduction

_MAX_LEVELS = 4  # Enough for a million terms in float32.
_LEFT_OVER = 0.25  # The terms times the share left over, at which a plain sum errs by ε/16.
ACCURATE_SHARE = _LEFT_OVER / 16  # That error, over the 4ε that a plain sum is taken to lose.
_MAX_SLICES = 128  # Their rests, each 2⁻¹¹ of a term in float32, add up with an error below ε/16.
_LEAST_WIDTH = 16  # Of a slice of the last axis: a cache line.


def accurate_total(terms: Array) -> Array:
    """Returns their sum, rounded once."""

    def total(v: Array) -> Array:
        if v.dtype != terms.dtype:
            return jnp.sum(before_reduction(v))
        return accurate_sum(v, jnp.ones((), v.dtype), jnp.sum, lambda s: s, v.size)[0]

    return in_float64(total, terms.dtype, terms)


def accurate_sum(
    a: Array, b: Array, total: Callable[[Array], Array], spread: Callable[[Array], Array], n: int
) -> tuple[Array, Array]:
    """Returns `total(a * b)` as a rounded sum and its error.

    Args:
        a: One factor of each term.
        b: The other, which broadcasts against it.
        total: Adds up the terms of each sum.
        spread: Broadcasts one number for each sum against the terms.
        n: The most terms that a sum has.
    """
    info = jnp.finfo(a.dtype)
    # Without the barrier XLA stores both halves of a matrix outside the loop around each caller.
    terms, rest = _split_product(*lax.optimization_barrier((a, b)))
    parts: list[Array] = []
    share = 1.0
    while not parts or (n * share > _LEFT_OVER and len(parts) < _MAX_LEVELS):
        power_of_two = lax.reduce_precision(total(jnp.abs(terms)), info.nexp, 0)
        grid = jnp.maximum(2 * info.eps * power_of_two, info.tiny)
        on_grid = jnp.rint(terms * spread(1 / grid)) * spread(grid)
        terms = terms - on_grid if parts else terms - on_grid + rest
        share = share * n * float(info.eps) + (0 if parts else 2.0 ** -(info.nmant // 2))
        parts.append(total(on_grid))
    high, low = parts[0], sum(reversed(parts[1:]), total(terms))
    return two_sum(high, low)


def accurate_dot(a: Array, b: Array, axis: int) -> tuple[Array, Array]:
    """Returns `(a * b).sum(axis)` as `accurate_sum` does, without its temporaries of a's size.

    Slices along `axis` are first added one by one, with their errors, as in Ogita's Dot2.
    """
    length = a.shape[axis]
    width = min(max(-(-length // _MAX_SLICES), _LEAST_WIDTH if axis == a.ndim - 1 else 1), length)
    places = lax.broadcasted_iota(jnp.int32, (*b.shape[:axis], width, *b.shape[axis + 1 :]), axis)

    def add_slice(k: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        first = jnp.minimum(k * width, length - width)  # The last slice overlaps the one before.
        left, right = (lax.dynamic_slice_in_dim(v, first, width, axis) for v in (a, b))
        terms, rest = _split_product(left, jnp.where(first + places >= k * width, right, 0))
        high, error = two_sum(sums[0], terms)
        return high, sums[1] + (error + rest)

    zeros = jnp.zeros((*a.shape[:axis], width, *a.shape[axis + 1 :]), a.dtype)
    high, low = lax.fori_loop(
        jnp.int32(0), jnp.int32(-(-length // width)), add_slice, (zeros, zeros)
    )
    total, spread = (functools.partial(fn, axis=axis) for fn in (jnp.sum, jnp.expand_dims))
    high, error = accurate_sum(high, jnp.ones((), a.dtype), total, spread, width)
    return two_sum(high, error + total(low))


def _split_product(a: Array, b: Array) -> tuple[Array, Array]:
    """Returns a·b as the exact product of the leading halves, and a small rest."""
    info = jnp.finfo(a.dtype)
    a_high, b_high = (lax.reduce_precision(v, info.nexp, info.nmant // 2) for v in (a, b))
    return a_high * b_high, a_high * (b - b_high) + (a - a_high) * b


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """Returns a + b, and the error of that addition."""
    a, b = lax.optimization_barrier((a, b))  # XLA would simplify the error away beside a constant.
    rounded = a + b
    b_part = rounded - a
    return rounded, (a - (rounded - b_part)) + (b - b_part)
