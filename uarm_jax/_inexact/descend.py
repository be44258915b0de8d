"""The phases that step: accelerated rounds, and the closing one that gives a point to examine."""

import jax.numpy as jnp
import optax
from jax import Array

from uarm_jax._algorithms import uarm
from uarm_jax._inexact.config import Config
from uarm_jax._inexact.point_estimate import DOUBT, target
from uarm_jax._inexact.rounds import Round, blend, level_at, take_round
from uarm_jax._inexact.state import ACCELERATE, CHECK, CLOSE, State
from uarm_jax._loop.restarts import Adaptive
from uarm_jax._loop.status import Status
from uarm_jax._loop.termination import first_status

_MOST_FAILURES = 6


def descend(config: Config, state: State, key: Array) -> tuple[State, Array]:
    """Takes a round of steps. Also says whether a new stage is due."""
    done, closing = _walk(config, state, key)
    stage, best, taken = state.stage, state.best, done.steps.astype(config.problem.dtype)
    doubt, undefined = DOUBT * level_at(best.noise, state.report.value), ~jnp.isfinite(done.value)
    rose = undefined | (done.value > stage.lowest + doubt)
    failed = undefined | (done.value > stage.first + doubt)
    failures = jnp.where(failed, state.failures + 1, 0)

    given = config.lipschitz is not None
    pairs = zip(best.survey.least, stage.lipschitz, strict=True)
    shortfall = jnp.concatenate([least / in_use for least, in_use in pairs]).max()
    report = state.report._replace(
        status=first_status(
            (done.value == -jnp.inf, Status.UNBOUNDED),
            (
                given & (failures >= 3) & (jnp.fmax(done.stiffness, shortfall) > 1.25),
                Status.DIVERGED,
            ),
        ),
        steps=state.report.steps.plus(done.steps),
        epochs=state.report.epochs + taken / config.costs.rho,
        evaluations=state.report.evaluations.plus(done.evaluations),
    )
    unknown = jnp.full_like(doubt, jnp.inf)
    reached = report._replace(x=done.iterate.x, value=done.value, residual=unknown)
    report = optax.tree.where(~undefined & (done.value <= state.lowest + doubt), reached, report)
    state = _remember(config, state._replace(report=report), done, doubt)

    factor = state.factor
    if not given:
        factor = factor.after(done.stiffness, failures, config.least_factor(best))
    lowest = jnp.fmin(stage.lowest, done.value)
    moved = stage._replace(iterate=done.iterate, steps=stage.steps + taken, lowest=lowest)
    stage = optax.tree.where(closing, stage, moved)
    restart = rose if isinstance(config.restart, Adaptive) else config.left_in_stage(stage) <= 0
    restart |= failed | (factor.value != state.factor.value)

    due = state.clock.is_due(report.epochs, best.noise <= target(config.limits, report.value))
    phase = jnp.where(due | config.costs.is_spent(config.limits, report), CLOSE, ACCELERATE)
    phase = jnp.where(closing | (failures >= _MOST_FAILURES), CHECK, phase).astype(jnp.int32)
    state = state._replace(phase=phase, stage=stage, factor=factor, failures=failures)
    return state._replace(undefined=state.undefined | undefined), restart


def _walk(config: Config, state: State, key: Array) -> tuple[Round, Array]:
    """Takes the steps of the phase. Also says whether they were closing ones.

    The closing round is a plain sweep from the best point; or, where noise leads, just the mean.
    """
    problem, costs, stage = config.problem, config.costs, state.stage
    left, averages = costs.steps_left(config.limits, state.report), config.averages(state)
    sweep = jnp.where(averages, 0, jnp.minimum(costs.sweep, left))
    closing = (state.phase == CLOSE) | (left <= sweep)
    # Watching thins out as a stage ages, in whole sweeps.
    wanted = costs.sweep * jnp.ceil(jnp.maximum(0.1 * stage.steps, 4) / costs.sweep)
    wanted = jnp.clip(config.left_in_stage(stage), 1, jnp.minimum(wanted, costs.longest_round))
    last = problem.project(optax.tree.where(averages, state.mean, state.report.x))
    done = take_round(
        problem,
        config.oracle,
        config.calibration(state),
        optax.tree.where(closing, uarm.start(problem.space, last, costs.rho), stage.iterate),
        key,
        steps=jnp.where(closing, sweep, jnp.minimum(wanted.astype(jnp.int32), left - sweep)),
        unaccelerated=closing,
        allowed=costs.values_left(config.limits, state.report),
        near=state.best,
    )
    return done, closing


def _remember(config: Config, state: State, done: Round, doubt: Array) -> State:
    """Notes whether the value fell, and adds the round to the mean unless it went far astray."""
    now, value, clock = state.report.epochs, state.report.value, state.clock
    fell = value < clock.fell_to - jnp.maximum(target(config.limits, value), doubt)
    clock = optax.tree.where(fell, clock._replace(fell=now, fell_to=value), clock)
    # These shares weigh each iterate by the square of its age.
    age = jnp.maximum((now - clock.fell) * config.costs.rho, 1)
    mean = blend(state.mean, done.mean, jnp.minimum(3 * done.steps.astype(age.dtype) / age, 1))
    near = done.value <= state.lowest + 3 * doubt + config.bias(state)
    mean = optax.tree.where(fell, state.report.x, optax.tree.where(near, mean, state.mean))
    return state._replace(clock=clock, mean=mean, lowest=jnp.minimum(state.lowest, value))
