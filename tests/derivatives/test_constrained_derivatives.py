"""Derivatives through constraints, against finite differences and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import uarm_jax as uarm
from uarm_jax._minimize import routes

quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
RNG = np.random.default_rng(0)
ROOTS, ROWS = RNG.normal(size=(6, 6)), RNG.normal(size=(4, 6))
# An equation, a row at each of its bounds, one that is slack, and entries on both sides of a box.
PARAMETERS = ROOTS, 4 * RNG.normal(size=6), ROWS, np.array([0.3, 0.2, 0.1, 50.0]), 1.6, 0.2
DIRECTION = jax.tree.map(lambda leaf: RNG.normal(size=np.shape(leaf)), PARAMETERS)


def solution(t):
    roots, q, A, b, radius, weight = jax.tree.map(lambda v, d: v + t * d, PARAMETERS, DIRECTION)
    rows = uarm.LinearConstraint(A, jnp.append(b[0], -b[1:]), b)
    pieces = {"domain": uarm.Box(-radius, radius), "penalty": uarm.L1(weight), "constraints": rows}
    result = uarm.minimize(uarm.Quadratic(roots @ roots.T / 6, q), np.zeros(6), tol=1e-12, **pieces)
    return jnp.concatenate([result.x, result.multipliers, result.value[None]])


def test_both_modes_agree_with_differences():
    both = quick_jit(lambda t: (*jax.jvp(solution, (t,), (1.0,)), jax.jacrev(solution)(t)))
    before, (point, forward, reverse), after = (both(t) for t in (-1e-5, 0.0, 1e-5))
    assert point[7:9].all() and point[9] == 0 and 0 < np.sum(abs(point[:6]) == 1.6) < 3
    assert_allclose(forward, (after[0] - before[0]) / 2e-5, rtol=1e-5, atol=1e-6)
    assert_allclose(reverse, forward, rtol=1e-9, atol=1e-12)


@pytest.mark.slow
def test_second_order_without_a_factorization(monkeypatch):
    monkeypatch.setattr(routes, "_LARGEST_SYSTEM", 0)
    jax.clear_caches()
    taylor = quick_jit(lambda t: jax.jvp(lambda t: jax.jvp(solution, (t,), (1.0,)), (t,), (1.0,)))
    (before, _), ((_, slope), (_, bend)), (after, _) = (taylor(t) for t in (-1e-5, 0.0, 1e-5))
    jax.clear_caches()
    assert_allclose(slope, (after[0] - before[0]) / 2e-5, rtol=1e-5, atol=1e-6)
    assert_allclose(bend, (after[1] - before[1]) / 2e-5, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_a_vertex_moves_with_its_rows_although_one_is_repeated(dtype):
    A, costs = np.array([[1, 2, 1], [3, 1, 1], [2, 4, 2]], dtype), np.array([-2, -3, 0], dtype)

    def vertex(b):
        rows = uarm.LinearConstraint(A, upper=jnp.append(b, 2 * b[0]))
        start, domain = np.zeros(3, dtype), uarm.NonNegative()
        result = uarm.minimize(lambda x: x @ costs, start, domain=domain, constraints=rows)
        return result.x, result.value

    with jax.enable_x64(dtype == "f8"):
        of_x, of_value = jax.device_get(quick_jit(jax.jacrev(vertex))(np.array([4, 6], dtype)))
    inverse = np.linalg.inv(A[:2, :2])
    assert_allclose(of_x, np.vstack([inverse, [0, 0]]), atol=1e-5)
    assert_allclose(of_value, costs[:2] @ inverse, rtol=1e-3)
