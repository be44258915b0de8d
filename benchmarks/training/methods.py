"""The optimizers that are compared. Each maps a task, a rate and batches to trained parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from chex import ArrayTree
from jax import Array

import uarm_jax as uarm
from benchmarks.training.tasks import Task


def _train(task: Task, batches: Array, state: Any, step: Callable[..., tuple]) -> tuple:
    def body(carry: tuple, inputs: tuple[Array, Array]) -> tuple[tuple, None]:
        k, rows = inputs
        return step(k, jax.grad(task.loss)(carry[0], rows), *carry), None

    return jax.lax.scan(body, (task.start, state), (jnp.arange(task.steps), batches))[0]


def shuffled(task: Task, seed: int) -> np.ndarray:
    """Returns the samples of each step, from epochs that are each shuffled anew."""
    rng, size = np.random.default_rng(seed), task.steps * task.batch
    epochs = [rng.permutation(task.samples) for _ in range(-(-size // task.samples))]
    return np.concatenate(epochs)[:size].reshape(task.steps, task.batch)


def ours(task: Task, rate: Array, batches: Array) -> ArrayTree:
    optimizer = uarm.stochastic_transformation(rate, **task.pieces)

    def step(k: Array, grads: ArrayTree, params: ArrayTree, state: Any) -> tuple:
        updates, state = optimizer.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    params, state = _train(task, batches, optimizer.init(task.start), step)
    return uarm.eval_params(state, params)


def _proximal(
    task: Task, rate: Array, batches: Array, direction: Any, scales: Callable[[Any], ArrayTree]
) -> ArrayTree:
    """Steps along `direction`, times `scales`, at a rate that decays to 0; then takes the prox."""

    def step(k: Array, grads: ArrayTree, params: ArrayTree, state: Any) -> tuple:
        slope, state = direction.update(grads, state)
        now = rate * optax.cosine_decay_schedule(1.0, task.steps)(k)
        steps = optax.tree.scale(now, scales(state))
        return task.prox(optax.tree.sub(params, optax.tree.mul(steps, slope)), steps), state

    return _train(task, batches, direction.init(task.start), step)[0]


def sgd(task: Task, rate: Array, batches: Array) -> ArrayTree:
    """Proximal SGD with a momentum of 0.9."""
    ones = optax.tree.ones_like(task.start)
    return _proximal(task, rate, batches, optax.ema(0.9), lambda state: ones)


def adam(task: Task, rate: Array, batches: Array) -> ArrayTree:
    """`optax.adam` with the penalty in its loss, and a projection after each step."""
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, task.steps))
    no_steps = optax.tree.zeros_like(task.start)

    def step(k: Array, grads: ArrayTree, params: ArrayTree, state: Any) -> tuple:
        slope = jax.tree.map(jnp.nan_to_num, jax.grad(task.penalty)(params))
        updates, state = optimizer.update(optax.tree.add(grads, slope), state)
        return task.prox(optax.apply_updates(params, updates), no_steps), state

    return _train(task, batches, optimizer.init(task.start), step)[0]


def proximal_adam(task: Task, rate: Array, batches: Array) -> ArrayTree:
    """Adam with the prox in its own metric. Entries that share a prox share their second moment."""
    moments = optax.scale_by_adam()

    def first_moment(grads: ArrayTree, state: Any) -> tuple[ArrayTree, Any]:
        state = moments.update(grads, state)[1]
        return optax.tree.bias_correction(state.mu, 0.9, state.count), state

    def scales(state: Any) -> ArrayTree:
        squares = task.pooled(optax.tree.bias_correction(state.nu, 0.999, state.count))
        return jax.tree.map(lambda v: 1 / (jnp.sqrt(v) + 1e-8), squares)

    direction = optax.GradientTransformation(moments.init, first_moment)
    return _proximal(task, rate, batches, direction, scales)
