"""The exponentials and logarithms that stand in for a TPU's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax

from uarm_jax._certificate.tolerances import ULPS
from uarm_jax._tracing.elementary import with_accurate_functions

SIZES = np.r_[np.geomspace(1e-37, 3e38, 20_000), np.linspace(0, 3, 20_000), np.arange(4, 110.0)]
POINTS = np.r_[SIZES, -SIZES, 1, -1, np.inf, -np.inf, np.nan].astype(np.float32)
FUNCTIONS = {
    lax.exp: np.exp,
    lax.expm1: np.expm1,
    lax.log: np.log,
    lax.log1p: np.log1p,
    lax.logistic: scipy.special.expit,
}


@pytest.mark.parametrize("fn", FUNCTIONS)
def test_each_is_as_accurate_as_the_certificate_assumes(fn, optimized):
    def in_a_branch(x):
        return lax.cond(x[0] > 0, jax.jit(fn), jnp.zeros_like, x)

    accurate = jax.jit(lambda x: with_accurate_functions(in_a_branch, x))
    text, limits = accurate.lower(POINTS).as_text(), np.finfo(np.float32)
    assert "stablehlo.exp" not in text and "stablehlo.log" not in text
    with np.errstate(all="ignore"):
        expected = FUNCTIONS[fn](POINTS.astype(float)).astype(np.float32)
    found = accurate(POINTS)
    np.testing.assert_allclose(found, expected, rtol=ULPS * limits.eps, atol=limits.tiny)
