"""Real and very large problems with JAX's default of 32 bits."""

import jax
import numpy as np
import pytest
import scipy.sparse

import uarm_jax as uarm
from benchmarks.judge import judge
from benchmarks.problems import MissingData, case


@pytest.fixture(autouse=True)
def _single():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize("name", ["digits-1", "siouxfalls", "lasso-colon-1e-2"])
def test_the_gap_holds_in_float64(name, optimized):
    try:
        problem = case(name)
    except MissingData as reason:
        pytest.skip(str(reason))
    result = problem.solve(np.float32)
    assert result.success
    assert judge(problem, result.x)[0] - problem.optimum <= result.gap


@pytest.mark.slow
def test_a_million_blocks(optimized):
    n = 1_200_000
    target = np.random.default_rng(0).normal(size=n).astype(np.float32)
    P = scipy.sparse.diags_array([0.25, 1, 0.25], offsets=[-1, 0, 1], shape=(n, n), dtype="f")
    best = np.clip(target, -1, 1)
    objective = uarm.Quadratic(P, -(P @ best) - (target - best))
    result = uarm.minimize(objective, np.zeros(n, np.float32), domain=uarm.Box(-1, 1))
    assert result.success and result.steps > n
    assert np.abs(result.x - best).max() < 0.01


@pytest.mark.parametrize("geometry", ["euclidean", "entropy"])
def test_a_long_run_stays_on_its_simplices(geometry, optimized):
    rng = np.random.default_rng(0)
    objective = uarm.LinearComposite(rng.normal(size=(6, 4)), uarm.losses.Squared(0.3))
    solver = uarm.UARM(
        objective, domain=uarm.Simplex(geometry=geometry), oracle=uarm.oracles.Block()
    )
    keys = jax.random.split(jax.random.key(0), 300_000)
    state, _ = jax.lax.scan(solver.step, solver.init(np.ones((4, 5))), keys)
    assert state.x.min() >= 0
    np.testing.assert_allclose(np.asarray(state.x, float).sum(1), 1, atol=2e-6)


def test_an_overflow_points_to_float64():
    result = uarm.minimize(lambda x: (x + 1e4) ** 12, 0.0)
    assert result.status == uarm.Status.NONFINITE and "jax_enable_x64" in result.message
