"""Matrices as users give them: dense arrays, and our own storage for every sparse spelling."""

import functools
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from uarm_jax._utils.module import Module, static
from uarm_jax._utils.validation import AnyArray, Checks, as_array, is_traced, namespace
from uarm_jax._utils.weak_cache import cached

MAX_INDEX = 2**31 - 1
_TRIANGULAR = (
    "`{0}` is triangular, which may mean either of two problems. If it stores one triangle of a "
    "symmetric matrix, as for OSQP, pass `{0} + {0}.T - diag({0})`, where diag({0}) is the matrix "
    "of its diagonal. If it stands for the form xᵀ{0}x as written, pass `({0} + {0}.T) / 2`."
)


class Pattern:
    """Where the nonzeros are: compressed columns, sorted and without duplicates."""

    def __init__(self, rows: np.ndarray, starts: np.ndarray, shape: tuple[int, int]) -> None:
        self.rows, self.starts = (np.ascontiguousarray(v, np.int32) for v in (rows, starts))
        self.shape = shape
        self.layouts: dict[int, Any] = {}  # By block width, so that a path of solves packs once.

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out the layouts, a cache whose form is private to a release."""
        return {name: value for name, value in vars(self).items() if name != "layouts"}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields, layouts={})  # Versions 1 to 3 stored theirs.

    @functools.cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(self.rows.data).digest() + hashlib.sha256(self.starts.data).digest()

    @property
    def is_diagonal(self) -> bool:
        """Whether the matrix is square, and stores its whole diagonal and nothing else."""
        places = np.arange(self.shape[0] + 1)
        return np.array_equal(self.starts, places) and np.array_equal(self.rows, places[:-1])

    def __hash__(self) -> int:
        return hash((self.shape, self._digest))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Pattern):
            return False
        return self is other or (self.shape, self._digest) == (other.shape, other._digest)

    def __repr__(self) -> str:
        return f"<{len(self.rows)} nonzeros in {self.shape}>"


class Sparse(Module):
    """A sparse matrix whose pattern stays concrete under `jit`, so that its layout can be tuned."""

    values: AnyArray
    pattern: Pattern = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape


class Triplets(Module):
    """A sparse matrix with traced indices. Entries at one position add up."""

    values: AnyArray
    rows: AnyArray
    columns: AnyArray
    shape: tuple[int, int] = static()


# What `as_matrix` returns: an array, `Sparse`, `Triplets`, or the `Columns` of `shard_sparse`.
Matrix = Any


def as_matrix(matrix: Any, name: str, *, symmetric: bool = False) -> Matrix:
    """Converts a matrix to an array, `Sparse` or `Triplets`, and leaves the caller's unchanged.

    With `symmetric`, a sparse matrix is replaced by its symmetric part, and a triangular one is
    refused. A dense one that is traced is left for the caller to pass to `refuse_triangle`.
    """
    if isinstance(matrix, Module):
        return matrix
    if hasattr(matrix, "to_bcoo"):
        matrix = matrix.to_bcoo()
    is_bcoo = hasattr(matrix, "n_sparse")
    if not is_bcoo and not scipy.sparse.issparse(matrix):
        matrix = as_array(matrix, name)
    if len(matrix.shape) != 2:
        raise ValueError(f"`{name}` must be a matrix, but has shape {matrix.shape}.")
    if symmetric and matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"`{name}` must be square, but has shape {matrix.shape}.")
    if not is_bcoo and not scipy.sparse.issparse(matrix):
        if symmetric and not is_traced(matrix):
            refuse_triangle(matrix, name, Checks())
        return matrix
    if max(*matrix.shape, (matrix.nse if is_bcoo else matrix.nnz) << symmetric) > MAX_INDEX:
        raise ValueError(f"`{name}` is too large: rows, columns and nonzeros must be below 2³¹.")
    if not is_bcoo:
        return _from_scipy(matrix, name, symmetric)
    convert = functools.partial(_from_bcoo, matrix, name, symmetric)
    return cached(convert, (matrix.data, matrix.indices), (tuple(matrix.shape), symmetric))


def refuse_triangle(matrix: AnyArray, name: str, checks: Checks) -> None:
    """Requires that a dense square matrix is diagonal, or has entries on both sides of it."""

    # On a device, one compiled pass spares the copies that separate operations would make.
    holds = jax.jit(_is_no_triangle) if isinstance(matrix, jax.Array) else _is_no_triangle
    checks.require(holds, matrix, message=_TRIANGULAR.format(name))


def _is_no_triangle(matrix: AnyArray) -> AnyArray:
    places = namespace(matrix).arange(len(matrix), dtype=np.int32)
    return ~_lie_on_one_side(matrix, places[:, None], places[None])


def _lie_on_one_side(values: AnyArray, rows: AnyArray, columns: AnyArray) -> AnyArray:
    """Whether there are nonzeros above the diagonal or below it, but not both."""
    nonzero = (values > 0) | (values < 0)  # NaN does not count, since it has a check of its own.
    return (nonzero & (rows < columns)).any() != (nonzero & (rows > columns)).any()


def _from_scipy(matrix: Any, name: str, symmetric: bool) -> Sparse:
    # The pattern and its layouts are kept, so they share no memory that the user can change.
    matrix = scipy.sparse.csc_array(matrix, copy=matrix.format == "csc")
    as_array(matrix.data, name)
    matrix.sum_duplicates()
    if symmetric:
        columns = np.repeat(np.arange(matrix.shape[1], dtype=np.int32), np.diff(matrix.indptr))
        if _lie_on_one_side(matrix.data, matrix.indices, columns):
            raise ValueError(_TRIANGULAR.format(name))
        half = (matrix if matrix.dtype.kind == "f" else matrix.astype(float)) * 0.5
        matrix = scipy.sparse.csc_array(half + half.T, dtype=half.dtype)
        matrix.sort_indices()
    return Sparse(matrix.data, Pattern(matrix.indices, matrix.indptr, matrix.shape))


def _from_bcoo(matrix: Any, name: str, symmetric: bool) -> Sparse | Triplets:
    if matrix.n_sparse != 2:
        matrix = matrix.update_layout(n_batch=0, n_dense=0)
    values, shape = as_array(matrix.data, name), tuple(matrix.shape)
    xp: Any = jnp if is_traced(matrix.indices) else np
    rows, columns = xp.asarray(matrix.indices).astype(np.int32).T
    stored = (rows < shape[0]) & (columns < shape[1])  # BCOO pads with indices out of range.
    if not is_traced(values, rows):
        entries = np.asarray(values)[stored], (rows[stored], columns[stored])
        sparse = _from_scipy(scipy.sparse.coo_array(entries, shape=shape), name, symmetric)
        # As a JAX array the values cannot change, so their layout can be kept on the device.
        with jax.ensure_compile_time_eval():
            return sparse._replace(values=jax.device_put(sparse.values))
    values = jnp.where(stored, values, 0)
    rows, columns = xp.where(stored, rows, 0), xp.where(stored, columns, 0)
    if symmetric:
        # Once mirrored, a triangle cannot be recognized. As NaN, it fails the check for finiteness.
        values = jnp.where(_lie_on_one_side(values, rows, columns), jnp.nan, values)
        values = jnp.concatenate([values, values]) / 2
        rows, columns = xp.concatenate([rows, columns]), xp.concatenate([columns, rows])
    if xp is jnp:
        return Triplets(values, rows, columns, shape)
    keys, merged = np.unique(columns.astype(np.int64) * shape[0] + rows, return_inverse=True)
    starts = np.searchsorted(keys, np.arange(shape[1] + 1) * shape[0])
    values = jax.ops.segment_sum(values, merged.astype(np.int32), len(keys))
    return Sparse(values, Pattern(keys % shape[0], starts, shape))
