"""The phase that examines the best point, and decides how the run goes on."""

import jax.numpy as jnp
import optax
from jax import Array

from uarm_jax._inexact.config import Config
from uarm_jax._inexact.point_estimate import DOUBT, PointEstimate, change, examine, target
from uarm_jax._inexact.state import ACCELERATE, State
from uarm_jax._inexact.termination import confirms, terminate
from uarm_jax._loop.restarts import Adaptive
from uarm_jax._objectives.problem import Problem
from uarm_jax._oracles.evaluator import CountingEvaluator
from uarm_jax._utils.tree import Blocks

_RESIDUAL_FALL = 30.0  # A fall of `residual_sq` by this factor calls for a restart.


def check(config: Config, state: State, key: Array) -> tuple[State, Array]:
    """Takes a checkpoint. Also says whether a new stage is due."""
    problem, costs, report, old = config.problem, config.costs, state.report, state.best
    first, level = state.clock.checked < 0, config.level(state)
    left = report.evaluations.until(config.limits.max_evaluations)
    allowed = jnp.where(first | (left >= costs.checkpoint), left, 0)
    x, peak = _or_origin(problem, state)
    least_noise = level if config.from_values else jnp.zeros_like(level)
    new, used = examine(CountingEvaluator(problem, key, level, allowed), x, least_noise, old)
    budget_exhausted = ~new.finite & (allowed - used < costs.checkpoint)

    improved, accepted = _compare(config, state, new)
    improved |= first & new.finite
    best = optax.tree.where(first | accepted, new, old)
    # A point that could not be examined stands if it is clearly lower, or the budget is spent.
    stands = (
        ~new.finite & ~first & (budget_exhausted | (report.value < old.value - DOUBT * old.noise))
    )
    residual = jnp.where(best.finite, jnp.sqrt(best.residual_sq), jnp.inf)
    report = optax.tree.where(
        stands, report, report._replace(x=best.x, value=best.value, residual=residual)
    )
    report = report._replace(evaluations=report.evaluations.plus(used))

    factor = optax.tree.where(improved, state.factor.relaxed(), state.factor)
    pairs = zip(config.constants(best, factor), state.stage.lipschitz, strict=True)
    ratios = jnp.concatenate([fresh / in_use for fresh, in_use in pairs])
    # While the curvature falls fast, long stages would run on constants that are far too large.
    clock = state.clock.after_checkpoint(report.epochs, costs.first_stage, ratios.min() < 1 / 8)
    state = state._replace(
        phase=jnp.int32(ACCELERATE),
        best=best,
        factor=factor,
        clock=clock._replace(fell_to=jnp.where(first, report.value, clock.fell_to)),
        checks_without_improvement=jnp.where(
            improved, 0, state.checks_without_improvement + (~budget_exhausted).astype(jnp.int32)
        ),
        failures=jnp.int32(0),
        lowest=report.value,
        peak=peak,
        undefined=(state.undefined & ~improved) | (~new.finite & ~budget_exhausted),
        concave=state.concave | (new.finite & new.survey.concave),
        report=report,
    )
    confirmed = confirms(problem, config.limits, old, new)
    status = terminate(
        config, state, current=~stands, confirmed=confirmed, budget_exhausted=budget_exhausted
    )
    stale = (ratios.max() > 1.5) | (jnp.log(ratios).mean() < -0.5)
    restart = first | stale | (~improved & ~budget_exhausted)
    if isinstance(config.restart, Adaptive):
        restart |= new.residual_sq < old.residual_sq / _RESIDUAL_FALL
    return state._replace(report=report._replace(status=status)), restart


def _compare(config: Config, state: State, new: PointEstimate) -> tuple[Array, Array]:
    """Whether `new` beats the best checkpoint beyond doubt, and whether it is likely to."""
    old = state.best
    rise, doubt = change(config.problem, old, new)
    doubt += config.bias(state)
    closer = (new.residual_sq < old.residual_sq / 2) & ~old.at_floor
    surely = (rise < -doubt) | (closer & (rise <= doubt))
    # Along a kink, steps can creep for ever.
    surely &= new.survey.smooth | (rise < -target(config.limits, new.value))
    favoured = (new.residual_sq <= old.residual_sq) | config.averages(state)
    return new.finite & surely, new.finite & (rise <= jnp.where(favoured, doubt, 0))


def _or_origin(problem: Problem, state: State) -> tuple[Blocks, Array]:
    """Tries x = 0 once, if x is heading there: no relative test would be met on the way."""
    x, x_norm_sq, peak = state.report.x, state.best.x_norm_sq, state.peak
    vanishing = x_norm_sq < jnp.finfo(x_norm_sq.dtype).eps * peak
    vanishing &= jnp.abs(state.best.value) < 1e3 * x_norm_sq
    vanishing &= not any(leaf.prox.is_simplex for leaf in problem.space.leaves)
    peak = jnp.where(vanishing | (peak < 0), -jnp.abs(peak), jnp.fmax(peak, x_norm_sq))
    return problem.project(tuple(jnp.where(vanishing, 0, rows) for rows in x)), peak
