"""Arranging a user's matrix as `Columns`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from uarm_jax._linalg.columns import Columns, DenseColumns, SparseColumns
from uarm_jax._linalg.sparse import MAX_INDEX, Pattern, Sparse, Triplets
from uarm_jax._utils.validation import Checks, as_array, is_traced

# Writes to a chunk are unrolled, so longer ones compile slowly.
_LONGEST_CHUNK = 24
# What visiting a chunk costs, in entries.
_CHUNK_OVERHEAD = 6
_ALIGNMENT = 64


class _Layout(NamedTuple):
    """The index arrays of `SparseColumns`, and the place of each nonzero among its values."""

    rows: np.ndarray
    owner: np.ndarray | None
    first: np.ndarray | None
    places: np.ndarray


def checked(matrix: Any, name: str, dtype: Any, checks: Checks) -> Any:
    """Casts the result of `as_matrix`, and requires that it is finite."""
    sparse = isinstance(matrix, Sparse | Triplets | Columns)
    values = as_array(matrix.values if sparse else matrix, name, dtype)
    checks.finite(values, name)
    return matrix._replace(values=values) if sparse else values


def as_columns(matrix: Any, width: int) -> Columns:
    """Groups the columns into blocks of `width`. With traced indices they stay single."""
    m, size = matrix.shape
    if isinstance(matrix, Columns):
        if matrix.width != width:
            raise ValueError(
                f"A block of `x0` multiplies {width} columns, so `shard_sparse` needs "
                f"`block_size={width}`, not {matrix.width}."
            )
        return matrix
    if isinstance(matrix, Triplets):
        values, rows = matrix.values[:, None, None], matrix.rows[:, None]
        return SparseColumns(values, rows, matrix.columns, None, matrix.shape)
    if not isinstance(matrix, Sparse):
        return DenseColumns(matrix.T.reshape(size // width, width, m))
    if width not in matrix.pattern.layouts:
        matrix.pattern.layouts[width] = _lay_out(matrix.pattern, width)
    rows, owner, first, places = matrix.pattern.layouts[width]
    if is_traced(matrix.values):
        values = jnp.zeros(rows.size * width, matrix.values.dtype).at[places].set(matrix.values)
    else:
        values = _aligned_zeros(rows.size * width, matrix.values.dtype)
        values[places] = matrix.values
    return SparseColumns(values.reshape(len(rows), width, -1), rows, owner, first, matrix.shape)


def _lay_out(pattern: Pattern, width: int) -> _Layout:
    m, size = pattern.shape
    rows: np.ndarray = pattern.rows
    starts: np.ndarray = pattern.starts
    if width > 1:  # The columns of a block share one list of rows.
        columns = np.repeat(np.arange(size, dtype=np.int32), np.diff(starts))
        # Asking for the index selects a merge sort, which is fast on runs that are sorted already.
        keys = (columns // width) * np.int64(m) + rows
        keys, _, merged = np.unique(keys, return_index=True, return_inverse=True)
        rows, starts = keys % m, np.searchsorted(keys, np.arange(size // width + 1) * m)
    lengths = np.diff(starts)
    length = _chunk_length(lengths)
    counts = np.maximum(-(-lengths // length), 1)
    first = np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])
    if first[-1] * length * width > MAX_INDEX:
        raise ValueError("The sparse matrix is too large: padded, it has 2³¹ entries or more.")
    places = np.repeat((first[:-1] * length - starts[:-1]).astype(np.int32), lengths)
    places += np.arange(len(places), dtype=np.int32)
    owner = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    # Padding repeats a row of its block: the loss may not be finite on a row that it never meets.
    spare = rows[np.minimum(starts[:-1], len(rows) - 1)] if len(rows) else np.zeros_like(counts)
    padded = _aligned_zeros(len(owner) * length, np.dtype(np.int32))
    padded.reshape(-1, length)[:] = spare[owner, None]
    padded[places] = rows
    if width > 1:
        chunk, offset = np.divmod(places[merged], length)
        places = (chunk * width + columns % width) * length + offset
    if len(owner) == len(counts):
        return _Layout(padded.reshape(-1, length), None, None, places)
    return _Layout(padded.reshape(-1, length), owner, first.astype(np.int32), places)


def _aligned_zeros(size: int, dtype: np.dtype) -> np.ndarray:
    """An array that JAX can use on a CPU without a copy."""
    space = np.zeros(size * dtype.itemsize + _ALIGNMENT, np.uint8)
    return space[-space.ctypes.data % _ALIGNMENT :][: size * dtype.itemsize].view(dtype)


def _chunk_length(lengths: np.ndarray) -> int:
    """Weighs padding against the overhead of more chunks, which one chunk a block avoids."""
    sizes, blocks = np.unique(np.maximum(lengths, 1), return_counts=True)
    choices = np.arange(1, min(sizes[-1], _LONGEST_CHUNK) + 1)
    overhead = np.where(choices < sizes[-1], _CHUNK_OVERHEAD, 0)
    return int(choices[np.argmin(-(-sizes // choices[:, None]) @ blocks * (choices + overhead))])
