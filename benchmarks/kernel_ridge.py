"""Kernel ridge regression: kernels, data, our call and its peer. It needs only JAX and NumPy."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

import uarm_jax as uarm

TOL, RIDGE, MOST_PASSES, _ROWS_AT_ONCE = 1e-4, 0.01, 400, 500


def _squares(a: Array, b: Array) -> Array:
    return jnp.maximum(jnp.sum(a * a, 1)[:, None] + jnp.sum(b * b, 1)[None] - 2 * a @ b.T, 0)


def gaussian(a: Array, b: Array) -> Array:
    return jnp.exp(-_squares(a, b))


def matern(a: Array, b: Array) -> Array:
    """Of order 5/2."""
    r = jnp.sqrt(5 * _squares(a, b))
    return (1 + r + r * r / 3) * jnp.exp(-r)


def exponential(a: Array, b: Array) -> Array:
    return jnp.exp(-jnp.sqrt(_squares(a, b)) / 2)


def friedman(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Friedman's first function of five features, with noise, standardized."""
    rng = np.random.default_rng(0)
    X = rng.random((n, 5))
    y = 10 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 20 * (X[:, 2] - 0.5) ** 2 + X[:, 3:] @ [10, 5]
    y += rng.normal(size=n)
    return 2 * X - 1, (y - y.mean()) / y.std()


@functools.partial(jax.jit, static_argnums=(0, 3))
def by_conjugate_gradients(k: Callable, X: Array, y: Array, rank: int) -> tuple[Array, Array]:
    """Preconditioned by Nyström's approximation on `rank` points. Also returns the passes."""
    if rank:
        values, vectors = jnp.linalg.eigh(k(X[:rank], X[:rank]))
        factor = k(X, X[:rank]) @ (vectors * lax.rsqrt(jnp.maximum(values, 1e-10)))
        small = cho_factor(factor.T @ factor + RIDGE * jnp.eye(rank))

    def is_open(carry: tuple[Array, ...]) -> Array:
        x, residual, _, _, passes = carry
        gap, value = residual @ residual / (2 * RIDGE), -x @ (y + residual) / 2
        return (gap > TOL * jnp.abs(value)) & (passes < MOST_PASSES)

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, direction, last, passes = carry
        z = residual - factor @ cho_solve(small, residual @ factor) if rank else residual
        direction = z + residual @ z / last * direction
        product = _product(k, X, direction)
        step = residual @ z / (direction @ product)
        return x + step * direction, residual - step * product, direction, residual @ z, passes + 1

    x, *_, passes = lax.while_loop(is_open, iterate, (0 * y, y, 0 * y, y @ y, 0))
    return x, passes


def by_minimize(k: Callable, X: Array, y: Array, compute_dtype: str | None = None) -> uarm.Result:
    objective = uarm.Quadratic(uarm.Kernel(k, X), -y)
    return uarm.minimize(
        objective, 0 * y, penalty=uarm.SquaredL2(RIDGE), tol=TOL, compute_dtype=compute_dtype
    )


def relative_gap(k: Callable, X: Array, y: Array, x: Array) -> Array:
    """The bound that the ridge gives, over the value."""
    residual = y - _product(k, X, x)
    return residual @ residual / RIDGE / jnp.abs(x @ (y + residual))


def _product(k: Callable, X: Array, v: Array) -> Array:
    rows = X.reshape(-1, _ROWS_AT_ONCE, X.shape[1])
    return lax.map(lambda own: k(own, X) @ v, rows).ravel() + RIDGE * v
