"""Arranging a user's matrix as `Columns`."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayDType

from uarm_jax._linalg.columns import Columns, DenseColumns, SparseColumns
from uarm_jax._linalg.in_place import InPlaceColumns
from uarm_jax._linalg.sparse import MAX_INDEX, Pattern, Sparse, Triplets
from uarm_jax._utils.profiles import profile
from uarm_jax._utils.tree import Tree
from uarm_jax._utils.validation import AnyArray, Checks, as_array, is_eager, is_traced
from uarm_jax._utils.weak_cache import cached

# Writes to a chunk are unrolled, so longer ones compile slowly. Sizes come from short lists, so
# that similar matrices, such as the folds of one, share a compiled program.
_CHUNK_LENGTHS = (1, 2, 3, 4, 6, 8, 12, 16, 24)
COUNTS_PER_DOUBLING = 4
# What visiting a chunk costs, in entries.
_CHUNK_OVERHEAD = 6
_ALIGNMENT = 64  # In bytes: what JAX needs to use an array on a CPU without a copy.
_TILE = 256  # Rows that stay in the cache while they are transposed.
_LARGE = 2**16  # The entries from which it matters how an array is copied.


class _Layout(NamedTuple):
    """The index arrays of `SparseColumns`, and the place of each nonzero among its values."""

    rows: np.ndarray
    owner: np.ndarray | None
    first: np.ndarray | None
    places: np.ndarray


def checked(matrix: Any, name: str, dtype: ArrayDType, checks: Checks) -> Any:
    """Casts the result of `as_matrix`, and requires that it is finite."""
    sparse = isinstance(matrix, Sparse | Triplets | Columns)
    values = matrix.values if sparse else matrix
    if not (isinstance(matrix, Sparse) and values.dtype == dtype):  # `cached` knows these values.
        values = as_array(values, name, dtype)
    for_one_device = profile().whole_products and jax.sharding.get_abstract_mesh().empty
    if for_one_device and not sparse and values.size >= _LARGE and is_eager():
        values = on_device(values)
    if is_on_host(values) and not (profile().whole_products and isinstance(values, jax.Array)):
        checks.finite(np.asarray(values), name)
    else:
        checks.require(_all_finite, values, message=f"`{name}` holds NaN or infinity.")
    return matrix._replace(values=values) if sparse else values


@jax.jit(inline=True)
def _all_finite(values: AnyArray) -> AnyArray:
    """In one program, which needs no array of flags as large as the matrix."""
    return jnp.isfinite(values).all()


def as_columns(matrix: Any, width: int) -> Columns:
    """Groups the columns into blocks of `width`. With traced indices they stay single."""
    m, size = matrix.shape
    if isinstance(matrix, InPlaceColumns):
        return matrix._replace(block_size=width)
    if isinstance(matrix, Columns):
        if matrix.width != width:
            raise ValueError(
                f"A block of `x0` multiplies {width} columns, so `shard_sparse` needs "
                f"`block_size={width}`, not {matrix.width}."
            )
        return matrix
    if not m:  # Sparse chunks are padded with a row, and there is none.
        return DenseColumns(np.zeros((size // width, width, 0), jax.tree.leaves(matrix)[0].dtype))
    if isinstance(matrix, Triplets):
        values, rows = matrix.values[:, None, None], matrix.rows[:, None]
        return SparseColumns(values, rows, matrix.columns, None, matrix.shape)
    if not isinstance(matrix, Sparse) and profile().whole_products:
        return InPlaceColumns(matrix, 1, width)
    if not isinstance(matrix, Sparse):
        return DenseColumns(_transposed(matrix, (size // width, width, m)))
    width = 1 if profile().whole_products else width  # A block would pad each of its columns.
    if is_traced(matrix) or not isinstance(matrix.values, jax.Array):
        return _sparse_columns(matrix, width)

    def pack() -> SparseColumns:
        return on_device(_sparse_columns(jax.tree.map(np.asarray, matrix), width))

    return cached(pack, (matrix.values,), (matrix.pattern, width))


def for_many_solves(matrix: Any) -> Any:
    """Returns a large dense matrix in the form that `as_columns` uses without another copy."""
    if not isinstance(matrix, np.ndarray | jax.Array) or matrix.ndim != 2 or matrix.size < _LARGE:
        return matrix
    if profile().whole_products:
        return on_device(matrix)
    movable = isinstance(matrix, np.ndarray) or (is_on_host(matrix) and not matrix.committed)
    return _transposed(matrix, matrix.shape[::-1]).T if movable else matrix


def transpose_of(matrix: AnyArray) -> Any:
    """Returns the transpose of a dense matrix for `as_columns`, without a copy on a device."""
    return InPlaceColumns(matrix, 0, 1) if profile().whole_products and matrix.size else matrix.T


def on_device(tree: Tree) -> Tree:
    """Moves the NumPy arrays of a pytree, as each call of a compiled function would anew."""
    return jax.tree.map(lambda v: v if isinstance(v, jax.Array) else jax.device_put(v), tree)


def is_on_host(array: AnyArray) -> bool:
    """Whether NumPy can read `array` where it lies."""
    if not isinstance(array, jax.Array):
        return True
    if is_traced(array) or len(array.devices()) > 1:
        return False
    return all(device.platform == "cpu" for device in array.devices())


def _transposed(matrix: AnyArray, shape: tuple[int, ...]) -> AnyArray:
    """Returns `matrix.T.reshape(shape)`. On a CPU, NumPy copies several times faster than XLA."""
    if matrix.size < _LARGE or not is_on_host(matrix) or not is_eager():
        return matrix.T.reshape(shape)
    values = np.asarray(matrix).T
    if not values.flags.c_contiguous or values.ctypes.data % _ALIGNMENT:
        source, values = values, aligned_zeros(values.shape, values.dtype)
        np.copyto(values, source)
    values = values.reshape(shape)
    return (
        jax.device_put(values, matrix.sharding) if getattr(matrix, "committed", False) else values
    )


def _sparse_columns(matrix: Sparse, width: int) -> SparseColumns:
    if width not in matrix.pattern.layouts:
        matrix.pattern.layouts[width] = _lay_out(matrix.pattern, width)
    rows, owner, first, places = matrix.pattern.layouts[width]
    values: AnyArray
    if is_traced(matrix.values):
        values = jnp.zeros(rows.size * width, matrix.values.dtype).at[places].set(matrix.values)
    else:
        values = aligned_zeros((rows.size * width,), matrix.values.dtype)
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
    chunks = (
        len(counts) if first[-1] == len(counts) else rounded_up(int(first[-1]), COUNTS_PER_DOUBLING)
    )
    if chunks * length * width > MAX_INDEX:
        raise ValueError("The sparse matrix is too large: padded, it has 2³¹ entries or more.")
    places = np.repeat((first[:-1] * length - starts[:-1]).astype(np.int32), lengths)
    places += np.arange(len(places), dtype=np.int32)
    owner = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    owner = np.pad(owner, (0, chunks - len(owner)), "edge")  # `first` leaves these zeros out.
    # Padding repeats a row of its block: the loss may not be finite on a row that it never meets.
    spare = rows[np.minimum(starts[:-1], len(rows) - 1)] if len(rows) else np.zeros_like(counts)
    padded = aligned_zeros((chunks * length,), np.dtype(np.int32))
    padded.reshape(-1, length)[:] = spare[owner, None]
    padded[places] = rows
    if width > 1:
        chunk, offset = np.divmod(places[merged], length)
        places = (chunk * width + columns % width) * length + offset
    if len(owner) == len(counts):
        return _Layout(padded.reshape(-1, length), None, None, places)
    return _Layout(padded.reshape(-1, length), owner, first.astype(np.int32), places)


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Returns an array that JAX can use on a CPU without a copy."""
    size = math.prod(shape) * dtype.itemsize
    space = np.zeros(size + _ALIGNMENT, np.uint8)
    return space[-space.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def symmetric_part(matrix: AnyArray) -> AnyArray:
    """Returns ½(P + Pᵀ) of a dense matrix, in a copy that `as_columns` can use as it is."""
    concrete = isinstance(matrix, jax.Array) and not is_traced(matrix) and is_eager()
    if profile().whole_products and concrete and _is_symmetric(matrix):
        return matrix
    if matrix.size < _LARGE or not isinstance(matrix, np.ndarray):
        return (0.5 * (matrix + matrix.T)).T
    result = aligned_zeros(matrix.shape, matrix.dtype)
    tiles = [slice(first, first + _TILE) for first in range(0, len(matrix), _TILE)]
    for a, b in itertools.combinations_with_replacement(tiles, 2):
        tile = 0.5 * (matrix[a, b] + matrix[b, a].T)
        result[a, b], result[b, a] = tile, tile.T
    return result.T


@jax.jit
def _is_symmetric(matrix: AnyArray) -> AnyArray:
    return (matrix == matrix.T).all()


def rounded_up(count: int, per_doubling: int) -> int:
    """Returns the next of a geometric series, whose steps do not end at powers of two."""
    level = math.ceil(per_doubling * math.log2(count) - 0.5) + 0.5
    return max(math.ceil(2 ** (level / per_doubling)), count)


def _chunk_length(lengths: np.ndarray) -> int:
    """Weighs padding against the overhead of more chunks, which one chunk a block avoids."""
    sizes, blocks = np.unique(np.maximum(lengths, 1), return_counts=True)
    choices = np.array(_CHUNK_LENGTHS)
    if len(sizes) == 1 and sizes[0] <= choices[-1]:
        return int(sizes[0])
    overhead = np.where(choices < sizes[-1], _CHUNK_OVERHEAD, 0)
    return int(choices[np.argmin(-(-sizes // choices[:, None]) @ blocks * (choices + overhead))])
