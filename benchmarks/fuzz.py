"""Solves random problems, and checks every result against CVXPY with Clarabel."""

import argparse
import collections
import random

import jax
import numpy as np

from benchmarks.generated.promises import examine
from benchmarks.generated.recipes import draw_instance, draw_kind

_INSTANCES = 40  # For each kind, since they share a compilation.


def main() -> None:
    """Prints each broken promise and a tally. Exits with an error if there was one."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", type=int, default=50, help=f"each gives {_INSTANCES} problems")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first kind")
    parser.add_argument("--verbose", action="store_true", help="also print runs that failed")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    tally: collections.Counter[tuple[str, str, str]] = collections.Counter()
    faults = 0
    for seed in range(options.first, options.first + options.kinds):
        choices = random.Random(seed)
        kind = draw_kind(choices)
        for number in range(_INSTANCES):
            result, optimum, broken = examine(draw_instance(kind, choices))
            truth = {None: "Clarabel failed", -np.inf: "unbounded"}.get(optimum, "has an optimum")
            ending = result.status.name + (" with a gap" if result.gap < np.inf else "")
            tally[truth, kind.dtype, ending] += 1
            faults += bool(broken)
            if broken or (options.verbose and not result.success and truth == "has an optimum"):
                print(f"{seed}/{number}", *broken, ending, *kind, sep=", ", flush=True)
        jax.clear_caches()
    print(f"\nJAX {jax.__version__}: {tally.total():,} problems, {faults} broke a promise")
    for (truth, dtype, ending), count in sorted(tally.items()):
        print(f"{truth:17}{dtype:9}{ending:28}{count:6}")
    if faults:
        raise SystemExit(1)


if __name__ == "__main__":
    main()
