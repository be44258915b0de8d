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
from sklearn.svm import SVC

import uarm_jax as uarm
from benchmarks import timing
from benchmarks.kernel_ridge import (
    MOST_PASSES,
    TOL,
    by_conjugate_gradients,
    by_minimize,
    exponential,
    friedman,
    gaussian,
    matern,
)


def _timed(fn: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    """Times one call, after compiling it."""
    return timing.median_time(functools.partial(jax.jit(fn).lower(*args).compile(), *args), 1)


def ridge(n: int) -> None:
    """Three kernels, from smooth to rough."""
    print(
        "| Kernel | Passes | Seconds | Conjugate gradients | Rank 100 | Rank 500 |\n"
        + "|---" * 6
        + "|"
    )
    X, y = friedman(n)
    for k in gaussian, matern, exponential:
        seconds, result = _timed(functools.partial(by_minimize, k), X, y)
        cells = [
            k.__name__,
            f"{result.epochs:.0f}",
            f"{seconds:.1f}" if result.success else "failed",
        ]
        for rank in 0, 100, 500:
            peer, (_, passes) = _timed(
                functools.partial(by_conjugate_gradients, k, rank=rank), X, y
            )
            cells.append(f"{'> ' * int(passes == MOST_PASSES)}{peer / seconds:.2g}")
        print("|", " | ".join(cells), "|", flush=True)


def svm(n: int) -> None:
    """A Gaussian kernel, with a light penalty and a heavy one."""
    X, y = friedman(n)
    signs, bias = np.sign(y), uarm.LinearConstraint(np.ones(n), 0, 0)

    def ours(C: float) -> uarm.Result:
        box = uarm.Box(jnp.minimum(C * signs, 0), jnp.maximum(C * signs, 0))
        objective = uarm.Quadratic(uarm.Kernel(gaussian, X), -signs)
        return uarm.minimize(objective, np.zeros(n), domain=box, constraints=bias, tol=TOL)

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
    seconds, result = _timed(functools.partial(by_minimize, gaussian), *friedman(n))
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
