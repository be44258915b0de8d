"""Each loss, with an unpenalized intercept, against scikit-learn or SciPy."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose
from sklearn import linear_model

import uarm_jax as uarm
from uarm_jax import losses
from uarm_jax._utils.validation import Checks

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 4))
SCORES = X @ [1, -1, 0, 0.5] + 0.5 + RNG.normal(size=60)
WEIGHTS, PENALIZED = RNG.uniform(0.5, 2, 60), np.array([0.0, 1, 1, 1, 1])
WITH_ONES = np.c_[np.ones(60), X]


def fit(loss, penalty, shape=(5,)):
    objective = uarm.LinearComposite(WITH_ONES, loss)
    result = uarm.minimize(objective, np.zeros(shape), penalty=penalty, tol=1e-11)
    assert result.success and result.gap <= 1e-11 * abs(result.value)
    return np.asarray(result.x)


def coefficients(model):
    return np.c_[model.intercept_, np.atleast_2d(model.coef_)].T.squeeze()


def test_weighted_elastic_net():
    model = linear_model.ElasticNet(10 / WEIGHTS.sum(), l1_ratio=0.8, tol=1e-12)
    x = fit(losses.Squared(SCORES, WEIGHTS), uarm.L1(8 * PENALIZED) + uarm.SquaredL2(2 * PENALIZED))
    assert_allclose(x, coefficients(model.fit(X, SCORES, WEIGHTS)), atol=1e-5)


def test_logistic():
    model = linear_model.LogisticRegression(C=0.5, tol=1e-12).fit(X, SCORES > 0, WEIGHTS)
    x = fit(losses.Logistic(SCORES > 0, WEIGHTS), uarm.SquaredL2(2 * PENALIZED))
    assert_allclose(x, coefficients(model), atol=1e-5)


def test_poisson():
    counts = np.random.default_rng(1).poisson(np.exp(SCORES / 2))
    model = linear_model.PoissonRegressor(alpha=2 / 60, tol=1e-12).fit(X, counts)
    x = fit(losses.Poisson(counts), uarm.SquaredL2(2 * PENALIZED))
    assert_allclose(x, coefficients(model), atol=1e-5)


def test_multinomial():
    labels = np.digitize(SCORES, [0, 1])
    model = linear_model.LogisticRegression(C=0.5, tol=1e-12).fit(X, labels)
    x = fit(losses.Multinomial(labels), uarm.SquaredL2(2 * PENALIZED[:, None]), (5, 3))
    assert_allclose(scipy.special.softmax(WITH_ONES @ x, 1), model.predict_proba(X), atol=1e-5)


def test_huber():
    def value(halves):
        x = halves[:5] - halves[5:]
        return scipy.special.huber(0.7, WITH_ONES @ x - SCORES).sum() + 3 * abs(x) @ PENALIZED

    best = scipy.optimize.minimize(value, np.full(10, 0.1), bounds=[(0, None)] * 10, tol=1e-14)
    x = fit(losses.Huber(SCORES, 0.7), uarm.L1(3 * PENALIZED))
    assert value(np.r_[x, 0 * x]) == pytest.approx(best.fun, rel=1e-6)


def test_a_linear_term_along_the_shift_of_all_intercepts_has_no_gap():
    linear = np.zeros((5, 3))
    linear[0] = [0.3, -0.1, 0.2]
    loss, penalty = losses.Multinomial(np.digitize(SCORES, [0, 1])), 2 * PENALIZED[:, None]
    objective = uarm.LinearComposite(WITH_ONES, loss, linear)
    result = uarm.minimize(objective, 0 * linear, penalty=uarm.L1(penalty))
    assert result.status == uarm.Status.UNBOUNDED and np.isinf(result.history.gap).all()


def test_a_tiny_multinomial_loss_keeps_its_digits():
    objective = uarm.LinearComposite(np.eye(1), uarm.losses.Multinomial([0]))
    value, slope = jax.value_and_grad(objective)(np.array([[50.0, 0.0, 0.0]]))
    np.testing.assert_allclose(value, 2 * np.exp(-50), 1e-12)
    np.testing.assert_allclose(slope, np.exp(-50) * np.array([[-2, 1, 1]]), 1e-12)
    own_slope = objective.loss._bind((1, 3), float, Checks())._slope(np.array([[50.0], [0], [0]]))
    np.testing.assert_allclose(own_slope.T, slope, 1e-12)
