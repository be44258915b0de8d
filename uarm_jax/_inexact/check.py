"""The phase that checks the best point, and decides how the run goes on."""

import jax
import jax.numpy as jnp
import optax
from chex import PRNGKey
from jax import Array

from uarm_jax._certificate.tolerances import (
    ULPS,
    default_tolerance,
    has_escaped,
    is_heading_for_zero,
)
from uarm_jax._inexact.config import Config
from uarm_jax._inexact.conjugate import conjugate_descent
from uarm_jax._inexact.flattest import flattest_descent
from uarm_jax._inexact.lines import TotalEvaluator
from uarm_jax._inexact.point_estimate import (
    SIGNIFICANCE,
    PointEstimate,
    estimate_point,
    value_change,
)
from uarm_jax._inexact.state import ACCELERATE, CLOSE, State, settling_time
from uarm_jax._loop.run import Limits
from uarm_jax._loop.status import Findings
from uarm_jax._objectives.problem import Problem
from uarm_jax._oracles.evaluator import CountingEvaluator
from uarm_jax._utils.control_flow import select
from uarm_jax._utils.tree import Blocks, max_abs

_NEAR_FLOOR = 1e6  # A squared residual within this factor of its floor is put down to rounding.
_RESIDUAL_FALL = 30.0  # A fall of `residual_sq` by this factor calls for a restart.
# So do new L_i, if one exceeds the old by this factor, or their mean logarithm falls by this.
_MAX_RISE, _MAX_LOG_FALL = 1.5, 0.5
_FAST_FALL = 8  # While some L_i falls by this factor, long stages would take far too short steps.
# Checks without improvement that end a run: settled at the residual's floor, settled, and any.
_CHECKS_AT_FLOOR, _CHECKS_SETTLED, _MAX_CHECKS = 2, 3, 8
_MOST_CONJUGATE = 300  # More conjugate directions would cost many times as much as the run.
_FALL_SHARE = 0.1  # A fall of this share of the tolerance refutes a success, as more may follow.


def check(config: Config, state: State, key: PRNGKey) -> tuple[State, Array, Findings]:
    """Estimates the reported point, and says whether a restart is due and what it found."""
    problem, costs, report, old = config.problem, config.costs, state.report, state.best
    first, level = state.schedule.last_check < 0, config.level(state)
    left = report.evaluations.until(config.limits.max_evaluations)
    allowed = jnp.where(first | (left >= costs.check_values), left, 0)
    x, peak_norm_sq = _point_to_check(problem, state)
    min_noise = level if config.oracle.derivative._from_values else jnp.zeros_like(level)
    new, used = estimate_point(CountingEvaluator(problem, key, level, allowed), x, min_noise, old)
    exhausted = ~new.finite & (allowed - used < costs.check_values)

    improved, accepted = _compare(config, state, new)
    improved |= first & new.finite
    best = optax.tree.where(first | accepted, new, old)
    # A point without an estimate is kept if it is clearly lower, or the budget is exhausted.
    lower = report.value < old.value - SIGNIFICANCE * old.noise
    unchecked = ~new.finite & ~first & (exhausted | lower)
    residual = jnp.where(best.finite, jnp.sqrt(best.residual_sq), jnp.inf)
    checked = report._replace(x=best.x, value=best.value, residual=residual)
    report = optax.tree.where(unchecked, report, checked)
    report = report._replace(evaluations=report.evaluations.plus(used))

    scale = optax.tree.where(improved, state.scale.after_improvement(), state.scale)
    lipschitz = config.step_lipschitz(best.model, scale)
    ratios = jnp.concatenate(optax.tree.div(lipschitz, state.stage.lipschitz))
    hurry = ratios.min() < 1 / _FAST_FALL
    schedule = state.schedule.after_check(report.epochs, costs.min_stage, hurry)
    last_fall_value = jnp.where(first, report.value, schedule.last_fall_value)
    without_improvement = state.checks_without_improvement + (~exhausted).astype(jnp.int32)
    state = state._replace(
        phase=jnp.int32(ACCELERATE),
        best=best,
        scale=scale,
        schedule=schedule._replace(last_fall_value=last_fall_value),
        checks_without_improvement=jnp.where(improved, 0, without_improvement),
        failures=jnp.int32(0),
        lowest_value=report.value,
        peak_norm_sq=peak_norm_sq,
        saw_nonfinite=(state.saw_nonfinite & ~improved) | (~new.finite & ~exhausted),
        saw_concave=state.saw_concave | (new.finite & new.model.concave),
        report=report,
    )
    stationary, creeping = _stationarity(config, state, old, new)
    # Steps also get stuck on the floor of a valley, where neither noise nor a kink is to blame.
    regular = best.model.smooth & (best.noise <= config.limits.target(best.value))
    suspected = creeping | (_is_stuck(state) & regular & ~state.saw_nonfinite)
    state = state._replace(in_valley=(state.in_valley | suspected) & ~unchecked)
    search_key = jax.random.fold_in(key, used)
    state, confirmed, cut_short = _search_valleys(
        config, state, stationary & ~unchecked, search_key
    )
    found = _findings(config, state, confirmed, exhausted)
    found = found._replace(stuck=found.stuck & ~cut_short)
    stale = (ratios.max() > _MAX_RISE) | (jnp.log(ratios).mean() < -_MAX_LOG_FALL)
    restart = first | stale | state.in_valley | (~improved & ~exhausted)
    if config.restart._adaptive:
        restart |= new.residual_sq < old.residual_sq / _RESIDUAL_FALL
    return state, restart, found


