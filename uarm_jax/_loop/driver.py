"""Drives a run to its end, in one `while_loop` of rounds. Only this loop sets a status.

An eager call runs the same loop in legs, so that Ctrl-C and the progress bar work.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from uarm_jax._loop.progress import Bar, Progress, progress_of, slowest
from uarm_jax._loop.result import UNUSED, History, Result
from uarm_jax._loop.run import Report, Run
from uarm_jax._loop.status import RUNNING, Status, status_of
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.structured import is_structured
from uarm_jax._sharding.meshes import relabelled
from uarm_jax._tracing.elementary import with_accurate_functions
from uarm_jax._tracing.region import in_region
from uarm_jax._utils.control_flow import select
from uarm_jax._utils.profiles import profile
from uarm_jax._utils.tree import Blocks
from uarm_jax._utils.validation import AnyArray, is_eager, is_traced
from uarm_jax._utils.widening import cast, widened

_HISTORY = 64
_DENSE_HISTORY = 12  # About this many rounds are all recorded; later ones ever more thinly.
_SMALL = 2**14  # An array of fewer entries is copied to the device faster than it is placed there.


class Outcome(NamedTuple):
    """What a solve returns, in the user's type.

    Attributes:
        result: Its multipliers are one flat vector.
        remainder: What rounding took from the blocks of x and from the multipliers. Derivatives
            add it back. None if the solve ran in the user's type.
    """

    result: Result
    remainder: tuple[Array, ...] | None


class _Loop(NamedTuple):
    state: Any
    status: Array
    rounds: Array
    history: Array


def drive(
    run: Run, x: Blocks, key: AnyArray, valid: AnyArray, *, dtype: np.dtype, progress: bool
) -> Outcome:
    """Solves from `x`, computing in `dtype`. Input that is not `valid` takes no step."""
    if is_traced(run, x, key, valid) or not is_eager():
        return _in_type(functools.partial(_solve, progress=progress), dtype, run, x, key, valid)

    run, x, key, valid = jax.tree.map(_placed, (run, x, key, valid))
    region = jax.enable_x64(True) if dtype == np.float64 else contextlib.nullcontext()
    with region, contextlib.closing(Bar()) as bar:
        constants, loop = relabelled(_compiled(_start, dtype, run, x, key, valid))
        while True:
            loop, seen = _compiled(_leg, dtype, run, constants, loop, np.bool_(progress))
            loop, ended = relabelled(loop), int(seen.status) != RUNNING
            outcome = _compiled(_finish, dtype, run, loop) if ended else None
            if progress:
                bar.show(seen)
            if outcome is not None:
                return outcome


def _in_type(part: Callable[..., Any], dtype: np.dtype, *args: Any) -> Any:
    """Runs a part of the solve with the accuracy of `dtype`."""
    part = functools.partial(part, dtype=dtype)
    if not profile().accurate_functions:
        part = functools.partial(with_accurate_functions, part)
    return in_region(dtype, part, *args)


@jax.jit(static_argnums=(0, 1))
def _compiled(part: Callable[..., Any], dtype: np.dtype, *args: Any) -> Any:
    return _in_type(part, dtype, *args)


def _placed(leaf: Any) -> AnyArray:
    """Gives an argument the type that the caller's JAX would, and moves a large one only once."""
    if isinstance(leaf, jax.Array):
        return leaf
    array = np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.result_type(leaf)))
    return array if array.size <= _SMALL else jax.device_put(array)


@jax.jit(static_argnames=("dtype", "progress"))
def _solve(
    run: Run, x: Blocks, key: AnyArray, valid: AnyArray, *, dtype: np.dtype, progress: bool
) -> Outcome:
    constants, loop = _start(run, x, key, valid, dtype=dtype)
    if not progress:
        with _precision(run, dtype) as own:
            return _finish(run, _advance(own, constants, loop, None), dtype=dtype)
    bar = Bar()

    def leg(carry: tuple[_Loop, Array]) -> tuple[_Loop, Array]:
        loop, seen = _leg(run, constants, carry[0], True, dtype=dtype)
        jax.debug.callback(bar.show, seen := slowest(seen))
        return loop, seen.status == RUNNING

    loop = lax.while_loop(lambda carry: carry[1], leg, (loop, jnp.bool_(True)))[0]
    return _finish(run, loop, dtype=dtype)


@contextlib.contextmanager
def _precision(run: Run, dtype: np.dtype) -> Any:
    """Gives the run in the type of the solve. Large matrices are promoted as they are read."""
    with jax.numpy_dtype_promotion("standard"):
        yield run if dtype == run.problem.dtype else widened(run)


