"""Solves every real problem with default settings, and compares with its known optimum."""

import argparse
import time

import jax
import numpy as np

from benchmarks.judge import judge
from benchmarks.problems import MissingData, case, matching


def main() -> None:
    """Prints one row for each problem. Exits with an error if a promise was broken."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of problem names; all by default")
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    dtype, tol = (np.float32, 1e-4) if options.float32 else (np.float64, 1e-6)
    print(f"JAX {jax.__version__}, {dtype.__name__}; error and gap are relative")
    print(
        f"{'problem':22}{'status':17}{'error':>9}{'gap':>9}{'epochs':>9}{'compile':>9}{'solve':>9}"
    )
    broken = []
    for name in matching(options.names):
        try:
            problem = case(name)
        except MissingData as reason:
            print(f"{name:22}skipped: {reason}")
            continue
        clock = [time.perf_counter()]
        for limit in (0, None):  # The first call only compiles.
            result = problem.solve(dtype, max_steps=limit)
            clock.append(time.perf_counter())
        compiling, solving = np.diff(clock)
        value = max(float(result.value), judge(problem, result.x)[0])
        gap = float(result.gap) / abs(value)
        error = np.nan if problem.optimum is None else (value - problem.optimum) / abs(value)
        print(
            f"{name:22}{result.status.name:17}{error:9.1e}{gap:9.1e}{float(result.epochs):9.0f}"
            f"{compiling:8.2f}s{solving:8.3f}s",
            flush=True,
        )
        doubt = 10.0**-problem.digits
        if error > gap + doubt or (result.success and abs(error) > tol + doubt):
            broken.append(name)
    if broken:
        raise SystemExit(f"A false success or an invalid gap: {', '.join(broken)}")


if __name__ == "__main__":
    main()
