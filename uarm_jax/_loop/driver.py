"""Drives any run to its end: in one loop when traced, and else from the host, phase by phase."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding

from uarm_jax._loop.cost import BLOCK_OVERHEAD, ROUND_BUDGET, operand_size
from uarm_jax._loop.progress import Bar, progress_of, slowest
from uarm_jax._loop.result import UNUSED, History, Result
from uarm_jax._loop.run import Limits, Report, Run
from uarm_jax._loop.status import RUNNING, Status
from uarm_jax._tracing.phases import compiling_ahead, phase
from uarm_jax._utils.control_flow import select, while_loop
from uarm_jax._utils.count import Count
from uarm_jax._utils.host import on_host, xp
from uarm_jax._utils.tree import Blocks
from uarm_jax._utils.validation import AnyArray, is_eager, is_traced

AnyRun = TypeVar("AnyRun", bound=Run)

_HISTORY = 64
_DENSE_HISTORY = 12  # About this many rounds are all recorded; later ones ever more thinly.
_LONGEST_SILENCE = 3000.0  # In epochs: between two updates of the bar under `jit`.
_SMALL = 2**14  # Entries.
_KINDS_REMEMBERED = 512  # A solve of a kind that was forgotten only rehearses again.


class _Loop(NamedTuple):
    state: Any
    rounds: Array
    history: Array
    valid: Array


def drive(run: Run, x: Blocks, key: AnyArray, valid: AnyArray, progress: bool) -> Result:
    """Solves from `x`, which may be infeasible. Input that is not `valid` takes no step."""
    if is_traced(run, x, key, valid) or not is_eager():
        return (_solve_with_bar if progress else _solve)(run, x, key, valid)
    with on_host(), contextlib.closing(Bar()) as bar:
        run, x = on_device(run, x)
        divided = (
            not v.is_fully_replicated for v in jax.tree.leaves((run, x)) if isinstance(v, Array)
        )
        if not run.in_phases or run.problem.split.axes or any(divided):
            run = _InWholeRounds(run.problem, run.limits, run)
        state = first_state(run, x, key)
        return resume(run, state, valid, bar if progress else None)[1]


def on_device(run: AnyRun, x: Blocks) -> tuple[AnyRun, Blocks]:
    """Moves NumPy's arrays once, as each phase would anew. The limits are for the host."""
    leaves, structure = jax.tree.flatten((run, x), lambda node: isinstance(node, Limits))
    devices = {device for v in leaves if getattr(v, "committed", False) for device in v.devices()}
    device = next(iter(devices)) if len(devices) == 1 else None
    kinds = np.ndarray | np.generic | jax.Array if device else np.ndarray | np.generic
    arrays = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, kinds)}
    small = {k: v for k, v in arrays.items() if v.size <= _SMALL and not device}
    large = {k: v for k, v in arrays.items() if k not in small}
    moved = _copied(small) | (jax.device_put(large, device) if large else {})
    leaves = [moved.get(*pair) for pair in enumerate(leaves)]
    read = functools.partial(jax.tree.map, lambda v: np.asarray(v)[()])
    return jax.tree.unflatten(structure, [read(v) if isinstance(v, Limits) else v for v in leaves])


@jax.jit
def _copied(arrays: dict[int, AnyArray]) -> dict[int, Array]:
    """Four times as quick as `device_put`, which spares a large array the copy."""
    return arrays


def first_state(run: Run, x: Blocks, key: AnyArray) -> Any:
    """Starts a run `on_host`. The first of its kind compiles what is sure to run, side by side."""
    leaves, structure = jax.tree.flatten((run, x, key))
    kind = structure, tuple((getattr(v, "shape", ()), getattr(v, "dtype", None)) for v in leaves)
    warming_up = Count(0, 0).until(run.limits.max_steps) == 0

    def rehearse() -> None:
        state = run.rehearse(run.start(x, key), whole=bool(warming_up))
        _result(run, _first_loop(run, state, np.True_))

    # Shapes alone do not tell where the results of a phase would lie.
    placed = any(getattr(leaf, "committed", False) for leaf in leaves)
    if (next(_calls(kind)) == 0 or warming_up) and not placed:
        with compiling_ahead():
            rehearse()
    elif warming_up:
        rehearse()
    return run.start(x, key)


@functools.lru_cache(_KINDS_REMEMBERED)
def _calls(kind: Hashable) -> Iterator[int]:
    return itertools.count()


def resume(run: Run, state: Any, valid: AnyArray, bar: Bar | None = None) -> tuple[Any, Result]:
    """Runs from `state` to the end. Also returns the last state, for a warm start."""

    def show(loop: _Loop) -> None:
        if bar is not None:
            bar.show(progress_of(_report(run, loop), loop.history[2], run.limits))

    loop = _advance(run, _first_loop(run, state, valid), None, show)
    return loop.state, _result(run, loop)


def last_report(run: Run, state: Any, valid: AnyArray) -> Report:
    """Runs from `state` to the end, and leaves what it found in the run's own terms."""
    return _report(run, _advance(run, _first_loop(run, state, valid), None))


@jax.jit
def _solve(run: Run, x: Blocks, key: AnyArray, valid: AnyArray) -> Result:
    return resume(run, run.start(x, key), valid)[1]


