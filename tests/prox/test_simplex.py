"""Simplices of every length, against the classical solution by sorting."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq
from scipy.special import softmax, wrightomega

import uarm_jax as uarm
from uarm_jax._prox.space import build_space
from uarm_jax._tracing import one_kernel
from uarm_jax._utils.validation import Checks


def by_sorting(v, total, mask):
    kept = v[mask].astype(np.longdouble)
    kept -= kept.max()
    levels = (np.cumsum(np.sort(kept)[::-1]) - total) / np.arange(1, len(kept) + 1)
    x = np.zeros(len(v))
    x[mask] = np.maximum(kept - levels.max(), 0)
    return x


@jax.jit
def prox(leaf, x, g):
    return leaf.map(lambda prox, x, g: prox.from_mirror(prox.step(prox.to_mirror(x), g, 1)), x, g)


def leaf_of(x, domain, penalty=None):
    return build_space(x, domain, penalty, x.dtype, Checks()).leaves[0]


def hard_vectors(p, dtype):
    rng = np.random.default_rng(p)
    noise = rng.normal(size=p)
    rows = [
        *(scale * noise for scale in (1, 1 / p, 1e-12, 1e12)),
        1e4 + noise,
        np.zeros(p),
        noise.round(),
        np.eye(1, p)[0],
        -(2.0 ** -np.minimum(np.arange(p), 100)),
        np.where(np.arange(p) == 0, 1, 1e-3 * noise / p),
    ]
    return np.array(rows, dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("p", [2, 26, 300, 100_000])
def test_projection_of_any_length(p, dtype):
    v, eps = hard_vectors(p, dtype), np.finfo(dtype).eps
    some = np.random.default_rng(0).random(v.shape) < 0.6
    some[:, 0] = True
    for mask, total in [(np.ones_like(some), 1.0), (some, 2.0**-20), (some, 2.0**20), (some, 0.0)]:
        x = np.asarray(prox(leaf_of(v, uarm.Simplex(total, mask)), v, 0 * v))
        truth = np.array([by_sorting(row, total, kept) for row, kept in zip(v, mask, strict=True)])
        assert x.dtype == dtype and x.min() >= 0
        assert_array_equal(x[~mask], 0)
        assert_allclose(x, truth, rtol=0, atol=4 * eps * total)
        assert_allclose(x.sum(axis=1, dtype=float), total, rtol=4 * eps * np.log2(p))


@pytest.mark.parametrize("p", [2, 100_000])
def test_entropy_step_is_a_softmax(p):
    g = hard_vectors(p, np.float64)
    x = np.random.default_rng(0).dirichlet(np.full(p, 5.0), len(g)) * 3
    stepped = prox(leaf_of(x, uarm.Simplex(3, geometry="entropy")), x, g)
    truth = 3 * softmax(np.log(x) - (g - g.min(axis=1, keepdims=True)) / 3, axis=1)
    assert_allclose(stepped, truth, rtol=1e-12, atol=1e-300)


def test_entropy_penalty_on_a_long_euclidean_simplex():
    v, weight = np.random.default_rng(0).normal(size=(1, 5000)), 0.3

    def point(tau):
        return weight * wrightomega((v - tau) / weight - 1 - np.log(weight))

    tau = brentq(lambda tau: point(tau).sum() - 2, -10, 10, xtol=1e-14)
    x = prox(leaf_of(v, uarm.Simplex(2), uarm.Entropy(weight)), v, 0 * v)
    assert_allclose(x, point(tau), rtol=1e-11)


def test_an_entropy_weight_returns_from_underflow():
    x, push = np.array([1.0, 0.0, 0.0]), np.array([0.0, 1e4, 1e4])
    prox = leaf_of(x, uarm.Simplex(geometry="entropy")).at(0)
    far = prox.step(prox.to_mirror(x), push, 1)
    assert_array_equal(prox.from_mirror(far), x)
    assert_allclose(prox.from_mirror(prox.step(far, -2 * push, 1)), [0, 0.5, 0.5])


@pytest.mark.parametrize("p", [3, 300])
def test_nan_is_not_hidden(p):
    x = np.full((1, p), 1 / p)
    g = np.where(np.arange(p) == 1, np.nan, x)
    assert np.isnan(prox(leaf_of(x, uarm.Simplex()), x, g)).any()


@pytest.mark.parametrize(
    ("domain", "penalty"),
    [
        (uarm.Simplex(2.0, np.arange(26) > 3), None),
        (uarm.Simplex(geometry="entropy"), uarm.Entropy(0.1)),
        (uarm.Box(-1, 1), uarm.L1(0.1) + uarm.SquaredL2(0.1)),
        (uarm.Ball(1.0), uarm.L1(0.1) + uarm.GroupL2(0.1)),
    ],
)
def test_the_common_steps_fit_a_cpu_kernel_and_need_no_loop_on_a_gpu(domain, penalty):
    leaf = leaf_of(np.ones((2, 26)), domain, penalty)
    step = jax.jit(lambda *args: leaf.at(0).step(*args)).trace(*np.ones((2, leaf.p)), 1.0)
    assert one_kernel._is_known(step.jaxpr)
    program = step.lower(lowering_platforms=("cuda",)).as_text()
    assert not any(word in program for word in ("stablehlo.while", "stablehlo.sort"))
