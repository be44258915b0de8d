"""The dense algebra of the host gives what JAX's does, and what NumPy's own solvers do."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import uarm_jax as uarm
from uarm_jax._second_order import dense, kkt
from uarm_jax._second_order.program import Program
from uarm_jax._utils.host import on_host

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("order", ["C", "F"])
def test_large_products_take_any_layout(order):
    A, B = (np.asarray(RNG.normal(size=shape), order=order) for shape in ((90, 70), (70, 80)))
    pairs = [(A, B), (A, B[:, 0]), (A[:, 0], A), (A.T, A), (A[::-1], B[:, ::2])]
    with on_host():
        for a, b in pairs:
            assert_allclose(dense.matmul(a, b), a @ b, atol=1e-12)


def test_factorizations_agree_on_both_machines():
    root, b = RNG.normal(size=(6, 6)), RNG.normal(size=6)
    definite, indefinite = root @ root.T + np.eye(6), root + root.T

    def everything(definite, indefinite, b):
        factor = dense.cholesky(definite)
        solutions = dense.cho_solve(factor, b), dense.lu_solver(indefinite)(b)
        return *solutions, dense.triangular_inverse(factor), dense.cholesky(indefinite)[-1, -1]

    right = [np.linalg.solve(matrix, b) for matrix in (definite, indefinite)]
    right += [np.linalg.inv(np.linalg.cholesky(definite)), np.nan]
    with on_host():
        found = everything(definite, indefinite, b)
    for own, traced, wanted in zip(
        found, jax.jit(everything)(definite, indefinite, b), right, strict=True
    ):
        assert_allclose(own, wanted, atol=1e-12)
        assert_allclose(traced, wanted, atol=1e-12)


@pytest.mark.parametrize("curvature", [1.0, 1e-9])
@pytest.mark.parametrize("stiffest", [1.0, 1e6, 1e12])
def test_a_large_newton_system_is_solved_however_stiff(curvature, stiffest):
    """Where the normal equations lose too much, the pivoted system has to take over."""
    m, n = 120, 150
    C, b, shift = RNG.normal(size=(m, n)), RNG.normal(size=n), RNG.normal(size=m)
    H, weights = curvature * np.eye(n), np.geomspace(1 / stiffest, stiffest, m)
    program = Program(H, b, C, *[shift] * 4, False, shift, 1.0, b)
    with on_host():
        dx, dy = kkt.factor(program, weights)(b, shift)
    assert abs(H @ dx + dy @ C - b).max() <= 1e-9 * abs(dy).max()
    errors = (dy - shift) / weights - C @ dx
    assert np.all(abs(errors) <= 1e-9 * (abs(C) @ abs(dx) + abs(shift) / weights))


def test_a_trend_filter_with_sparse_factors_agrees_with_clarabel():
    y, D = np.cumsum(RNG.normal(size=400)), np.diff(np.eye(400), 2, axis=0)
    fit = uarm.LinearComposite(1, uarm.losses.Squared(y))
    result = uarm.minimize(fit, y, penalty=uarm.Composed(uarm.L1(50.0), D))
    x = cp.Variable(400)
    optimum = cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + 50 * cp.norm1(D @ x))).solve()
    assert result.success
    assert_allclose(result.value, optimum, rtol=1e-6)