@jax.jit
def _solve_with_bar(run: Run, x: Blocks, key: AnyArray, valid: AnyArray) -> Result:
    """Calls the host whenever the work has doubled, and later at even intervals."""
    an_epoch = operand_size(run.problem) + BLOCK_OVERHEAD * run.problem.space.n_blocks
    bar, longest = Bar(), min(ROUND_BUDGET / an_epoch, _LONGEST_SILENCE)

    def chunk(carry: tuple[_Loop, Array]) -> tuple[_Loop, Array]:
        epochs = run.report(carry[0].state).epochs
        loop = _advance(run, carry[0], epochs + jnp.minimum(epochs, longest))
        seen = slowest(progress_of(_report(run, loop), loop.history[2], run.limits))
        jax.debug.callback(bar.show, seen)
        return loop, seen.status == RUNNING

    start = _first_loop(run, run.start(x, key), valid), jnp.bool_(True)
    return _result(run, lax.while_loop(lambda carry: carry[1], chunk, start)[0])


def _first_loop(run: Run, state: Any, valid: AnyArray) -> _Loop:
    history = xp.full((len(_recorded(run.report(state))), _HISTORY), UNUSED, run.problem.dtype)
    return _Loop(_pinned(run, state), xp.int32(0), history, xp.asarray(valid))


def _recorded(report: Report) -> list[Array]:
    """What the history keeps of a check."""
    figures = [report.epochs, report.value, report.gap]
    return figures if report.violation is None else [*figures, report.violation]


def _advance(
    run: Run, loop: _Loop, until: Array | None, show: Callable[[_Loop], None] | None = None
) -> _Loop:
    """Runs rounds until the end, or until that many epochs are done."""

    def unfinished(loop: _Loop) -> Array:
        report = run.report(loop.state)
        running = loop.valid & (report.status == RUNNING)
        return running if until is None else running & (report.epochs <= until)

    def one_round(loop: _Loop) -> _Loop:
        epochs, state = run.report(loop.state).epochs, _pinned(run, run.advance(loop.state))
        thinned = _DENSE_HISTORY * xp.log1p(loop.rounds.astype(np.float32) / _DENSE_HISTORY)
        slot = xp.minimum(xp.ceil(thinned).astype(np.int32), _HISTORY - 1)
        # A round checks its point before it steps.
        entry = xp.array(_recorded(run.report(state)._replace(epochs=epochs)))[:, None]
        history = xp.where(xp.arange(_HISTORY, dtype=np.int32)[None] == slot, entry, loop.history)
        loop = _Loop(state, loop.rounds + 1, history, loop.valid)
        if show is not None:
            show(loop)
        return loop

    return while_loop(unfinished, one_round, loop)


def _pinned(run: Run, state: Any) -> Any:
    """Left to itself, the compiler keeps a whole copy of some arrays on each device."""
    if isinstance(run, _InWholeRounds) or not (split := run.problem.split).axes:
        return state
    shardings = jax.tree.map(lambda spec: NamedSharding(split.mesh, spec), run.specs())
    return lax.with_sharding_constraint(state, shardings)


def _report(run: Run, loop: _Loop) -> Report:
    report = run.report(loop.state)
    nan, never = (xp.full((), v, run.problem.dtype) for v in (np.nan, np.inf))
    violation, status = None if report.violation is None else nan, xp.int32(Status.INVALID_INPUT)
    invalid = report._replace(
        value=nan, gap=never, residual=nan, violation=violation, status=status
    )
    return select(loop.valid, report, invalid)


def _result(run: Run, loop: _Loop) -> Result:
    return _in_users_terms(run, _report(run, loop), list(loop.history))[0]


@phase
def _in_users_terms(run: Run, report: Report, history: list[Array]) -> tuple[Result, None]:
    result = Result(
        run.problem.space.join(run.problem.to_user(report.x)),
        report.value,
        report.gap,
        report.residual,
        report.epochs,
        report.status,
        report.steps,
        report.evaluations,
        History(*history[:3]),
    )
    if report.violation is not None:
        multipliers = run.shaped(report.multipliers)
        result = result._replace(
            multipliers=multipliers, _violation=report.violation, _violations=history[3]
        )
    return result, None


class _InWholeRounds(Run):
    """A run whose rounds are compiled whole. Its state is the run's own, and the report's scalars.

    On a mesh that keeps the state where it is, and the processes in step.
    """

    run: Run

    def start(self, x: Blocks, key: AnyArray) -> tuple[Any, Report]:
        return _whole_start(self.run, x, key)

    def advance(self, state: tuple[Any, Report]) -> tuple[Any, Report]:
        return _whole_round(self.run, state[0])

    def rehearse(self, state: tuple[Any, Report], *, whole: bool) -> tuple[Any, Report]:
        return self.advance(state)

    def report(self, state: tuple[Any, Report]) -> Report:
        own = self.run.report(state[0])
        return state[1]._replace(x=own.x, multipliers=own.multipliers)

    def shaped(self, multipliers: Array) -> list[Array]:
        return self.run.shaped(multipliers)


@phase
def _whole_start(run: Run, x: Blocks, key: AnyArray) -> tuple[Any, Report]:
    return _with_scalars(run, run.start(x, key))


@phase
def _whole_round(run: Run, state: Any) -> tuple[Any, Report]:
    return _with_scalars(run, run.advance(state))


def _with_scalars(run: Run, state: Any) -> tuple[Any, Report]:
    return _pinned(run, state), run.report(state)._replace(x=(), multipliers=None)
