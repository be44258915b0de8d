"""The search over floats."""

import jax
import numpy as np
import pytest

from uarm_jax._utils.numerics import largest_where


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_search_finds_the_last_float_at_every_scale(dtype):
    tiny = np.finfo(dtype).tiny
    drawn = np.exp(np.random.default_rng(0).uniform(np.log(tiny), 0, 500))
    edges = np.array([*drawn, -1, 0, tiny, 0.5, np.nextafter(dtype(1), dtype(0)), 1, 3], dtype)
    found = jax.jit(jax.vmap(lambda edge: largest_where(lambda t: t <= edge, dtype)))(edges)
    np.testing.assert_array_equal(found, edges.clip(0, 1), strict=True)
