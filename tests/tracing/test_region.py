"""A region of float64 in a program with x64 off, and what is done to the code inside it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from uarm_jax._tracing.function import trace
from uarm_jax._tracing.jaxprs import evaluate
from uarm_jax._tracing.region import in_region
from uarm_jax._tracing.scalar_fusion import with_fused_scalars
from uarm_jax._utils.widening import widened

X = np.float32([0.5, 1.25, 2])


def cube(x):
    """In float32 the large constant would swallow x."""

    def inner(x):
        return (lax.optimization_barrier(x.astype(jnp.float64) ** 3 + 1e9) - 1e9).astype(x.dtype)

    return in_region(np.float64, inner, x)


@pytest.mark.parametrize(
    ("transformed", "expected"),
    [
        (cube, X**3),
        (jax.jit(jax.vmap(cube)), X**3),
        (lambda x: lax.map(cube, x), X**3),
        (jax.vmap(jax.grad(cube)), 3 * X**2),
        (jax.jit(jax.grad(lambda x: jax.vmap(cube)(x).sum())), 3 * X**2),
        (jax.jit(jax.vmap(jax.hessian(cube))), 6 * X),
    ],
)
def test_transformations_keep_the_wider_type_inside(transformed, expected, single_precision):
    found = transformed(X)
    assert found.dtype == np.float32 == jnp.asarray(1.0).dtype
    assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jax.nn.softplus(x).sum(),
        lambda x: lax.scan(lambda total, v: (total + jnp.exp(v), None), 0.0, x)[0],
        lambda x: lax.cond(x[0] > 0, lambda: jnp.sum(x**3), lambda: x[1]),
        lambda x: jnp.sum(jnp.abs(jnp.fft.fft(x)) ** 3),
        lambda x: jnp.linalg.cholesky(jnp.diag(x) + 0.1).sum(),
        lambda x: jnp.exp(x) @ jax.random.normal(jax.random.key(0), 3),
    ],
)
def test_a_replayed_function_is_the_same_but_resolves_tiny_differences(fun):
    with jax.enable_x64(False):
        narrow, value = trace(fun, (X,)), jax.jit(fun)(X)
    wide, step = jax.jit(jax.value_and_grad(lambda x: widened(narrow)(x))), 1e-6 * np.eye(3)[1]
    assert_allclose(wide(np.float64(X))[0], value, rtol=1e-5)
    difference = (wide(X + step)[0] - wide(X - step)[0]) / 2e-6
    assert_allclose(wide(np.float64(X))[1][1], difference, rtol=1e-7)


def test_fused_scalars_give_the_same_results_from_fewer_kernels():
    def fun(v, count):
        def step(carry):
            k, a, b, flag = carry
            a, b = jnp.where(flag, a / 3, jnp.nan), jnp.maximum(b, jnp.sum(v * a))
            return k + 1, jnp.fmin(a, b), jnp.sqrt(b) + a * k, flag | (a > b)

        start = jnp.int32(0), v[0], v[1], v[2] > 0
        end = lax.while_loop(lambda carry: carry[0] < count, step, start)
        return [*end, *(end[1] * k + end[2] ** k for k in range(12))]

    for v in np.float64(X), np.float64(X) * [1, 1, -1]:
        jaxpr = jax.make_jaxpr(fun)(v, np.int32(3))
        plain, fused = (
            jax.jit(lambda *given, own=own: evaluate(own, *given)).lower(v, np.int32(3)).compile()
            for own in (jaxpr, with_fused_scalars(jaxpr, v.dtype))
        )
        found, right = (np.float64(program(v, np.int32(3))) for program in (fused, plain))
        assert_allclose(found, right, rtol=1e-14)
        assert_array_equal(np.isnan(found).any(), v[2] < 0)
    assert fused.as_text().count(" fusion(") < plain.as_text().count(" fusion(") - 8
