"""Prox-mappings that act on the eigenvalues or the singular values of a matrix.

The derivatives of eigenvectors are infinite at a repeated eigenvalue, but those of these maps are
not. In the eigenbasis they scale each entry by a divided difference, which lies in [0, 1].
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from uarm_jax._prox import thresholds
from uarm_jax._utils.numerics import safe_divide

_dot = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)


def symmetric(matrix: Array) -> Array:
    return matrix / 2 + matrix.T / 2


def singular_values(matrix: Array) -> Array:
    finite, poison = _finite(matrix)
    return jnp.linalg.svd(finite, compute_uv=False) + poison


@jax.custom_jvp
def nearest_semidefinite(matrix: Array, trace: Array | None) -> Array:
    """Projects a symmetric matrix onto the semidefinite ones, with this `trace` if there is one."""
    return _clip_eigenvalues(matrix, trace)[0]


def _clip_eigenvalues(matrix: Array, trace: Array | None) -> tuple[Array, Array, Array, Array]:
    """Also returns the eigenvectors, and how far each eigenvalue lies above and below the cut."""
    values, vectors = jnp.linalg.eigh(matrix, symmetrize_input=False)
    if trace is not None:
        above, cut = thresholds.quadratic(values, None, trace, None)
        below = jnp.where(above > 0, 0, jnp.maximum(cut - values, 0))
        return symmetric(_dot(vectors * above[None], vectors.T)), vectors, above, below
    above, below = jnp.maximum(values, 0), jnp.maximum(-values, 0)
    # Only the smaller part is rebuilt, so a matrix inside the cone keeps all its digits.
    mend = below[0] < above[-1]
    part = symmetric(_dot(vectors * jnp.where(mend, below, above)[None], vectors.T))
    return jnp.where(mend, matrix + part, part), vectors, above, below


@nearest_semidefinite.defjvp
def _nearest_semidefinite_jvp(
    primals: tuple[Array, Array | None], tangents: tuple[Array, Array | None]
) -> tuple[Array, Array]:
    nearest, vectors, above, below = _clip_eigenvalues(*primals)
    change = _divided_differences(above, below) * _dot(vectors.T, _dot(tangents[0], vectors))
    if tangents[1] is not None:  # The cut moves so that the trace is kept.
        kept = (above > 0).astype(above.dtype)
        change += jnp.diag(kept) * safe_divide(tangents[1] - jnp.trace(change), jnp.sum(kept))
    return nearest, symmetric(_dot(vectors, _dot(change, vectors.T)))


@jax.custom_jvp
def shrink_singular_values(matrix: Array, threshold: Array) -> Array:
    """Lowers each singular value by `threshold`, but not below 0. The matrix must not be wide."""
    return _shrink(matrix, threshold)[0]


def _shrink(matrix: Array, threshold: Array) -> tuple[Array, Array, Array, Array]:
    finite, poison = _finite(matrix)
    left, values, right = jnp.linalg.svd(finite, full_matrices=False)
    shrunk = _dot(left * jnp.maximum(values - threshold, 0)[None], right)
    if len(left) == len(right):
        shrunk = jnp.where(jnp.all(matrix == matrix.T), symmetric(shrunk), shrunk)
    return jnp.where(threshold == 0, matrix, shrunk + poison), left, values, right


@shrink_singular_values.defjvp
def _shrink_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    threshold, (shrunk, left, values, right) = primals[1], _shrink(*primals)
    above, below = jnp.maximum(values - threshold, 0), jnp.maximum(threshold - values, 0)
    turned = _dot(tangents[0], right.T)
    inside = _dot(left.T, turned)
    even, outside = symmetric(inside), turned - _dot(left, inside)
    change = _divided_differences(above, below) * even
    change += safe_divide(_pair_sums(above), _pair_sums(values)) * (inside - even)
    moved = _dot(left, change) + outside * safe_divide(above, values)[None]
    by_matrix = jnp.where(threshold == 0, tangents[0], _dot(moved, right))
    return shrunk, by_matrix - tangents[1] * _dot(jnp.where(above[None] > 0, left, 0), right)


def _divided_differences(above: Array, below: Array) -> Array:
    """Those of max(·, 0) at the numbers `above` − `below`, in a form without differences."""
    return safe_divide(_pair_sums(above), _pair_sums(above + below))


def _pair_sums(values: Array) -> Array:
    return values[:, None] + values[None]


def _finite(matrix: Array) -> tuple[Array, Array]:
    """Hides infinities and NaN, on which an SVD need not end. The second result restores NaN."""
    finite = jnp.isfinite(matrix)
    return jnp.where(finite, matrix, 0), jnp.where(finite.all(), 0, jnp.nan).astype(matrix.dtype)
