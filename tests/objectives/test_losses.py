"""Each loss, with an unpenalized intercept, against scikit-learn or SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose
from sklearn import linear_model, metrics, svm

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


def test_weighted_poisson():
    counts = np.random.default_rng(1).poisson(np.exp(SCORES / 2))
    model = linear_model.PoissonRegressor(alpha=2 / WEIGHTS.sum(), tol=1e-12)
    x = fit(losses.Poisson(counts, WEIGHTS), uarm.SquaredL2(2 * PENALIZED))
    assert_allclose(x, coefficients(model.fit(X, counts, WEIGHTS)), atol=1e-5)


def test_poisson_without_weights_keeps_its_one_leaf():
    assert len(jax.tree.leaves(losses.Poisson([1, 2]))) == 1


def test_tweedie():
    for power in (1.0, 1.3, 2.0):
        amounts = np.exp(SCORES / 2) * ((SCORES > -0.5) | (power == 2))
        model = linear_model.TweedieRegressor(
            power=power, alpha=2 / WEIGHTS.sum(), link="log", solver="newton-cholesky", tol=1e-12
        )
        loss = losses.Tweedie(amounts, power, WEIGHTS)
        x = fit(loss, uarm.SquaredL2(2 * PENALIZED))
        assert_allclose(x, coefficients(model.fit(X, amounts, WEIGHTS)), atol=1e-5)
        means = model.predict(X)
        mean = metrics.mean_tweedie_deviance(amounts, means, sample_weight=WEIGHTS, power=power)
        assert_allclose(loss(np.log(means)), mean * WEIGHTS.sum() / 2, rtol=1e-12)


def test_squared_hinge():
    model = svm.LinearSVC(penalty="l1", C=0.25, tol=1e-10, max_iter=10**5, random_state=0)
    x = fit(losses.SquaredHinge(SCORES > 0, WEIGHTS), uarm.L1(np.full(5, 4.0)))
    assert_allclose(x, coefficients(model.fit(X, SCORES > 0, WEIGHTS)), atol=1e-5)


SOME = np.array([0.5, 2.0, 0.0, 1.0, 3.0, 1.0])
AMOUNTS = np.array([0.0, 2.0, 1.0, 0.0, 0.3, 40.0])
SMALL = {
    "poisson": losses.Poisson(AMOUNTS, SOME),
    "squared hinge": losses.SquaredHinge(AMOUNTS > 1, SOME),
    "tweedie 1": losses.Tweedie(AMOUNTS, 1, SOME),
    "tweedie 1.001": losses.Tweedie(AMOUNTS, 1.001, SOME),
    "tweedie 1.5": losses.Tweedie(AMOUNTS, 1.5, SOME),
    "tweedie 2": losses.Tweedie(AMOUNTS + 0.1, 2, SOME),
    "cox": losses.Cox([3, 1, 7, 3, 0, 5], [1, 1, 1, 1, 0, 0], SOME),
}


@pytest.mark.parametrize("name", SMALL)
def test_the_conjugate_and_the_gap_are_those_of_the_value(name):
    """At θ = ∇ℓ(u), the conjugate is ⟨θ, u⟩ − ℓ(u)."""

    @jax.jit
    def measure(loss, z, u):
        value, slope = jax.value_and_grad(lambda u: loss.value(u).sum())(u)
        theta = loss._slope(u)
        conjugate = jnp.vdot(slope, u) - value
        gap = loss.value(z).sum() + conjugate - jnp.vdot(slope, z)
        ours = theta, loss.conjugate(theta).sum(), loss._fenchel_young(z, theta)
        return ours, (slope, conjugate, gap)

    loss = SMALL[name]._bind((6,), np.float64, Checks())
    for z, u in 2 * np.random.default_rng(2).normal(size=(10, 2, 1, 6)):
        z[0, 2] = u[0, 2] = 1e4  # Its weight is 0.
        for ours, right in zip(*measure(loss, z, u), strict=True):
            assert_allclose(ours, right, rtol=1e-9, atol=1e-11, equal_nan=False)


@pytest.mark.parametrize(
    ("name", "theta"),
    [("poisson", -99), ("squared hinge", -1), ("tweedie 1.5", -1), ("tweedie 2", 9), ("cox", 1)],
)
def test_a_slope_that_the_loss_never_has_proves_nothing(name, theta):
    loss, theta = SMALL[name]._bind((6,), np.float64, Checks()), theta * jnp.sign(SOME)[None]
    assert np.isposinf(jax.jit(type(loss)._fenchel_young)(loss, 0 * theta, theta))


def test_the_derivative_by_tweedies_power_holds_at_its_ends():
    value = jax.jit(lambda power: losses.Tweedie(AMOUNTS + 0.1, power)(SOME))
    for power, step in [(1.0, 1e-6), (2.0, -1e-6)]:
        assert_allclose(jax.grad(value)(power), (value(power + step) - value(power)) / step, 1e-4)


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (losses.Poisson([1, 2], [1, -1]), "Poisson.weight` must not be negative"),
        (losses.SquaredHinge([1, 2]), "SquaredHinge.labels"),
        (losses.Tweedie([1, -1], 1.5), "Tweedie.target` must not be negative"),
        (losses.Tweedie([1, 0], 2), "Tweedie.target` must be positive"),
        (losses.Tweedie([1, 1], 0.5), "Tweedie.power"),
        (losses.Cox([1, 2], [0, 0]), "no event"),
        (losses.Cox([1, 2], [1, 0], [0, 1]), "no event"),
        (losses.Cox([1, 2], [1, 2]), "Cox.events` must hold booleans"),
        (losses.Cox([1, np.nan], [1, 1]), "Cox.times` holds NaN"),
        (losses.Cox([1, 2, 3], [1, 1]), "Cox.times` has shape"),
    ],
)
def test_impossible_input_is_named(loss, message):
    with pytest.raises(ValueError, match=message):
        uarm.minimize(uarm.LinearComposite(np.eye(2), loss), np.zeros(2))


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
