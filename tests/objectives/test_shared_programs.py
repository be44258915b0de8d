"""Many leaves are merged, and sparse folds are padded, so that neither costs more compilation."""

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


@pytest.mark.parametrize("n", [40, pytest.param(900, marks=pytest.mark.slow)])
def test_sparse_folds_of_one_shape_compile_once(n, caplog):
    X = scipy.sparse.random_array((500, n), density=0.05, format="csr", rng=0)
    y = X[:, :5].sum(axis=1) + RNG.normal(size=500) / 10

    def fit(fold):
        kept = np.arange(500) % 5 != fold
        objective = uarm.LinearComposite(X[kept], losses.Squared(y[kept]))
        peer = linear_model.Lasso(1 / 400, fit_intercept=False, tol=1e-12).fit(X[kept], y[kept])
        result = uarm.minimize(objective, np.zeros(n), penalty=uarm.L1(1.0), tol=1e-10)
        assert_allclose(result.x, peer.coef_, atol=1e-5)

    fit(0)
    with jax.log_compiles():
        for fold in range(1, 5):
            fit(fold)
    assert "Compiling" not in caplog.text
