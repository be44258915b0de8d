"""Plain JAX functions. SciPy's solvers get the same function, with a compiled gradient."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

import uarm_jax as uarm
from benchmarks.everyday.task import Task


def _scipy(fun: Callable[[Array], Array], x0: np.ndarray, **settings: Any) -> Callable[..., Any]:
    compiled = jax.jit(jax.value_and_grad(lambda flat: fun(flat.reshape(x0.shape))))

    def fit(tol: float) -> np.ndarray:
        found = scipy.optimize.minimize(
            lambda flat: jax.device_get(compiled(flat)),
            x0.ravel(),
            jac=True,
            tol=tol,
            options={"maxiter": 10_000},
            **settings,
        )
        return found.x.reshape(x0.shape)

    return fit


def _on_a_box(fun: Callable[[Array], Array], x0: np.ndarray, lower: Any, upper: Any) -> Task:
    bounds = scipy.optimize.Bounds(*(np.broadcast_to(v, x0.shape).ravel() for v in (lower, upper)))
    return Task(
        lambda: uarm.minimize(fun, x0, domain=uarm.Box(lower, upper)),
        lambda x: float(fun(x)),
        {"L-BFGS-B": _scipy(fun, x0, method="L-BFGS-B", bounds=bounds)},
    )


def mixture_function(rng: np.random.Generator, size: int) -> Task:
    """The weights of 40 centred normal densities, for 20,000 heavy-tailed samples."""
    samples, deviations = (
        rng.normal(rng.standard_t(3, 20_000 * size)),
        np.sqrt(1 + np.geomspace(0.05, 30, 40) ** 2),
    )
    densities = jnp.asarray(np.exp(-(np.outer(samples, 1 / deviations) ** 2) / 2) / deviations)

    def fun(x: Array) -> Array:
        return -jnp.mean(jnp.log(densities @ x))

    x0, hessian = np.full(40, 1 / 40), jax.jit(jax.hessian(fun))
    peer = _scipy(
        fun,
        x0,
        method="trust-constr",
        hess=lambda x: np.asarray(hessian(x)),
        bounds=scipy.optimize.Bounds(0, 1, keep_feasible=True),
        constraints=scipy.optimize.LinearConstraint(np.ones(40), 1, 1),
    )
    return Task(
        lambda: uarm.minimize(fun, x0, domain=uarm.Simplex()),
        lambda x: float(fun(x / x.sum())),
        {"SciPy trust-constr": peer},
    )


def deblur_function(rng: np.random.Generator, size: int) -> Task:
    """A blurred image of 128 × 128 pixels, under smoothed total variation."""
    tiles = rng.integers(2, size=(16 * size, 16)).repeat(8, 0).repeat(8, 1)
    taps = np.exp(-(np.arange(-5, 6) ** 2) / 8)
    kernel = np.outer(taps, taps) / taps.sum() ** 2
    blurred = jax.scipy.signal.fftconvolve(tiles * np.linspace(0.3, 1, 128), kernel, "same")
    observed = rng.normal(blurred, 0.01)

    def fun(x: Array) -> Array:
        misfit = jax.scipy.signal.fftconvolve(x, kernel, "same") - observed
        down, right = x[1:, :-1] - x[:-1, :-1], x[:-1, 1:] - x[:-1, :-1]
        return jnp.sum(misfit**2) / 2 + 1e-3 * jnp.sum(jnp.sqrt(down**2 + right**2 + 1e-4))

    return _on_a_box(fun, np.zeros(tiles.shape), 0.0, 1.0)


def _membrane(side: int, load: float) -> tuple[Callable[[Array], Array], np.ndarray, np.ndarray]:
    """The energy of a loaded membrane on the unit square, and the coordinates of its grid."""

    def energy(x: Array) -> Array:
        stretch = jnp.sum(jnp.diff(x, axis=0) ** 2) + jnp.sum(jnp.diff(x, axis=1) ** 2)
        return stretch / 2 - load * jnp.sum(x) / (side - 1) ** 2

    return energy, *np.meshgrid(*[np.linspace(0, 1, side)] * 2)


def torsion_function(rng: np.random.Generator, size: int) -> Task:
    """Elastic-plastic torsion, as in CUTEst's TORSION1, on 74 × 74 points."""
    energy, s, t = _membrane(round(74 * size**0.5), 5.0)
    distance = np.min([s, t, 1 - s, 1 - t], axis=0)
    return _on_a_box(energy, distance, -distance, distance)


def obstacle_function(rng: np.random.Generator, size: int) -> Task:
    """A membrane over an obstacle, as in CUTEst's OBSTCLAE, on 100 × 100 points."""
    energy, s, t = _membrane(round(100 * size**0.5), 1.0)
    inside = np.min([s, t, 1 - s, 1 - t], axis=0) > 0
    return _on_a_box(
        energy, 1.0 * inside, inside * np.sin(3.2 * s) * np.sin(3.3 * t), 2000.0 * inside
    )


def degtrid_function(rng: np.random.Generator, size: int) -> Task:
    """A tridiagonal quadratic in 10,001 variables x ≥ 0, in the manner of CUTEst's DEGTRID."""
    linear = np.r_[-0.5, -1.5, np.full(10_000 * size - 2, -2.0), -1.5]

    def fun(x: Array) -> Array:
        return x @ x / 2 + x[1:] @ x[:-1] / 2 + linear @ x

    return _on_a_box(fun, np.full(len(linear), 2.0), 0.0, np.inf)


def vardim_function(rng: np.random.Generator, size: int) -> Task:
    """CUTEst's VARDIM in 200 variables, plus 1 so that a relative error has a meaning."""
    index = np.arange(1.0, 200 * size + 1)

    def fun(x: Array) -> Array:
        weighted = index @ (x - 1)
        return 1 + jnp.sum((x - 1) ** 2) + weighted**2 + weighted**4

    return _on_a_box(fun, 1 - index / len(index), -np.inf, np.inf)
