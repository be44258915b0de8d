"""Cox's loss against its definition by risk sets, and against CVXPY."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from numpy.testing import assert_allclose

import uarm_jax as uarm
from uarm_jax.losses import Cox

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 6)) * (RNG.random((40, 6)) < 0.7)
TIMES = np.ceil(4 * RNG.exponential(np.exp(-X[:, 0] + X[:, 1])))  # With many ties.
EVENTS, COUNTS = RNG.random(40) < 0.7, RNG.integers(0, 3, 40)


def definition(z, times=TIMES, events=EVENTS, logsumexp=scipy.special.logsumexp):
    return sum(logsumexp(z[times >= times[i]]) - z[i] for i in np.flatnonzero(events))


def lasso(weight):
    x = cp.Variable(6)
    objective = definition(X @ x, logsumexp=cp.log_sum_exp) + weight * cp.norm1(x)
    return cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL), x.value


@pytest.mark.parametrize("call", [Cox.__call__, jax.jit(Cox.__call__)], ids=["eager", "traced"])
def test_a_weight_repeats_a_subject_and_large_scores_do_no_harm(call, single_precision):
    repeated = np.repeat(np.arange(40), COUNTS)
    for z in (X[:, 0], 300 * X[:, 0], -200 * TIMES + X[:, 0], 1000 + X[:, 0]):
        z = z.astype(np.float32)
        right = definition(z.astype(float)[repeated], TIMES[repeated], EVENTS[repeated])
        assert_allclose(call(Cox(TIMES, EVENTS, COUNTS), z), right, rtol=1e-6)


def test_close_times_do_not_tie_in_float32(single_precision):
    loss = jax.device_put(Cox(1.7e9 + TIMES, EVENTS))
    assert_allclose(loss(X[:, 0]), definition(X[:, 0]), rtol=1e-6)


def test_the_program_does_not_grow_with_the_subjects():
    def length(m):
        return str(jax.make_jaxpr(jax.grad(Cox(np.arange(m), 1)))(np.zeros(m))).count(" = ")

    assert length(100) == length(100_000)


def test_a_sparse_lasso_is_certified_in_float32(single_precision):
    objective = uarm.LinearComposite(scipy.sparse.csr_array(X), Cox(TIMES, EVENTS))
    result, (optimum, x) = uarm.minimize(objective, np.zeros(6), penalty=uarm.L1(4.0)), lasso(4.0)
    assert result.success and result.value - optimum <= result.gap <= 1e-4 * optimum
    assert np.array_equal(result.x != 0, np.abs(x) > 1e-6)


@pytest.mark.slow
def test_a_path_its_early_gaps_and_its_derivative():
    def path(weight, **options):
        objective = uarm.LinearComposite(X, Cox(TIMES, EVENTS))
        return uarm.regularization_path(
            objective, np.zeros(6), penalty=uarm.L1(weight), scales=[4.0, 1.0], **options
        )

    early, (optimum, x) = path(1.0, tol=0.1), lasso(1.0)
    assert early.value[1] - optimum <= early.gap[1] <= 0.1 * early.value[1]
    found, change = jax.jvp(lambda weight: path(weight, tol=1e-10).x[1], (1.0,), (1.0,))
    assert_allclose(found, x, atol=1e-4)
    assert_allclose(change, (lasso(1.05)[1] - lasso(0.95)[1]) / 0.1, atol=2e-3)
