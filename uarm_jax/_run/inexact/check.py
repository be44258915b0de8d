"""The phase that examines the best point, and decides how the run goes on."""

import jax.numpy as jnp
from jax import Array

from uarm_jax._base.module import select
from uarm_jax._pieces.problem import Problem
from uarm_jax._pieces.sampling import Sampler
from uarm_jax._pieces.space import Blocks
from uarm_jax._run.inexact.checkpoint import DOUBT, Checkpoint, change, examine, target
from uarm_jax._run.inexact.setting import Setting
from uarm_jax._run.inexact.state import ACCELERATE, State
from uarm_jax._run.inexact.verdict import confirms, verdict
from uarm_jax._run.restarts import Adaptive

_RESIDUAL_FALL = 30.0  # A fall of `residual_sq` by this factor calls for a restart.


def check(setting: Setting, state: State, key: Array) -> tuple[State, Array]:
    """Takes a checkpoint. Also says whether a new stage is due."""
    problem, costs, report, old = setting.problem, setting.costs, state.report, state.best
    first, level = state.clock.checked < 0, setting.level(state)
    left = report.evaluations.until(setting.limits.max_evaluations)
    allowed = jnp.where(first | (left >= costs.checkpoint), left, 0)
    x, peak = _or_origin(problem, state)
    least_noise = level if setting.from_values else jnp.zeros_like(level)
    new, used = examine(Sampler(problem, key, level, allowed), x, least_noise, old)
    starved = ~new.finite & (allowed - used < costs.checkpoint)

    improved, accepted = _compare(setting, state, new)
    improved |= first & new.finite
    best = select(first | accepted, new, old)
    # A point that could not be examined stands if it is clearly lower, or the budget is spent.
    stands = ~new.finite & ~first & (starved | (report.value < old.value - DOUBT * old.noise))
    residual = jnp.where(best.finite, jnp.sqrt(best.residual_sq), jnp.inf)
    report = select(stands, report, report._replace(x=best.x, value=best.value, residual=residual))
    report = report._replace(evaluations=report.evaluations.plus(used))

    factor = select(improved, state.factor.relaxed(), state.factor)
    pairs = zip(setting.constants(best, factor), state.stage.lipschitz, strict=True)
    ratios = jnp.concatenate([fresh / in_use for fresh, in_use in pairs])
    # While the curvature falls fast, long stages would run on constants that are far too large.
    clock = state.clock.after_checkpoint(report.epochs, costs.first_stage, ratios.min() < 1 / 8)
    state = state._replace(
        phase=jnp.int32(ACCELERATE),
        best=best,
        factor=factor,
        clock=clock._replace(fell_to=jnp.where(first, report.value, clock.fell_to)),
        strikes=jnp.where(improved, 0, state.strikes + (~starved).astype(jnp.int32)),
        failures=jnp.int32(0),
        lowest=report.value,
        peak=peak,
        undefined=(state.undefined & ~improved) | (~new.finite & ~starved),
        concave=state.concave | (new.finite & new.survey.concave),
        report=report,
    )
    confirmed = confirms(problem, setting.limits, old, new)
    status = verdict(setting, state, current=~stands, confirmed=confirmed, starved=starved)
    stale = (ratios.max() > 1.5) | (jnp.log(ratios).mean() < -0.5)
    restart = first | stale | (~improved & ~starved)
    if isinstance(setting.restart, Adaptive):
        restart |= new.residual_sq < old.residual_sq / _RESIDUAL_FALL
    return state._replace(report=report._replace(status=status)), restart


def _compare(setting: Setting, state: State, new: Checkpoint) -> tuple[Array, Array]:
    """Whether `new` beats the best checkpoint beyond doubt, and whether it is likely to."""
    old = state.best
    rise, doubt = change(setting.problem, old, new)
    doubt += setting.blur(state)
    closer = (new.residual_sq < old.residual_sq / 2) & ~old.at_floor
    surely = (rise < -doubt) | (closer & (rise <= doubt))
    # Along a kink, steps can creep for ever.
    surely &= new.survey.smooth | (rise < -target(setting.limits, new.value))
    favoured = (new.residual_sq <= old.residual_sq) | setting.averages(state)
    return new.finite & surely, new.finite & (rise <= jnp.where(favoured, doubt, 0))


def _or_origin(problem: Problem, state: State) -> tuple[Blocks, Array]:
    """Tries x = 0 once, if x is heading there: no relative test would be met on the way."""
    x, energy, peak = state.report.x, state.best.energy, state.peak
    vanishing = energy < jnp.finfo(energy.dtype).eps * peak
    vanishing &= jnp.abs(state.best.value) < 1e3 * energy
    vanishing &= not any(leaf.term.flat for leaf in problem.space.leaves)
    peak = jnp.where(vanishing | (peak < 0), -jnp.abs(peak), jnp.fmax(peak, energy))
    return problem.project(tuple(jnp.where(vanishing, 0, rows) for rows in x)), peak
