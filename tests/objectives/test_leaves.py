"""`LinearComposite` with a matrix for each leaf, intercepts and an offset."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental.sparse import BCOO
from sklearn import linear_model

import uarm_jax as uarm
from uarm_jax import losses

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(40, 6)), RNG.normal(size=40)
S = scipy.sparse.random_array((40, 30), density=0.2, rng=RNG, format="csr")
MIXED = {"shares": X, "w": S, "b": 1}
MIXED_START = {"shares": np.full((2, 3), 1 / 3), "w": np.zeros(30), "b": 0.0}
MIXED_PIECES = {
    "domain": {"shares": uarm.Simplex(geometry="entropy"), "w": uarm.NonNegative(), "b": None},
    "penalty": {"shares": None, "w": uarm.L1(0.5), "b": None},
}


def mixed_value(x):
    z = X @ x["shares"].ravel() + S.toarray() @ x["w"] + x["b"] + Y[::-1]
    return 0.5 * ((z - Y) ** 2).sum()


@pytest.mark.parametrize(
    ("A", "x", "offset", "z"),
    [
        ((X, 2), (np.ones(6), 1.5), None, X.sum(1) + 3),
        ({"w": X}, {"w": np.ones(6)}, 2.0, X.sum(1) + 2),
        ((X.tolist(), (S, 1)), (np.ones(6), (np.ones(30), [2.0])), Y, X.sum(1) + S.sum(1) + 2 + Y),
        ((BCOO.fromdense(X), X[:, :0]), (np.ones((2, 3)), np.ones(0)), None, X.sum(1)),
        ((X, 1), (np.eye(6, 2), np.array([1.0, 2.0])), Y[:, None], X[:, :2] + [1, 2] + Y[:, None]),
        (tuple(map(tuple, X)), np.ones(6), None, X.sum(1)),
        (list(X), (np.ones(4), np.ones(2)), None, X.sum(1)),
    ],
)
def test_value(A, x, offset, z):
    objective = uarm.LinearComposite(A, losses.Squared(1.0), offset=offset)
    np.testing.assert_allclose(objective(x), 0.5 * np.sum((z - 1) ** 2), rtol=1e-12)


@pytest.mark.parametrize(
    ("A", "x0", "offset", "message"),
    [
        ({"w": X, "c": 1}, {"w": np.zeros(6), "b": 0.0}, None, "for each leaf of `x0`"),
        ({"w": X, "b": 1}, {"w": np.zeros(5), "b": 0.0}, None, r"`A\['w'\]` has 6 columns"),
        ((X, X[:9]), (np.zeros(6), np.zeros(6)), None, r"`A\[1\] @ x\[1\]` has \(9,\)"),
        ((X, 1), (np.zeros((6, 3)), 0.0), None, r"intercept and needs the shape \(3,\)"),
        ((X, np.nan), (np.zeros(6), 0.0), None, r"`A\[1\]` holds NaN"),
        ((X, Y), (np.zeros(6), 0.0), None, r"`A\[1\]` must be a matrix"),
        ({"b": 1}, {"b": 0.0}, None, "holds no matrix"),
        (X, np.zeros(6), Y[:, None], "`offset` has shape"),
        (X, np.zeros((6, 40)), Y, "`offset` has shape"),
        (X, np.zeros(6), -np.inf, "`offset` holds NaN or infinity"),
    ],
)
def test_messages(A, x0, offset, message):
    with pytest.raises(ValueError, match=message):
        uarm.minimize(uarm.LinearComposite(A, losses.Squared(0.0), offset=offset), x0)


def test_a_pickle_without_an_offset_opens():
    objective = uarm.LinearComposite(X, losses.Squared(Y))
    del vars(objective)["offset"]
    opened = pickle.loads(pickle.dumps(objective))
    assert [np.shape(leaf) for leaf in jax.tree.leaves(opened)] == [(40, 6), (40,), ()]


@pytest.mark.slow
def test_blocks_of_mixed_storage_and_geometry_match_scipy():
    objective = uarm.LinearComposite(MIXED, losses.Squared(Y), offset=Y[::-1])
    result = uarm.minimize(objective, MIXED_START, oracle=uarm.oracles.Block(), **MIXED_PIECES)
    peer = scipy.optimize.minimize(
        lambda v: mixed_value({"shares": v[:6], "w": v[6:36], "b": v[36]}) + 0.5 * v[6:36].sum(),
        np.full(37, 1 / 3),
        method="SLSQP",
        bounds=[(0, None)] * 36 + [(None, None)],
        constraints={"type": "eq", "fun": lambda v: v[:6].reshape(2, 3).sum(1) - 1},
        options={"ftol": 1e-13, "maxiter": 500},
    )
    assert result.success and result.value - peer.fun <= result.gap <= 1e-6 * peer.fun
    np.testing.assert_allclose(result.value, mixed_value(result.x) + 0.5 * result.x["w"].sum())
    assert result.evaluations < result.steps / 10  # No step called the objective.


def test_uarm_takes_the_steps_of_the_general_method():
    def last(fun, lipschitz):
        solver = uarm.UARM(fun, oracle=uarm.oracles.Block(), lipschitz=lipschitz, **MIXED_PIECES)
        keys = jax.random.split(jax.random.key(0), 150)
        return jax.lax.scan(solver.step, solver.init(MIXED_START), keys)

    fast, info = last(uarm.LinearComposite(MIXED, losses.Squared(Y), offset=Y[::-1]), 60.0)
    general, _ = last(mixed_value, 60.0)
    assert not info.evaluations.any() and {0, 1, 2, 3} <= set(info.block.tolist())
    for name, leaf in general.x.items():
        np.testing.assert_allclose(fast.x[name], leaf, atol=1e-12)


def test_poisson_rates_on_uncentred_columns_in_float32():
    rng = np.random.default_rng(1)
    features, exposure = (rng.normal(size=(300, 5)) + 100).astype("f4"), rng.uniform(1, 9, 300)
    counts = rng.poisson(exposure * np.exp(0.3 * (features - 100) @ rng.normal(size=5)))
    with jax.enable_x64(False):
        objective = uarm.LinearComposite(
            {"w": features, "b": 1}, losses.Poisson(counts), offset=np.log(exposure)
        )
        penalty = {"w": uarm.SquaredL2(3.0), "b": None}
        result = uarm.minimize(objective, {"w": np.zeros(5), "b": 0.0}, penalty=penalty)
    peer = linear_model.PoissonRegressor(alpha=3 / exposure.sum(), solver="newton-cholesky")
    peer.set_params(tol=1e-12).fit(features.astype(float), counts / exposure, exposure)

    def value(w, b):
        w = np.asarray(w, float)
        z = features @ w + float(b) + np.log(exposure)
        return np.sum(np.exp(z) - counts * z) + 1.5 * w @ w

    least = value(peer.coef_, peer.intercept_)
    assert result.success and result.epochs < 100
    assert value(**result.x) - least <= result.gap <= 1e-4 * abs(least)


@pytest.mark.slow
@pytest.mark.parametrize("oracle", [None, uarm.oracles.Block(), uarm.oracles.Block(batch=4)])
def test_several_outputs_match_scikit_learn(oracle):
    labels = np.arange(40) % 3
    objective = uarm.LinearComposite((S, X[:, :0], 1), losses.Multinomial(labels))
    x0, penalty = (np.zeros((30, 3)), np.zeros((0, 3)), np.zeros(3)), uarm.SquaredL2(1.0)
    if oracle is not None:
        objective, x0 = uarm.LinearComposite((S, 1), objective.loss), x0[::2]
    penalties = (penalty, *[None] * (len(x0) - 1))
    result = uarm.minimize(objective, x0, penalty=penalties, oracle=oracle, tol=1e-10)
    peer = linear_model.LogisticRegression(tol=1e-12).fit(S, labels)
    assert result.success
    np.testing.assert_allclose(result.x[0], peer.coef_.T, atol=1e-4)


@pytest.mark.slow
def test_derivatives_under_jit_and_vmap_match_the_normal_equations():
    def solution(matrix, level, offset):
        objective = uarm.LinearComposite((matrix, level), losses.Squared(Y), offset=offset)
        result = uarm.minimize(objective, (np.zeros(6), 0.0), penalty=(uarm.SquaredL2(2.0), None))
        return result.x[0].sum() + result.x[1]

    def closed_form(matrix, level, offset):
        A = jnp.c_[matrix, jnp.full(40, level)]
        return jnp.linalg.solve(A.T @ A + np.diag([2.0] * 6 + [0]), A.T @ (Y - offset)).sum()

    inputs = X + 3, np.array([1.0, 2.0]), np.stack([Y[::-1], Y**2])
    ours, exact = (
        jax.jit(jax.vmap(jax.value_and_grad(fn, (0, 1, 2)), (None, 0, 0)))(*inputs)
        for fn in (solution, closed_form)
    )
    for found, wanted in zip(*map(jax.tree.leaves, (ours, exact)), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("stacked", [False, True])
def test_rows_on_several_devices(stacked):
    rows = jax.NamedSharding(jax.make_mesh((4,), ("rows",)), jax.P("rows"))
    A, x0 = jax.device_put(X, rows), np.zeros(6)
    A, x0, whole = ((A, 1), (x0, 0.0), np.c_[X, np.ones(40)]) if stacked else (A, x0, X)
    result = uarm.minimize(uarm.LinearComposite(A, losses.Squared(Y), offset=Y[::-1]), x0)
    np.testing.assert_allclose(result.value, np.linalg.lstsq(whole, Y - Y[::-1])[1] / 2, rtol=1e-6)
