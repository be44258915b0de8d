"""Times solvers on one problem. Every point is judged by `judge`, with the clock stopped."""

import dataclasses
import multiprocessing
import time
import warnings
from typing import Any

import jax
import numpy as np

from benchmarks.hard.compiled_peers import specialists
from benchmarks.hard.jax_peers import Peer
from benchmarks.judge import judge, primal_value
from benchmarks.problems import Case, case
from benchmarks.timing import median_time

_PREPARATION = 120  # Seconds that a specialist may spend on imports and compilation.


@dataclasses.dataclass
class Track:
    """The relative error and gap of a solver over time.

    Attributes:
        points: Seconds, error and gap.
        by_gap: Whether the solver is held to its gap, or only to its error.
        cap: The seconds it was allowed.
    """

    points: list[tuple[float, float, float]]
    by_gap: bool
    cap: float = np.inf

    def seconds(self, accuracy: float, by_gap: bool | None = None) -> float:
        """The time to `accuracy`; `inf` if it was never reached."""
        column = 2 if (self.by_gap if by_gap is None else by_gap) else 1
        return min((p[0] for p in self.points if p[column] <= accuracy), default=np.inf)


def _relative(problem: Case, x: Any, optimum: float) -> tuple[float, float]:
    value, gap = judge(problem, x)
    return (value - optimum) / abs(optimum), gap / abs(optimum)


def time_ours(problem: Case, **options: Any) -> tuple[float, float, Any]:
    """Returns the seconds of a solve with its preparation, those of compilation, and the result."""
    compiling, _ = median_time(lambda: problem.solve(max_steps=0, **options), repeats=1)
    seconds, result = median_time(lambda: problem.solve(**options))
    return seconds, compiling, result


def our_track(seconds: float, result: Any, optimum: float) -> Track:
    """The history of a result, with time taken as proportional to the work."""
    epochs, value, gap = result.history
    columns = seconds * epochs / epochs[-1], (value - optimum) / abs(optimum), gap / abs(optimum)
    return Track([tuple(map(float, point)) for point in zip(*columns, strict=True)], True)


def follow(problem: Case, peer: Peer, optimum: float, accuracy: float, cap: float) -> Track:
    """Advances a JAX peer in growing legs, until its gap is small enough or its time is up."""
    state, track = jax.block_until_ready(peer.advance(peer.state, 0)), Track([], True, cap)
    elapsed, done = 0.0, 0
    while elapsed < cap and track.seconds(accuracy) == np.inf:
        leg, began = 1 + done // 10, time.perf_counter()
        state = jax.block_until_ready(peer.advance(state, leg))
        elapsed, done = elapsed + time.perf_counter() - began, done + leg
        track.points.append((elapsed, *_relative(problem, peer.point(state), optimum)))
    return track


def tighten(name: str, solver: str, optimum: float, accuracy: float, cap: float) -> Track:
    """Runs a specialist at ever smaller tolerances. A process of its own lets it be stopped."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_tighten, args=(name, solver, optimum, sender), daemon=True)
    process.start()
    sender.close()
    track, patience = Track([], specialists(case(name))[solver].has_gap, cap), _PREPARATION
    while track.seconds(accuracy) == np.inf and receiver.poll(patience):
        point, patience = receiver.recv(), cap + 4  # Short runs are repeated for a median.
        if point == "done":
            break
        track.points += [point] if point != "ready" else []
    process.kill()
    process.join()
    return track


def _tighten(name: str, solver: str, optimum: float, sender: Any) -> None:
    warnings.simplefilter("ignore")
    problem = case(name)
    specialist = specialists(problem)[solver]
    specialist.solve(1e3 * specialist.loosest)  # Compiles, if it has to.
    sender.send("ready")
    for tol in specialist.loosest * 10 ** -np.arange(0, 10, 0.5):
        seconds, x = median_time(lambda tol=tol: specialist.solve(float(tol)), 3, 1.0)
        if problem.family in ("svm", "multiclass"):
            sender.send((seconds, (optimum - primal_value(problem, x)) / abs(optimum), np.inf))
        else:
            sender.send((seconds, *_relative(problem, x, optimum)))
    sender.send("done")
