"""Preparing a matrix: what is copied, what is kept, and what shares a compiled program."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

from uarm_jax._linalg.packing import as_columns, checked, symmetric_part
from uarm_jax._linalg.sparse import as_matrix
from uarm_jax._utils.validation import Checks


def prepared(matrix, width=1):
    return as_columns(checked(as_matrix(matrix, "A"), "A", np.dtype(float), Checks()), width)


@pytest.mark.parametrize("store", [np.ascontiguousarray, np.asfortranarray, jnp.asarray])
def test_a_large_dense_matrix_reaches_the_device_without_another_copy(store):
    matrix = np.random.default_rng(0).normal(size=(300, 400))
    values = prepared(store(matrix), 2).values
    np.testing.assert_array_equal(values.reshape(400, 300).T, matrix)
    assert jax.device_put(values).unsafe_buffer_pointer() == values.ctypes.data


def test_folds_of_a_sparse_matrix_have_one_layout():
    rng = np.random.default_rng(0)
    stored = rng.random((2000, 500)) < 1 / np.arange(1, 501) ** 0.7
    matrix, x = scipy.sparse.csr_array(stored * rng.normal(size=stored.shape)), rng.random((500, 1))
    folds = [matrix[np.arange(2000) % 5 != k] for k in range(5)]
    assert len({fold.nnz for fold in folds}) == 5
    product = jax.jit(lambda columns: columns.matvec(x))
    for fold in folds:
        np.testing.assert_allclose(product(prepared(fold)).T, fold @ x, atol=1e-12)
    assert product._cache_size() == 1


def test_a_bcoo_is_arranged_once_and_not_kept_alive():
    matrix = BCOO.fromdense(jnp.eye(5))
    values = prepared(matrix).values
    assert isinstance(values, jax.Array) and prepared(matrix).values is values
    np.testing.assert_array_equal(prepared(2 * matrix).values, 2 * values)
    alive = weakref.ref(values)
    del matrix, values
    gc.collect()
    assert alive() is None


def test_the_symmetric_part_is_the_same_tile_by_tile():
    matrix = np.random.default_rng(0).normal(size=(600, 600))
    assert np.array_equal(symmetric_part(matrix), 0.5 * (matrix + matrix.T))
