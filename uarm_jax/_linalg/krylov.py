"""Linear algebra on a symmetric positive semidefinite operator that is known by its products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.shuffle import hash_uint32
from uarm_jax._utils.tree import Blocks, inner

Operator = Callable[[Blocks], Blocks]

_MOST_STEPS = 10**6
_PROBES = 4
_SWEEPS = 8  # Each halves the error in the logarithm of a scale.


def times(a: Blocks, b: Blocks) -> Blocks:
    """Multiplies entry by entry."""
    return tuple(left * right for left, right in zip(a, b, strict=True))


def plus(a: Blocks, factor: Any, b: Blocks) -> Blocks:
    """Returns a + factor·b."""
    return tuple(left + factor * right for left, right in zip(a, b, strict=True))


def largest(a: Blocks) -> Array:
    """Returns the largest magnitude of an entry."""
    return jnp.stack([jnp.abs(rows).max(initial=0) for rows in a]).max()


def row_norms(operator: Operator, like: Blocks, seed: Any = 0) -> Blocks:
    """Estimates the norm of each row, within a small factor, from products with random vectors."""

    def product(probe: Array) -> Blocks:
        vectors = []
        for k, rows in enumerate(like):
            index = jnp.arange(rows.size, dtype=jnp.uint32).reshape(rows.shape)
            bits = hash_uint32(index + hash_uint32(probe * len(like) + k + 1))
            # The sizes vary a little, so that equal entries of a row cannot cancel.
            size = 0.875 + (bits >> 24).astype(rows.dtype) / 1024
            vectors.append(jnp.where(bits & 1 == 1, size, -size))
        return operator(tuple(vectors))

    probes = jnp.arange(_PROBES, dtype=jnp.uint32) + jnp.asarray(seed * _PROBES).astype(jnp.uint32)
    return tuple(jnp.abs(products).mean(axis=0) for products in jax.vmap(product)(probes))


def curvatures(operator: Operator, like: Blocks) -> Blocks:
    """Returns a diagonal D for which the rows of D^(-1/2)·H·D^(-1/2) have norms near 1.

    This is Ruiz's equilibration. It follows any rescaling of the variables. A row of zeros gets 0.
    """

    def sweep(count: Array, roots: Blocks) -> Blocks:
        scale = tuple(safe_divide(1, rows) for rows in roots)
        norms = row_norms(lambda v: times(scale, operator(times(scale, v))), like, count)
        return times(roots, tuple(map(jnp.sqrt, norms)))

    roots = lax.fori_loop(0, _SWEEPS, sweep, tuple(map(jnp.ones_like, like)))
    return times(roots, roots)


class _Iterate(NamedTuple):
    x: Blocks
    residual: Blocks
    direction: Blocks
    image: Blocks  # Of the direction.
    energy: Array  # ⟨r, M·r⟩ at the last step.
    size: Array  # An estimate of ‖M‖.
    steps: Array
    done: Array


def least_squares(operator: Operator, b: Blocks) -> Blocks:
    """Minimizes ‖M·x − b‖ by conjugate residuals, for rows of M scaled to norms of about 1.

    Unlike conjugate gradients, this stays finite where M is singular and b is outside its range:
    it ends once all that is left of the residual lies in the null space, up to rounding.
    """
    unit = largest(b)
    b = tuple(safe_divide(rows, unit) for rows in b)
    eps, zeros = float(jnp.finfo(unit.dtype).eps), tuple(map(jnp.zeros_like, b))
    goal = eps**1.6 * inner(b, b)
    # Exact arithmetic needs a step for each entry at most. Rounding can multiply that by hundreds.
    limit = min(1000 * sum(rows.size for rows in b), _MOST_STEPS)

    def advance(state: _Iterate) -> _Iterate:
        r, product = state.residual, operator(state.residual)
        squares, energy = inner(r, r), inner(r, product)
        size = jnp.maximum(state.size, safe_divide(energy, squares))
        useful = energy > 8 * eps * size * squares
        momentum = safe_divide(energy, state.energy)
        direction, image = plus(r, momentum, state.direction), plus(product, momentum, state.image)
        step = jnp.where(useful, safe_divide(energy, inner(image, image)), 0)
        x, r = plus(state.x, step, direction), plus(r, -step, image)
        goes_on = useful & (inner(r, r) > goal) & (state.steps < limit)
        return _Iterate(x, r, direction, image, energy, size, state.steps + 1, ~goes_on)

    zero = jnp.zeros_like(unit)
    first = _Iterate(zeros, b, zeros, zeros, zero, zero + 1, jnp.int32(0), jnp.bool_(False))
    return tuple(unit * rows for rows in lax.while_loop(lambda s: ~s.done, advance, first).x)
