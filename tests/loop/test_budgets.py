"""A budget that a run does not use up leaves it as it is, and one that it does is kept."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import uarm_jax as uarm

rng = np.random.default_rng(0)
PEAKS = np.exp(-((np.subtract.outer(np.linspace(0, 1, 200), np.linspace(0, 1, 60)) / 0.08) ** 2))
SIGNAL = rng.normal(PEAKS @ (rng.random(60) * (rng.random(60) < 0.3)), 1e-2)
WIDE, TARGET = rng.normal(size=(30, 1100)), rng.normal(size=30)


def peaks(**budget):
    objective = uarm.LinearComposite(PEAKS, uarm.losses.Squared(SIGNAL))
    return uarm.minimize(objective, np.zeros(60), domain=uarm.NonNegative(), **budget)


def function(**budget):
    """Too large for a factored Hessian."""
    curvatures = np.geomspace(1e-3, 1, 600)
    return uarm.minimize(lambda x: curvatures @ jnp.cosh(x - 1), np.zeros(600), **budget)


def wide_path(**budget):
    objective = uarm.LinearComposite(WIDE, uarm.losses.Squared(TARGET))
    options = {"penalty": uarm.L1(1.0), "scales": [8.0, 4.0, 1.0], **budget}
    return uarm.regularization_path(objective, np.zeros(1100), **options)


SOLVES = [peaks, *(pytest.param(v, marks=pytest.mark.slow) for v in (function, wide_path))]


@pytest.mark.parametrize("count", ["steps", "evaluations"])
@pytest.mark.parametrize("solve", SOLVES)
def test_one_more_than_the_run_needs_changes_nothing(solve, count):
    free = solve()
    bounded = solve(**{f"max_{count}": np.max(getattr(free, count)) + 1})
    assert np.all(free.success) and np.all(bounded.success)
    np.testing.assert_array_equal(bounded.x, free.x)
    np.testing.assert_array_equal(bounded.evaluations, free.evaluations)


@pytest.mark.parametrize("count", ["steps", "evaluations"])
@pytest.mark.parametrize("solve", SOLVES)
def test_smaller_budgets_are_kept(solve, count):
    for budget in np.unique(np.geomspace(1, np.max(getattr(solve(), count)), 12).astype(int)):
        assert np.max(getattr(solve(**{f"max_{count}": budget}), count)) <= budget


def test_a_quadratic_function_takes_one_gradient_a_step():
    def solve(fun):
        return uarm.minimize(fun, np.zeros(30), oracle=uarm.oracles.Full(), max_steps=40)

    result = solve(lambda x: jnp.sum((PEAKS[:, ::2] @ x - SIGNAL) ** 2) / 2)
    assert result.steps == 40 and result.evaluations < 50
    least = np.linalg.lstsq(PEAKS[:, ::2], SIGNAL)[1][0] / 2
    assert least <= result.value < least + 1e-3 * SIGNAL @ SIGNAL


def test_a_modest_budget_reaches_scipys_value():
    result = peaks(max_steps=int(1.3 * peaks().steps))
    assert result.success
    assert result.value == pytest.approx(scipy.optimize.nnls(PEAKS, SIGNAL)[1] ** 2 / 2, rel=1e-6)
