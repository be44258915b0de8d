"""The method of multipliers around the exact run, against scikit-learn, SciPy and CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax import NamedSharding, P
from numpy.testing import assert_allclose
from sklearn.svm import SVC

import uarm_jax as uarm
from uarm_jax.losses import Logistic, Squared
from uarm_jax.oracles import Block

RNG = np.random.default_rng(0)
X = RNG.normal(size=(400, 8)) * (RNG.random((400, 8)) < 0.5)
Y = np.sign(X @ RNG.normal(size=8) + 0.7 + RNG.normal(size=400))


def svm(objective, total=0.0, dtype=float, **options):
    bias = uarm.LinearConstraint(Y.astype(dtype), total, total)
    start = options.pop("x0", np.zeros(400, dtype))
    return uarm.minimize(objective, start, domain=uarm.Box(0, 1), constraints=bias, **options)


def assert_matches_libsvm(result, tol=1e-6):
    model = SVC(kernel="linear", tol=1e-9).fit(X, Y)
    optimum = np.sum(model.coef_**2) / 2 - np.abs(model.dual_coef_).sum()
    assert result.success and result.value - optimum <= result.gap + 1e-9
    assert result.gap <= tol * abs(optimum)
    assert_allclose(result.value, optimum, rtol=tol)
    assert_allclose(result.multipliers, model.intercept_[0], rtol=10 * tol**0.5)


@pytest.mark.slow
def test_the_multiplier_of_an_svm_is_its_bias_and_an_impossible_total_is_proved_so():
    objective = uarm.LinearComposite(scipy.sparse.csc_array(X.T * Y), Squared(0.0), -1.0)
    result = svm(objective)
    assert_matches_libsvm(result)
    assert result.steps > 100 * result.evaluations  # Steps read single columns.
    impossible = svm(objective, total=np.sum(Y > 0) + 0.5)
    assert impossible.status == uarm.Status.INFEASIBLE and impossible.multipliers < 0
    short = svm(objective, max_steps=1000)
    assert short.status == uarm.Status.MAX_STEPS and short.steps == 1000


@pytest.mark.slow
def test_a_kernel_in_single_precision_and_in_batches():
    with jax.enable_x64(False):
        objective = uarm.Quadratic((X @ X.T * Y * Y[:, None]).astype("f4"), -1.0)
        assert_matches_libsvm(jax.device_get(svm(objective, dtype="f4", oracle=Block(8))), 1e-4)


@pytest.mark.slow
def test_blocks_sharded_over_a_mesh():
    mesh = jax.make_mesh((4,), ("d",))
    x0 = jax.device_put(np.zeros(400), NamedSharding(mesh, P("d")))
    result = svm(uarm.LinearComposite(X.T * Y, Squared(0.0), -1.0), x0=x0)
    assert result.x.sharding.is_equivalent_to(x0.sharding, 1)
    assert_matches_libsvm(jax.device_get(result))


@pytest.mark.slow
def test_transport_sums_over_an_axis_and_its_multipliers_are_prices():
    costs, capacity = np.random.default_rng(1).random((120, 4)), np.array([10.5, 30.25, 45.5, 60])
    rows = uarm.LinearConstraint(np.ones(120), upper=capacity)
    start = np.ones((120, 4))
    result = uarm.minimize(
        lambda x: jnp.sum(costs * x), start, domain=uarm.Simplex(), constraints=rows
    )
    sums = (
        np.kron(np.ones(120), np.eye(4)),
        capacity,
        np.kron(np.eye(120), np.ones(4)),
        np.ones(120),
    )
    exact = scipy.optimize.linprog(costs.ravel(), *sums)
    assert result.success and result.steps > 50 * result.evaluations
    assert_allclose(result.value, exact.fun, rtol=1e-6)
    assert_allclose(result.multipliers, -exact.ineqlin.marginals, atol=1e-4)


@pytest.mark.slow
def test_a_loss_that_is_not_quadratic_on_a_pytree_with_a_penalty():
    def fun(x):
        return Logistic(Y)(X @ x["w"] + x["b"])

    rows = uarm.LinearConstraint({"b": None, "w": np.diff(np.eye(8), axis=0)}, lower=-0.3)
    start, penalty = {"b": 0.0, "w": np.zeros(8)}, {"b": None, "w": uarm.L1(2.0)}
    result = uarm.minimize(fun, start, penalty=penalty, constraints=rows)
    w, b = cp.Variable(8), cp.Variable()
    value = cp.sum(cp.logistic(-cp.multiply(Y, X @ w + b))) + 2 * cp.norm1(w)
    optimum = cp.Problem(cp.Minimize(value), [order := cp.diff(w) >= -0.3]).solve(cp.CLARABEL)
    assert result.success
    assert_allclose(result.value, optimum, rtol=1e-6)
    assert_allclose(result.multipliers, -order.dual_value, atol=1e-2)


@pytest.mark.slow
def test_an_exponential_in_small_units_or_from_a_steep_start():
    counts = np.array([1.0, 2.0, 5.0, 9.0])
    solution = np.log(counts + 1)  # For a multiplier of −1.

    def solve(unit, start):
        total = uarm.LinearConstraint(np.ones(4), *[unit * solution.sum()] * 2)
        options = {"domain": uarm.NonNegative(), "constraints": total}
        return uarm.minimize(
            lambda x: jnp.sum(jnp.exp(x / unit) - counts * x / unit), np.full(4, start), **options
        )

    optimum = pytest.approx(np.sum(counts + 1 - counts * solution), rel=1e-6)
    small, steep = solve(1e-5, 0.0), solve(1.0, 200.0)
    assert small.success and float(small.value) == optimum
    assert steep.success and float(steep.value) == optimum


def test_a_quadratic_beside_rows_by_whole_gradients():
    rng = np.random.default_rng(0)
    A, C, q = rng.normal(size=(30, 12)), rng.normal(size=(3, 12)), rng.normal(size=12)
    matrix = np.block([[A.T @ A, C.T], [C, np.zeros((3, 3))]])
    right = np.linalg.solve(matrix, np.r_[-q, 5, 5, 5])
    rows, oracle = uarm.LinearConstraint(C, 5, 5), uarm.oracles.Full()
    result = uarm.minimize(
        uarm.Quadratic(A.T @ A, q), np.zeros(12), constraints=rows, oracle=oracle
    )
    assert result.success
    assert_allclose(result.x, right[:12], atol=1e-3)
