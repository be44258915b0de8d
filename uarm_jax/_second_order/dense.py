"""Products and factorizations of dense matrices, by LAPACK itself `on_host` and else by JAX.

A factorization that fails gives NaN or infinity on both.
"""

import contextlib
import functools
from collections.abc import Callable

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from chex import Numeric
from jax import Array, lax
from scipy.linalg import get_lapack_funcs
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from uarm_jax._linalg.columns import at_rows
from uarm_jax._utils.host import is_numpy
from uarm_jax._utils.validation import AnyArray

# What a sparse product costs at the least, and for each nonzero, in dense entries.
_SPARSE_OVERHEAD, _SPARSE_COST = 10**5, 20


@functools.cache
def _lapack(name: str, dtype: np.dtype) -> Callable[..., tuple[AnyArray, ...]]:
    return get_lapack_funcs(name, dtype=dtype)


def matmul(a: AnyArray, b: AnyArray) -> Array:
    """Returns a @ b at full precision, which accelerators do not give by default."""
    return a @ b if is_numpy() else jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def as_sparse(matrix: Array) -> csr_array | None:
    """Returns the matrix in that form, if it is on the host and its products gain by it."""
    gains = is_numpy() and matrix.size > _SPARSE_OVERHEAD + _SPARSE_COST * np.count_nonzero(matrix)
    return csr_array(matrix) if gains else None


def cholesky(matrix: Array) -> Array:
    """Returns the lower factor, from the lower triangle."""
    if not is_numpy():
        return lax.linalg.cholesky(matrix, symmetrize_input=False)
    factor, failed = _lapack("potrf", matrix.dtype)(matrix, lower=True)
    return factor * np.nan if failed else factor


def cho_solve(factor: Array, b: Array) -> Array:
    """Solves LLᵀx = b for the lower factor L."""
    if not is_numpy():
        return jax.scipy.linalg.cho_solve((factor, True), b)
    return _lapack("potrs", factor.dtype)(factor, b, lower=True)[0]


def triangular_inverse(factor: Array) -> Array:
    """Inverts a lower factor."""
    if not is_numpy():
        identity = jnp.eye(len(factor), dtype=factor.dtype)
        return jax.scipy.linalg.solve_triangular(factor, identity, lower=True)
    return _lapack("trtri", factor.dtype)(factor, lower=True)[0]


def lu_solver(matrix: Array) -> Callable[[Array], Array]:
    """Factors with partial pivoting, and returns b ↦ matrix⁻¹·b."""
    if (sparse := as_sparse(matrix)) is not None:
        with contextlib.suppress(RuntimeError):  # It is singular, which LAPACK shows by NaN.
            return splu(sparse.tocsc()).solve
    if is_numpy():
        factors = _lapack("getrf", matrix.dtype)(matrix)[:2]
        return lambda b: _lapack("getrs", matrix.dtype)(*factors, b)[0]
    lu, _, order = lax.linalg.lu(matrix)
    substitute = jax.scipy.linalg.solve_triangular
    return lambda b: substitute(lu, substitute(lu, at_rows(b, order), 0, True, True))


def largest(values: AnyArray, count: int) -> AnyArray:
    """Returns the indices of that many largest values."""
    return (
        np.argpartition(-values, count - 1)[:count] if is_numpy() else lax.top_k(values, count)[1]
    )


def with_entries(vector: AnyArray, places: Array | slice, values: Numeric) -> Array:
    """Returns a copy with other `values` at those `places`."""
    if not is_numpy():
        return vector.at[places].set(values)
    vector = vector.copy()
    vector[places] = values
    return vector
