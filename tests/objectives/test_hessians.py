"""The Hessian of a `LinearComposite`, by each of its routes, against autodiff or NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import uarm_jax as uarm
from uarm_jax import losses
from uarm_jax._linalg.gram import sparse_products
from uarm_jax._objectives.problem import build_problem
from uarm_jax._utils.validation import Checks

rng = np.random.default_rng(0)


def bound(objective, x0, penalty=None):
    return build_problem(objective, x0, (), None, penalty, Checks())


@jax.jit
def hessian(problem, x, scale):
    return problem.hessian(x, problem.matvec(x)) * jnp.outer(scale, scale)


def logistic_hessian(A, x):
    p = 1 / (1 + np.exp(-A @ x))
    return A.T @ (A * (p * (1 - p))[:, None])


@pytest.mark.parametrize("m", [30, 7001])
def test_several_classes(m):
    A, x0, labels = rng.normal(size=(m, 12)), rng.normal(size=(12, 3)), rng.integers(3, size=m)
    weight, offset, scale = rng.random(m), rng.normal(size=(m, 3)), rng.random(36)

    def plain(x):
        z = A @ x.reshape(12, 3) + offset
        return weight @ (jax.nn.logsumexp(z, axis=1) - z[np.arange(m), labels])

    objective = uarm.LinearComposite(A, losses.Multinomial(labels, weight), offset=offset)
    expected = jax.jit(jax.hessian(plain))(x0.ravel()) * np.outer(scale, scale)
    assert_allclose(hessian(*bound(objective, x0), scale), expected, atol=1e-13 * m)


@pytest.mark.parametrize("longest", [9, 60])
def test_sparse_rows_beside_an_intercept(longest):
    m, n = 4001, 150
    lengths = np.where(np.arange(m) % 50, rng.integers(4, 10, m), longest) * (np.arange(m) != 7)
    X = rng.normal(size=(m, n)) * (rng.random((m, n)).argsort(1) < lengths[:, None])
    objective = uarm.LinearComposite((1, scipy.sparse.csr_array(X)), losses.Logistic(X[:, 0] > 0))
    problem, x = bound(objective, (0.3, w := rng.normal(size=n)))
    problem = problem.stored_both_ways()
    assert sparse_products(problem.columns.parts)
    expected = logistic_hessian(np.c_[np.ones(m), X], np.r_[0.3, w])
    assert_allclose(hessian(problem, x, np.ones(n + 1)), expected, atol=1e-10)


def test_a_constant_hessian_is_exact():
    A = rng.normal(size=(9001, 128))
    problem, x = bound(uarm.LinearComposite(A, losses.Squared(0.0)), np.zeros(128))
    assert_allclose(hessian(problem, x, np.ones(128)), A.T @ A, atol=1e-9)
