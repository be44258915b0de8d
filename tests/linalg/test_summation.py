"""Accurate products in float32, against float64."""

import jax
import numpy as np
import pytest
import scipy.sparse

from uarm_jax._linalg.packing import as_columns
from uarm_jax._linalg.sparse import as_matrix

EPS = float(np.finfo(np.float32).eps)


@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csc_array])
def test_long_and_cancelling_sums_keep_their_digits(storage, single_precision, optimized):
    rng, n = np.random.default_rng(0), 60_000
    A = np.float32([np.full(n, 0.1), rng.normal(size=n), 1e-9 * (2020 + rng.random(n))])
    x = np.float32(np.c_[np.full(n, 0.7), np.resize([1.3, -1.3], n)])
    exact, size = A.astype(float) @ x, np.abs(A).astype(float) @ np.abs(x)
    wide, tall = (as_columns(as_matrix(storage(matrix), "A"), 1) for matrix in (A, A.T))
    high, low = jax.jit(lambda columns: columns.accurate_matvec(x))(wide)
    assert np.all(np.abs(np.float64(high).T + np.float64(low).T - exact) <= EPS / 16 * size)
    rounded = jax.jit(lambda columns: columns.accurate_rmatvec(x.T))(tall)
    assert np.all(np.abs(np.float64(rounded) - exact) <= EPS * (np.abs(exact) + size / 16))
