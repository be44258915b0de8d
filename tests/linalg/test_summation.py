"""Accurate products in float32, against float64."""

import jax
import numpy as np
import pytest
import scipy.sparse

from uarm_jax._linalg.packing import as_columns
from uarm_jax._linalg.sparse import as_matrix
from uarm_jax._linalg.summation import accurate_dot, accurate_total

EPS = float(np.finfo(np.float32).eps)


@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.parametrize("platform", ["cpu", "tpu"])  # With float64, and without.
def test_long_and_cancelling_sums_keep_their_digits(
    storage, platform, monkeypatch, single_precision, optimized
):
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    rng, n = np.random.default_rng(0), 60_000
    A = np.float32([np.full(n, 0.1), rng.normal(size=n), 1e-9 * (2020 + rng.random(n))])
    x = np.float32(np.c_[np.full(n, 0.7), np.resize([1.3, -1.3], n)])
    exact, size = A.astype(float) @ x, np.abs(A).astype(float) @ np.abs(x)
    wide, tall = (as_columns(as_matrix(storage(matrix), "A"), 1) for matrix in (A, A.T))
    high, low = jax.jit(lambda columns: columns.accurate_matvec(x))(wide)
    assert np.all(np.abs(np.float64(high).T + np.float64(low).T - exact) <= EPS / 16 * size)
    rounded = jax.jit(lambda columns: columns.accurate_rmatvec(x.T))(tall)
    assert np.all(np.abs(np.float64(rounded) - exact) <= EPS * (np.abs(exact) + size / 16))
    assert jax.jit(lambda v: accurate_total(v))(A[0]) == np.float32(A[0].sum(dtype=float))


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("length", [5, 129, 2051])
def test_slices_that_overlap_count_each_term_once(axis, length, single_precision):
    rng = np.random.default_rng(0)
    a, b = np.float32(1e3 + rng.normal(size=(length, 3))), np.float32(rng.normal(size=(length, 1)))
    terms = a.astype(float) * b
    high, low = jax.jit(accurate_dot, static_argnums=2)(*((a.T, b.T) if axis else (a, b)), axis)
    error = np.float64(high) + np.float64(low) - terms.sum(axis=0)
    assert np.all(np.abs(error) <= EPS / 16 * np.abs(terms).sum(axis=0))
