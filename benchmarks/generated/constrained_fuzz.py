"""Solves random problems with linear constraints, and checks every result against Clarabel."""

import argparse
import collections
import functools
import multiprocessing
import random
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

from benchmarks.generated.constrained import draw_constrained, draw_shape, examine

_TRUTHS = {None: "Clarabel is unsure", np.inf: "infeasible", -np.inf: "unbounded"}
_RIGHT = {"has an optimum": "CONVERGED", "infeasible": "INFEASIBLE", "unbounded": "UNBOUNDED"}


def main() -> None:
    """Prints each broken promise and a tally. Exits with an error if there was one."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first shape")
    parser.add_argument("--each", type=int, default=50, help="problems that share a compilation")
    parser.add_argument("--jobs", type=int, default=1, help="the number of processes")
    parser.add_argument("--verbose", action="store_true", help="also report unsolved problems")
    options, began = parser.parse_args(), time.perf_counter()
    seeds = range(options.first, options.first - (-options.problems // options.each))
    solve = functools.partial(_solve_shape, count=options.each, verbose=options.verbose)
    # JAX's threads do not survive a fork.
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        records = [record for batch in pool.map(solve, seeds) for record in batch]
    faults, seconds = sum(broken for _, broken in records), time.perf_counter() - began
    print(f"\n{len(records):,} problems in {seconds:.0f} s, {faults} broke a promise")
    for (truth, dtype, ending), count in sorted(collections.Counter(e for e, _ in records).items()):
        print(f"{truth:23}{dtype:9}{ending:28}{count:6}")
    if faults:
        raise SystemExit(1)


def _solve_shape(seed: int, count: int, verbose: bool) -> list[tuple[tuple[str, str, str], bool]]:
    shape, records = draw_shape(random.Random(seed)), []
    for number in range(count):
        problem = draw_constrained(shape, random.Random(name := f"{seed}-{number}"))
        result, optimum, broken = examine(problem)
        truth, status = _TRUTHS.get(optimum, "has an optimum"), result.status.name
        ending = status + (" with a gap" if result.success and result.gap < np.inf else "")
        records.append(((truth, shape.kind.dtype, ending), bool(broken)))
        if broken or (verbose and status != _RIGHT.get(truth, status)):
            value, gap = (float(v) / problem.instance.scale for v in (result.value, result.gap))
            numbers = f"value {value:.9g}, gap {gap:.2g}, optimum {optimum}"
            work = f"violation {result.violation:.2g}, {result.epochs:.0f} epochs"
            print(name, *broken, status, numbers, work, *shape.kind[:6], sep=", ", flush=True)
    jax.clear_caches()
    return records


if __name__ == "__main__":
    main()
