"""One member of a path, solved on a run that was prepared for all of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from uarm_jax._exact.block_stepper import BlockStepper
from uarm_jax._exact.exact_run import ExactRun, State
from uarm_jax._judge.point import Point
from uarm_jax._loop.driver import last_report, resume
from uarm_jax._loop.result import Result
from uarm_jax._loop.run import Limits, Report
from uarm_jax._minimize.choice import choose_run
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.structured import StructuredProblem
from uarm_jax._paths import screening
from uarm_jax._paths.scaling import scaled
from uarm_jax._prox.scaled import scaled_leaf
from uarm_jax._prox.space import Space
from uarm_jax._tracing.phases import phase
from uarm_jax._utils.control_flow import select
from uarm_jax._utils.count import Count
from uarm_jax._utils.host import xp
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


def first_path_state(run: ExactRun, state: State, screened: bool) -> PathState:
    """Returns the state before the first member, from that before the run's first round."""
    unknown = xp.full((), jnp.inf, run.problem.dtype)
    if screened:
        best = state.best._replace(gradient=_gradient(run.problem, state.best.x)[0])
        state = state._replace(best=best)
    return PathState(state, unknown, state.best.x, unknown)


@phase
def _gradient(problem: Problem, x: Blocks) -> tuple[Blocks, None]:
    return problem.value_and_grad(x)[1], None


def solve_member(
    run: ExactRun, valid: AnyArray, last: PathState, scale: Array, *, screened: bool
) -> tuple[PathState, Result]:
    """Solves with `scale` times the run's penalty. The whole problem always has the last word."""
    x, first = last.state.best.x, None
    problem = run.problem.with_space(_scaled_space(run.problem.space, scale)[0])
    if screened:
        assert isinstance(problem, StructuredProblem)
        before = last.state.best, last.scale, last.earlier, last.earlier_scale
        (x, selection), first = _solve_screened(run, scale, before, last.state.seed, valid)
        problem = screening.expecting(problem, selection)
    run = run._replace(problem=problem)
    state, result = resume(run, run.warm_start(last.state, x, first), valid)
    return PathState(state, scale, last.state.best.x, last.scale), result


@phase
def _scaled_space(space: Space, scale: Array) -> tuple[Space, None]:
    return space._replace(leaves=tuple(scaled_leaf(leaf, scale) for leaf in space.leaves)), None


@phase
def _solve_screened(
    run: ExactRun,
    scale: Array,
    before: tuple[Point, Array, Blocks, Array],
    seed: Array,
    valid: Array,
) -> tuple[tuple[Blocks, screening.Selection], Report]:
    """Solves on the selected blocks, and reads the work in the epochs of the whole problem.

    Its rounds are many and short, so it is compiled whole.
    """
    last, last_scale, earlier, earlier_scale = before
    (selection, fits), whole = (
        screening.select(run.problem, scale, last),
        scaled(run.problem, scale),
    )
    assert isinstance(whole, StructuredProblem)
    ahead = safe_divide(scale - last_scale, last_scale - earlier_scale)
    now, then = (screening.gather(v, selection) for v in (last.x, earlier))
    start = _extrapolated(now, then, ahead)
    limits = _screened_limits(run.limits)
    small = choose_run(screening.restrict(whole, selection), None, start, None, run.restart, limits)
    if isinstance(small, ExactRun) and isinstance(small.stepper, BlockStepper):
        small = small._replace(stepper=small.stepper._replace(warm=True))
    valid &= fits & (Count.of(0).until(limits.max_evaluations) > 0)
    found = last_report(small, small.start(start, seed), valid)
    x = screening.scatter(last.x, selection, small.problem.to_user(found.x))
    share = small.problem.space.n_blocks / whole.space.n_blocks
    work = found._replace(x=(), epochs=share * found.epochs)
    return (select(jnp.isfinite(found.value), x, last.x), selection), work


def _extrapolated(x: Blocks, earlier: Blocks, ahead: Array) -> Blocks:
    """Goes on along the path. While its signs stay the same, a lasso's is linear in the scale."""
    guess = lerp(x, earlier, jnp.where((ahead > 0) & (ahead <= _FURTHEST), -ahead, 0))
    return jax.tree.map(lambda now, to: jnp.where(now * jnp.sign(to) > 0, to, 0), x, guess)


def _screened_limits(limits: Limits) -> Limits:
    tol, atol = _TOLERANCE_SHARE * limits.tol, _TOLERANCE_SHARE * limits.atol
    calls = limits.max_evaluations.minus(Count.of(1))  # The whole problem needs a check.
    return limits._replace(tol=tol, atol=atol, max_evaluations=calls)
