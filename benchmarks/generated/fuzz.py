"""Solves random problems, and checks every result against CVXPY with Clarabel."""

import argparse
import collections
import functools
import itertools
import multiprocessing
import random
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from benchmarks.generated.instances import Instance, Kind
from benchmarks.generated.kinds import HAZARDS, draw_kind
from benchmarks.generated.promises import Outcome, examine
from benchmarks.generated.recipes import draw_instance
from benchmarks.generated.runs import add_shared_options, print_work

# The problems of one kind share a compilation, which costs as much as dozens of small ones.
_INSTANCES, _LONG_INSTANCES = 50, 5


class _Batch(NamedTuple):
    seed: int
    kind: Kind
    size: int


class _Record(NamedTuple):
    hazard: str
    ending: tuple[str, str, str]
    broken: bool
    unsolved: bool
    success: bool
    epochs: float


def main() -> None:
    """Prints each broken promise and a tally. Exits with an error if there was one."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=3000)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first kind")
    parser.add_argument("--hazard", choices=HAZARDS, nargs="+", help="take these in turn")
    add_shared_options(parser)
    parser.add_argument("--save", type=Path, help="a folder for the problems that are reported")
    parser.add_argument("--replay", type=Path, nargs="+", help="solve saved problems instead")
    options = parser.parse_args()
    began = time.perf_counter()
    replay = functools.partial(_replay, options.compute_dtype)
    records = list(map(replay, options.replay) if options.replay else _fuzz(options))
    _print_tally(records, time.perf_counter() - began)
    if any(record.broken for record in records):
        raise SystemExit(1)


def _fuzz(options: argparse.Namespace) -> Iterator[_Record]:
    if options.save:
        options.save.mkdir(parents=True, exist_ok=True)
    solve = functools.partial(_solve_batch, options, time.time() + options.seconds)
    batches = _batches(options.first, options.problems, options.hazard or [None])
    # JAX's threads do not survive a fork.
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        for records in pool.map(solve, batches):
            yield from records


def _batches(seed: int, problems: int, hazards: list[str | None]) -> Iterator[_Batch]:
    while problems > 0:
        kind = draw_kind(random.Random(seed), hazards[seed % len(hazards)])
        size = min(_LONG_INSTANCES if kind.long else _INSTANCES, problems)
        yield _Batch(seed, kind, size)
        seed, problems = seed + 1, problems - size


def _solve_batch(options: argparse.Namespace, deadline: float, batch: _Batch) -> list[_Record]:
    records = []
    for number in range(batch.size):
        if time.time() > deadline:
            break
        name = f"{batch.seed}-{number}"
        instance = draw_instance(batch.kind, random.Random(name))
        outcome = examine(instance, compute_dtype=options.compute_dtype)
        records.append(_record(batch.kind, outcome))
        if outcome.broken or (options.verbose and outcome.unsolved):
            _report(name, instance, outcome)
            if options.save:
                instance.save(options.save / f"{name}.npz")
    jax.clear_caches()
    return records


def _replay(compute_dtype: str | None, path: Path) -> _Record:
    instance = Instance.load(path)
    outcome = examine(instance, compute_dtype=compute_dtype)
    _report(path.stem, instance, outcome)
    return _record(instance.kind, outcome)


def _record(kind: Kind, outcome: Outcome) -> _Record:
    result, optimum = outcome.result, outcome.optimum
    truth = "has an optimum" if optimum.attained else "may have no minimizer"
    truth = {None: "Clarabel failed", -np.inf: "unbounded"}.get(optimum.value, truth)
    ending = result.status.name + (" with a gap" if result.gap < np.inf else "")
    verdicts = bool(outcome.broken), outcome.unsolved, bool(result.success)
    return _Record(kind.hazard, (truth, kind.dtype, ending), *verdicts, float(result.epochs))


def _report(name: str, instance: Instance, outcome: Outcome) -> None:
    result = outcome.result
    value, gap = (float(number) / instance.scale for number in (result.value, result.gap))
    numbers = f"value {value:.9g}, gap {gap:.3g}, optimum {outcome.optimum.value}"
    print(name, *outcome.broken, result.status.name, numbers, *instance.kind, sep=", ", flush=True)


def _print_tally(records: list[_Record], seconds: float) -> None:
    faults = sum(record.broken for record in records)
    summary = f"{len(records):,} problems in {seconds:.0f} s, {faults} broke a promise"
    print(f"\nJAX {jax.__version__}: {summary}")
    endings = collections.Counter(record.ending for record in records)
    for (truth, dtype, ending), count in sorted(endings.items()):
        print(f"{truth:23}{dtype:9}{ending:28}{count:6}")
    print(f"\n{'hazard':23}{'problems':>9}{'broken':>9}{'unsolved':>9}")
    for hazard, group in itertools.groupby(sorted(records), lambda record: record.hazard):
        counts = np.sum([(1, record.broken, record.unsolved) for record in group], axis=0)
        print(f"{hazard:23}" + "".join(f"{count:9}" for count in counts))
    print_work(
        (r.ending[1], r.success, r.epochs) for r in records if r.ending[0] == "has an optimum"
    )


if __name__ == "__main__":
    main()
