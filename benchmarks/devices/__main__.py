"""Sweeps the batch size on whatever device JAX finds, beside the JAX peers. Needs no data."""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import uarm_jax as uarm
from benchmarks import timing
from benchmarks.devices import large_problems
from benchmarks.hard import jax_peers, tracks
from benchmarks.judge import judge
from benchmarks.problems import Case

ACCURACY = {"float32": 1e-4, "float64": 1e-6}
FAMILIES = {
    "multiclass": large_problems.multiclass,
    "traffic": large_problems.traffic,
    "lasso": large_problems.lasso,
}


def sweep(problem: Case, dtype: str, batches: list[int], cap: float) -> Iterator[dict[str, Any]]:
    """Yields the seconds and the relative gap of each solver. Ours get `cap` by a step limit."""
    n = len(problem.pose(**problem.data)["x0"])
    oracles = {"default": None, "Full": uarm.oracles.Full()}
    oracles |= {f"Block({size})": uarm.oracles.Block(size) for size in batches if size <= n}
    for name, oracle in oracles.items():
        problem.solve(dtype, oracle=oracle, max_steps=0)
        steps, seconds, running = 64, 0.0, True
        while running and seconds < cap / 2:
            steps *= int(np.clip(cap / (seconds or cap), 2, 32))
            seconds, result = timing.median_time(
                lambda o=oracle, k=steps: problem.solve(dtype, oracle=o, max_steps=k), repeats=1
            )
            running = result.status == uarm.Status.MAX_STEPS
        value, gap = judge(problem, result.x)
        yield {"solver": f"uarm {name}", "seconds": seconds, "gap": gap / abs(value)}
    form = jax_peers.form(problem, dtype)
    peers = {f"jaxopt {s}": peer for s, peer in jax_peers.jaxopt_solvers(problem, form).items()}
    for name, peer in ({"FISTA": jax_peers.fista(form)} | peers).items():
        seconds, _, gap = tracks.follow(problem, peer, value, ACCURACY[dtype], cap).points[-1]
        yield {"solver": name, "seconds": seconds, "gap": gap}


def main() -> None:
    """Prints one row for each solver, and writes all rows with the device to a JSON file."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--dtypes", nargs="+", choices=ACCURACY, default=list(ACCURACY))
    parser.add_argument("--blocks", type=int, default=100_000, help="the size of each problem")
    parser.add_argument("--batches", type=int, nargs="+", default=[64, 512, 4096, 32768])
    parser.add_argument("--cap", type=float, default=30, help="about the most seconds for a solver")
    parser.add_argument("--output", type=Path, default=Path("results/accelerator.json"))
    options = parser.parse_args()
    print(timing.machine())
    rows = []
    for dtype in options.dtypes:
        jax.config.update("jax_enable_x64", dtype == "float64")
        for family in options.families:
            problem = FAMILIES[family](options.blocks)
            for row in sweep(problem, dtype, options.batches, options.cap):
                rows.append({"problem": family, "dtype": dtype, **row})
                print(
                    f"{family:11}{dtype:9}{row['solver']:27}{row['seconds']:8.3f} s, "
                    f"gap {row['gap']:.1e}",
                    flush=True,
                )
    options.output.parent.mkdir(parents=True, exist_ok=True)
    record = {"machine": timing.machine(), "blocks": options.blocks, "rows": rows}
    options.output.write_text(json.dumps(record, indent=1))


if __name__ == "__main__":
    main()