def _search_valleys(
    config: Config, state: State, stationary: Array, key: PRNGKey
) -> tuple[State, Array, Array]:
    """Searches for a valley if the best point is `stationary`, or seems to lie in one.

    Also says whether that confirms a success, and whether the budget cut the search short.
    """
    best, report = state.best, state.report
    left, target = report.evaluations.until(config.limits.max_evaluations), config.limits.target
    evaluator = TotalEvaluator(config.problem, key, config.level(state), left)
    wanted = stationary | state.in_valley
    few = config.problem.space.size <= _MOST_CONJUGATE
    search = conjugate_descent if few else flattest_descent
    found, used = search(evaluator, best, target(best.value), wanted)
    tolerated = jnp.where(stationary, _FALL_SHARE * target(best.value), 0)
    least_fall = jnp.maximum(tolerated, SIGNIFICANCE * best.noise)
    goes_on = (found.value < best.value - least_fall) | (wanted & found.met_bound)
    cut_short = (used > 0) & (used >= left)
    state = state._replace(
        in_valley=goes_on, report=report._replace(evaluations=report.evaluations.plus(used))
    )
    # The steps would crawl along the valley, so one sweep leads straight to the next search.
    unknown = jnp.full_like(found.value, jnp.inf)
    moved = state._replace(
        phase=jnp.int32(CLOSE),
        mean=found.x,
        schedule=state.schedule._replace(last_fall=report.epochs, last_fall_value=found.value),
        lowest_value=found.value,
        report=state.report._replace(x=found.x, value=found.value, residual=unknown),
    )
    confirmed = stationary & found.resolved & ~goes_on & ~cut_short
    return select(goes_on, moved, state), confirmed, cut_short


def _point_to_check(problem: Problem, state: State) -> tuple[Blocks, Array]:
    """Returns the reported x, or once 0 if x is heading there; and the next `peak_norm_sq`."""
    x, x_norm_sq, peak = state.report.x, state.best.x_norm_sq, state.peak_norm_sq
    vanishing = is_heading_for_zero(state.best.value, x_norm_sq, peak)
    vanishing &= not any(leaf.prox.is_simplex for leaf in problem.space.leaves)
    peak = jnp.where(vanishing | (peak < 0), -jnp.abs(peak), jnp.fmax(peak, x_norm_sq))
    return problem.project(tuple(jnp.where(vanishing, 0, rows) for rows in x)), peak


