"""What the conformance suite leaves open about `Simplex(upper=)`."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import uarm_jax as uarm
from uarm_jax._prox.space import build_space
from uarm_jax._utils.validation import Checks

RNG = np.random.default_rng(0)


def block(domain, size=4):
    return build_space(np.zeros(size), domain, None, np.float64, Checks()).leaves[0].at(0)


@jax.jit
def project(v, caps):
    return jax.vmap(lambda v, caps: uarm.Simplex(upper=caps).project(v))(v, caps)


def test_long_vectors_with_ties_are_projected_exactly():
    v, caps = RNG.normal(size=(8, 300)).round(2) / 8, RNG.uniform(0, 0.03, (8, 300))
    for x, c, u in zip(project(v, caps), v, caps, strict=True):
        excess = lambda t: np.clip(c - t, 0, u).sum() - 1  # noqa: B023, E731
        assert_allclose(x, np.clip(c - scipy.optimize.brentq(excess, -9, 9), 0, u), atol=1e-11)
        best = scipy.optimize.linprog(-c, A_eq=np.ones((1, 300)), b_eq=1, bounds=np.c_[0 * u, u])
        assert_allclose(uarm.Simplex(upper=u).support(c), -best.fun)


def test_whole_caps_choose_the_largest_and_leave_exact_zeros(single_precision):
    v = (RNG.permuted(np.tile(np.arange(300.0), (8, 1)), axis=1) - 150) * np.logspace(0, 28, 8)[
        :, None
    ]
    chosen = v >= np.sort(v)[:, -10:-9]
    assert np.array_equal(project(v, np.full(v.shape, 0.1)), np.float32(0.1) * chosen)


def test_derivatives_by_the_scores_the_total_and_the_caps():
    fn = jax.jit(lambda v, total, caps: uarm.Simplex(total, upper=caps).project(v))
    point = np.array([3, 0.5, 0.4, -2, 0.45]), 1.0, np.array([0.3, 0.6, np.inf, 0.5, 0.4])
    move = RNG.normal(size=5), 0.7, RNG.normal(size=5)
    ahead, behind = (
        fn(*(a + h * b for a, b in zip(point, move, strict=True))) for h in (1e-6, -1e-6)
    )
    jacobians = jax.jacrev(fn, (0, 1, 2))(*point)
    assert_allclose(sum(map(np.dot, jacobians, move)), (ahead - behind) / 2e-6, atol=1e-8)


def test_it_is_a_polyhedron_whose_caps_survive_renormalizing():
    prox = block(uarm.Simplex(2.0, [1, 1, 1, 0], upper=[0.5, 5, 1, 1]))
    x = jnp.array([0.5, 1.4, 1e-20, 0])
    assert prox.polyhedral and prox.is_simplex
    assert prox.as_polyhedral(x, x)[1].tolist() == [0.5, np.inf, 1, 0]
    assert_allclose(prox.renormalize(x), [0.5, 1.5, 1e-20, 0], rtol=0.2)
    assert prox.renormalize(x)[0] == 0.5 and prox.renormalize(x).sum() == pytest.approx(2, 1e-15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"upper": 0.2}, "sum to less than its `total`"),
        ({"upper": 0.4, "mask": [1, 1, 0, 0]}, "sum to less than its `total`"),
        ({"upper": [1, 1, 1, -1]}, "must not be negative"),
        ({"upper": [1, 1]}, "Simplex.upper` has shape"),
        ({"upper": 1, "geometry": "entropy"}, "needs the `geometry`"),
    ],
)
def test_impossible_caps_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        block(uarm.Simplex(**options))


def test_without_caps_it_keeps_its_one_leaf():
    assert len(jax.tree.leaves(uarm.Simplex())) == 1


@pytest.mark.slow
def test_a_capped_portfolio_is_certified_in_float32(single_precision):
    returns, x = (
        np.random.default_rng(1).normal(0.1, np.linspace(1, 5, 12), (40, 12)),
        cp.Variable(12),
    )
    risk, gain = np.cov(returns.T), returns.mean(0)
    objective, feasible = cp.quad_form(x, risk) / 2 - gain @ x, [x >= 0, x <= 0.15, sum(x) == 1]
    optimum = cp.Problem(cp.Minimize(objective), feasible).solve(cp.CLARABEL)
    result = uarm.minimize(
        uarm.Quadratic(risk, -gain), np.zeros(12), domain=uarm.Simplex(upper=0.15)
    )
    assert result.success and result.value - optimum <= result.gap
    assert result.x.max() == np.float32(0.15) and abs(result.x.sum() - 1) < 1e-6
    assert_allclose(result.x, x.value, atol=1e-3)


@pytest.mark.slow
def test_a_black_box_is_solved():
    target, domain = np.array([2, 0.5, 0.4, -1, 0.45]), uarm.Simplex(upper=0.4)
    distance = uarm.black_box(lambda x: float(np.sum((x - target) ** 2)))
    result = uarm.minimize(distance, np.zeros(5), domain=domain)
    assert result.success
    assert_allclose(result.x, [0.4, 0.25, 0.15, 0, 0.2], atol=2e-3)
