"""On a structured objective `NRBCD` takes the same steps without the whole gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import uarm_jax as uarm
from uarm_jax import losses

rng = np.random.default_rng(0)
LARGE = (rng.random((900, 600)) < 0.9 / np.arange(1, 601) ** 0.55) * rng.normal(size=(900, 600))
SMALL, KEYS = LARGE[:20, :12], jax.random.split(jax.random.key(0), 40)
LABELS, sparse = np.arange(900) % 3, scipy.sparse.csr_array

CASES = {
    "rows": (uarm.LinearComposite(sparse(LARGE), losses.Logistic(LABELS > 0), 0.1), (600,), 0),
    "classes": (uarm.LinearComposite(sparse(LARGE), losses.Multinomial(LABELS)), (600, 3), 0),
    "dense": (uarm.LinearComposite(SMALL, losses.Huber(1.0), offset=SMALL[:, 0]), (4, 3), 1),
    "sparse": (uarm.LinearComposite(sparse(SMALL), losses.Squared(1.0)), (4, 3), 1),
    "quadratic": (uarm.Quadratic(SMALL.T @ SMALL, SMALL[0]), (4, 3), 1),
    "sparse quadratic": (uarm.Quadratic(sparse(SMALL.T @ SMALL), 1.0), (12,), 0),
}


def final_state(fun, shape, block_ndim=0):
    domain = uarm.Box(-1, 1, block_ndim=block_ndim)
    solver = uarm.NRBCD(fun, domain=domain, penalty=uarm.L1(0.1), lipschitz=200.0)
    return jax.lax.scan(solver.step, solver.init(np.full(shape, 0.1)), KEYS)[0]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_the_steps_are_those_on_a_plain_function(name):
    objective, *layout = CASES[name]
    found, expected = (final_state(fun, *layout) for fun in (objective, lambda x: objective(x)))
    assert np.abs(expected.x - 0.1).max() > 0.01
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-12)


def test_reverse_mode_passes_through_the_steps():
    def structured(target):
        objective = uarm.LinearComposite(sparse(LARGE), losses.Squared(target))
        return final_state(objective, (600,)).average.sum()

    def plain(target):
        return final_state(lambda x: jnp.sum((LARGE @ x - target) ** 2) / 2, (600,)).average.sum()

    found, expected = (jax.grad(fn)(1.0 * LABELS) for fn in (structured, plain))
    assert expected.any()
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_step_reads_only_the_rows_that_its_block_meets():
    solver = uarm.NRBCD(CASES["rows"][0], lipschitz=200.0)
    program = jax.jit(solver.step).lower(solver.init(np.zeros(600)), KEYS[0]).as_text()
    assert "1x900xf64" in program  # The labels, which are only gathered from.
    assert not [line for line in program.splitlines() if "exponential" in line and "900" in line]
