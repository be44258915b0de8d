"""When to restart, judged from the iterates alone: the transformation may never see a value."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Space
from uarm_jax._utils.tree import Blocks, PerBlock

_WINDOW_EPOCHS = 4  # In fewer, a random oracle too often misses the block that matters.
_RESIDUAL_FALL = 0.1


class Stage(NamedTuple):
    """The record since the last restart. `UARMState` says what the fields mean."""

    stage_steps: Array
    rise: Array
    progress: Array
    first_progress: Array


def observe(
    stage: Stage,
    space: Space,
    rho: float,
    lipschitz: PerBlock,
    rate: Array,
    x: Blocks,
    y: Blocks,
    x_next: Blocks,
) -> tuple[Stage, Array]:
    """Adds a step to the record, and says whether the stage should end.

    It should when a window of steps went uphill, as in O'Donoghue and Candès's gradient restart, or
    when the residual has fallen tenfold, which brings x onto the bounds that u has reached. The
    gradient mapping L(y − x⁺) stands in for the gradient, since it knows the domain and penalty.
    """

    def product(a: Blocks, b: Blocks) -> Array:
        return space.sum(_inner, a, b, lipschitz)

    per_rate = 1 / jnp.where(rate > 0, rate, 1)
    residual = optax.tree.scale(per_rate, optax.tree.sub(y, x_next))
    squares = product(residual, residual)
    # The oracle saw one part in ρ of the slope along the momentum y − x.
    slope = rho * product(residual, optax.tree.sub(y, x))
    rise, progress = stage.rise + slope - rate * squares, stage.progress + squares

    window = 1 if rho == 1 else min(math.ceil(_WINDOW_EPOCHS * rho), 2**30)
    steps = stage.stage_steps + 1
    first = jnp.where(steps == window, progress, stage.first_progress)
    closes = steps % window == 0
    ends = closes & ((rise > 0) | (progress <= _RESIDUAL_FALL**2 * first))
    return Stage(steps, jnp.where(closes, 0, rise), jnp.where(closes, 0, progress), first), ends


def _inner(prox: BlockProx, a: Array, b: Array, lipschitz: Array) -> Array:
    """The inner product of the block's metric. The ℓ1 norm has none, and gets the Euclidean."""
    norm_sq = (prox.euclidean() if prox.entropic else prox).norm_sq
    return lipschitz * jax.jvp(norm_sq, (a,), (b,))[1] / 2
