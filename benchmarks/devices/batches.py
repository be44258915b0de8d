"""Counts the steps to the default accuracy at several batch sizes, and checks each optimum."""

import argparse
from pathlib import Path

import jax

import uarm_jax as uarm
from benchmarks.problems import Case, MissingData, case, matching

_DEFAULT = ["boxqp-bearing1024", "nnls-well1850", "barcelona", "lasso-colon-1e-2"]


def sweep(name: str, problem: Case, ratio: int) -> tuple[dict[int, int], bool]:
    """Returns the steps for τ = 1, `ratio`, `ratio`², … and n; and whether all runs were right."""
    n = len(problem.pose(**problem.data)["x0"])
    sizes = sorted({min(ratio**power, n) for power in range(n.bit_length() + 1)})
    steps, right = {}, True
    for size in sizes:
        result = problem.solve(oracle=uarm.oracles.Block(batch=size))
        steps[size], value = int(result.steps), float(result.value)
        error = (value - (problem.optimum or value)) / abs(value)
        right &= bool(result.success) and abs(error) <= 1e-6 + 10.0**-problem.digits
        print(
            f"{name:20}{size:7}{steps[size]:11}{steps[1] / steps[size]:9.1f}"
            f"{error:10.1e}  {result.status.name}",
            flush=True,
        )
    return steps, right


def draw(curves: dict[str, dict[int, int]], path: Path) -> None:
    """Saves the gain in steps against τ, beside the line of perfect proportion."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for name, steps in curves.items():
        axes.loglog(list(steps), [steps[1] / count for count in steps.values()], "o-", label=name)
    top = axes.get_ylim()[1]
    axes.loglog([1, top], [1, top], "k:", label="in proportion")
    axes.set(xlabel="batch size τ", ylabel="steps at τ = 1, over steps at τ")
    axes.legend(frameon=False, fontsize="small")
    figure.savefig(path, dpi=110)


def main() -> None:
    """Prints one row for each problem and batch size. Exits with an error if a run went wrong."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of problem names")
    parser.add_argument("--ratio", type=int, default=8, help="between successive batch sizes")
    parser.add_argument("--plot", type=Path, help="where to save the curves")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__}, float64; the error is relative")
    print(f"{'problem':20}{'batch':>7}{'steps':>11}{'gain':>9}{'error':>10}  status")
    curves, wrong = {}, []
    for name in matching(options.names) if options.names else _DEFAULT:
        try:
            curves[name], right = sweep(name, case(name), options.ratio)
        except MissingData as reason:
            print(f"{name:20}skipped: {reason}")
            continue
        wrong += [] if right else [name]
    if options.plot:
        draw(curves, options.plot)
    if wrong:
        raise SystemExit(f"The optimum was missed: {', '.join(wrong)}")


if __name__ == "__main__":
    main()
