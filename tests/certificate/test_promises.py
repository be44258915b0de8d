"""`success` and `gap` on ordinary input, with x64 off. Right values come from elsewhere."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.special import expit, logsumexp, softmax

import uarm_jax as uarm
from uarm_jax import losses, oracles

pytestmark = pytest.mark.usefixtures("single_precision", "optimized")
STEPS = pytest.mark.parametrize("oracle", [None, oracles.Full()], ids=["default", "full"])


def holds(result, optimum):
    """Success, within the tolerance, and with a gap that covers the error."""
    error = float(result.value) - optimum
    return bool(result.success and error <= result.gap and error <= 1e-4 * abs(optimum))


def stable_cross_entropy(z, y):
    return jnp.maximum(z, 0) - y * z + jnp.log1p(jnp.exp(-jnp.abs(z)))


@STEPS
def test_a_tie_on_a_bound_neither_certifies_nor_ends_a_run(oracle):
    def fun(x, shift):
        return 2 + jnp.sum((jnp.clip(jax.nn.relu(x + shift), 0, shift + 1) - shift - 0.25) ** 2)

    for shift, start in [(0.0, 0.0), (0.0, 1.0), (3.0, 1.0)]:
        result = uarm.minimize(fun, np.full(2, start), shift, domain=uarm.Box(0, 1), oracle=oracle)
        assert holds(result, 2.0)


@STEPS
@pytest.mark.slow
def test_a_guarded_logarithm_from_a_vertex(oracle):
    costs = np.array([0.0, 2, -1, 1])
    result = uarm.minimize(
        lambda x: jnp.sum(x * (costs + jnp.log(jnp.where(x > 0, x, 1)))),
        np.eye(4)[2],
        domain=uarm.Simplex(),
        oracle=oracle,
    )
    assert holds(result, -logsumexp(-costs))
    assert_allclose(result.x, softmax(-costs), atol=5e-3)


@pytest.mark.parametrize("oracle", [None, oracles.Block()], ids=["default", "block"])
@pytest.mark.slow
def test_a_loss_whose_slope_autodiff_misses_at_zero(oracle):
    y = np.array([1.0, 0, 0, 0])
    objective = uarm.LinearComposite(np.ones((4, 1)), losses.Separable(stable_cross_entropy, y))
    result = uarm.minimize(objective, np.zeros(1), domain=uarm.Box(-5, 5), oracle=oracle)
    assert holds(result, np.log(4) + 3 * np.log(4 / 3))


@pytest.mark.parametrize("form", ["sparse", "dense", "function"])
@pytest.mark.slow
def test_the_gap_covers_a_long_sum_of_equal_terms(form):
    n, entry = 30_000, np.float32(0.3)
    A, target = np.full((1, n), entry), np.float32(0.5 * n)

    def scattered(x):
        return (jax.ops.segment_sum(entry * x, np.zeros(n, int), 1)[0] - target) ** 2 / 2

    matrix = scipy.sparse.csc_array(A) if form == "sparse" else A
    fun = scattered if form == "function" else uarm.LinearComposite(matrix, losses.Squared(target))
    result = uarm.minimize(fun, np.ones(n), domain=uarm.Box(0, 1), max_steps=100)
    optimum = (n * float(entry) - float(target)) ** 2 / 2
    assert abs(float(result.value) - optimum) <= result.gap < np.inf
    assert result.success or form == "function"


def test_the_gap_covers_a_constant_that_cancels_inside_a_function():
    def fun(x, constant):
        return (jnp.sum((x - 0.3) ** 2) + 0.123 + constant) - constant

    for constant in [0.0, 10.0, 1e3, 2e4]:
        result = uarm.minimize(fun, np.zeros(2), constant, domain=uarm.Box(0, 1))
        true_value = np.sum((np.asarray(result.x, float) - 0.3) ** 2) + 0.123
        assert max(float(result.value), true_value) - 0.123 <= result.gap
        assert result.success


def by_year(first):
    since = np.tile(np.arange(8.0), 25)
    labels = np.random.default_rng(1).random(200) < expit(0.5 * since - 2)
    best = scipy.optimize.minimize(
        lambda c: np.logaddexp(0, np.where(labels, -1, 1) * (c[0] + c[1] * since)).sum(), [0, 0]
    )
    return np.c_[np.ones(200), first + since], labels, best


@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.slow
def test_a_year_beside_an_intercept(storage):
    for first in [1990, -5000]:
        A, labels, best = by_year(first)
        result = uarm.minimize(
            uarm.LinearComposite(storage(A), losses.Logistic(labels)), np.zeros(2)
        )
        assert holds(result, best.fun)
        assert result.x[1] == pytest.approx(best.x[1], rel=0.01)


def test_steps_that_cannot_follow_that_valley_say_so():
    A, labels, best = by_year(1990)
    objective = uarm.LinearComposite(A, losses.Logistic(labels))
    result = uarm.minimize(objective, np.zeros(2), oracle=oracles.Full(), max_steps=3000)
    assert not result.success and result.value > 1.001 * best.fun
    assert "centre" in result.message


def test_data_on_a_high_level():
    rng = np.random.default_rng(2)
    A = np.c_[np.ones(300), rng.normal(size=(300, 2))].astype(np.float32).astype(float)
    b = rng.normal(A @ [5000, 2, -1]).astype(np.float32).astype(float)
    result = uarm.minimize(uarm.LinearComposite(A, losses.Squared(b)), np.zeros(3))
    assert holds(result, np.linalg.lstsq(A, b)[1][0] / 2) and result.gap < np.inf


def test_entries_of_one_simplex_on_different_scales():
    for variances in [[1.0, 1e-9, 4e-9], [1e6, 1e-3, 3e-3], [2e-10, 1e-10, 1e-2]]:
        precisions = 1 / np.array(variances)
        objective = uarm.Quadratic(np.diag(variances), 0)
        result = uarm.minimize(objective, np.ones(3) / 3, domain=uarm.Simplex())
        assert holds(result, 0.5 / precisions.sum())


@pytest.mark.parametrize("oracle", [None, oracles.Block()], ids=["default", "block"])
@pytest.mark.slow
def test_columns_whose_squares_underflow(oracle):
    A, b = np.float32(1e-22) * np.float32([[2, 1], [1, 3], [1, 0]]), np.float32([4e-9, 6e-9, 2e-9])
    objective = uarm.LinearComposite(A, losses.Squared(b))
    result = uarm.minimize(objective, np.zeros(2), oracle=oracle, max_steps=2000)
    assert holds(result, np.linalg.lstsq(A.astype(float), b.astype(float))[1][0] / 2)


def test_large_counts_do_not_hide_a_slope():
    # With two groups the optimum has a closed form: the penalty moves counts between them.
    counts, weight = np.repeat([30_000.0, 30_600], 50), 2000.0
    A = np.c_[np.ones(100), np.repeat([0, 1], 50)]
    objective = uarm.LinearComposite(A, losses.Poisson(counts))
    result = uarm.minimize(objective, [np.log(30_300), 0], penalty=uarm.L1([0, weight]))
    means = np.array([30_000 + weight / 50, 30_600 - weight / 50])
    slope = np.log(means[1] / means[0])
    assert holds(result, 50 * np.sum(means - counts[::50] * np.log(means)) + weight * slope)
    assert result.x[1] == pytest.approx(slope, rel=0.01)


@STEPS
@pytest.mark.slow
def test_a_mixture_leaves_its_vertex(oracle):
    for tail in [1e-8, 1e-15, 1e-30]:
        likelihood = np.array([[1, tail], [tail, 1], [tail, 1]])
        result = uarm.minimize(
            lambda w, L: -jnp.sum(jnp.log(L @ w)),
            np.eye(2)[0],
            likelihood,
            domain=uarm.Simplex(),
            oracle=oracle,
        )
        assert holds(result, np.log(3) + 2 * np.log(1.5))


@pytest.mark.parametrize(
    ("penalty", "domain", "expected"),
    [
        (uarm.L1([1, np.inf, 0]), None, [1, 0, 4]),
        (uarm.SquaredL2([1, np.inf, 0]), uarm.Box(-1, 3), [1, 0, 3]),
        (uarm.L1([0, 0, np.inf]), uarm.Simplex(2), [0.5, 1.5, 0]),
        (uarm.GroupL2(np.inf), None, [0, 0, 0]),
    ],
)
@pytest.mark.ci_every(2)
@pytest.mark.slow
def test_an_infinite_weight_pins_its_entry(penalty, domain, expected):
    objective = uarm.LinearComposite(np.eye(3), losses.Squared([2.0, 3, 4]))
    result = uarm.minimize(objective, np.ones(3), domain=domain, penalty=penalty)
    assert result.success and np.array_equal(result.x == 0, np.equal(expected, 0))
    assert_allclose(result.x, expected, atol=1e-3)


def test_an_infinite_weight_outside_its_box_is_refused():
    with pytest.raises(ValueError, match="infinite weight"):
        uarm.minimize(jnp.sum, np.ones(2), domain=uarm.Box(1, 2), penalty=uarm.L1([1, np.inf]))
