"""One member of a path, solved on a run that was prepared for all of them."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from uarm_jax._exact.block_stepper import BlockStepper
from uarm_jax._exact.run import ExactRun, State
from uarm_jax._loop.driver import drive, first_state, resume
from uarm_jax._loop.result import UNUSED, Result
from uarm_jax._loop.run import Limits
from uarm_jax._minimize.choice import choose_run
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.structured import StructuredProblem
from uarm_jax._paths import screening
from uarm_jax._paths.scaling import scaled
from uarm_jax._utils.count import Count
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, lerp
from uarm_jax._utils.validation import AnyArray

_TOLERANCE_SHARE = 0.9  # For the screened solve. The whole problem's gap has more rounding in it.
_FURTHEST = 2  # In lengths of the last step along the path. Beyond, its errors would dominate.


class PathState(NamedTuple):
    """What one member hands to the next.

    Attributes:
        state: That of the run, whose best point is the last solution.
        scale: The scale of that solution.
        earlier: The solution before it.
        earlier_scale: Its scale.
    """

    state: State
    scale: Array
    earlier: Blocks
    earlier_scale: Array


@jax.jit
def first_path_state(run: ExactRun, x: Blocks, key: AnyArray) -> PathState:
    """Returns the state before the first member."""
    state, unknown = first_state(run, x, key), jnp.full((), jnp.inf, run.problem.dtype)
    best = state.best._replace(gradient=run.problem.value_and_grad(state.best.x)[1])
    return PathState(state._replace(best=best), unknown, best.x, unknown)


@functools.partial(jax.jit, static_argnames="screened")
def solve_member(
    run: ExactRun, valid: AnyArray, last: PathState, scale: Array, *, screened: bool
) -> tuple[PathState, Result]:
    """Solves with `scale` times the run's penalty. The whole problem always has the last word."""
    x, first, problem = last.state.best.x, None, scaled(run.problem, scale)
    if screened:
        assert isinstance(problem, StructuredProblem)
        selection, fits = screening.select(run.problem, scale, last.state.best)
        small = screening.restrict(problem, selection)
        found, first = _solve_small(
            run, small, _predict(last, scale, selection), valid & fits, last
        )
        x = optax.tree.where(jnp.isfinite(first.value), screening.scatter(x, selection, found), x)
        problem = screening.expecting(problem, selection)
        run = run._replace(limits=_left_after(first, run.limits))
    run = run._replace(problem=problem)
    state, result = resume(run, run.warm_start(last.state, x), valid)
    result = result if first is None else _with_work_of(first, result)
    return PathState(state, scale, last.state.best.x, last.scale), result


def _predict(last: PathState, scale: Array, selection: screening.Selection) -> Blocks:
    """Extrapolates the path. While its signs stay the same, a lasso's is linear in the scale."""
    x, earlier = (screening.gather(v, selection) for v in (last.state.best.x, last.earlier))
    ahead = safe_divide(scale - last.scale, last.scale - last.earlier_scale)
    guess = lerp(x, earlier, jnp.where((ahead > 0) & (ahead <= _FURTHEST), -ahead, 0))
    return jax.tree.map(lambda now, to: jnp.where(now * jnp.sign(to) > 0, to, 0), x, guess)


def _solve_small(
    run: ExactRun, small: Problem, start: Blocks, valid: Array, last: PathState
) -> tuple[Blocks, Result]:
    """Returns the solution of a screened problem, and a result in the epochs of the whole."""
    tol, atol = _TOLERANCE_SHARE * run.limits.tol, _TOLERANCE_SHARE * run.limits.atol
    calls = run.limits.max_evaluations.minus(Count.of(1))  # The whole problem needs a check.
    limits = run.limits._replace(tol=tol, atol=atol, max_evaluations=calls)
    valid &= Count.of(0).until(calls) > 0
    small_run = choose_run(small, None, start, None, run.restart, limits)
    if isinstance(small_run, ExactRun) and isinstance(small_run.stepper, BlockStepper):
        small_run = small_run._replace(stepper=small_run.stepper._replace(warm=True))
    result = drive(small_run, start, last.state.seed, valid, False)
    share = small.space.n_blocks / run.problem.space.n_blocks
    return small.space.split(result.x), result._replace(epochs=share * result.epochs)


def _left_after(first: Result, limits: Limits) -> Limits:
    return limits._replace(
        max_steps=limits.max_steps.minus(first._steps),
        max_evaluations=limits.max_evaluations.minus(first._evaluations),
    )


def _with_work_of(first: Result, result: Result) -> Result:
    def total(a: Count, b: Count) -> Count:
        return a._replace(high=a.high + b.high).plus(b.low)

    checks = result._history.epochs
    return result._replace(
        epochs=first.epochs + result.epochs,
        _steps=total(first._steps, result._steps),
        _evaluations=total(first._evaluations, result._evaluations),
        _history=result._history._replace(
            epochs=jnp.where(checks == UNUSED, UNUSED, first.epochs + checks)
        ),
    )
