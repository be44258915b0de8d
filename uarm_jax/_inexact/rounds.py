"""The phases that step: accelerated rounds, and the closing one that gives a point to check.

Each round ends with three values. They show whether the objective rose, and whether the last step
kept to the paper's Assumption 3. That is enough to restart, and to fit the scale of the L_i.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import PRNGKey
from jax import Array, lax

from uarm_jax._algorithms import uarm
from uarm_jax._inexact.config import CURVATURE_VALUES, Config
from uarm_jax._inexact.point_estimate import SIGNIFICANCE
from uarm_jax._inexact.state import ACCELERATE, CHECK, CLOSE, SHORTFALL, State
from uarm_jax._loop.run import MAX_FAILURES_GIVEN
from uarm_jax._loop.status import Findings
from uarm_jax._oracles.evaluator import CountingEvaluator
from uarm_jax._oracles.lines import length
from uarm_jax._oracles.oracles import SweepPosition
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, all_finite, lerp

_MAX_FAILURES = 6  # Then a check measures the L_i anew.
_ROUND_SHARE, _MIN_ROUND = 0.1, 4  # A round's steps, as a share of its stage so far, and at least.
_CLEAR_CURVATURE = 16  # A second difference counts from this many noise levels on.


class _Round(NamedTuple):
    """A round after its last step that was finite."""

    iterate: uarm.Iterate
    y: Blocks
    mean: Blocks  # Of the round's x.
    steps: Array
    evaluations: Array
    finite: Array  # False once a step was not.


def take_round(config: Config, state: State, key: PRNGKey) -> tuple[State, Array, Findings]:
    """Takes a round of steps. Also says whether a restart is due."""
    order_key, step_key, value_key = jax.random.split(key, 3)
    done, closing = _take_steps(config, state, order_key, step_key)
    value, curvature_ratio, evaluations = _measure(config, state, done, value_key)
    stage, best, taken = state.stage, state.best, done.steps.astype(value.dtype)
    margin = SIGNIFICANCE * _value_error(best.noise, state.report.value)
    nonfinite = ~jnp.isfinite(value)
    rose = nonfinite | (value > stage.lowest_value + margin)
    failed = nonfinite | (value > stage.first_value + margin)
    failures = jnp.where(failed, state.failures + 1, 0)

    given = config.lipschitz is not None
    shortfall = jnp.concatenate(optax.tree.div(best.model.lipschitz_lower, stage.lipschitz)).max()
    too_small = jnp.fmax(curvature_ratio, shortfall) > SHORTFALL
    diverged = given & (failures >= MAX_FAILURES_GIVEN) & too_small
    report = state.report._replace(
        steps=state.report.steps.plus(done.steps),
        epochs=state.report.epochs + taken / config.costs.rho,
        evaluations=state.report.evaluations.plus(evaluations),
    )
    reached = report._replace(x=done.iterate.x, value=value, residual=jnp.full_like(value, jnp.inf))
    report = optax.tree.where(~nonfinite & (value <= state.lowest_value + margin), reached, report)
    state = _record(config, state._replace(report=report), done, value, margin)

    scale = state.scale
    if not given:
        scale = scale.after_round(curvature_ratio, failures, config.min_scale(best.model))
    lowest = jnp.fmin(stage.lowest_value, value)
    moved = stage._replace(iterate=done.iterate, steps=stage.steps + taken, lowest_value=lowest)
    stage = optax.tree.where(closing, stage, moved)
    restart = rose if config.restart._adaptive else config.steps_to_restart(stage) <= 0
    restart |= failed | (scale.value != state.scale.value)

    due = state.schedule.is_due(report.epochs, best.noise <= config.limits.target(report.value))
    phase = jnp.where(due | config.is_out_of_epochs(report), CLOSE, ACCELERATE)
    phase = jnp.where(closing | (failures >= _MAX_FAILURES), CHECK, phase).astype(jnp.int32)
    state = state._replace(phase=phase, stage=stage, scale=scale, failures=failures)
    found = Findings(unbounded=value == -jnp.inf, diverged=diverged)
    return state._replace(saw_nonfinite=state.saw_nonfinite | nonfinite), restart, found


def _take_steps(
    config: Config, state: State, order_key: PRNGKey, step_key: PRNGKey
) -> tuple[_Round, Array]:
    """Takes the steps of the phase. Also says whether they were closing ones.

    The closing round is an unaccelerated sweep from the best point, or in noise just the mean.
    """
    problem, costs, stage = config.problem, config.costs, state.stage
    sweep = math.ceil(costs.rho)
    left, prefers_mean = config.steps_left(state.report), config.prefers_mean(state)
    closing_steps = jnp.where(prefers_mean, 0, jnp.minimum(sweep, left))
    closing = (state.phase == CLOSE) | (left <= closing_steps)
    wanted = sweep * jnp.ceil(jnp.maximum(_ROUND_SHARE * stage.steps, _MIN_ROUND) / sweep)
    wanted = jnp.clip(config.steps_to_restart(stage), 1, jnp.minimum(wanted, costs.max_round))
    steps = jnp.minimum(wanted.astype(jnp.int32), left - closing_steps)
    steps = jnp.where(closing, closing_steps, steps)
    last = problem.project(optax.tree.where(prefers_mean, state.mean, state.report.x))
    start = optax.tree.where(closing, uarm.start(problem.space, last, costs.rho), stage.iterate)
    calibration, seed = config.calibration(state), jax.random.bits(order_key, (), jnp.uint32)
    allowed = config.values_left(state.report) - CURVATURE_VALUES

    def step(now: _Round) -> _Round:
        before = uarm.without_momentum(now.iterate, costs.rho, closing)
        key, position = jax.random.fold_in(step_key, now.steps), SweepPosition(seed, now.steps)
        after, output = uarm.step(
            problem, config.oracle, calibration, before, key, allowed - now.evaluations, position
        )
        finite = all_finite((output.gradient, after.x))
        iterate, y = optax.tree.where(finite, (after, output.y), (now.iterate, now.y))
        mean = lerp(now.mean, iterate.x, 1 / (now.steps + 1).astype(problem.dtype))
        return _Round(iterate, y, mean, now.steps + 1, now.evaluations + output.evaluations, finite)

    first = _Round(start, start.x, start.x, jnp.int32(0), jnp.int32(0), jnp.asarray(True))
    return lax.while_loop(lambda now: now.finite & (now.steps < steps), step, first), closing


def _measure(config: Config, state: State, done: _Round, key: PRNGKey) -> tuple[Array, ...]:
    """Returns f + h at the round's x, the curvature ratio, and the round's count of values.

    The value is NaN if a step was not finite. The ratio is dᵀ∇²f·d / Σ L_i‖d_i‖² for the last step
    d, or 0 if noise hides it.
    """
    problem, x, allowed = config.problem, done.iterate.x, config.values_left(state.report)
    # Running out of values is no fault of the steps.
    usable = done.finite | (done.evaluations >= allowed - CURVATURE_VALUES)
    # Curvature shows above the noise only over two difference steps or more.
    distance = length(problem.space, optax.tree.sub(done.y, x), state.best.model.steps)
    d = optax.tree.sub(problem.project(lerp(x, done.y, jnp.fmax(safe_divide(2, distance), 1))), x)
    evaluator = CountingEvaluator(problem, key, config.level(state), allowed)
    nodes = jnp.asarray([0, 0.5, 1], problem.dtype)
    (at_x, midway, at_y), _, used = evaluator.along(x, d, nodes, done.evaluations, usable)
    second_difference = (at_x - midway) + (at_y - midway)
    clear = second_difference > _CLEAR_CURVATURE * _value_error(state.best.noise, at_x)
    ratio = safe_divide(4 * second_difference, problem.space.norm_sq(d, state.stage.lipschitz))
    return at_x + problem.penalty(x), jnp.where(clear, ratio, 0), used


def _record(config: Config, state: State, done: _Round, reached: Array, margin: Array) -> State:
    """Notes whether the value fell, and adds the round to the mean unless it `reached` too high."""
    now, value, schedule = state.report.epochs, state.report.value, state.schedule
    fell = value < schedule.last_fall_value - jnp.maximum(config.limits.target(value), margin)
    fallen = schedule._replace(last_fall=now, last_fall_value=value)
    schedule = optax.tree.where(fell, fallen, schedule)
    # Polynomial-decay averaging: these shares weigh the k-th iterate since the fall by k².
    age = jnp.maximum((now - schedule.last_fall) * config.costs.rho, 1)
    mean = lerp(state.mean, done.mean, jnp.minimum(3 * done.steps.astype(age.dtype) / age, 1))
    near = reached <= state.lowest_value + SIGNIFICANCE * margin + config.bias(state)
    mean = optax.tree.where(fell, state.report.x, optax.tree.where(near, mean, state.mean))
    lowest = jnp.minimum(state.lowest_value, value)
    return state._replace(schedule=schedule, mean=mean, lowest_value=lowest)


def _value_error(noise: Array, value: Array) -> Array:
    """The error of a value, which is at least its rounding."""
    return jnp.maximum(noise, 2 * jnp.finfo(value.dtype).eps * jnp.abs(value))
