"""Drives any run to its end: in one loop when traced, and else in compiled chunks."""

import contextlib
import functools
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import Numeric
from jax import Array, lax
from jax.sharding import NamedSharding

from uarm_jax._loop.cost import BLOCK_OVERHEAD, ROUND_BUDGET, operand_size
from uarm_jax._loop.progress import Bar, progress_of
from uarm_jax._loop.result import UNUSED, History, Result
from uarm_jax._loop.run import DEFAULT_EPOCHS, Report, Run
from uarm_jax._loop.status import RUNNING, Status
from uarm_jax._utils.keys import as_key
from uarm_jax._utils.tree import Blocks, partition
from uarm_jax._utils.validation import AnyArray, is_eager, is_traced

_HISTORY = 64
_DENSE_HISTORY = 12  # About this many rounds are all recorded; later ones ever more thinly.
_CHUNK_SECONDS = 0.25  # Ctrl-C is noticed between chunks.
_LARGE = 2**16


class _Loop(NamedTuple):
    state: Any
    rounds: Array
    history: Array
    valid: Array | None  # None if the input is known to be, which spares the program its checks.
    waiting: Array  # See `Run.is_waiting`.


def drive(run: Run, x: Blocks, key: Any, valid: AnyArray, progress: bool) -> Result:
    """Solves from `x`, which may be infeasible. Input that is not `valid` takes no step."""
    if is_traced(run, x, key, valid) or not is_eager():
        return (_solve_with_bar if progress else _solve)(run, x, key, valid)
    with contextlib.closing(Bar()) as bar:
        return _solve_in_chunks(
            run.lazy(), x, key, None if valid else valid, bar if progress else None
        )


def first_state(run: Run, x: Blocks, key: Any) -> Any:
    """Returns the state that `drive` begins with."""
    return _start(run, x, key, None).state


def resume(run: Run, state: Any, valid: AnyArray) -> tuple[Any, Result]:
    """Under `jit`, runs from `state` to the end. Also returns the last state, for a warm start."""
    loop = _advance(run, _first_loop(run, state, valid), None)
    return loop.state, _result(run, loop)


def _solve_in_chunks(run: Run, x: Blocks, key: Any, valid: AnyArray, bar: Bar | None) -> Result:
    # Large arrays would otherwise be sent to the device again with every chunk.
    large, combine = partition(run, _is_large_numpy)
    run = combine(jax.device_put(large)) if large else run
    loop = _start(run, x, key, valid)
    # The size of its data does not tell how slow a plain function is.
    first = 300.0 if run.problem.structured else 60.0
    epochs = min(_affordable_epochs(run), 1.0 if bar else first)
    while True:
        began = time.perf_counter()
        loop, result = _chunk(run, loop, np.float32(epochs))
        if bar:
            bar.show(_progress_of(result._replace(x=None), run.limits))
        status = np.asarray(result._status)
        if status == Status.MAX_STEPS and result.steps == 0:
            _resume_round(run, loop)  # So `max_steps=0` compiles all that later calls can need.
        if status != RUNNING:
            return result
        if np.asarray(loop.waiting):
            loop = _resume_round(run, loop)
            continue
        if not result._status.is_fully_addressable:
            continue  # Processes must cut the run at the same places, and their clocks differ.
        epochs *= min(_CHUNK_SECONDS / (time.perf_counter() - began), 8)
        epochs = min(max(epochs, 1.0), DEFAULT_EPOCHS)


def _affordable_epochs(run: Run) -> float:
    return ROUND_BUDGET / (operand_size(run.problem) + BLOCK_OVERHEAD * run.problem.space.n_blocks)


