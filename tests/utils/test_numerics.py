"""The search over floats, and the norm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from uarm_jax._utils.count import BASE, Count
from uarm_jax._utils.numerics import largest_where, norm


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_search_finds_the_last_float_at_every_scale(dtype):
    tiny = np.finfo(dtype).tiny
    drawn = np.exp(np.random.default_rng(0).uniform(np.log(tiny), 0, 500))
    edges = np.array([*drawn, -1, 0, tiny, 0.5, np.nextafter(dtype(1), dtype(0)), 1, 3], dtype)
    found = jax.jit(jax.vmap(lambda edge: largest_where(lambda t: t <= edge, dtype)))(edges)
    np.testing.assert_array_equal(found, edges.clip(0, 1), strict=True)


@pytest.mark.parametrize("unit", [0.0, 1e-30, 1e30])
def test_the_norm_of_a_constant_survives_constant_folding(unit):
    found = jax.jit(lambda: norm(jnp.asarray(np.float32([3 * unit, -4 * unit]))))()
    assert float(found) == pytest.approx(5 * unit, rel=1e-6, abs=0)


@pytest.mark.parametrize("left", [-5, 0, 3, BASE - 1, BASE, 5 * BASE])
def test_what_is_left_of_a_count(left):
    assert Count.of(BASE + 7).until(Count.of(BASE + 7 + left)) == min(max(left, 0), BASE)
