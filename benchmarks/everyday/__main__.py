"""Times everyday problems beside their best peer, at a relative error of 1e-6."""

import argparse
import functools
import warnings

import jax
import numpy as np

from benchmarks import timing
from benchmarks.everyday import functions, regressions
from benchmarks.everyday.task import Task

_ACCURACY = 1.01e-6  # The best value known is itself a little too high.
_QUICK = ["logistic_raw", "multinomial", "nnls"]
_TASKS = {
    name: make
    for module in (regressions, functions)
    for name, make in vars(module).items()
    if getattr(make, "__module__", None) == module.__name__ and not name.startswith("_")
}


def compare(task: Task, with_peers: bool) -> list[str]:
    """Returns our first and later seconds, the best peer, its seconds, and the ratio."""
    first, _ = timing.median_time(task.solve, repeats=1)
    ours, result = timing.median_time(task.solve)
    cells, reached = [f"{first:.1f}", f"{ours:.2g}"], task.value(np.asarray(result.x))
    if not with_peers:
        return [*cells, "", "", "" if np.all(result.success) else "not solved"]
    least = np.min([reached, *(task.value(fit(1e-10)) for fit in task.peers.values())], axis=0)

    def is_accurate(x: np.ndarray) -> bool:
        return bool(np.all(task.value(x) - least <= _ACCURACY * np.abs(least)))

    if not (np.all(result.success) and is_accurate(np.asarray(result.x))):
        return [*cells, "", "", "not solved"]
    seconds = {}
    for name, fit in task.peers.items():
        # A peer gets, in hindsight, the loosest tolerance that is enough.
        if tol := next((tol for tol in np.logspace(-2, -15, 14) if is_accurate(fit(tol))), None):
            seconds[name] = timing.median_time(functools.partial(fit, tol), 3, 2.0)[0]
    if not seconds:
        return [*cells, "none is accurate", "", ""]
    best = min(seconds, key=seconds.__getitem__)
    return [*cells, best, f"{seconds[best]:.2g}", f"{seconds[best] / ours:.2g}"]


def main() -> None:
    """Prints the table as it grows."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of problem names; all by default")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--size", type=int, default=1, help="a factor on generated data's size")
    parser.add_argument("--alone", action="store_true", help="run no peers")
    parser.add_argument("--quick", action="store_true", help="three problems")
    parser.add_argument("--cap", help="ignored: `make bench` passes it to every benchmark")
    options = parser.parse_known_args()[0]
    words = options.names or (_QUICK if options.quick else [""])
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print(
        timing.machine(),
        "",
        "| problem | first call, s | ours, s | peer | its s | ratio |",
        sep="\n",
    )
    print("|---" * 6 + "|")
    for name, make in _TASKS.items():
        if any(word in name for word in words):
            task = make(np.random.default_rng(options.seed), options.size)
            print("|", " | ".join([name, *compare(task, not options.alone)]), "|", flush=True)


if __name__ == "__main__":
    main()
