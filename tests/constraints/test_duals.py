"""Constraints beside entropy or a ridge, which are solved and differentiated on their dual."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.special import entr, logsumexp, softmax

import uarm_jax as uarm

pytestmark = pytest.mark.usefixtures("single_precision")

RNG, PLACES = np.random.default_rng(0), np.arange(14.0)
COST, EVEN = (PLACES[:, None] - PLACES) ** 2 / 169, np.full(14, 1 / 14)
SCORE, CHANGE = RNG.normal(size=(2, 14, 14))
MARGINALS = {
    "even": (EVEN, EVEN),
    "uneven": RNG.dirichlet(np.ones(14), 2),
    "empty bins": (np.r_[1:5, [0] * 10] / 10, np.r_[[0] * 9, 1, 2, 0, 3, 2] / 8),
    "thin tails": (softmax(-((PLACES - 2) ** 2)), softmax(-((PLACES - 9) ** 2) / 2)),
}


def sinkhorn(cost, a, b, weight):
    used, plan, g = np.ix_(a > 0, b > 0), np.zeros(cost.shape), 0
    kernel = -cost[used] / weight
    for _ in range(2000):
        f = np.log(a[a > 0])[:, None] - logsumexp(kernel + g, axis=1, keepdims=True)
        g = np.log(b[b > 0]) - logsumexp(kernel + f, axis=0)
    plan[used] = np.exp(kernel + f + g)
    return plan


@jax.jit
def transport(cost, a, b, weight):
    """The result, and the gradient of a score of the plan by the cost."""

    def score(cost):
        result = uarm.minimize(
            lambda plan: jnp.vdot(cost, plan),
            jnp.outer(a, b),
            domain=uarm.Simplex(a),
            penalty=uarm.Entropy(weight),
            constraints=uarm.LinearConstraint(np.ones(14), b, b),
        )
        return jnp.vdot(SCORE, result.x), result

    return jax.grad(score, has_aux=True)(cost)[::-1]


def test_entropic_transport():
    """One test, so that one worker compiles its program."""
    for name, (a, b) in MARGINALS.items():
        for weight in 1.0, 0.01:
            result, gradient = transport(COST, a, b, weight)
            plan, *moved = (sinkhorn(COST + t * CHANGE, a, b, weight) for t in (0, 1e-6, -1e-6))
            assert result.success and result.steps < 40, name
            assert_allclose(result.x, plan, atol=2e-5, err_msg=name)
            assert np.vdot(COST, plan) - weight * entr(plan).sum() >= result.value - result.gap
            slope = np.vdot(SCORE, moved[0] - moved[1]) / 2e-6
            assert np.vdot(gradient, CHANGE) == pytest.approx(slope, rel=2e-3), name

    # A traced weight of 0 leaves a linear program, here an assignment.
    result, cost = transport(abs(SCORE), EVEN, EVEN, 0.0)[0], abs(SCORE)
    assert result.success
    least = cost[scipy.optimize.linear_sum_assignment(cost)].mean()
    assert result.value == pytest.approx(least, rel=1e-4)

    result, gradient = transport(COST, EVEN, 1.01 * EVEN, 0.1)
    assert result.status == uarm.Status.INFEASIBLE and np.isnan(gradient).any()


@pytest.mark.slow
def test_most_entropy_between_bounds_on_moments():
    values = np.arange(1.0, 41)
    moments = np.stack([values, values**2])

    @jax.jit
    def spread(lower, upper):
        rows = uarm.LinearConstraint(moments, lower, upper)
        pieces = {"domain": uarm.Simplex(), "penalty": uarm.Entropy(1.0), "constraints": rows}
        return uarm.minimize(lambda p: 0 * p.sum(), np.ones(40) / 40, **pieces)

    for bounds in [(0, 2), (9, 2)], [(30, 0), (1e20, 950)], [(-1e20, 0), (50, 2e3)]:
        p, (lower, upper) = cp.Variable(40), np.array(bounds, float)
        rules = [cp.sum(p) == 1, moments @ p >= lower.clip(0), moments @ p <= upper.clip(0, 2e3)]
        cp.Problem(cp.Maximize(cp.sum(cp.entr(p))), rules).solve(cp.CLARABEL)
        optimum = -entr(p.value.clip(0)).sum()
        result = spread(lower, upper)
        assert result.success and result.value == pytest.approx(optimum, rel=1e-4)
        assert_allclose(result.x, p.value, atol=1e-4)


@pytest.mark.slow
def test_a_projection_of_many_entries_on_few_rows():
    rng = np.random.default_rng(1)
    A, (point, change) = rng.normal(size=(3, 400)), rng.normal(size=(2, 400))

    def project(point):
        distance = uarm.LinearComposite(1, uarm.losses.Squared(point))
        rows = uarm.LinearConstraint(A, upper=[-20.0, -30.0, 1e3])
        return uarm.minimize(distance, np.zeros(400), domain=uarm.Box(0, 1), constraints=rows)

    result, tangent = jax.jit(lambda: jax.jvp(project, (jnp.array(point),), (jnp.array(change),)))()
    x = cp.Variable(400, bounds=[0, 1])
    cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [A[:2] @ x <= [-20, -30]]).solve(
        cp.OSQP, eps_abs=1e-9, eps_rel=1e-9
    )
    assert result.success and result.steps < 20 and result.multipliers[2] == 0
    assert_allclose(result.x, x.value, atol=1e-5)
    free = (x.value > 1e-7) & (x.value < 1 - 1e-7)
    normals = np.linalg.qr((A[:2] * free).T)[0]
    assert_allclose(tangent.x, free * change - normals @ (normals.T @ change), atol=1e-4)


@pytest.mark.slow
def test_a_redundant_row_of_a_flow_gives_small_multipliers_and_a_right_gradient():
    """Two parallel paths of two edges each, so the first carries ½ + (their difference)/4."""
    incidence = np.array([[1.0, 0, 1, 0], [-1, 1, 0, 0], [0, 0, -1, 1], [0, -1, 0, -1]])

    def flow(costs):
        rows = uarm.LinearConstraint(incidence, [1, 0, 0, -1], [1, 0, 0, -1])
        pieces = {"domain": uarm.Box(0, 1), "penalty": uarm.SquaredL2(1.0), "constraints": rows}
        result = uarm.minimize(lambda x: costs @ x, np.zeros(4), **pieces)
        return result.x[0], result

    costs = np.array([[0.1, 0.2, 0.4, 0.3], [0, 0, 3, 3], [1, 1, 1, 1]])
    gradients, results = jax.jit(jax.vmap(jax.grad(flow, has_aux=True)))(costs)
    assert results.success.all() and np.abs(results.multipliers).max() < 10
    assert_allclose(results.x[:, 0], [0.6, 1, 0.5], rtol=1e-6)
    assert_allclose(gradients, np.outer([1, 0, 1], [-1, -1, 1, 1]) / 4, atol=1e-6)
