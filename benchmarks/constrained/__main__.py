"""Prints the table of problems with linear constraints."""

import argparse

import jax

from benchmarks.constrained.comparison import SMALL_QPS, compare
from benchmarks.constrained.problems import CASES
from benchmarks.problems import MissingData
from benchmarks.timing import machine


def main() -> None:
    """Prints the table as it grows."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of problem names; all by default")
    parser.add_argument("--quick", action="store_true", help="one problem")
    parser.add_argument("--cap", type=float, default=20, help="the most seconds for a peer's run")
    parser.add_argument("--alone", action="store_true", help="run no peer")
    options = parser.parse_known_args()[0]  # `make bench` passes the same arguments to `peers`.
    jax.config.update("jax_enable_x64", True)
    print(
        machine(),
        "",
        "| problem | ours, s | first call, s | peers, s | ratio | target | |",
        sep="\n",
    )
    print("|---" * 7 + "|")
    parts = options.names or ["portfolio" if options.quick else ""]
    for name in (*CASES, SMALL_QPS):
        try:
            if any(part in name for part in parts):
                compare(name, options.cap, not options.alone)
        except MissingData as reason:
            print(f"{name} skipped: {reason}")


if __name__ == "__main__":
    main()
