"""Many leaves are merged, and folds are padded, so that neither costs more compilation."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn import linear_model

import uarm_jax as uarm
from uarm_jax import losses

RNG = np.random.default_rng(0)
GROUPS = {f"g{k:02}": RNG.normal(size=(60, 2 + k)) for k in range(12)}
TARGET = GROUPS["g01"].sum(1) - GROUPS["g07"].sum(1) + RNG.normal(size=60)


def group_lasso(matrices, linear=None):
    objective = uarm.LinearComposite(matrices, losses.Squared(TARGET), linear)
    start = {name: np.zeros(matrix.shape[1]) for name, matrix in matrices.items()}
    return uarm.minimize(objective, start, penalty=uarm.GroupL2(40.0))


@pytest.mark.parametrize("sparse", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_twelve_groups_of_unequal_sizes_agree_with_cvxpy(sparse):
    x = {name: cp.Variable(matrix.shape[1]) for name, matrix in GROUPS.items()}
    value = cp.sum_squares(sum(GROUPS[name] @ x[name] for name in x) - TARGET) / 2
    value += sum(40 * cp.norm(v) + 3 * cp.sum(v) for v in x.values())
    optimum = cp.Problem(cp.Minimize(value)).solve(cp.CLARABEL)
    changed = {"g01": scipy.sparse.csr_array(GROUPS["g01"])} if sparse else {}
    result = group_lasso(GROUPS | changed, 3.0)
    assert result.success and result.value == pytest.approx(optimum, rel=1e-6)
    for name, variable in x.items():
        assert_allclose(result.x[name], variable.value, atol=2e-3)


def test_the_solver_does_not_grow_with_the_leaves():
    def length(count):
        return len(
            str(jax.make_jaxpr(lambda: group_lasso(dict([*GROUPS.items()][:count])).value)())
        )

    assert length(12) < 1.2 * length(5)


@pytest.mark.slow
def test_leaves_of_two_kinds_keep_their_places_weights_and_derivatives():
    shapes = [(2,), (), (2, 3), (4,), (1,), (3, 2)]
    targets, weights = [2 * RNG.normal(size=shape) for shape in shapes], jnp.array([0.5, 1, 1.5])

    def solve(weights):
        return uarm.minimize(
            lambda x: sum(jnp.sum((a - b) ** 2) for a, b in zip(x, targets, strict=True)) / 2,
            [np.zeros(shape) for shape in shapes],
            domain=[uarm.NonNegative() if k % 2 else None for k in range(6)],
            penalty=[None if k % 2 else uarm.L1(weights[k // 2]) for k in range(6)],
        ).x

    def closed_form(weights):
        limits = [(-jnp.inf, 0) if k % 2 else (-weights[k // 2], weights[k // 2]) for k in range(6)]
        return [v - jnp.clip(v, *ends) for v, ends in zip(targets, limits, strict=True)]

    found, right = (jax.jvp(fn, (weights,), (weights,)) for fn in (solve, closed_form))
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-6), found, right)


def test_folds_that_differ_by_a_row_compile_once(caplog):
    X = RNG.normal(size=(323, 4)) + [0, 2000, 0, 0]  # noqa: RUF005
    counts = RNG.poisson(np.exp(2000 - X[:, 1]))

    def fit(m):
        model = uarm.LinearComposite({"w": X[:m], "b": 1}, losses.Poisson(counts[:m]))
        start, penalty = {"w": np.zeros(4), "b": 0.0}, {"w": uarm.SquaredL2(1.0), "b": None}
        return uarm.minimize(model, start, penalty=penalty, tol=1e-10)

    fit(321)
    with jax.log_compiles():
        results = {m: fit(m) for m in (322, 323)}
    assert "Compiling" not in caplog.text
    for m, result in results.items():
        peer = linear_model.PoissonRegressor(alpha=1 / m, solver="newton-cholesky", tol=1e-10)
        assert result.success
        assert_allclose(result.x["w"], peer.fit(X[:m] - X[0], counts[:m]).coef_, atol=1e-5)
