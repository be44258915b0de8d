"""Times `minimize` with linear constraints beside its peers."""

import multiprocessing
import time
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import jax
import numpy as np

import uarm_jax as uarm
from benchmarks.constrained.peers import GROUPS, MAPPED, Peer, with_gradients
from benchmarks.constrained.problems import CASES, small_qps
from benchmarks.timing import median_time

ACCURACY = 1e-6  # Of the value, and of each row beside the size of its terms.
SMALL_QPS = "small-qps"
_PREPARATION = 60  # Seconds that a peer may spend on imports and compilation.
_SHORTEST_CAP = 3.0

Judge = Callable[[Any], tuple[Any, float]]


def _mapped_judge(stacks: tuple[np.ndarray, ...]) -> Judge:
    P, q, G, h = stacks

    def judge(x: np.ndarray) -> tuple[np.ndarray, float]:
        x = np.asarray(x)
        above = (np.einsum("kij,kj->ki", G, x) - h) / np.einsum("kij,kj->ki", abs(G), abs(x))
        violation = max(above.max(), np.max(abs(x.sum(1) - 1) / abs(x).sum(1)))
        return np.sum(x * (np.einsum("kij,kj->ki", P, x) / 2 + q), axis=1), violation

    return judge


def _is_accurate(judge: Judge, x: Any, optimum: Any) -> bool:
    value, violation = judge(x)
    return bool(np.all(abs(value - optimum) <= ACCURACY * abs(optimum)) and violation <= ACCURACY)


def _ours(name: str, tol: float) -> tuple[Callable[[], Any], Judge, dict[str, float]]:
    """Returns a call that gives x, its judge, and the targets."""
    if name != SMALL_QPS:
        case = CASES[name]()
        return lambda: uarm.minimize(**case.pose(), tol=tol).x, case.judge, case.targets

    def solve(P: jax.Array, q: jax.Array, G: jax.Array, h: jax.Array) -> jax.Array:
        rows = [uarm.LinearConstraint(G, upper=h), uarm.LinearConstraint(np.ones(len(q)), 1, 1)]
        return uarm.minimize(uarm.Quadratic(P, q), np.zeros(len(q)), constraints=rows, tol=tol).x

    return with_gradients(solve, small_qps()), _mapped_judge(small_qps()), {"JAX": 1}


def _tighten(name: str, peer: Peer, optimum: Any, sender: Connection) -> None:
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    problem = small_qps() if name == SMALL_QPS else CASES[name]()
    judge = _mapped_judge(problem) if name == SMALL_QPS else problem.judge
    try:
        for tol in peer.tolerances:
            call = peer.prepare(problem, tol)
            sender.send("running")
            seconds, x = median_time(call, 3, 1.0)
            sender.send(seconds if _is_accurate(judge, x, optimum) else "preparing")
    except Exception as error:
        sender.send(f"failed: {type(error).__name__}")
    sender.send("never accurate")


def time_peer(name: str, peer: Peer, optimum: Any, cap: float) -> tuple[float, str]:
    """Returns the seconds of a peer's first accurate run, or a lower bound, and a table entry."""
    context = multiprocessing.get_context("spawn")  # A process of its own can be stopped.
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_tighten, args=(name, peer, optimum, sender), daemon=True)
    process.start()
    sender.close()
    news: float | str = "preparing"
    try:
        while news in ("preparing", "running"):
            if not receiver.poll(cap + 1 if news == "running" else _PREPARATION):
                return (cap, f"> {cap:.3g}") if news == "running" else (np.inf, "did not compile")
            news = receiver.recv()
    except EOFError:
        news = "crashed"
    finally:
        process.kill()
        process.join()
    return (np.inf, news) if isinstance(news, str) else (news, f"{news:.3g}")


def compare(name: str, longest: float, with_peers: bool) -> None:
    """Prints a row for each group of peers."""
    began = time.perf_counter()
    call, judge, targets = _ours(name, ACCURACY)
    call()
    first = time.perf_counter() - began
    seconds, x = median_time(call, 3)
    optimum = judge(_ours(name, ACCURACY / 100)[0]())[0]
    if not _is_accurate(judge, x, optimum):
        raise SystemExit(f"{name} was not solved.")
    for group, target in targets.items():
        peers = (MAPPED if name == SMALL_QPS else GROUPS[group]) if with_peers else {}
        # A peer may stop once it is clear that the target is met.
        cap = min(max(1.1 * target * seconds, _SHORTEST_CAP), longest)
        times = {solver: time_peer(name, peer, optimum, cap) for solver, peer in peers.items()}
        best, entry = min(times.values(), default=(np.inf, ""))
        capped, ratio = entry.startswith(">"), best / seconds
        verdict = "met" if ratio >= target else "open" if capped else "missed"
        figure = (
            f"{'> ' * capped}{ratio:.2g} | {target} | {verdict}"
            if best < np.inf
            else f"| {target} |"
        )
        listed = ", ".join(f"{solver} {entry}" for solver, (_, entry) in times.items())
        print(f"| {name} | {seconds:.3g} | {first:.1f} | {listed} | {figure} |", flush=True)
