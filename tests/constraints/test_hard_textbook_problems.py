"""Textbook problems whose conditioning stalls a first-order method, with x64 off."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.svm import SVC

import uarm_jax as uarm
from uarm_jax import LinearComposite, LinearConstraint, losses

pytestmark = [pytest.mark.usefixtures("optimized", "single_precision"), pytest.mark.slow]


def test_total_variation_so_strong_that_it_leaves_two_levels_or_one():
    """Each level moves towards the other by the weight over its length, until they meet."""
    signal = np.repeat([0.0, 4.0], 1500) + 0.1 * np.random.default_rng(0).normal(size=3000)
    fit, means = LinearComposite(1, losses.Squared(signal)), signal.reshape(2, -1).mean(1)
    for weight, levels in (1500.0, means + np.array([1, -1])), (1e4, [signal.mean()] * 2):
        result = uarm.minimize(fit, signal, penalty=uarm.Composed(uarm.L1(weight), jnp.diff))
        assert result.success
        assert_allclose(result.x, np.repeat(levels, 1500), atol=0.01)


def test_the_dual_of_an_svm_on_raw_columns():
    rng = np.random.default_rng(0)
    X = rng.normal([40, 170], [10, 9], (150, 2)).round()
    labels = np.sign((X - [40, 170]) @ [0.1, -0.1] + rng.normal(size=150))
    dual = uarm.Quadratic(np.outer(labels, labels) * (X @ X.T), -1.0)
    bias = LinearConstraint(labels, 0, 0)
    result = uarm.minimize(dual, np.zeros(150), domain=uarm.Box(0, 1), constraints=bias)
    machine = SVC(kernel="linear", tol=1e-8).fit(X - X.mean(0), labels)
    optimum = np.sum(machine.coef_**2) / 2 - np.abs(machine.dual_coef_).sum()
    assert result.success and result.value == pytest.approx(optimum, rel=1e-4)


def test_small_semidefinite_programs_with_stiff_data():
    root, solved = (
        np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0],
        cp.Variable((5, 5), PSD=True),
    )
    for largest in 1e2, 1e5:
        cost = np.float64(np.float32(root * np.geomspace(1, largest, 5) @ root.T))
        goal = cp.Minimize(cp.trace(cost @ solved))
        optimum = cp.Problem(goal, [cp.diag(solved) == 1]).solve(cp.CLARABEL)
        result = uarm.minimize(
            lambda X, cost: jnp.vdot(cost, X),
            np.eye(5),
            cost,
            domain=uarm.PSD(),
            constraints=LinearConstraint(jnp.diagonal, 1, 1),
        )
        assert result.success and result.value == pytest.approx(optimum, rel=2e-4)


def test_the_derivative_of_a_penalized_quantile_fit_on_raw_columns():
    """The fit passes through as many samples as it has coefficients, and moves with those."""
    rng = np.random.default_rng(0)
    Z, (noise, change) = rng.normal(size=(90, 2)), rng.normal(size=(2, 90))
    X, target = np.float32([30, 6e4] + Z * [8, 2e4]), Z.sum(1) + noise / 2

    def fit(t):
        model = LinearComposite({"w": X, "b": 1}, losses.Quantile(target + t * change, 0.31))
        start, penalty = {"w": np.zeros(2), "b": 0.0}, {"w": uarm.L1(3.0), "b": None}
        x = uarm.minimize(model, start, penalty=penalty).x
        return jnp.append(x["w"], x["b"])

    x, slope = jax.jit(lambda: jax.jvp(fit, (0.0,), (1.0,)))()
    design = np.column_stack([X, np.ones(90)])
    met = np.argsort(np.abs(design @ x - target))[:3]
    assert_allclose(slope, np.linalg.solve(design[met], change[met]), rtol=1e-4)
