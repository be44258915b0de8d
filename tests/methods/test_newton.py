"""Newton steps: what they solve, in how much work, and when they step aside."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from sklearn import datasets, linear_model

import uarm_jax as uarm
from uarm_jax import losses
from uarm_jax._estimation.lipschitz import Guess, local_curvature
from uarm_jax._objectives.problem import build_problem
from uarm_jax._utils.validation import Checks


def with_intercept(X, loss, *classes):
    A, n = np.c_[X, np.ones(len(X))], X.shape[1]
    weight = (np.arange(n + 1) < n).reshape(-1, *[1] * len(classes))
    objective = uarm.LinearComposite(A, loss)
    return uarm.minimize(objective, np.zeros((n + 1, *classes)), penalty=uarm.SquaredL2(weight))


def test_unscaled_data_takes_a_few_factored_steps_and_gives_x_to_many_digits():
    X, y = datasets.load_breast_cancer(return_X_y=True)
    model = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-14).fit(X, y)
    result = with_intercept(X, losses.Logistic(y))
    assert result.success and result.gap < np.inf
    assert result.steps <= 12 < result.evaluations < result.epochs
    assert_allclose(result.x, np.r_[model.coef_[0], model.intercept_], rtol=1e-5)


@pytest.mark.slow
def test_many_variables_take_a_few_truncated_steps(optimized):
    X, y = datasets.load_digits(return_X_y=True)
    model = linear_model.LogisticRegression(solver="newton-cg", tol=1e-10).fit(X / 16, y)
    result = with_intercept(X / 16, losses.Multinomial(y), 10)
    assert result.success and result.epochs < 150
    assert_allclose(result.x[:-1], model.coef_.T, atol=5e-3)


@pytest.mark.slow
def test_overlapping_peaks_reach_the_value_of_scipy():
    rng = np.random.default_rng(0)
    for width in [0.05, 0.15, 0.3, 0.6]:
        A = np.exp(
            -((np.subtract.outer(np.linspace(0, 1, 200), np.linspace(0, 1, 12)) / width) ** 2)
        )
        b = rng.normal(A @ (rng.random(12) * (rng.random(12) < 0.6)), 1e-3)
        objective = uarm.LinearComposite(A, losses.Squared(b))
        result = uarm.minimize(objective, np.zeros(12), domain=uarm.NonNegative())
        best, distance = scipy.optimize.nnls(A, b)
        assert result.success and result.value == pytest.approx(distance**2 / 2, rel=1e-7)
        assert np.array_equal(result.x == 0, best == 0)


@pytest.mark.parametrize("domain", [uarm.Reals(), uarm.NonNegative()])
@pytest.mark.slow
def test_least_squares_of_full_rank_has_a_gap(domain):
    rng = np.random.default_rng(0)
    for tol in [1e-6, 1e-12]:
        A, b = rng.normal(size=(40, 6)) * np.logspace(-3, 3, 6), rng.normal(size=40)
        bounds = (0 if isinstance(domain, uarm.NonNegative) else -np.inf), np.inf
        optimum = scipy.optimize.lsq_linear(A, b, bounds, "bvls", 1e-14).cost
        result = uarm.minimize(
            uarm.LinearComposite(A, losses.Squared(b)), np.zeros(6), domain=domain, tol=tol
        )
        assert result.success and result.value - optimum <= result.gap <= tol * optimum


def test_a_function_without_a_second_derivative_is_solved_all_the_same():
    @jax.custom_vjp
    def fun(x):
        return 1 + jnp.sum((x - 2) ** 2)

    def backward(x, weight):
        return (weight * jax.pure_callback(lambda x: 2 * (np.asarray(x) - 2), x, x),)

    fun.defvjp(lambda x: (fun(x), x), backward)
    result = uarm.minimize(fun, np.zeros(3))
    assert result.success
    assert_allclose(result.x, 2, atol=1e-5)


def test_newton_steps_keep_to_a_budget_of_evaluations():
    def fun(x):
        return jnp.sum(jnp.cosh(jnp.cumsum(x) - 3))

    for budget in [1, 5, 30, 60]:
        assert uarm.minimize(fun, np.zeros(8), max_evaluations=budget).evaluations <= budget


def test_a_constant_hessian_is_probed_once_and_closely():
    """The rows of a ring's Laplacian are all alike, so their constants differ only by noise."""
    start = np.random.default_rng(0).normal(size=2000)
    ring = lambda x: jnp.sum((x - jnp.roll(x, 1)) ** 2)  # noqa: E731
    problem, x = build_problem(ring, start, (), None, None, Checks())
    ones = (jnp.ones(2000),)
    cold = local_curvature(problem, x, (), ones, Guess(ones, jnp.bool_(True), jnp.uint32(0)))
    assert np.std(np.log(cold.lipschitz[0])) < 0.25
    again = Guess(cold.lipschitz, jnp.bool_(False), jnp.uint32(1))
    warm = local_curvature(problem, x, (), ones, again)
    np.testing.assert_array_equal(warm.lipschitz[0], cold.lipschitz[0])


@pytest.mark.parametrize("offset", [1e3, 2e3, 3e3, 5e3])
def test_a_step_that_overshoots_is_not_taken_for_rounding(single_precision, offset):
    """So far from 0, a function that cancels could be wrong by more than this one's value."""
    centre = np.float32(offset + np.random.default_rng(0).normal(size=50))
    start = np.full_like(centre, offset + 3)
    result = uarm.minimize(lambda x, c: jnp.sum(jnp.sqrt(1 + (x - c) ** 2)), start, args=(centre,))
    assert result.success and result.value == pytest.approx(50, rel=1e-4)
    assert np.nanmax(np.diff(result.history.value)) <= 1e-4 * 50
