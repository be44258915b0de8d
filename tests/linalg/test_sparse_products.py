"""Products with large sparse matrices, against SciPy's, and what their programs hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import LogisticRegression

import uarm_jax as uarm
from uarm_jax._linalg.packing import as_columns
from uarm_jax._linalg.sparse import as_matrix
from uarm_jax._linalg.two_way import stored_both_ways

rng = np.random.default_rng(0)
M, N = 900, 2000
RAGGED = (rng.random((M, N)) < 0.9 / np.arange(1, N + 1) ** 0.55) * rng.normal(size=(M, N))
RAGGED[:, [3, -1]] = RAGGED[[0, 7]] = 0
BANDED = sum(np.roll(np.tile(np.eye(M), 3)[:, :N], k, 0) for k in range(12)) * rng.random((M, N))
X, Z = rng.normal(size=(N, 3)), rng.normal(size=(3, M))


def arranged(matrix, width=1):
    return as_columns(as_matrix(scipy.sparse.csr_array(matrix), "A"), width)


@pytest.mark.parametrize("matrix", [RAGGED, BANDED], ids=["ragged", "banded"])
def test_both_layouts_multiply_as_scipy_does(matrix):
    columns = arranged(matrix)

    @jax.jit
    def products(values):
        traced = stored_both_ways(columns._replace(values=values))
        return traced.matvec(X), traced.rmatvec(Z), traced._replace(values=2 * values).matvec(X)

    both = stored_both_ways(columns)
    assert both.transposed.n_stored < 1.5 * np.count_nonzero(matrix)
    found = *products(columns.values), both.matvec(X)
    Ax = (matrix @ X).T
    for ours, expected in zip(found, (Ax, matrix.T @ Z.T, 2 * Ax, Ax), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-12)


@pytest.mark.parametrize("storage", ["both ways", "by columns", "tall", "wide"])
def test_a_float32_matrix_is_widened_as_it_is_read(storage):
    matrix = np.float32(np.tile(RAGGED, (10, 1)) if storage == "tall" else RAGGED)
    columns = as_columns(matrix, 1) if storage in ("tall", "wide") else arranged(matrix)
    columns = stored_both_ways(columns) if storage == "both ways" else columns
    z = np.resize(Z, (3, len(matrix)))
    program = jax.jit(lambda own: (own.matvec(X), own.rmatvec(z))).lower(columns).compile()
    for found, right in zip(program(columns), ((matrix @ X).T, matrix.T @ z.T), strict=True):
        np.testing.assert_allclose(found, right, atol=1e-11)
    assert program.memory_analysis().temp_size_in_bytes < matrix.nbytes


def test_the_program_does_not_grow_with_the_width_of_a_block():
    def equations(width):
        columns = arranged(scipy.sparse.eye_array(2000).tocsr()[::50], width)
        np.testing.assert_allclose(columns.matvec(X), X[::50].T)
        return len(jax.make_jaxpr(columns.matvec)(X).eqns)

    assert max(equations(100), equations(2000)) < 20


@pytest.mark.slow
def test_logistic_regression_and_its_derivative_in_float32(single_precision, optimized):
    matrix, labels = scipy.sparse.csc_array(RAGGED), RAGGED @ X[:, 0] > Z[0]

    def fit(weight):
        objective = uarm.LinearComposite((matrix, 1), uarm.losses.Logistic(labels))
        result = uarm.minimize(
            objective, (np.zeros(N), 0.0), penalty=(uarm.SquaredL2(weight), None)
        )
        return result.value, result

    slope, result = jax.jit(jax.grad(fit, has_aux=True))(jnp.float32(1))
    peer = LogisticRegression(tol=1e-10, max_iter=1000).fit(matrix, labels)
    z, squares = peer.decision_function(matrix), np.sum(peer.coef_**2) / 2
    assert result.success
    assert abs(result.value - np.sum(np.logaddexp(0, z) - labels * z) - squares) <= result.gap
    assert slope == pytest.approx(squares, rel=1e-2)


@pytest.mark.slow
def test_a_large_sharded_matrix_is_checked_in_float64_too(single_precision):
    sharding = jax.NamedSharding(jax.make_mesh((4,), ("blocks",)), jax.P(None, "blocks"))
    matrix = rng.normal(size=(M, 200)) * (rng.random((M, 200)) < 0.5)
    A = uarm.shard_sparse(matrix.shape, sharding, scipy.sparse.csc_array(matrix).__getitem__)
    result = uarm.minimize(uarm.LinearComposite(A, uarm.losses.Squared(Z[0])), np.zeros(200))
    assert result.success
    np.testing.assert_allclose(result.value, np.linalg.lstsq(matrix, Z[0])[1] / 2, rtol=1e-4)
