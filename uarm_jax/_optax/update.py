"""One update: a step of Algorithm 1 from y, where the gradient was taken, to the next y."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from uarm_jax._algorithms import uarm
from uarm_jax._algorithms.recursion import Weights, next_point, next_weights, query_point
from uarm_jax._algorithms.uarm import Iterate
from uarm_jax._loop.restarts import StronglyConvex
from uarm_jax._objectives.problem import Problem
from uarm_jax._optax import value_fn
from uarm_jax._optax.restarts import Stage, observe
from uarm_jax._optax.sharded import grids, replicated, sharded_like
from uarm_jax._optax.state import UARMState
from uarm_jax._oracles.evaluator import CountingEvaluator
from uarm_jax._oracles.lines import clip_to_bounds
from uarm_jax._oracles.oracles import Full, Oracle
from uarm_jax._oracles.subspace import Subspace
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Space
from uarm_jax._utils.count import BASE
from uarm_jax._utils.module import Module
from uarm_jax._utils.tree import Blocks, PerBlock, inner

_KEY_IMPL = "threefry2x32"
_MOST_DOUBLINGS = 60


class Setup(Module):
    """The checked settings of one update.

    Attributes:
        problem: Its objective is `value_fn`, or None if that is not needed.
        oracle: Its `derivative` is None if gradients are given.
        rate: A factor common to all 1/L_i, or None to search for it.
        lipschitz: L_i times `rate`: for each leaf a scalar, or one number for each block.
        restart: The user's rule.
        max_momentum: The user's bound.
        valid: Whether traced settings passed their checks.
    """

    problem: Problem
    oracle: Oracle
    rate: Any
    lipschitz: PerBlock
    restart: Any
    max_momentum: Any
    valid: Any


@jax.jit
def first_state(space: Space, rho: Any, params: Any, key: Array) -> UARMState:
    """Returns the state at the projection of `params`, which have the working type."""
    iterate = _restart(space, rho, space.split(params))
    return UARMState.first(key, space.join(iterate.x), space.join(iterate.u), iterate.weights.total)


@jax.jit
def update(
    setup: Setup, grads: Any, state: UARMState, params: Any, value: Any
) -> tuple[Any, UARMState]:
    """Returns the move from `params` to the next y, and the next state."""
    if isinstance(setup.oracle, Full) and setup.oracle.derivative is None:
        return _update(setup, grads, state, params, value)
    # A random oracle numbers the blocks of all leaves in one sequence.
    outputs = _update(setup, replicated(grads), replicated(state), replicated(params), value)
    return sharded_like(outputs, (params, state))


def _update(
    setup: Setup, grads: Any, state: UARMState, params: Any, value: Any
) -> tuple[Any, UARMState]:
    space, dtype = setup.problem.space, setup.problem.dtype
    rho = setup.oracle._rho(space)
    narrow = [leaf.dtype for leaf in jax.tree.leaves(params)]

    def blocks(tree: Any) -> Blocks:
        return space.split(optax.tree.cast(tree, dtype))

    def scalars(*arrays: Array) -> list[Array]:
        return [jnp.asarray(array).astype(dtype) for array in arrays]

    total, lost, step_size, last_move = scalars(
        state.weight_sum, state.weight_sum_error, state.step_size, state.last_move
    )
    stage = Stage(state.stage_steps, *scalars(state.rise, state.progress, state.first_progress))
    here, fresh_stage = blocks(params), optax.tree.zeros_like(stage)
    iterate = Iterate(blocks(state.x), blocks(state.u), Weights(total, total, lost))

    # Parameters that someone else has changed are a new start.
    changed = _strays(space, rho, iterate, here, narrow, last_move)
    iterate = lax.cond(changed, lambda: _restart(space, rho, here), lambda: iterate)
    stage = optax.tree.where(changed, fresh_stage, stage)
    # Outside the domain, a gradient need not even be finite. So the first update only enters it.
    outside = (state.count == 0) & _strays(space, rho, iterate, here, narrow, last_move)

    key, own_key = jax.random.split(jax.random.wrap_key_data(state.key, impl=_KEY_IMPL))
    gradient = None if grads is None else blocks(grads)
    value = None if value is None else scalars(value)[0]
    stepped = _step(setup, iterate, stage, step_size, gradient, value, narrow, own_key)
    iterate, stage, step_size, ends = optax.tree.where(
        outside, (iterate, stage, step_size, jnp.bool_(False)), stepped
    )
    iterate = lax.cond(ends, lambda: _restart(space, rho, iterate.x), lambda: iterate)
    stage = optax.tree.where(ends, fresh_stage, stage)

    # With this A, the share α/A⁺ of the next step is (1 − max_momentum)/ρ.
    memory = 1 / (1 - jnp.asarray(setup.max_momentum, dtype))
    total = jnp.minimum(iterate.weights.total, memory * (memory - 1 / rho))
    iterate = iterate._replace(weights=iterate.weights._replace(total=total))

    y = _query(space, rho, iterate)[2]
    moves = tuple(jnp.where(setup.valid, a - b, jnp.nan) for a, b in zip(y, here, strict=True))
    following = UARMState(
        optax.safe_increment(state.count),
        jax.random.key_data(key),
        space.join(iterate.x),
        space.join(iterate.u),
        total,
        iterate.weights.lost,
        step_size,
        jnp.stack([jnp.abs(rows).max(initial=0) for rows in moves]).max(),
        *stage,
    )
    return optax.tree.cast_like((space.join(moves), following), (params, state))


def _restart(space: Space, rho: Any, x: Blocks) -> Iterate:
    return uarm.start(space, space.map(BlockProx.project, x), rho)


def _query(space: Space, rho: float, iterate: Iterate) -> tuple[Weights, Blocks, Blocks]:
    """Returns the weights of the coming step, u as a point, and y."""
    weights, u = next_weights(iterate.weights, rho), space.map(BlockProx.from_mirror, iterate.u)
    return weights, u, clip_to_bounds(space, query_point(weights, iterate.x, u))


def _strays(
    space: Space, rho: float, iterate: Iterate, here: Blocks, narrow: list[Any], last_move: Array
) -> Array:
    """Whether the parameters are further from y than rounding in their own types explains."""
    _, u, y = _query(space, rho, iterate)
    far = []
    for x_rows, u_rows, y_rows, rows, dtype in zip(iterate.x, u, y, here, narrow, strict=True):
        own, working = jnp.finfo(dtype), jnp.finfo(rows.dtype)
        slack = 2 * float(own.eps) * (jnp.abs(y_rows) + last_move) + float(own.tiny)
        slack += 8 * float(working.eps) * (jnp.abs(x_rows) + jnp.abs(u_rows))
        far.append(jnp.any(jnp.abs(rows - y_rows) > slack))
    return jnp.stack(far).any()


def _step(
    setup: Setup,
    iterate: Iterate,
    stage: Stage,
    step_size: Array,
    gradient: Blocks | None,
    value: Array | None,
    narrow: list[Any],
    key: Array,
) -> tuple[Iterate, Stage, Array, Array]:
    """Takes the step from y. Also returns the stage, the rate found, and whether to restart."""
    problem, oracle, space = setup.problem, setup.oracle, setup.problem.space
    rho, source = oracle._rho(space), oracle.derivative
    weights, u, y = _query(space, rho, iterate)
    lipschitz = tuple(map(jnp.broadcast_to, setup.lipschitz, grids(space)))
    eps = max(float(jnp.finfo(dtype).eps) for dtype in narrow)
    rate = jnp.where(step_size > 0, step_size, 1) if setup.rate is None else setup.rate
    key, value_key = jax.random.split(key)
    evaluator = CountingEvaluator(problem, value_key, jnp.zeros_like(rate), BASE)
    if value is None and problem.objective is not None:
        value, _ = evaluator.value(y, jnp.int32(0))

    noise: Any = 0.0
    if source is None:
        assert gradient is not None
        drawn: Subspace = oracle._draw(key, space, lipschitz)
        gradient = drawn.project(space, gradient)
    else:
        assert value is not None
        constants = tuple(own / jnp.where(rate > 0, rate, 1) for own in lipschitz)
        calibration = value_fn.calibrate(source, y, value, constants, eps)
        _, drawn, gradient, _ = uarm.call_oracle(problem, oracle, calibration, y, key)
        noise = calibration.level

    def advance(rate: Array) -> Iterate:
        lengths = tuple(rho * weights.alpha * rate / own for own in lipschitz)
        mirror = uarm.prox_step(space, drawn, iterate.u, gradient, lengths)
        x = next_point(weights, rho, y, u, space.map(BlockProx.from_mirror, mirror))
        return Iterate(clip_to_bounds(space, x), mirror, weights)

    def judge(rate: Array) -> tuple[Array, Array]:
        assert value is not None
        x = advance(rate).x
        move = jax.tree.map(jnp.subtract, x, y)
        bend = evaluator.value(x, jnp.int32(1))[0] - value - inner(gradient, move)
        return bend, space.sum(BlockProx.norm_sq, move) / (2 * rate)

    if setup.rate is None:
        assert value is not None
        # The accelerated rate survives a longer step only at a restart. A random oracle sees too
        # little of f to go by one draw.
        known = step_size > 0
        doublings = jnp.where(known & (rho > 1), 1, _MOST_DOUBLINGS) * (
            stage.stage_steps == 0
        ).astype(jnp.int32)
        terms = jnp.abs(value) + inner(*jax.tree.map(jnp.abs, (gradient, y)))
        rate = jnp.where(known, step_size, value_fn.first_guess(y, value, gradient))
        rate = step_size = value_fn.search(judge, rate, doublings, 4 * (eps * terms + noise))

    following = advance(rate)
    stage, ends = observe(stage, space, rho, lipschitz, rate, iterate.x, y, following.x)
    if isinstance(setup.restart, StronglyConvex):
        largest = jnp.stack([jnp.max(own, initial=0) for own in setup.lipschitz]).max()
        length = setup.restart._stage_steps(jnp.asarray(rho, rate.dtype), largest / rate)
        ends = stage.stage_steps.astype(rate.dtype) >= length
    return following, stage, step_size, ends & (setup.restart is not None)
