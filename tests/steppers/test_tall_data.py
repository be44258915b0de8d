"""Tall least-squares problems, whose steps use the Gram matrix."""

import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import Lasso, MultiTaskLasso

import uarm_jax as uarm

rng = np.random.default_rng(0)
A = rng.normal(size=(300, 12)) + rng.normal(size=(300, 1))
A[:, -1] = A[:, 0]  # The Gram matrix is singular.
B = A[:, :3] @ rng.normal(size=(3, 2)) + rng.normal(size=(300, 2))
WEIGHTS = rng.uniform(0.5, 1.5, 300)
WEIGHTS /= WEIGHTS.mean()
REFERENCE = {"alpha": 0.1, "fit_intercept": False, "tol": 1e-12, "max_iter": 10**5}


@pytest.mark.parametrize(("wrap", "dtype"), [(lambda f: f, np.float64), (jax.jit, np.float32)])
@pytest.mark.slow
def test_a_weighted_lasso_agrees_with_scikit_learn(wrap, dtype):
    def solve(A, b, weights):
        objective = uarm.LinearComposite(A, uarm.losses.Squared(b, weights))
        return uarm.minimize(objective, np.zeros(12, dtype), penalty=uarm.L1(30.0))

    result = wrap(solve)(*(array.astype(dtype) for array in (A, B[:, 0], WEIGHTS)))
    x = Lasso(**REFERENCE).fit(A, B[:, 0], WEIGHTS).coef_
    optimum = WEIGHTS @ (A @ x - B[:, 0]) ** 2 / 2 + 30 * np.abs(x).sum()
    assert result.success
    assert abs(result.value - optimum) <= result.gap


def test_several_targets_agree_with_scikit_learn():
    objective = uarm.LinearComposite(A, uarm.losses.Squared(B))
    result = uarm.minimize(objective, np.zeros((12, 2)), penalty=uarm.GroupL2(30.0), tol=1e-10)
    assert result.success
    expected = MultiTaskLasso(**REFERENCE).fit(A, B).predict(A)
    np.testing.assert_allclose(A @ result.x, expected, atol=1e-5)


@pytest.mark.slow
def test_the_steps_are_those_on_the_matrix_itself():
    def after_a_few_steps(matrix):
        objective = uarm.LinearComposite(matrix, uarm.losses.Squared(B[:, 0], 2.0))
        options = {"lipschitz": 4000.0, "restart": None, "max_steps": 30}
        return uarm.minimize(objective, np.zeros((4, 3)), penalty=uarm.GroupL2(30.0), **options).x

    expected = after_a_few_steps(scipy.sparse.csc_array(A))
    assert np.abs(expected).max() > 0.1
    np.testing.assert_allclose(after_a_few_steps(A), expected, atol=1e-12)
