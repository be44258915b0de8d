"""`has_aux`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import uarm_jax as uarm


def distance(x, target):
    return jnp.sum((x - target) ** 2), {"residual": x - target}


def test_aux_is_taken_at_the_solution_and_has_derivatives():
    def residual(target):
        result = uarm.minimize(
            distance, np.zeros(2), (target,), domain=uarm.Box(0, 1), has_aux=True
        )
        return (result.aux["residual"],) * 2

    jacobian, found = jax.jit(jax.jacfwd(residual, has_aux=True))(np.array([3.0, 0.5]))
    assert_allclose(found, [-2, 0], atol=1e-3)
    assert_allclose(jacobian, [[-1, 0], [0, 0]], atol=1e-9)


@pytest.mark.parametrize(
    ("fun", "message"),
    [
        (lambda x: x @ x, "must return a pair"),
        (uarm.Quadratic(np.eye(2), 0), "Quadratic"),
        (uarm.black_box(np.sum), "BlackBox"),
    ],
)
def test_what_has_no_aux_is_refused(fun, message):
    with pytest.raises(TypeError, match=message):
        uarm.minimize(fun, np.zeros(2), has_aux=True)
