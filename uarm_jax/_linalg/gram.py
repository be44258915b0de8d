"""Products AᵀDA formed slice by slice, so that no temporary has the size of A."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from chex import ArrayDType
from jax import Array, lax

from uarm_jax._linalg.columns import (
    Columns,
    DenseColumns,
    add_at,
    at_rows,
    einsum_highest,
    over_slices,
)
from uarm_jax._linalg.two_way import TwoWayColumns
from uarm_jax._utils.control_flow import repeated
from uarm_jax._utils.profiles import profile

_SLICE = 2**18  # Entries of the factors of one product, which then stay in the cache.
_SCATTERED = 2**14  # Likewise, of products that are added to the entries of a result.
_SHORTEST = 32  # With fewer rows, adding up the slices would cost more than multiplying them.


def dense_gram(parts: Sequence[DenseColumns], weights: Array) -> Array:
    """Returns AᵀDA for the `parts` side by side, and `weights` D ≥ 0 as `(1, m)`."""
    roots = jnp.sqrt(weights)

    def of_slice(entries: Array, rows: Array, fresh: Array) -> Array:
        scales = jnp.where(fresh, lax.dynamic_slice_in_dim(roots, rows[0], len(rows), 1), 0)
        return einsum_highest("im,jm->ij", scaled := entries * scales, scaled)

    n = sum(part.shape[1] for part in parts)
    sliced = any(part.exceeds_cache for part in parts)
    length = max(_slice_size(parts) // n, n) if sliced else parts[0].shape[0]
    return _sum_over_slices(parts, of_slice, length, jnp.zeros((n, n), weights.dtype))


def coupled_gram(
    parts: Sequence[DenseColumns], weigh: Callable[[Array], Array], k: int, dtype: ArrayDType
) -> Array:
    """Returns Σ a·aᵀ ⊗ W over the rows a, where `weigh(rows)` gives each a symmetric k × k W.

    Both factors are symmetric, so one product of their upper triangles does a quarter of the work.
    """
    n = sum(part.shape[1] for part in parts)
    (i, j, of_columns), (c, d, of_outputs) = _triangle(n), _triangle(k)

    def of_slice(entries: Array, rows: Array, fresh: Array) -> Array:
        weights = jnp.where(fresh, at_rows(weigh(rows).reshape(k * k, -1), c * k + d), 0)
        return einsum_highest("pm,qm->pq", at_rows(entries, i) * at_rows(entries, j), weights)

    # Each factor is gathered, and then formed.
    length = max(_slice_size(parts) // (2 * (len(i) + len(c))), _SHORTEST)
    total = _sum_over_slices(parts, of_slice, length, jnp.zeros((len(i), len(c)), dtype))
    return at_rows(at_rows(total, of_columns), of_outputs, 2).swapaxes(1, 2).reshape(n * k, n * k)


def sparse_products(parts: Sequence[Columns]) -> int | None:
    """Returns the sparse products that `sparse_gram` takes, or None if it does not apply."""
    sparse = [part for part in parts if not part.dense]
    if len(sparse) != 1 or not isinstance(part := sparse[0], TwoWayColumns) or part.pairs is None:
        return None
    m, n = part.shape
    if (others := sum(v.shape[1] for v in parts) - n) * m > part.n_stored:
        return None
    return len(part.pairs) * part.transposed.rows.shape[1] ** 2 + others * part.n_stored


def sparse_gram(parts: Sequence[Columns], weights: Array) -> Array:
    """Returns AᵀDA for one sparse part and a few dense columns, and `weights` D as `(1, m)`."""

    def block(a: Columns, b: Columns) -> Array:
        if isinstance(b, DenseColumns):
            return a.rmatvec(weights * b.by_column)
        return _from_pairs(a, weights[0]) if isinstance(a, TwoWayColumns) else block(b, a).T

    parts = [part for part in parts if part.shape[1]]
    return jnp.block([[block(a, b) for b in parts] for a in parts])


def _from_pairs(columns: TwoWayColumns, weights: Array) -> Array:
    """Adds up the product of each two entries of a row."""
    by_row, pairs, n = columns.transposed, columns.pairs, columns.shape[1]
    length = by_row.rows.shape[1]
    weights = weights if by_row.owner is None else at_rows(weights, by_row.owner)
    at_once = profile().slice_size(len(pairs) * length**2, _SCATTERED)
    size, side = min(max(at_once // length**2, 1), len(pairs)), n + length

    def entries(chunks: Array) -> tuple[Array, Array]:
        # Padding gets places of its own, since additions to one place wait for each other.
        values, spare = at_rows(by_row.values, chunks)[:, 0], jnp.arange(n, side, dtype=jnp.int32)
        return values, jnp.where(values != 0, at_rows(by_row.rows, chunks), spare[None])

    def add_slice(k: Array, total: Array) -> Array:
        first = jnp.minimum(k * size, len(pairs) - size)
        a, b = lax.dynamic_slice_in_dim(pairs, first, size).T
        fresh = (first + jnp.arange(size, dtype=jnp.int32) >= k * size) & (a >= 0)
        a, b = jnp.maximum(a, 0), jnp.maximum(b, 0)
        factor = jnp.where(fresh, at_rows(weights, a), 0) / jnp.where(a == b, 2, 1)
        (u, i), (v, j) = entries(a), entries(b)
        u, i, v, j = lax.optimization_barrier((u * factor[:, None], i * side, v, j))
        terms, places = u[:, :, None] * v[:, None], i[:, :, None] + j[:, None]
        return add_at(total, places.ravel(), terms.ravel())

    zeros, count = jnp.zeros(side * side, weights.dtype), -(-len(pairs) // size)
    half = repeated(count, add_slice, zeros).reshape(side, side)[:n, :n]
    return half + half.T


def _slice_size(parts: Sequence[DenseColumns]) -> int:
    return profile().slice_size(sum(part.n_stored for part in parts), _SLICE)


def _triangle(n: int) -> tuple[Array, Array, Array]:
    """Returns the rows and columns of the upper triangle, and each entry's place in it."""
    i, j = np.triu_indices(n)
    places = np.empty((n, n), np.int32)
    places[i, j] = places[j, i] = np.arange(len(i))
    return jnp.asarray(i, jnp.int32), jnp.asarray(j, jnp.int32), jnp.asarray(places)


def _sum_over_slices(
    parts: Sequence[DenseColumns],
    of_slice: Callable[[Array, Array, Array], Array],
    length: int,
    zeros: Array,
) -> Array:
    """Adds up `of_slice(entries, rows, fresh)`, where `fresh` marks the rows not yet counted."""
    m = parts[0].shape[0]

    def add_slice(total: Array, first: Array, fresh: Array) -> Array:
        entries = [part.read_rows(first, fresh.size, total.dtype) for part in parts]
        rows = first + jnp.arange(fresh.size, dtype=jnp.int32)
        return total + of_slice(jnp.concatenate(entries), rows, fresh)

    return over_slices(m, length, add_slice, zeros) if m else zeros