def _compare(config: Config, state: State, new: PointEstimate) -> tuple[Array, Array]:
    """Whether `new` is significantly better than the best point, and whether it is likely so."""
    old = state.best
    rise, margin = value_change(config.problem, old, new)
    margin += config.bias(state)
    closer = (new.residual_sq < old.residual_sq / 2) & ~old.at_floor
    surely = (rise < -margin) | (closer & (rise <= margin))
    # Along a kink, steps can creep for ever.
    surely &= new.model.smooth | (rise < -config.limits.target(new.value))
    favoured = (new.residual_sq <= old.residual_sq) | config.prefers_mean(state)
    return new.finite & surely, new.finite & (rise <= jnp.where(favoured, margin, 0))


def _findings(config: Config, state: State, converged: Array, exhausted: Array) -> Findings:
    """Returns those of a check. `exhausted` says that the budget was too small for it."""
    best, report = state.best, state.report
    escaped = has_escaped(max_abs(report.x), report.value)
    nonfinite_start = ~jnp.isfinite(best.value) & (report.evaluations.low > 0)
    above_floor = best.residual_sq > _NEAR_FLOOR * best.floor_sq
    unchecked = ~best.finite & exhausted & ~nonfinite_start
    stuck, nonconvex = _is_stuck(state) & best.finite, state.saw_concave & best.finite
    out_of_steps = report.steps.until(config.limits.max_steps) == 0
    out_of_evaluations = unchecked | (config.steps_left(report) == 0)
    return Findings(
        undefined=~best.finite & ~unchecked,
        nonconvex=nonconvex & (converged | stuck | escaped),
        converged=converged,
        unbounded=escaped,
        stuck=stuck,
        met_undefined=state.saw_nonfinite,
        noisy=config.is_noisy(state),
        near_rounding=best.model.smooth & ~above_floor,
        out_of_steps=out_of_steps | (config.is_out_of_epochs(report) & ~out_of_evaluations),
        out_of_evaluations=out_of_evaluations,
    )


def _is_stuck(state: State) -> Array:
    """Whether so many checks in a row found no better point that the run should end."""
    checks, at_floor = state.checks_without_improvement, state.best.at_floor
    settled = state.report.epochs >= settling_time(state.schedule.last_fall)
    stuck = settled & (checks >= jnp.where(at_floor, _CHECKS_AT_FLOOR, _CHECKS_SETTLED))
    return stuck | (checks >= _MAX_CHECKS)


def _stationarity(
    config: Config, state: State, old: PointEstimate, new: PointEstimate
) -> tuple[Array, Array]:
    """Whether the run has come to rest at a stationary point, and whether it creeps through such.

    Along a long, flat valley the residual stays the same, and the value falls ever faster.
    """
    best, epochs = state.best, state.report.epochs
    rise, margin = value_change(config.problem, old, new)
    stopped = (new.residual_sq < old.residual_sq / 2) | (rise >= -margin)
    settled = epochs >= settling_time(state.schedule.last_fall)
    was_small, is_small = (_is_stationary(config.limits, point) for point in (old, best))
    fixed_point = (best.residual_sq == 0) & (best.floor_sq == 0) & (epochs > 0)
    at_rest = is_small & ((was_small & settled & stopped) | fixed_point)
    return at_rest | _is_zero(best, jnp.abs(state.peak_norm_sq)), was_small & is_small & ~stopped


def _is_stationary(limits: Limits, point: PointEstimate) -> Array:
    """Whether the residual is small whatever its error, and noise is too small to hide a fall."""
    target, loosest = limits.target(point.value), default_tolerance(point.value.dtype)
    # The squared residual must be below tol²·|value|. At its floor nothing can be gained, so there
    # the default tolerance replaces one factor.
    share = jnp.minimum(target / jnp.abs(point.value), loosest)
    share = jnp.where(point.residual_sq <= point.floor_sq, loosest, share)
    small = jnp.maximum(point.residual_sq, point.floor_sq) <= share * target
    return small & (point.noise <= target) & point.model.smooth


def _is_zero(point: PointEstimate, peak: Array) -> Array:
    """Whether the value, and the fall that the residual promises, are both lost in rounding."""
    rounding = point.only_rounding | (point.noise <= (ULPS * jnp.finfo(peak.dtype).eps) ** 2 * peak)
    lost = (jnp.abs(point.value) <= point.noise) & (point.residual_sq <= point.noise)
    return rounding & lost & (point.model.smooth | (point.value == 0))
