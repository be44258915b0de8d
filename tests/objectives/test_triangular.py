"""A triangular `P` may be half of a symmetric matrix, or the form as written. It is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import uarm_jax as uarm
from uarm_jax._objectives.problem import build_problem
from uarm_jax._utils.validation import Checks

WHOLE, X = np.array([[2.0, 1], [1, 2]]), np.array([1.0, 2])
UPPER = np.triu(WHOLE)
PLACES = np.argwhere(WHOLE)


def with_stored_zeros(P):
    return scipy.sparse.coo_array((P.ravel(), tuple(PLACES.T)))


def on_device(P):
    return jax.device_put(P, jax.devices()[0])


STORAGES = [np.asarray, on_device, scipy.sparse.csr_array, with_stored_zeros, BCOO.fromdense]


@pytest.mark.parametrize("storage", STORAGES)
def test_a_triangle_is_refused_with_both_spellings(storage):
    for P in UPPER, UPPER.T:
        with pytest.raises(ValueError, match=r"P \+ P.T - diag\(P\).*\(P \+ P.T\) / 2"):
            uarm.Quadratic(storage(P), 0)


@pytest.mark.parametrize("storage", STORAGES)
def test_other_matrices_are_read_as_written(storage):
    for P in WHOLE, np.diag([2.0, 0]), np.array([[2.0, 3], [-1, 2]]):
        assert uarm.Quadratic(storage(P), 0)(X) == X @ P @ X / 2


@pytest.mark.parametrize(
    "storage",
    [
        lambda P, places: P,
        lambda P, places: BCOO((P.ravel(), PLACES), shape=(2, 2)),
        lambda P, places: BCOO((P.ravel(), places), shape=(2, 2)),
    ],
    ids=["dense", "traced values", "traced indices"],
)
def test_a_traced_triangle_fails_the_checks(storage):
    @jax.jit
    def is_valid(P, places):
        checks = Checks()
        build_problem(uarm.Quadratic(storage(P, places), 0), X, (), None, None, checks)
        return checks.valid

    valid = [is_valid(P, PLACES) for P in (UPPER, UPPER.T, WHOLE, np.eye(2))]
    assert valid == [False, False, True, True]


@pytest.mark.slow
def test_a_traced_triangle_sets_the_status():
    solve = jax.jit(lambda P: uarm.minimize(uarm.Quadratic(P, -3.0), jnp.zeros(2)))
    assert solve(UPPER).status == uarm.Status.INVALID_INPUT
    np.testing.assert_allclose(solve(WHOLE).x, [1, 1], rtol=1e-5)
