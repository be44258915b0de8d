"""Centring beside an intercept changes the variables, and not the objective."""

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import uarm_jax as uarm
from uarm_jax._methods.centring import centred, find_shifts
from uarm_jax._objectives.problem import build_problem
from uarm_jax._utils.validation import Checks

rng = np.random.default_rng(0)
M = 203
X = np.c_[2000 + rng.random(M), rng.random(M) < 0.3, np.full(M, 5.0), np.full(M, 2.0)]
RIDGE = uarm.SquaredL2(np.array([1.0, 1, 1, 0]))


@jax.jit
def shifts_and_values(problem, x):
    shifts = find_shifts(problem, x)
    return shifts.ratios, centred(problem, shifts).value(shifts.point(problem, x, 1))


@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.parametrize("weight", [np.ones(M), 1.0 * (np.arange(M) % 5 > 0)])
def test_the_shifts_are_the_means_over_the_free_constant_column(storage, weight):
    x, linear = rng.normal(size=4), np.arange(4.0)
    objective = uarm.LinearComposite(storage(X), uarm.losses.Squared(1.0, weight), linear)
    ratios, value = shifts_and_values(*build_problem(objective, x, (), None, RIDGE, Checks()))
    # Centring would fill in a sparse matrix.
    means = X[weight > 0].mean(axis=0) * [1, 1, 1, 0] * (storage is np.asarray)
    assert_allclose(ratios[:, 0], means / 2)
    assert_allclose(value, weight @ (X @ x - 1) ** 2 / 2 + linear @ x)
