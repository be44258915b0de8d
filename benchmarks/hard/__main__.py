"""Times `minimize` beside its peers. Writes a table, a JSON file and plots."""

import argparse
import dataclasses
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.hard import jax_peers
from benchmarks.hard.compiled_peers import specialists
from benchmarks.hard.tracks import Track, follow, our_track, tighten, time_ours
from benchmarks.judge import judge
from benchmarks.problems import Case, MissingData, case, matching
from benchmarks.timing import machine

ACCURACY = 1e-6
_QUICK = ["digits-1", "lasso-colon-1e-2", "boxqp-torsion484"]


def targets(name: str, problem: Case) -> dict[str, float]:
    """For each group of peers, the least ratio of its best time to ours that we aim at."""
    hard = problem.data.get("C", 1) > 1 or name.endswith("1e-3")
    if problem.family == "multiclass" and "entropy" not in name:
        return {"jaxopt": 30, "FISTA": 10, "specialist": 2 if hard else 1}
    if name == "barcelona":
        return {"jaxopt": 10, "FISTA": 4}
    ratios = {"lasso": (0.7, 2), "svm": (0.5, 1), "logistic": (1,), "boxqp": (2,), "nnls": (2,)}
    return {"specialist": ratios[problem.family][hard]} if problem.family in ratios else {}


def compare(name: str, longest: float) -> dict[str, Any]:
    """Runs every solver on one problem, and returns its record for the JSON file."""
    problem = case(name)
    seconds, compiling, result = time_ours(problem)
    optimum = problem.optimum
    if optimum is None or problem.digits < 9:
        optimum = judge(problem, problem.solve(tol=ACCURACY / 30).x)[0]
    if not result.success or judge(problem, result.x)[0] - optimum > ACCURACY * abs(optimum):
        raise SystemExit(f"{name} was not solved: {result.message}")
    tracks, rows = {"uarm": our_track(seconds, result, optimum)}, []
    for group, target in targets(name, problem).items():
        # A peer may stop once it is clear that the target is met.
        cap = min(max(1.1 * target, 3) * seconds, longest)
        own = _run_group(name, group, optimum, max(cap, min(2, longest)))
        best = min(own, key=lambda s: (own[s].seconds(ACCURACY), _least_error(own[s])))
        tracks |= own
        rows.append(_row(name, seconds, best, own[best], target))
    return {
        "problem": name,
        "seconds": seconds,
        "compilation": compiling,
        "epochs": float(result.epochs),
        "rows": rows,
        "tracks": {solver: dataclasses.asdict(track) for solver, track in tracks.items()},
    }


def _least_error(track: Track) -> float:
    return min((point[1] for point in track.points), default=np.inf)


def _run_group(name: str, group: str, optimum: float, cap: float) -> dict[str, Track]:
    problem = case(name)
    if group == "specialist":
        return {s: tighten(name, s, optimum, ACCURACY, cap) for s in specialists(problem)}
    form = jax_peers.form(problem)
    if group == "FISTA":
        peers = {group: jax_peers.fista(form)}
    else:
        peers = {f"jaxopt {s}": p for s, p in jax_peers.jaxopt_solvers(problem, form).items()}
    return {s: follow(problem, p, optimum, ACCURACY, cap) for s, p in peers.items()}


def _row(name: str, ours: float, peer: str, track: Track, target: float) -> str:
    def shown(seconds: float, unit: float = 1) -> str:
        return f"{seconds / unit:.3g}" if seconds < np.inf else f"> {track.cap / unit:.3g}"

    theirs = track.seconds(ACCURACY)
    verdict = "met" if min(theirs, track.cap) >= target * ours else "**missed**"
    verdict = "open" if theirs == np.inf and verdict != "met" else verdict
    to_gap = shown(theirs) if track.by_gap else ""
    cells = name, f"{ours:.3g}", peer, shown(track.seconds(ACCURACY, False)), to_gap
    return f"| {' | '.join(cells)} | {shown(theirs, ours)} | {target:g} | {verdict} |"


def draw(records: list[dict[str, Any]], path: Path) -> None:
    """Saves one panel of error against time for each problem."""
    from matplotlib.figure import Figure

    columns = min(len(records), 3)
    rows = -(-len(records) // columns)
    figure = Figure(figsize=(3.8 * columns, 3.6 * rows), layout="constrained")
    for number, record in enumerate(records, 1):
        axes = figure.add_subplot(rows, columns, number)
        for solver, track in record["tracks"].items():
            seconds, error, _ = np.reshape(track["points"], (-1, 3)).T
            style = {"color": "black", "linewidth": 2} if solver == "uarm" else {"marker": "."}
            error = np.minimum.accumulate(error).clip(1e-9)
            axes.loglog(seconds[seconds > 0], error[seconds > 0], label=solver, **style)
        axes.axhline(ACCURACY, color="grey", linestyle=":")
        axes.set(
            title=record["problem"], xlabel="seconds", ylabel="relative error", ylim=(5e-10, 3)
        )
        axes.legend(fontsize="x-small", loc="upper center", bbox_to_anchor=(0.5, -0.25), ncols=2)
    figure.savefig(path, dpi=100)


def main() -> None:
    """Prints the table as it grows."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of problem names; all by default")
    parser.add_argument("--quick", action="store_true", help="three problems, and short caps")
    parser.add_argument("--cap", type=float, default=60, help="the most seconds for one peer")
    parser.add_argument("--output", type=Path, default=Path("results"), help="a folder")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    options.output.mkdir(parents=True, exist_ok=True)
    records, table = [], [machine(), ""]
    table += ["| problem | ours, s | peer | to error, s | to gap, s | ratio | target | |"]
    table += ["|---" * 8 + "|"]
    print(*table, sep="\n")
    for name in _QUICK if options.quick and not options.names else matching(options.names):
        try:
            if targets(name, case(name)):
                records.append(compare(name, 3 if options.quick else options.cap))
                table += records[-1]["rows"]
                print(*records[-1]["rows"], sep="\n", flush=True)
        except MissingData as reason:
            print(f"{name} skipped: {reason}")
    if not records:
        print("No problem here has one of these names.")
        return
    (options.output / "peers.md").write_text("\n".join(table) + "\n")
    text = json.dumps({"machine": table[0], "problems": records})
    (options.output / "peers.json").write_text(
        text.replace("Infinity", "null").replace("NaN", "null")
    )
    draw(records, options.output / "peers.png")


if __name__ == "__main__":
    main()
