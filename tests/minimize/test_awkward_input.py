"""Ordinary input that trips other solvers. Tests share shapes, and so their compilations."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso

import uarm_jax as uarm
from uarm_jax.losses import Squared

RNG = np.random.default_rng(0)
A = RNG.integers(-3, 4, size=(12, 5)).astype(float)
B = RNG.integers(-9, 10, size=12).astype(float)
COSTS = np.array([3.0, 1.0, 2.0])


def lasso(A=A, b=B, weight=2.0, x0=(0,) * 5, dtype=float, **options):
    objective = uarm.LinearComposite(A, Squared(b))
    penalty = uarm.L1(weight * np.ones(5))
    return uarm.minimize(objective, np.array(x0, dtype), penalty=penalty, **options)


def lasso_value(x, A=A, b=B):
    x = np.asarray(x, float)
    return np.sum((A @ x - b) ** 2) / 2 + 2 * np.abs(x).sum()


def lasso_optimum(A=A):
    return lasso_value(Lasso(2 / 12, fit_intercept=False, tol=1e-14).fit(A, B).coef_, A)


@pytest.mark.parametrize("column", [0, 1, A[:, 1]], ids=["zero", "constant", "repeated"])
def test_a_degenerate_column(column):
    changed = A.copy()
    changed[:, 0] = column
    result = lasso(changed, x0=np.ones(5))
    assert result.success
    assert result.value == pytest.approx(lasso_optimum(changed), rel=1e-6)
    assert changed[:, 0].any() or result.x[0] == 0


def test_badly_scaled_columns_take_as_many_steps():
    scales = np.logspace(-6, 6, 5)
    plain, scaled = lasso(), lasso(A * scales, weight=2 * scales)
    assert scaled.success and scaled.steps <= 2 * plain.steps
    assert scaled.value == pytest.approx(lasso_optimum(), rel=1e-6)


@pytest.mark.parametrize("scale", [2.0**-20, 2.0**20])
def test_scaling_the_objective_changes_nothing(scale):
    plain, scaled = lasso(), lasso(scale * A, scale * B, 2 * scale**2)
    assert scaled.success and scaled.steps == plain.steps
    assert_allclose(scaled.x, plain.x, atol=1e-12)


@pytest.mark.parametrize("best", [np.zeros(5), np.arange(5) / 7])
def test_an_optimum_of_zero(best):
    result = lasso(b=A @ best, weight=0, x0=np.ones(5))
    assert result.success
    assert_allclose(result.x, best, atol=1e-13)


def test_a_warm_start_ends_at_the_first_check():
    result = lasso(x0=lasso().x)
    assert result.success and result.steps == 0


def test_running_out_of_steps_leaves_a_gap_that_holds():
    result = lasso(max_steps=10, oracle=uarm.oracles.Block())
    assert result.status == uarm.Status.MAX_STEPS and result.steps == 10
    assert 0 < result.value - lasso_optimum() <= result.gap < np.inf
    assert result.history.epochs[0] == 0 and result.history.epochs[-1] == result.epochs


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


SPELLINGS = [np.ndarray.tolist, np.int8, np.asfortranarray, read_only, jnp.asarray]


@pytest.mark.parametrize("spell", [*SPELLINGS, np.asmatrix, pd.DataFrame])
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_any_array_spelling(spell):
    b = spell(B) if spell in SPELLINGS else pd.Series(B)
    assert_array_equal(lasso(spell(A), b).x, lasso().x)


def untidy(A):
    """Unsorted, with every entry in two halves, stored zeros and wide indices."""
    rows = np.tile(np.arange(12)[::-1], 10).astype(np.int64)
    values = np.repeat(A.T[:, ::-1] / 2, 2, axis=0).ravel()
    return scipy.sparse.csc_array((values, rows, 24 * np.arange(6, dtype=np.int64)), A.shape)


FORMATS = ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"]
SPARSE = [getattr(scipy.sparse, f"{f}_{kind}") for f in FORMATS for kind in ("array", "matrix")]


@pytest.mark.parametrize(
    "spell", [*SPARSE, untidy, BCOO.fromdense, lambda A: scipy.sparse.csr_array(A.astype(int))]
)
def test_any_sparse_spelling_equals_dense_and_is_left_alone(spell):
    matrix = spell(A)
    names = [name for name in ("data", "indices", "indptr") if hasattr(matrix, name)]
    before = [np.array(getattr(matrix, name)) for name in names]
    assert_allclose(lasso(matrix).x, lasso().x, atol=1e-9)
    for name, array in zip(names, before, strict=True):
        assert_array_equal(getattr(matrix, name), array)


@pytest.mark.parametrize("dtype", [bool, np.int8])
def test_duplicates_of_a_narrow_type_add_up_as_in_scipy(dtype):
    entries = np.full(4, 100).astype(dtype), ([0, 0, 1, 2], [0, 0, 1, 1])
    matrix = scipy.sparse.coo_array(entries, shape=(3, 2))
    value = uarm.LinearComposite(matrix, Squared(0.0))(np.ones(2))
    assert value == np.sum(matrix.toarray().astype(float).sum(1) ** 2) / 2


def test_float32_stays_and_says_when_precision_is_the_limit():
    single = {"A": np.float32(A), "b": np.float32(B), "dtype": np.float32}
    result = lasso(**single)
    assert result.success and result.x.dtype == result.value.dtype == np.float32
    result = lasso(**single, tol=1e-12)
    assert result.status == uarm.Status.PRECISION_LIMIT and "jax_enable_x64" in result.message
    assert max(lasso_value(result.x), result.value) - lasso_optimum() <= result.gap < 1e-2


def test_a_sparse_quadratic_stays_float32():
    P = scipy.sparse.eye_array(2, dtype=np.float32)
    assert uarm.Quadratic(P, np.float32([1, 2]))(np.float32([1, 1])).dtype == np.float32


def on_simplex(x, which):
    values = [
        lambda: x @ COSTS,
        lambda: -COSTS @ jnp.log(x),
        lambda: jnp.sum(jax.scipy.special.xlogy(x, x)) + x @ COSTS,
    ]
    return jax.lax.switch(which, values)


@pytest.mark.parametrize("geometry", ["euclidean", "entropy"])
@pytest.mark.parametrize("x0", [[1, 0, 0], [0.333, 0.333, 0.333]])
@pytest.mark.parametrize(
    "which, best", [(0, [0, 1, 0]), (1, COSTS / 6), (2, np.exp(-COSTS) / np.exp(-COSTS).sum())]
)
@pytest.mark.slow
def test_linear_and_singular_objectives_from_a_vertex_or_a_rounded_start(geometry, x0, which, best):
    result = uarm.minimize(on_simplex, x0, which, domain=uarm.Simplex(geometry=geometry))
    assert result.success
    assert_allclose(result.x, best, atol=0 if (which, geometry) == (0, "euclidean") else 1e-5)


def test_roots_at_a_bound_a_fixed_variable_and_an_open_side():
    def fun(x):
        return jnp.sum(x[:2] ** 1.5 - jnp.array([1.5, -1]) * x[:2]) + jnp.sum(x - 3 * jnp.sqrt(x))

    box = uarm.Box([0, 0, 0.1, 0.7, 0], [1, 0.2, 0.3, 0.7, np.inf])
    result = uarm.minimize(fun, np.zeros(5), domain=box)
    assert result.success
    assert result.x[1:4].tolist() == [0.2, 0.3, 0.7]
    assert result.x[4] == pytest.approx(2.25, abs=1e-4)


def test_an_svm_sample_of_zeros_goes_to_its_best_vertex():
    X, Y = np.array([[1.0, 0], [0, 0], [0, 1]]), np.eye(2)[[0, 0, 1]]
    objective = uarm.LinearComposite(X.T, Squared(X.T @ Y), linear=Y - 1)
    result = uarm.minimize(objective, Y, domain=uarm.Simplex())
    assert result.success and result.x[1].tolist() == [0, 1]
