"""Times kernel ridge regression beside conjugate gradients, and kernel SVMs beside libsvm."""

import argparse
import functools
import resource
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve
from sklearn.svm import SVC

import uarm_jax as uarm
from benchmarks import timing

_TOL, _RIDGE, _ROWS_AT_ONCE, _MOST_PASSES = 1e-4, 0.01, 500, 400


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


def _data(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Friedman's first function of five features, with noise, standardized."""
    rng = np.random.default_rng(0)
    X = rng.random((n, 5))
    y = 10 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 20 * (X[:, 2] - 0.5) ** 2 + X[:, 3:] @ [10, 5]
    y += rng.normal(size=n)
    return 2 * X - 1, (y - y.mean()) / y.std()


@functools.partial(jax.jit, static_argnums=(0, 3))
def _by_conjugate_gradients(k: Callable, X: Array, y: Array, rank: int) -> tuple[Array, Array]:
    """Preconditioned by Nyström's approximation on `rank` points. Also returns the passes."""
    if rank:
        values, vectors = jnp.linalg.eigh(k(X[:rank], X[:rank]))
        factor = k(X, X[:rank]) @ (vectors * lax.rsqrt(jnp.maximum(values, 1e-10)))
        small = cho_factor(factor.T @ factor + _RIDGE * jnp.eye(rank))

    def is_open(carry: tuple[Array, ...]) -> Array:
        x, residual, _, _, passes = carry
        gap, value = residual @ residual / (2 * _RIDGE), -x @ (y + residual) / 2
        return (gap > _TOL * jnp.abs(value)) & (passes < _MOST_PASSES)

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, direction, last, passes = carry
        z = residual - factor @ cho_solve(small, residual @ factor) if rank else residual
        direction = z + residual @ z / last * direction
        rows = X.reshape(-1, _ROWS_AT_ONCE, X.shape[1])
        product = lax.map(lambda own: k(own, X) @ direction, rows).ravel() + _RIDGE * direction
        step = residual @ z / (direction @ product)
        return x + step * direction, residual - step * product, direction, residual @ z, passes + 1

    x, *_, passes = lax.while_loop(is_open, iterate, (0 * y, y, 0 * y, y @ y, 0))
    return x, passes


def _timed(fn: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    """Times one call, after compiling it."""
    return timing.median_time(functools.partial(jax.jit(fn).lower(*args).compile(), *args), 1)


def _ridge(k: Callable, X: Array, y: Array) -> uarm.Result:
    objective = uarm.Quadratic(uarm.Kernel(k, X), -y)
    return uarm.minimize(objective, 0 * y, penalty=uarm.SquaredL2(_RIDGE), tol=_TOL)


def ridge(n: int) -> None:
    """Three kernels, from smooth to rough."""
    print(
        "| Kernel | Passes | Seconds | Conjugate gradients | Rank 100 | Rank 500 |\n"
        + "|---" * 6
        + "|"
    )
    X, y = _data(n)
    for k in gaussian, matern, exponential:
        seconds, result = _timed(functools.partial(_ridge, k), X, y)
        cells = [
            k.__name__,
            f"{result.epochs:.0f}",
            f"{seconds:.1f}" if result.success else "failed",
        ]
        for rank in 0, 100, 500:
            peer, (_, passes) = _timed(
                functools.partial(_by_conjugate_gradients, k, rank=rank), X, y
            )
            cells.append(f"{'> ' * int(passes == _MOST_PASSES)}{peer / seconds:.2g}")
        print("|", " | ".join(cells), "|", flush=True)


def svm(n: int) -> None:
    """A Gaussian kernel, with a light penalty and a heavy one."""
    X, y = _data(n)
    signs, bias = np.sign(y), uarm.LinearConstraint(np.ones(n), 0, 0)

    def ours(C: float) -> uarm.Result:
        box = uarm.Box(jnp.minimum(C * signs, 0), jnp.maximum(C * signs, 0))
        objective = uarm.Quadratic(uarm.Kernel(gaussian, X), -signs)
        return uarm.minimize(objective, np.zeros(n), domain=box, constraints=bias, tol=_TOL)

    print("| C | Support vectors | Passes | Seconds | libsvm |\n" + "|---" * 5 + "|")
    solve = jax.jit(ours).lower(1.0).compile()
    for C in 1.0, 100.0:
        seconds, result = timing.median_time(functools.partial(solve, C), 1)
        began, machine = time.perf_counter(), SVC(C=C, gamma=1).fit(X, signs)
        ratio = f"{(time.perf_counter() - began) / seconds:.2g}" if result.success else "failed"
        print(
            f"| {C:g} | {len(machine.support_)} | {result.epochs:.2g} | {seconds:.1f} | {ratio} |"
        )


def memory(n: int) -> None:
    """The peak of the whole process, so it should run alone."""
    seconds, result = _timed(functools.partial(_ridge, gaussian), *_data(n))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"{n} points: {result.status.name}, {result.epochs:.0f} passes, "
        f"{seconds:.0f} s, {peak:.2f} GB"
    )


def main() -> None:
    """Prints the tables."""
    parts = {"memory": (memory, 50_000), "svm": (svm, 15_000), "ridge": (ridge, 10_000)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="of memory, svm and ridge; all by default")
    parser.add_argument("--points", type=int, help="a multiple of 500")
    parser.add_argument("--cap", help="ignored: `make bench` passes it to every benchmark")
    options = parser.parse_known_args()[0]
    jax.config.update("jax_enable_x64", True)
    print(timing.machine())
    for name, (run, points) in parts.items():
        if name in (options.names or parts):
            print()
            run(options.points or points)


if __name__ == "__main__":
    main()