def _is_large_numpy(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.size > _LARGE


@jax.jit
def _solve(run: Run, x: Blocks, key: Any, valid: AnyArray) -> Result:
    return _result(run, _advance(run, _start(run, x, key, valid), None))


@jax.jit
def _solve_with_bar(run: Run, x: Blocks, key: Any, valid: AnyArray) -> Result:
    """Calls the host whenever the work has doubled, and later at even intervals."""
    bar, longest = Bar(), min(_affordable_epochs(run), 3000.0)

    def chunk(carry: tuple[_Loop, Array]) -> tuple[_Loop, Array]:
        epochs = run.report(carry[0].state).epochs
        loop = _advance(run, carry[0], epochs + jnp.minimum(epochs, longest))
        seen = progress_of(_result(run, loop), run.limits)
        jax.debug.callback(bar.show, seen)
        return loop, seen.status == RUNNING

    start = _start(run, x, key, valid), jnp.bool_(True)
    return _result(run, lax.while_loop(lambda carry: carry[1], chunk, start)[0])


_progress_of = jax.jit(progress_of)


@jax.jit
def _start(run: Run, x: Blocks, key: Any, valid: AnyArray) -> _Loop:
    state = run.start(run.problem.from_user(run.problem.project(x)), as_key(key))
    return _first_loop(run, state, valid)


def _first_loop(run: Run, state: Any, valid: AnyArray) -> _Loop:
    history = jnp.full((len(_recorded(run.report(state))), _HISTORY), UNUSED, run.problem.dtype)
    valid = None if valid is None else jnp.asarray(valid)
    return _Loop(_pinned(run, state), jnp.int32(0), history, valid, jnp.bool_(False))


def _recorded(report: Report) -> list[Array]:
    """What the history keeps of a check."""
    return jax.tree.leaves([report.epochs, report.value, report.gap, report.violation])


@functools.partial(jax.jit, donate_argnums=1)
def _chunk(run: Run, loop: _Loop, epochs: Array) -> tuple[_Loop, Result]:
    until = run.report(loop.state).epochs + epochs.astype(run.problem.dtype)
    loop = _advance(run, loop, until)
    return loop, _result(run, loop)


@functools.partial(jax.jit, donate_argnums=1)
def _resume_round(run: Run, loop: _Loop) -> _Loop:
    state = _pinned(run, run.resume_round(loop.state))
    return loop._replace(state=state, waiting=jnp.bool_(False))


def _advance(run: Run, loop: _Loop, until: Array | None) -> _Loop:
    """Runs rounds until the end, or until that many epochs are done."""

    def unfinished(loop: _Loop) -> Array:
        report = run.report(loop.state)
        running = _if_valid(loop, ~loop.waiting & (report.status == RUNNING), False)
        return running if until is None else running & (report.epochs <= until)

    def one_round(loop: _Loop) -> _Loop:
        state = _pinned(run, run.advance(loop.state))
        report = run.report(state)
        thinned = _DENSE_HISTORY * jnp.log1p(loop.rounds.astype(jnp.float32) / _DENSE_HISTORY)
        slot = jnp.minimum(jnp.ceil(thinned).astype(jnp.int32), _HISTORY - 1)
        # A round checks its point before it steps.
        entry = jnp.stack(_recorded(report._replace(epochs=run.report(loop.state).epochs)))[:, None]
        history = jnp.where(
            jnp.arange(_HISTORY, dtype=jnp.int32)[None] == slot, entry, loop.history
        )
        return _Loop(
            state, loop.rounds + 1, history, loop.valid, jnp.asarray(run.is_waiting(state))
        )

    return lax.while_loop(unfinished, one_round, loop)


def _if_valid(loop: _Loop, value: Array, otherwise: Numeric) -> Array:
    return value if loop.valid is None else jnp.where(loop.valid, value, otherwise)


def _pinned(run: Run, state: Any) -> Any:
    """Left to itself, the compiler keeps a whole copy of some arrays on each device."""
    if not (split := run.problem.split).axes:
        return state
    shardings = jax.tree.map(lambda spec: NamedSharding(split.mesh, spec), run.specs())
    return lax.with_sharding_constraint(state, shardings)


def _result(run: Run, loop: _Loop) -> Result:
    report = run.report(loop.state)
    result = Result(
        run.problem.space.join(run.problem.to_user(report.x)),
        _if_valid(loop, report.value, jnp.nan),
        _if_valid(loop, report.gap, jnp.inf),
        _if_valid(loop, report.residual, jnp.nan),
        report.epochs,
        _if_valid(loop, report.status, jnp.int32(Status.INVALID_INPUT)),
        report.steps,
        report.evaluations,
        History(*loop.history[:3]),
    )
    if report.violation is None:
        return result
    return result._replace(
        multipliers=report.multipliers,
        _violation=_if_valid(loop, report.violation, jnp.nan),
        _violations=loop.history[3],
    )
