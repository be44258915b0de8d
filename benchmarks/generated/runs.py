"""The options and the summary that all generators share."""

import argparse
from collections.abc import Iterable

import numpy as np


def add_shared_options(parser: argparse.ArgumentParser) -> None:
    """Adds the options that do not depend on how problems are drawn."""
    parser.add_argument("--jobs", type=int, default=1, help="the number of processes")
    parser.add_argument("--verbose", action="store_true", help="also report unsolved problems")
    parser.add_argument("--seconds", type=float, default=np.inf, help="begin no problem after this")
    parser.add_argument("--compute-dtype", choices=("float32", "float64"), help="for `minimize`")


def print_work(runs: Iterable[tuple[str, bool, float]]) -> None:
    """Takes the type, the success and the epochs of each problem that has a sure optimum."""
    by_type: dict[str, list[tuple[bool, float]]] = {}
    for dtype, success, epochs in runs:
        by_type.setdefault(dtype, []).append((success, epochs))
    print(f"\n{'type':9}{'solved / with a sure optimum':>28}{'median epochs':>16}{'total':>14}")
    for dtype, outcomes in sorted(by_type.items()):
        successes, epochs = zip(*outcomes, strict=True)
        solved = f"{sum(successes)} / {len(successes)}"
        print(f"{dtype:9}{solved:>28}{np.median(epochs):16,.1f}{sum(epochs):14,.0f}")
