"""A sparse matrix that is stored by rows too, so that both of its products are gathers.

On a CPU a scatter takes four times as long. On an accelerator it adds in no fixed order.
"""

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from uarm_jax._linalg.columns import LARGE_SPARSE, Columns, SparseColumns, at_rows
from uarm_jax._linalg.packing import COUNTS_PER_DOUBLING, as_columns, rounded_up
from uarm_jax._linalg.sparse import Pattern, Sparse
from uarm_jax._utils.validation import AnyArray, is_traced
from uarm_jax._utils.xla import kernel_loop

_WIDEST_PAIRED = 512  # Columns. A larger AᵀDA is not factored, and would not stay in the cache.
_PAIR_COST = 32  # A pair of sparse entries, in entries of a dense AᵀDA that one row adds to.


class TwoWayColumns(SparseColumns):
    """Steps read the columns. A product with all of x reads those of `transposed`.

    Attributes:
        transposed: Aᵀ.
        pairs: `(count, 2)`, the pairs a ≤ b of its chunks that lie in one row of A. None unless
            AᵀDA is best formed from them.
    """

    transposed: SparseColumns
    pairs: AnyArray

    def _replace(self, **fields: object) -> SparseColumns:  # type: ignore[override]
        """Other entries are stored by columns alone, so the two can never disagree."""
        columns = SparseColumns(self.values, self.rows, self.owner, self.first, self.shape)
        return columns._replace(**fields)

    def matvec(self, x: Array) -> Array:
        return self.transposed.rmatvec(x.T).T

    def matvec_on(self, rows: Array, x: Array) -> Array:
        """Returns `matvec(x)[:, rows]`, at the cost of the longest of those rows for each."""
        by_row = self.transposed
        first, end = rows, rows + 1
        if by_row.owner is not None:
            first, end = at_rows(by_row.first, first), at_rows(by_row.first, end)

        def add_chunks(k: Array, total: Array) -> Array:
            chunks = jnp.minimum(first + k, end - 1)
            entries, places = at_rows(by_row.values, chunks)[:, 0], at_rows(by_row.rows, chunks)
            sums = jnp.sum(entries[:, :, None] * at_rows(x, places), axis=1)
            return total + jnp.where((first + k < end)[:, None], sums, 0)

        zeros = jnp.zeros((len(rows), x.shape[1]), x.dtype)
        return kernel_loop(0, jnp.max(end - first), add_chunks, zeros).T


def stored_both_ways(columns: Columns) -> Columns:
    """Adds the rows to a large sparse matrix of single columns. It takes about ten products."""
    if type(columns) is not SparseColumns or columns.n_stored < LARGE_SPARSE:
        return columns
    if columns.width > 1 or is_traced(columns.rows) or not columns.steppable:
        return columns
    places = _places(columns).T
    values = columns.values if is_traced(columns.values) else np.asarray(columns.values)
    pattern = Pattern(places.indices, places.indptr, places.shape)
    transposed = as_columns(Sparse(values.ravel()[places.data], pattern), 1)
    return TwoWayColumns(**vars(columns), transposed=transposed, pairs=_pairs(transposed))  # type: ignore[arg-type]


def _pairs(by_row: SparseColumns) -> np.ndarray | None:
    """See `TwoWayColumns.pairs`."""
    (n, m), length = by_row.shape, by_row.rows.shape[1]
    if n > _WIDEST_PAIRED:
        return None
    first = np.arange(m + 1) if by_row.owner is None else by_row.first
    counts = np.diff(first).astype(np.int64)
    if _PAIR_COST * length**2 * float(counts @ (counts + 1)) / 2 > m * n * n:
        return None
    chunks = np.arange(first[-1])
    later = np.repeat(first[1:], counts) - chunks
    left = np.repeat(chunks, later)
    right = left + np.arange(len(left)) - np.repeat(np.cumsum(later) - later, later)
    pairs = np.stack([left, right], axis=1).astype(np.int32)
    # Similar matrices share a compilation if their counts are rounded up. −1 marks the padding.
    spare = rounded_up(len(pairs), COUNTS_PER_DOUBLING) - len(pairs)
    return np.pad(pairs, ((0, spare), (0, 0)), constant_values=-1)


def _places(columns: SparseColumns) -> scipy.sparse.csr_array:
    """The matrix that holds, for each nonzero, its place among the stored values."""
    rows = np.asarray(columns.rows)
    first = np.asarray(np.arange(len(rows) + 1) if columns.owner is None else columns.first)
    # The rows of a column rise, and its padding repeats the first of them.
    lowest = rows[first[:-1], :1]
    stored = rows > (lowest if columns.owner is None else lowest[np.asarray(columns.owner)])
    stored[first[:-1], 0] = True
    places = np.flatnonzero(stored).astype(np.int32)
    starts = np.searchsorted(places, (first * rows.shape[1]).astype(np.int32)).astype(np.int32)
    return scipy.sparse.csc_array((places, rows[stored], starts), columns.shape).tocsr()