@jax.jit(static_argnames="dtype", inline=True)
def _start(
    run: Run, x: Blocks, key: AnyArray, valid: Array, *, dtype: np.dtype
) -> tuple[Any, _Loop]:
    with _precision(run, dtype) as run:
        constants, state = run.start(cast(x, run.problem.dtype), key)
        history = jnp.full((len(_recorded(run.report(state))), _HISTORY), UNUSED, run.problem.dtype)
    status = jnp.where(valid, jnp.int32(RUNNING), jnp.int32(Status.INVALID_INPUT))
    return constants, _Loop(_pinned(run.problem, state), status, jnp.int32(0), history)


@jax.jit(static_argnames="dtype", inline=True)
def _leg(
    run: Run, constants: Any, loop: _Loop, short: Array, *, dtype: np.dtype
) -> tuple[_Loop, Progress]:
    """Runs for a fraction of a second. `short` legs at most double the work, for the bar's sake."""
    returned, longest = run.problem.dtype, run.epochs_in_a_leg
    with _precision(run, dtype) as run:
        epochs = run.report(loop.state).epochs
        until = epochs + jnp.where(short, jnp.minimum(epochs, longest), longest)
        loop = _advance(run, constants, loop, until)
        seen = progress_of(loop.status, run.report(loop.state), loop.history[2], run.limits)
    return loop, cast(seen, returned)


def _advance(run: Run, constants: Any, loop: _Loop, until: Array | None) -> _Loop:
    """Runs rounds until the end, or until that many epochs are done."""

    def unfinished(loop: _Loop) -> Array:
        running = loop.status == RUNNING
        return running if until is None else running & (run.report(loop.state).epochs <= until)

    def one_round(loop: _Loop) -> _Loop:
        state, found = run.advance(constants, loop.state)
        thinned = _DENSE_HISTORY * jnp.log1p(loop.rounds.astype(np.float32) / _DENSE_HISTORY)
        slot = jnp.minimum(jnp.ceil(thinned).astype(np.int32), _HISTORY - 1)
        entry = jnp.stack(_recorded(run.report(state)))[:, None]
        history = jnp.where(jnp.arange(_HISTORY, dtype=np.int32)[None] == slot, entry, loop.history)
        return _Loop(_pinned(run.problem, state), status_of(found), loop.rounds + 1, history)

    return lax.while_loop(unfinished, one_round, loop)


@jax.jit(static_argnames="dtype", inline=True)
def _finish(run: Run, loop: _Loop, *, dtype: np.dtype) -> Outcome:
    returned, wide = run.problem.dtype, dtype != run.problem.dtype
    with _precision(run, dtype) as run:
        exact, (report, spoilt) = run.report(loop.state), run.rounded(loop.state)
    lost = spoilt & (loop.status == int(Status.CONVERGED))
    status = jnp.where(lost, jnp.int32(Status.PRECISION_LIMIT), loop.status)
    nan = jnp.full_like(report.value, jnp.nan)
    figures = report.value, report.gap, report.residual, report.violation
    unknown = nan, jnp.full_like(nan, jnp.inf), nan, None if report.violation is None else nan
    value, gap, residual, violation = select(status == int(Status.INVALID_INPUT), unknown, figures)
    # The last check of the history is that of the returned point.
    history, slots = loop.history, jnp.arange(_HISTORY, dtype=np.int32)
    if wide:
        last = slots == jnp.sum(history[0] >= 0, dtype=np.int32) - 1
        history = jnp.where(last[None], jnp.stack(_recorded(report))[:, None], history)
    result = Result(
        run.problem.space.join(report.x),
        value,
        gap,
        residual,
        report.epochs,
        status,
        report.steps,
        report.evaluations,
        History(*history[:3]),
        multipliers=report.multipliers,
        _violation=violation,
        _violations=None if violation is None else history[3],
    )
    remainder = None
    if wide:
        info, ys = jnp.finfo(returned), () if exact.multipliers is None else (exact.multipliers,)
        rounded = *report.x, *(lax.reduce_precision(y, info.nexp, info.nmant) for y in ys)
        remainder = tuple(a - b for a, b in zip((*exact.x, *ys), rounded, strict=True))
    return cast(Outcome(result, remainder), returned)


def _recorded(report: Report) -> list[Array]:
    """What the history keeps of a check."""
    figures = [report.epochs, report.value, report.gap]
    return figures if report.violation is None else [*figures, report.violation]


def _pinned(problem: Problem, state: Any) -> Any:
    """Divides the arrays of a state like the matrix. The compiler would keep some of them whole."""
    if not (split := problem.split).axes or not is_structured(problem):
        return state
    n, m = problem.space.n_blocks, problem.columns.shape[0]

    def pin(array: Array) -> Array:
        if array.shape[:1] == (n,) and split.blocks and array.shape != (m, 2, problem.n_rhs):
            spec = split.by_block
        elif array.shape == (problem.n_rhs, m):
            spec = split.by_row
        elif array.shape == (m, 2, problem.n_rhs):
            spec = PartitionSpec(split.rows or None)
        else:
            return array
        return lax.with_sharding_constraint(array, NamedSharding(split.mesh, spec))

    return jax.tree.map(pin, state)
