"""Kernel problems on scikit-learn's digits, with x64 off, against it and dense solves."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose
from sklearn.datasets import load_digits
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.svm import SVC, SVR

import uarm_jax as uarm
from uarm_jax import Kernel, LinearConstraint, Quadratic

pytestmark = pytest.mark.usefixtures("optimized", "single_precision")

N, GAMMA = 900, 0.2
IMAGES, DIGITS = load_digits(return_X_y=True)
X, X_NEW = np.float32(IMAGES[:N] / 16), np.float32(IMAGES[N : N + 50] / 16)
SIGNS, NUMBERS = np.where(DIGITS[:N] % 2, 1.0, -1.0), DIGITS[:N] / 9
TARGETS = np.column_stack([SIGNS, NUMBERS])


def gaussian(gamma):
    def k(a, b):
        squares = (a * a).sum(1)[:, None] + (b * b).sum(1)[None] - 2 * a @ b.T
        return jnp.exp(-gamma * squares)

    return k


def ridge_regression(k, points, targets, ridge, **options):
    objective = Quadratic(Kernel(k, points), -targets)
    return uarm.minimize(objective, 0 * targets, penalty=uarm.SquaredL2(ridge), **options)


def test_ridge_regression_of_two_targets_and_its_gradients():
    def loss(gamma, ridge, points):
        result = ridge_regression(k := gaussian(gamma), points, TARGETS, ridge, tol=1e-8)
        predicted = Kernel(k, X_NEW, points) @ result.x
        return jnp.sum(predicted**2), (result, predicted)

    def by_scikit_learn(t):
        gamma, ridge, points = (v + t * d for v, d in zip(given, moves, strict=True))
        return KernelRidge(ridge, kernel="rbf", gamma=gamma).fit(points, TARGETS).predict(X_NEW)

    given = GAMMA, 0.05, X.astype(float)
    slopes, (result, predicted) = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))(*given)
    assert result.gap <= 1e-6 * abs(result.value) and result.epochs < 60
    for k, move in enumerate([1.0, 1.0, np.random.default_rng(0).normal(size=X.shape)]):
        moves = [move if j == k else 0.0 for j in range(3)]
        ahead, behind = (np.sum(by_scikit_learn(t) ** 2) for t in (1e-5, -1e-5))
        assert np.vdot(slopes[k], move) == pytest.approx((ahead - behind) / 2e-5, rel=5e-3)
    assert_allclose(predicted, by_scikit_learn(0), atol=1e-3)


def dual(gamma, targets, lower, upper, epsilon, total=0.0, **options):
    """That of the SVM, of support vector regression or of quantile regression."""
    return uarm.minimize(
        Quadratic(Kernel(gaussian(gamma), X), -targets),
        np.zeros(N),
        domain=uarm.Box(lower + np.zeros(N), upper + np.zeros(N)),
        penalty=uarm.L1(epsilon),
        constraints=LinearConstraint(np.ones(N), total, total),
        **options,
    )


def predictions(result, points):
    return Kernel(gaussian(GAMMA), points, X) @ result.x + result.multipliers


@pytest.mark.slow
def test_support_vector_machines_and_quantiles():
    result = dual(GAMMA, SIGNS, np.minimum(3 * SIGNS, 0), np.maximum(3 * SIGNS, 0), 0.0)
    machine = SVC(C=3, gamma=GAMMA, tol=1e-8).fit(X, SIGNS)
    weights, support = machine.dual_coef_[0], machine.support_
    optimum = weights @ rbf_kernel(X[support], gamma=GAMMA) @ weights / 2 - np.abs(weights).sum()
    assert result.success and result.epochs < 10
    assert -1e-6 * abs(optimum) <= result.value - optimum <= result.gap + 1e-6 * abs(optimum)
    assert_allclose(predictions(result, X_NEW), machine.decision_function(X_NEW), atol=2e-3)

    result = dual(GAMMA, NUMBERS, -1.0, 1.0, 0.05)
    machine = SVR(gamma=GAMMA, epsilon=0.05, tol=1e-8).fit(X, NUMBERS)
    assert result.success
    assert_allclose(predictions(result, X_NEW), machine.predict(X_NEW), atol=2e-3)

    result = dual(GAMMA, NUMBERS, 0.02 * (0.8 - 1), 0.02 * 0.8, 0.0)
    residuals = NUMBERS - predictions(result, X)
    assert result.success and np.mean(residuals < -1e-3) <= 0.8 <= np.mean(residuals < 1e-3)

    assert dual(GAMMA, NUMBERS, 0.0, 1.0, 0.0, total=N / 2).success
    assert dual(GAMMA, NUMBERS, 0.0, 1.0, 0.0, total=N + 1.0).status == uarm.Status.INFEASIBLE


@pytest.mark.slow
def test_the_derivative_of_support_vector_regression():
    def loss(gamma):
        result = dual(gamma, NUMBERS, -0.1, 0.1, 0.05, tol=1e-9)
        return jnp.sum(Kernel(gaussian(gamma), X_NEW, X) @ result.x + result.multipliers)

    machines = (SVR(C=0.1, gamma=GAMMA + t, epsilon=0.05, tol=1e-10) for t in (2e-4, -2e-4))
    ahead, behind = (machine.fit(X, NUMBERS).predict(X_NEW).sum() for machine in machines)
    assert jax.jit(jax.grad(loss))(GAMMA) == pytest.approx((ahead - behind) / 4e-4, rel=0.02)


@pytest.mark.slow
def test_repeated_points_without_a_ridge_and_a_kernel_that_is_not_definite():
    def solve(targets, dent=0.0):
        def k(a, b):
            return gaussian(GAMMA)(a, b) - dent * gaussian(GAMMA / 4)(a, b)

        return ridge_regression(k, np.tile(X[:300], (2, 1)), targets, 0.0)

    twice = np.tile(SIGNS[:300], 2)
    result, exact = solve(twice), np.linalg.solve(rbf_kernel(X[:300], gamma=GAMMA), SIGNS[:300])
    assert result.success and result.value == pytest.approx(-exact @ SIGNS[:300] / 2, rel=1e-4)
    assert solve(twice + np.arange(600) / 600).status.name in ("UNBOUNDED", "MAX_STEPS", "STALLED")
    assert solve(twice, dent=0.5).status == uarm.Status.NONCONVEX


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (Kernel(lambda a, b: jnp.exp(-jnp.sum((a[:2] - b[:2]) ** 2)), X), "each pair of points"),
        (Kernel(lambda a, b: b @ a.T, X), "each pair of points"),
        (Kernel(lambda a, b: a @ (b * b).T, X), "symmetric"),
        (Kernel(gaussian(1.0), X, X_NEW), "square"),
        (Kernel(gaussian(1.0), X[:10]), "has 900 entries"),
        (Kernel(gaussian(1.0), X * np.nan), "NaN"),
    ],
)
def test_a_bad_kernel_is_refused_by_name(kernel, message):
    with pytest.raises(ValueError, match=message):
        uarm.minimize(Quadratic(kernel, 1.0), np.zeros(N))


def test_a_gradient_through_a_product_stores_no_matrix():
    points = jax.ShapeDtypeStruct((20_000, 3), np.float32)

    def loss(gamma, points):
        return jnp.sum((Kernel(gaussian(gamma), points) @ points[:, 0]) ** 2)

    memory = jax.jit(jax.grad(loss, (0, 1))).lower(1.0, points).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 4 * 20_000 * 1000


@pytest.mark.slow
def test_a_kernel_serves_as_the_matrix_of_a_loss_beside_an_intercept():
    centres, loss = X[:20], uarm.losses.Squared(NUMBERS)
    model = uarm.LinearComposite({"w": Kernel(gaussian(GAMMA), X, centres), "b": 1}, loss)
    result = uarm.minimize(model, {"w": np.zeros(20), "b": 0.0})
    design = np.column_stack([rbf_kernel(X, centres, gamma=GAMMA), np.ones(N)])
    assert result.success
    assert_allclose([*result.x["w"], result.x["b"]], np.linalg.lstsq(design, NUMBERS)[0], atol=1e-3)


@pytest.mark.slow
def test_each_device_computes_its_own_part_of_the_columns():
    mesh = jax.make_mesh((4,), ("points",), (jax.sharding.AxisType.Auto,))
    points = jax.device_put(X, NamedSharding(mesh, PartitionSpec("points")))
    solve = jax.jit(lambda points: ridge_regression(gaussian(GAMMA), points, SIGNS, 0.1))
    program = solve.lower(points).compile()
    right = np.linalg.solve(rbf_kernel(X, gamma=GAMMA) + 0.1 * np.eye(N), SIGNS)
    assert program(points).value == pytest.approx(-right @ SIGNS / 2, rel=1e-4)
    # Apart from a block's square part, nothing holds more than two tiles: a device's 225 points.
    shapes = re.findall(r"\[([\d,]+)\]\S* exponential\(", program.as_text())
    sizes = {math.prod(map(int, shape.split(","))) for shape in shapes}
    assert max(sizes - {512**2}) == 2 * 128**2


@pytest.mark.slow
def test_a_large_dense_quadratic_takes_the_same_steps():
    points = np.random.default_rng(0).normal(size=(2100, 3))
    P, targets = np.float32(rbf_kernel(points, gamma=0.5)), np.sin(points.sum(1))
    result = uarm.minimize(Quadratic(P, -targets), np.zeros(2100), penalty=uarm.SquaredL2(0.01))
    right = np.linalg.solve(P + 0.01 * np.eye(2100), targets)
    assert result.success and result.epochs < 40
    assert result.value == pytest.approx(-right @ targets / 2, rel=1e-4)
