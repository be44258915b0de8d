"""An exact fit succeeds, although its value, its slope and its multipliers are all rounding."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import uarm_jax as uarm
from uarm_jax import losses

pytestmark = pytest.mark.usefixtures("optimized")


def fit(name, A, C, x):
    loss, pieces = {
        "ball": (losses.Squared, {"domain": uarm.Ball(1.01 * (x @ x) ** 0.5)}),
        "l1 ball": (losses.Squared, {"domain": uarm.L1Ball(x.sum())}),
        "simplex": (losses.Squared, {"domain": uarm.Simplex(x.sum())}),
        "absolute": (losses.Absolute, {}),
        "norm": (losses.Squared, {"penalty": uarm.Composed(uarm.GroupL2(1.0), C, -C @ x)}),
        "l1 term": (losses.Squared, {"penalty": uarm.Composed(uarm.L1(1.0), C, -C @ x)}),
    }[name]
    return uarm.minimize(uarm.LinearComposite(A, loss(A @ x)), 0 * x, **pieces)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "n"),
    [(name, 20) for name in ("ball", "l1 ball", "absolute", "norm", "l1 term")]
    + [("ball", 400), ("simplex", 400)],
)
def test_fewer_rows_than_variables(name, n):
    solve, rng = jax.jit(fit, static_argnums=0), np.random.default_rng(0)
    for spread in [0, 1, 2] * 3:
        units = 10 ** rng.uniform(-spread, spread, n)
        A, C = (rng.normal(size=(m, n)) * units for m in (4 + n // 10, 3))
        x = rng.random(n) * (rng.random(n) < 0.5)
        if name == "ball":  # No fit is shorter, so the ball is in the way.
            x = np.linalg.pinv(A) @ A @ x
        result = solve(name, A, C, x)
        assert result.success
        assert_allclose(A @ np.asarray(result.x), A @ x, atol=1e-10 * abs(A @ x).max())


def test_a_huge_weight_on_a_kink_widens_no_tolerance():
    signal = np.array([0.3, 1.7, -2.0, 0.9, 5.1])
    objective = uarm.LinearComposite(np.eye(5), losses.Absolute(signal))
    flat = uarm.Composed(uarm.L1(1e15), np.diff(np.eye(5), axis=0))
    result = uarm.minimize(objective, np.ones(5), penalty=flat)
    assert result.success
    assert_allclose(result.x, np.median(signal), rtol=1e-6)
