"""Solves random problems with constraints or kinks, and checks every result against a reference."""

import argparse
import collections
import functools
import multiprocessing
import random
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

from benchmarks.generated import constrained, kinked, textbook
from benchmarks.generated.constrained import Outcome

_TRUTHS = {None: "Clarabel is unsure", np.inf: "infeasible", -np.inf: "unbounded"}
_RIGHT = {"has an optimum": "CONVERGED", "infeasible": "INFEASIBLE", "unbounded": "UNBOUNDED"}

# Each problem's outcome, the factor on its objective, and what kind it is.
Batch = Iterator[tuple[Outcome, float, object]]


def _with_rows(seed: int, count: int) -> Batch:
    shape = constrained.draw_shape(random.Random(seed))
    for number in range(count):
        problem = constrained.draw_constrained(shape, random.Random(f"{seed}-{number}"))
        yield constrained.examine(problem), problem.instance.scale, shape.kind[:6]
    jax.clear_caches()


def _with_kinks(seed: int, count: int) -> Batch:
    shape = kinked.draw_shape(random.Random(seed))
    for number in range(count):
        problem = kinked.draw_kinked(shape, random.Random(f"{seed}-{number}"))
        yield kinked.examine(problem), problem.instance.scale, (*shape.kind[:6], *shape[1:])
    jax.clear_caches()


def _of_textbooks(seed: int, count: int) -> Batch:
    for number in range(seed * count, (seed + 1) * count):
        family = textbook.FAMILIES[number % len(textbook.FAMILIES)]
        program = textbook.draw_program(family, ("float32", "float64")[seed % 2], number)
        result, broken = textbook.examine(program, traced=seed % 4 > 1)
        if result.success and textbook.derivative_error(program, result) > 1:
            broken.append("wrong derivative")
        yield Outcome(result, program.optimum, broken), 1, (family.__name__, number)


_GENERATORS = {"rows": _with_rows, "kinks": _with_kinks, "textbook": _of_textbooks}


def main() -> None:
    """Prints each broken promise and a tally. Exits with an error if there was one."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("generator", nargs="?", choices=_GENERATORS, default="rows")
    parser.add_argument("--problems", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first shape")
    parser.add_argument("--each", type=int, default=50, help="problems that share a compilation")
    parser.add_argument("--jobs", type=int, default=1, help="the number of processes")
    parser.add_argument("--verbose", action="store_true", help="also report unsolved problems")
    options, began = parser.parse_args(), time.perf_counter()
    seeds = range(options.first, options.first - (-options.problems // options.each))
    solve = functools.partial(_solve_batch, options.generator, options.each, options.verbose)
    # JAX's threads do not survive a fork.
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        records = [record for batch in pool.map(solve, seeds) for record in batch]
    faults, seconds = sum(broken for _, broken in records), time.perf_counter() - began
    print(f"\n{len(records):,} problems in {seconds:.0f} s, {faults} broke a promise")
    for (truth, dtype, ending), count in sorted(collections.Counter(e for e, _ in records).items()):
        print(f"{truth:23}{dtype:9}{ending:28}{count:6}")
    if faults:
        raise SystemExit(1)


def _solve_batch(
    generator: str, count: int, verbose: bool, seed: int
) -> list[tuple[tuple[str, str, str], bool]]:
    records = []
    for number, (outcome, scale, kind) in enumerate(_GENERATORS[generator](seed, count)):
        result, optimum, broken = outcome
        truth, status = _TRUTHS.get(optimum, "has an optimum"), result.status.name
        ending = status + (" with a gap" if result.success and result.gap < np.inf else "")
        records.append(((truth, result.value.dtype.name, ending), bool(broken)))
        if broken or (verbose and status != _RIGHT.get(truth, status)):
            value, gap = (float(v) / scale for v in (result.value, result.gap))
            numbers = f"value {value:.9g}, gap {gap:.2g}, optimum {optimum}"
            work = f"{result.epochs:.0f} epochs"
            print(f"{seed}-{number}", *broken, status, numbers, work, kind, sep=", ", flush=True)
    return records


if __name__ == "__main__":
    main()
