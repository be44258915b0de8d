"""Input that changes after it was used means what it was or what it is, never a mixture."""

import jax
import numpy as np
import pytest
import scipy.sparse

import uarm_jax as uarm

rng = np.random.default_rng(0)
SPARSE = scipy.sparse.random_array((30, 5), density=0.6, rng=rng)
B, X = rng.normal(size=30), rng.normal(size=5)


@pytest.mark.parametrize("storage", ["csc_array", "csc_matrix", "csr_array", "coo_array"])
def test_a_sparse_matrix_stays_as_it_was(storage):
    matrix = getattr(scipy.sparse, storage)(SPARSE, copy=True)
    objective = uarm.LinearComposite(matrix, uarm.losses.Squared(B))
    objective(X)
    matrix.data[matrix.data < 0.3] = 0
    matrix.eliminate_zeros()
    assert objective(X) == pytest.approx(np.sum((SPARSE @ X - B) ** 2) / 2)


@pytest.mark.parametrize("kind", [uarm.UARM, uarm.NRBCD])
def test_a_solver_stays_as_it_was(kind):
    A, b, weights = SPARSE.toarray(), B.copy(), np.full(5, 0.1)
    solver = kind(uarm.LinearComposite(A, uarm.losses.Squared(b)), penalty=uarm.L1(weights))
    keys = jax.random.split(jax.random.key(0), 20)
    before = jax.lax.scan(solver.step, solver.init(X), keys)[0].x
    for array in A, b, weights:
        array *= 3
    np.testing.assert_array_equal(jax.lax.scan(solver.step, solver.init(X), keys)[0].x, before)
