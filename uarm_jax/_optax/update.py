"""One update: a step of Algorithm 1 from y, where the gradient was taken, to the next y."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from chex import ArrayDType, ArrayTree, Numeric, PRNGKey
from jax import Array, lax

from uarm_jax._algorithms import uarm
from uarm_jax._algorithms.recursion import Weights, next_point, next_weights, query_point
from uarm_jax._algorithms.uarm import Iterate
from uarm_jax._certificate.tolerances import ULPS
from uarm_jax._loop.restarts import Restart
from uarm_jax._objectives.problem import Problem
from uarm_jax._optax import value_fn
from uarm_jax._optax.restarts import Stage, observe
from uarm_jax._optax.sharded import grids, replicated, sharded_like
from uarm_jax._optax.state import UARMState
from uarm_jax._oracles.evaluator import CountingEvaluator
from uarm_jax._oracles.lines import clip_to_bounds
from uarm_jax._oracles.oracles import Oracle
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Space
from uarm_jax._tracing.boundary import boundary
from uarm_jax._utils.count import BASE
from uarm_jax._utils.module import Module
from uarm_jax._utils.tree import Blocks, PerBlock, abs_inner, inner, max_abs

_KEY_IMPL = "threefry2x32"
_MAX_DOUBLINGS = 60


class Config(Module):
    """The checked settings of one update."""

    problem: Problem  # Its objective is `value_fn`, or None if that is not needed.
    oracle: Oracle  # Its `derivative` is None if gradients are given.
    rate: Array | None  # A factor common to all 1/L_i, or None to search for it.
    lipschitz: PerBlock  # L_i times `rate`: for each leaf a scalar, or one number for each block.
    restart: Restart
    max_momentum: Numeric
    valid: Numeric  # Whether traced settings passed their checks.


@boundary
@jax.jit
def first_state(space: Space, rho: Numeric, params: ArrayTree, key: Array) -> UARMState:
    """Returns the state at the projection of `params`, which have the working type."""
    iterate = _restart(space, rho, space.split(params))
    return UARMState.first(key, space.join(iterate.x), space.join(iterate.u), iterate.weights.total)


@boundary
@jax.jit
def update(
    config: Config, grads: ArrayTree, state: UARMState, params: ArrayTree, value: Array | None
) -> tuple[Any, UARMState]:
    """Returns the move from `params` to the next y, and the next state."""
    if config.oracle._full_gradient and config.oracle.derivative is None:
        return _update(config, grads, state, params, value)
    # A random oracle numbers the blocks of all leaves in one sequence.
    outputs = _update(config, replicated(grads), replicated(state), replicated(params), value)
    return sharded_like(outputs, (params, state))


def _update(
    config: Config, grads: ArrayTree, state: UARMState, params: ArrayTree, value: Array | None
) -> tuple[Any, UARMState]:
    space, dtype = config.problem.space, config.problem.dtype
    rho = config.oracle._rho(space)
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(params)]

    def blocks(tree: ArrayTree) -> Blocks:
        return space.split(optax.tree.cast(tree, dtype))

    def scalars(*arrays: Array) -> list[Array]:
        return [jnp.asarray(array).astype(dtype) for array in arrays]

    total, lost, step_size, last_move = scalars(
        state.weight_sum, state.weight_sum_error, state.step_size, state.last_move
    )
    stage = Stage(state.stage_steps, *scalars(state.rise, state.progress, state.first_progress))
    current, fresh_stage = blocks(params), optax.tree.zeros_like(stage)
    iterate = Iterate(blocks(state.x), blocks(state.u), Weights(total, total, lost))

    # Parameters that someone else has changed are a new start.
    changed = _is_off_y(config, iterate, current, dtypes, last_move)
    iterate = lax.cond(changed, lambda: _restart(space, rho, current), lambda: iterate)
    stage = optax.tree.where(changed, fresh_stage, stage)
    # Outside the domain, a gradient need not even be finite. So the first update only enters it.
    outside = (state.count == 0) & _is_off_y(config, iterate, current, dtypes, last_move)

    key, step_key = jax.random.split(jax.random.wrap_key_data(state.key, impl=_KEY_IMPL))
    gradient = None if grads is None else blocks(grads)
    value = None if value is None else scalars(value)[0]
    stepped = _step(config, iterate, stage, step_size, gradient, value, dtypes, step_key)
    iterate, stage, step_size, restarts = optax.tree.where(
        outside, (iterate, stage, step_size, jnp.bool_(False)), stepped
    )
    iterate = lax.cond(restarts, lambda: _restart(space, rho, iterate.x), lambda: iterate)
    stage = optax.tree.where(restarts, fresh_stage, stage)

    # With this A, the share α/A⁺ of the next step is (1 − max_momentum)/ρ.
    memory = 1 / (1 - jnp.asarray(config.max_momentum, dtype))
    total = jnp.minimum(iterate.weights.total, memory * (memory - 1 / rho))
    iterate = iterate._replace(weights=iterate.weights._replace(total=total))

    y = _query(space, rho, iterate)[2]
    moves = tuple(jnp.where(config.valid, a - b, jnp.nan) for a, b in zip(y, current, strict=True))
    following = UARMState(
        optax.safe_increment(state.count),
        jax.random.key_data(key),
        space.join(iterate.x),
        space.join(iterate.u),
        total,
        iterate.weights.lost,
        step_size,
        max_abs(moves),
        *stage,
    )
    return optax.tree.cast_like((space.join(moves), following), (params, state))


def _restart(space: Space, rho: Numeric, x: Blocks) -> Iterate:
    return uarm.start(space, space.map(BlockProx.project, x), rho)


def _query(space: Space, rho: float, iterate: Iterate) -> tuple[Weights, Blocks, Blocks]:
    """Returns the weights of the coming step, u as a point, and y."""
    weights, u = next_weights(iterate.weights, rho), uarm.from_mirror(space, iterate.u)
    return weights, u, clip_to_bounds(space, query_point(weights, iterate.x, u))


def _is_off_y(
    config: Config, iterate: Iterate, current: Blocks, dtypes: list[ArrayDType], last_move: Array
) -> Array:
    """Whether the parameters are further from y than rounding in their own types explains."""
    space = config.problem.space
    _, u, y = _query(space, config.oracle._rho(space), iterate)
    far = []
    for x_rows, u_rows, y_rows, rows, dtype in zip(iterate.x, u, y, current, dtypes, strict=True):
        stored, working = jnp.finfo(dtype), jnp.finfo(rows.dtype)
        slack = 2 * float(stored.eps) * (jnp.abs(y_rows) + last_move) + float(stored.tiny)
        slack += 8 * float(working.eps) * (jnp.abs(x_rows) + jnp.abs(u_rows))
        far.append(jnp.any(jnp.abs(rows - y_rows) > slack))
    return jnp.stack(far).any()


def _step(
    config: Config,
    iterate: Iterate,
    stage: Stage,
    step_size: Array,
    gradient: Blocks | None,
    value: Array | None,
    dtypes: list[ArrayDType],
    key: PRNGKey,
) -> tuple[Iterate, Stage, Array, Array]:
    """Takes the step from y. Also returns the stage, the rate found, and whether to restart."""
    problem, oracle, space = config.problem, config.oracle, config.problem.space
    rho, source = oracle._rho(space), oracle.derivative
    weights, u, y = _query(space, rho, iterate)
    lipschitz = tuple(map(jnp.broadcast_to, config.lipschitz, grids(space)))
    eps = max(float(jnp.finfo(dtype).eps) for dtype in dtypes)
    rate = jnp.where(step_size > 0, step_size, 1) if config.rate is None else config.rate
    key, value_key = jax.random.split(key)
    evaluator = CountingEvaluator(problem, value_key, jnp.zeros_like(rate), BASE)
    if value is None and problem.objective is not None:
        value, _ = evaluator.value(y, jnp.int32(0))

    noise: Numeric = 0.0
    if source is None:
        assert gradient is not None
        subspace = oracle._draw(key, space, lipschitz)
        gradient = subspace.project(space, gradient)
    else:
        assert value is not None
        scaled = tuple(L / jnp.where(rate > 0, rate, 1) for L in lipschitz)
        calibration = value_fn.calibrate(source, y, value, scaled, eps)
        _, subspace, gradient, _ = uarm.call_oracle(problem, oracle, calibration, y, key)
        noise = calibration.level

    def advance(rate: Array) -> Iterate:
        step_sizes = tuple(rho * weights.alpha * rate / L for L in lipschitz)
        mirror = uarm.prox_step(space, subspace, iterate.u, gradient, step_sizes)
        x = next_point(weights, rho, y, u, uarm.from_mirror(space, mirror))
        return Iterate(clip_to_bounds(space, x), mirror, weights)

    def trial(rate: Array) -> tuple[Array, Array]:
        assert value is not None
        x = advance(rate).x
        move = optax.tree.sub(x, y)
        excess = evaluator.value(x, jnp.int32(1))[0] - value - inner(gradient, move)
        return excess, space.sum(BlockProx.norm_sq, move) / (2 * rate)

    if config.rate is None:
        assert value is not None
        # The accelerated rate survives a longer step only at a restart. A random oracle sees too
        # little of f to go by one draw.
        known = step_size > 0
        doublings = jnp.where(known & (rho > 1), 1, _MAX_DOUBLINGS)
        doublings = jnp.where(stage.stage_steps == 0, doublings, 0)
        terms = jnp.abs(value) + abs_inner(gradient, y)
        rate = jnp.where(known, step_size, value_fn.initial_rate(y, value, gradient))
        error = ULPS * (eps * terms + noise)
        rate = step_size = value_fn.backtrack(trial, rate, doublings, error)

    following = advance(rate)
    stage, restarts = observe(stage, space, rho, lipschitz, rate, iterate.x, y, following.x)
    if not config.restart._adaptive:
        largest = max_abs(config.lipschitz) / rate
        length = config.restart._stage_steps(jnp.asarray(rho, rate.dtype), largest)
        restarts = stage.stage_steps.astype(rate.dtype) >= length
    return following, stage, step_size, restarts
