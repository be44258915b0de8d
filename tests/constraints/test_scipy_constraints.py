"""SciPy's `LinearConstraint` has one bound for each row of its matrix."""

import numpy as np
import pytest
import scipy.optimize

import uarm_jax as uarm


@pytest.mark.ci_every(3)
@pytest.mark.parametrize(
    ("shape", "A", "bounds", "solution"),
    [
        ((2, 2), np.eye(2), [1, 2], [[1, 1], [2, 2]]),
        ((2, 3), np.eye(2), [1, 2], [[1, 1, 1], [2, 2, 2]]),
        ((2, 2), np.eye(4), [1, 2, 3, 4], [[1, 2], [3, 4]]),
    ],
)
@pytest.mark.slow
def test_bounds_belong_to_the_rows_where_x_is_a_matrix(shape, A, bounds, solution):
    rows = scipy.optimize.LinearConstraint(A, ub=bounds)
    result = uarm.minimize(lambda x: ((x - 5) ** 2).sum(), np.zeros(shape), constraints=rows)
    assert result.success
    np.testing.assert_allclose(result.x, solution, atol=1e-5)
