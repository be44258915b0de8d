"""The linear systems of the interior-point method, and the work that it takes."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import uarm_jax as uarm
from benchmarks.constrained.problems import small_qps
from uarm_jax._models import kkt
from uarm_jax._models.program import Program

RNG = np.random.default_rng(0)


@jax.jit
def newton_step(H, C, weights, b, shift):
    return kkt.factor(Program(H, b, C, *[shift] * 4, False, shift, 1.0, b), weights)(b, shift)


@pytest.mark.parametrize("curvature", [1.0, 1e-9])
@pytest.mark.parametrize("stiffest", [1.0, 1e6, 1e12])
def test_a_large_newton_system_is_solved_however_stiff(curvature, stiffest):
    m, n = 120, 150
    C, b, shift = RNG.normal(size=(m, n)), RNG.normal(size=n), RNG.normal(size=m)
    H, weights = curvature * np.eye(n), np.geomspace(1 / stiffest, stiffest, m)
    dx, dy = map(np.asarray, newton_step(H, C, weights, b, shift))
    assert abs(H @ dx + dy @ C - b).max() <= 1e-9 * abs(dy).max()
    errors = (dy - shift) / weights - C @ dx
    assert np.all(abs(errors) <= 1e-9 * (abs(C) @ abs(dx) + abs(shift) / weights))


def test_a_trend_filter_agrees_with_clarabel():
    y, D = np.cumsum(RNG.normal(size=400)), np.diff(np.eye(400), 2, axis=0)
    fit = uarm.LinearComposite(1, uarm.losses.Squared(y))
    result = uarm.minimize(fit, y, penalty=uarm.Composed(uarm.L1(50.0), D))
    x = cp.Variable(400)
    optimum = cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + 50 * cp.norm1(D @ x))).solve()
    assert result.success
    assert_allclose(result.value, optimum, rtol=1e-6)


def test_definite_programs_are_solved_by_a_few_exchanges():
    """The path alone would take eight factorizations or more."""
    for P, q, G, h in zip(*small_qps(8), strict=True):
        rows = uarm.LinearConstraint(G, upper=h)
        result = uarm.minimize(uarm.Quadratic(P, q), np.zeros(len(q)), constraints=rows)
        x = cp.Variable(len(q))
        optimum = cp.Problem(cp.Minimize(cp.quad_form(x, P) / 2 + q @ x), [G @ x <= h]).solve()
        assert result.success and result.steps <= 6
        assert_allclose(result.value, optimum, rtol=1e-6)
