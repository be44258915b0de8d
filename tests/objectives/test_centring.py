"""Centring beside an intercept: NumPy and JAX find the same shifts, and NumPy compiles nothing."""

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import uarm_jax as uarm
from uarm_jax._objectives.centring import centred
from uarm_jax._objectives.problem import build_problem
from uarm_jax._utils.validation import Checks

rng = np.random.default_rng(0)
M = 203
X = np.c_[2000 + rng.random(M), rng.random(M) < 0.3, np.full(M, 5.0), np.full(M, 2.0)]
RIDGE = uarm.SquaredL2(np.array([1.0, 1, 1, 0]))


def bound(A, weight=1):
    objective = uarm.LinearComposite(A, uarm.losses.Squared(np.ones(M), weight), np.arange(4.0))
    return build_problem(objective, np.zeros(4), (), None, RIDGE, Checks())[0]


@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.parametrize("weight", [np.ones(M), 1.0 * (np.arange(M) % 5 > 0)])
def test_the_shifts_are_the_means_over_the_free_constant_column(storage, weight, caplog):
    problem = bound(storage(X), weight)
    with jax.log_compiles():
        found = centred(problem)
    assert "Compiling" not in caplog.text
    means = X[weight > 0].mean(axis=0) * [1, storage is np.asarray, 1, 0]
    assert_allclose(found.shifts[:, 0], means / 2)
    leaves = (jax.tree.leaves(v) for v in (found, jax.jit(centred)(problem)))
    for ours, traced in zip(*leaves, strict=True):
        assert_allclose(ours, traced, atol=1e-9)


def test_columns_that_are_centred_already_are_not_copied():
    found = centred(bound(np.c_[X[:, :2] - X[:, :2].mean(axis=0), np.zeros(M), np.ones(M)]))
    assert found.columns.values is found.original.columns.values
