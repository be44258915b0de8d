"""Solves random problems with constraints or kinks, and checks every result against a reference."""

import argparse
import collections
import functools
import multiprocessing
import random
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from benchmarks.generated import constrained, kinked, textbook, unit_families, units
from benchmarks.generated.constrained import Outcome
from benchmarks.generated.runs import add_shared_options, print_work

_TRUTHS = {None: "reference is unsure", np.inf: "infeasible", -np.inf: "unbounded"}
_RIGHT = {"has an optimum": "CONVERGED", "infeasible": "INFEASIBLE", "unbounded": "UNBOUNDED"}


class _Examined(NamedTuple):
    """A problem's outcome, the factor on its objective, its kind, and a remark for the tally."""

    outcome: Outcome
    scale: float
    kind: object
    remark: str = ""


Batch = Iterator[_Examined]


class _Record(NamedTuple):
    ending: tuple[str, str, str]
    broken: bool
    success: bool
    epochs: float


def _with_rows(seed: int, count: int, compute_dtype: str | None) -> Batch:
    shape = constrained.draw_shape(random.Random(seed))
    for number in range(count):
        problem = constrained.draw_constrained(shape, random.Random(f"{seed}-{number}"))
        outcome = constrained.examine(problem, compute_dtype)
        yield _Examined(outcome, problem.instance.scale, shape.kind[:6])
    jax.clear_caches()


def _with_kinks(seed: int, count: int, compute_dtype: str | None) -> Batch:
    shape = kinked.draw_shape(random.Random(seed))
    for number in range(count):
        problem = kinked.draw_kinked(shape, random.Random(f"{seed}-{number}"))
        outcome = kinked.examine(problem, compute_dtype)
        yield _Examined(outcome, problem.instance.scale, (*shape.kind[:6], *shape[1:]))
    jax.clear_caches()


def _of_textbooks(seed: int, count: int, compute_dtype: str | None) -> Batch:
    for number in range(seed * count, (seed + 1) * count):
        family = textbook.FAMILIES[number % len(textbook.FAMILIES)]
        program = textbook.draw_program(family, ("float32", "float64")[seed % 2], number)
        result, broken = textbook.examine(program, compute_dtype)
        if result.success and textbook.derivative_error(program, result, compute_dtype) > 1:
            broken.append("wrong derivative")
        yield _Examined(Outcome(result, program.optimum, broken), 1, (family.__name__, number))


def _in_other_units(seed: int, count: int, compute_dtype: str | None) -> Batch:
    family = unit_families.FAMILIES[seed // 2 % len(unit_families.FAMILIES)]
    dtype = ("float32", "float64")[seed % 2]
    for first in range(0, count, len(units.FORMS)):
        problem, answers = units.draw_problem(family, dtype, (seed, first)), []
        for form in units.FORMS[: count - first]:
            answers.append(found := units.answer(problem, form, compute_dtype))
            broken = units.broken_promises(problem, found, answers[0], compute_dtype)
            optimum = None if problem.x is None else float(problem.optimum(form))
            remark = ", NaN derivative" if np.isnan(found.slope).any() else ""
            remark = ", derivative unchecked" if problem.slope is None else remark
            yield _Examined(Outcome(found.result, optimum, broken), 1, (family, form), remark)


_GENERATORS = {
    "rows": _with_rows,
    "kinks": _with_kinks,
    "textbook": _of_textbooks,
    "units": _in_other_units,
}


def main() -> None:
    """Prints each broken promise and a tally. Exits with an error if there was one."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("generator", nargs="?", choices=_GENERATORS, default="rows")
    parser.add_argument("--problems", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first shape")
    parser.add_argument("--each", type=int, default=50, help="problems that share a compilation")
    add_shared_options(parser)
    options, began = parser.parse_args(), time.perf_counter()
    seeds = range(options.first, options.first - (-options.problems // options.each))
    solve = functools.partial(_solve_batch, options, time.time() + options.seconds)
    # JAX's threads do not survive a fork.
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        records = [record for batch in pool.map(solve, seeds) for record in batch]
    faults, seconds = sum(record.broken for record in records), time.perf_counter() - began
    print(f"\n{len(records):,} problems in {seconds:.0f} s, {faults} broke a promise")
    endings = collections.Counter(record.ending for record in records)
    for (truth, dtype, ending), count in sorted(endings.items()):
        print(f"{truth:23}{dtype:9}{ending:44}{count:6}")
    print_work(
        (r.ending[1], r.success, r.epochs) for r in records if r.ending[0] == "has an optimum"
    )
    if faults:
        raise SystemExit(1)


def _solve_batch(options: argparse.Namespace, deadline: float, seed: int) -> list[_Record]:
    records: list[_Record] = []
    if time.time() > deadline:
        return records
    batch = _GENERATORS[options.generator](seed, options.each, options.compute_dtype)
    for number, (outcome, scale, kind, remark) in enumerate(batch):
        result, optimum, broken = outcome
        truth, status = _TRUTHS.get(optimum, "has an optimum"), result.status.name
        ending = status + (" with a gap" if result.success and result.gap < np.inf else "")
        verdicts = bool(broken), bool(result.success), float(result.epochs)
        records.append(_Record((truth, result.value.dtype.name, ending + remark), *verdicts))
        unsolved = status != _RIGHT.get(truth, status) or "NaN" in remark
        if broken or (options.verbose and unsolved):
            value, gap = (float(v) / scale for v in (result.value, result.gap))
            numbers = f"value {value:.9g}, gap {gap:.2g}, optimum {optimum}"
            work = f"{result.epochs:.0f} epochs"
            said = *broken, status + remark, numbers, work, kind
            print(f"{seed}-{number}", *said, sep=", ", flush=True)
        if time.time() > deadline:
            break
    return records


if __name__ == "__main__":
    main()
