"""Solves on `L1Ball`, and their derivatives. The conformance suite has its prox and its gap."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import uarm_jax as uarm
from uarm_jax import oracles

rng = np.random.default_rng(0)
A, B, RADII = rng.normal(size=(30, 12)), rng.normal(size=30), np.array([0.2, 0.1, 50.0])
DIFFERENCES = oracles.FiniteDifference(central=True)


def optimum():
    x = cp.Variable((3, 4))
    inside = [cp.norm1(x[i]) <= RADII[i] for i in range(3)]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ cp.vec(x, "C") - B) / 2), inside)
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "oracle",
    [
        None,
        oracles.Full(),
        oracles.Block(),
        oracles.Block(2),
        oracles.Block(derivative=DIFFERENCES),
    ],
    ids=["default", "full", "block", "batch", "differences"],
)
@pytest.mark.ci_every(3)
def test_each_oracle_reaches_the_optimum(oracle):
    objective = uarm.LinearComposite(A, uarm.losses.Squared(B))
    result = uarm.minimize(objective, np.ones((3, 4)), domain=uarm.L1Ball(RADII), oracle=oracle)
    assert result.success
    assert np.all(np.abs(result.x).sum(axis=1) <= RADII * (1 + 1e-14))
    assert -1e-10 <= result.value - optimum() <= min(result.gap + 1e-10, 1e-6 * result.value)
    assert np.isfinite(result.gap) or oracle.derivative is not None


@pytest.mark.slow
def test_derivatives_follow_the_face():
    def nearest(target, radius):
        domain = uarm.L1Ball(radius)
        return uarm.minimize(lambda x: jnp.sum((x - target) ** 2), np.zeros(3), domain=domain).x

    jacobians = jax.jit(jax.jacrev(nearest, (0, 1)))
    by_target, by_radius = jacobians(jnp.array([3.0, -2.0, 0.5]), 3.0)
    assert_allclose(by_target, [[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 0]], atol=1e-9)
    assert_allclose(by_radius, [0.5, -0.5, 0], atol=1e-9)
    by_target, by_radius = jacobians(jnp.array([1.0, 0.0, -0.5]), 3.0)
    assert_allclose(by_target, np.eye(3), atol=1e-9)
    assert_allclose(by_radius, 0, atol=1e-9)
    by_target, by_radius = jacobians(jnp.array([1.0, -2.0, 0.5]), 0.0)
    assert_allclose(by_target, 0, atol=1e-9)
    assert_allclose(by_radius, [0, -1, 0], atol=1e-9)


def test_a_negative_radius_is_refused():
    with pytest.raises(ValueError, match=r"L1Ball\.radius"):
        uarm.minimize(jnp.sum, np.zeros(2), domain=uarm.L1Ball(-1.0))
