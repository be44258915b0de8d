"""Prints the tables of docs/optax.md. Give words to run only the tasks whose names hold one."""

import argparse
from collections.abc import Callable

import jax
import numpy as np
from chex import ArrayTree
from jax import Array

from benchmarks.problems import MissingData
from benchmarks.timing import machine
from benchmarks.training import methods, updates
from benchmarks.training.tasks import TASKS, Task

# Each method, and its five rates.
_METHODS = {
    "ours": (methods.ours, (0.1, 0.3, 1, 3, 10)),
    "Adam": (methods.adam, (0.003, 0.01, 0.03, 0.1, 0.3)),
    "proximal Adam": (methods.proximal_adam, (0.003, 0.01, 0.03, 0.1, 0.3)),
    "SGD": (methods.sgd, (0.3, 1, 3, 10, 30)),
}


def _judge(task: Task, params: ArrayTree) -> tuple[Array, Array]:
    return task.loss(params, slice(None)) + task.penalty(params), task.support(params)


def _sweep(task: Task, method: Callable, rates: tuple, seeds: int) -> np.ndarray:
    """Returns the objective and the support at each rate, as medians over the seeds."""
    run = jax.jit(lambda rate, batches: _judge(task, method(task, rate, batches)))
    orders = [methods.shuffled(task, seed) for seed in range(seeds)]
    found = np.array([[run(np.float32(rate), order) for order in orders] for rate in rates])
    return np.median(np.nan_to_num(found, nan=np.inf, posinf=np.inf), axis=1)


def _compare(name: str, task: Task, seeds: int) -> None:
    best, support = (
        (None, None) if task.optimum is None else _judge(task, jax.device_put(task.optimum()))
    )
    known = "not convex" if best is None else f"optimum {best:.6f} ({support})"
    print(f"\n{name}: {known}; {task.steps} batches of {task.batch}, from {task.samples} samples")
    for label, (method, rates) in _METHODS.items():
        cells = []
        for rate, (value, count) in zip(rates, _sweep(task, method, rates, seeds), strict=True):
            shown = f"{value:.4f}" if best is None else f"{100 * (value / best - 1):.3f}%"
            cells.append(f"{rate:g}: {shown} ({count:.0f})".ljust(26))
        print(f"  {label:14}", *cells, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help=f"of {', '.join(TASKS)} and updates")
    parser.add_argument("--quick", action="store_true", help="one order of the samples, not three")
    options = parser.parse_args()

    def is_wanted(name: str) -> bool:
        return not options.words or any(word in name for word in options.words)

    print(machine())
    print("rate: the objective, or its excess over the optimum (nonzero weights, or units)")
    for name in filter(is_wanted, TASKS):
        try:
            _compare(name, TASKS[name](), 1 if options.quick else 3)
        except MissingData as error:
            print(f"\n{name}: skipped; {error}")
    for side in (256, 1024, 2048) if is_wanted("updates") else ():
        seconds, ratios = updates.ratios((side, side))
        print(f"\nAn update of {side} × {side}, over Adam's {1e3 * seconds:.2f} ms")
        print(" ", "; ".join(f"{name} {ratio:.1f}" for name, ratio in ratios.items()))


if __name__ == "__main__":
    main()
