"""Which blocks a stage draws, and in what order."""

import jax.numpy as jnp
from jax import Array

from uarm_jax._exact.point import Point
from uarm_jax._linalg.columns import at_rows, row, with_row
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Leaf
from uarm_jax._utils.numerics import norm, safe_divide
from uarm_jax._utils.shuffle import hash_uint32, shuffled
from uarm_jax._utils.xla import as_one_kernel, kernel_loop

# A block counts as at rest if this share of a typical residual would not move it.
_MARGIN = 0.05
_SHUFFLE_ROUNDS = 3


def members(leaf: Leaf, point: Point, select: bool) -> Array:
    """Marks the blocks to draw: all, or with `select` those not at rest, if there are any."""
    if not select:
        return jnp.ones(leaf.n, bool)
    active = _active_blocks(leaf, point)
    return active | ~active.any()


def has_shrunk(point: Point, moving: Array) -> Array:
    """Whether far fewer blocks move at `point` than the `moving` ones that a stage began with."""
    return moving_blocks(point) < 0.7 * moving


def _active_blocks(leaf: Leaf, point: Point) -> Array:
    """Marks the blocks that move, or would if the gradient changed by a typical residual."""
    (x,), (gradient,), (lipschitz,) = point.x, point.gradient, point.lipschitz
    moving = jnp.maximum(moving_blocks(point), 1)
    margins = _MARGIN * jnp.sqrt(point.measures.residual_sq / moving) * jnp.sqrt(lipschitz)

    def perturbed_gap(prox: BlockProx, x: Array, g: Array, margin: Array) -> Array:
        if prox.is_simplex:  # A vertex is left when its own entry grows costlier.
            return prox.gap(x, g + margin * safe_divide(x, norm(x)))
        push = margin * (1 if len(g) == 1 else safe_divide(g, norm(g)))
        return jnp.maximum(prox.gap(x, g + push), prox.gap(x, g - push))

    gaps = leaf.map(perturbed_gap, x, gradient, margins)
    # Entropy never reaches a vertex, so there a negligible share of the gap counts as rest.
    negligible = 0.01 * point.measures.gap / leaf.n if leaf.prox.entropic else 0
    return gaps > negligible


def moving_blocks(point: Point) -> Array:
    """The number of blocks that a prox-gradient step would move."""
    return jnp.sum((point.moves[0] > 0).astype(point.moves[0].dtype))


def compact(members: Array) -> tuple[Array, Array]:
    """Returns the indices of the `members` at the front of an array, and their count."""
    return as_one_kernel(_compact, (), members)


def _compact(_: tuple[()], members: Array, *, serial: bool) -> tuple[Array, Array]:
    n = len(members)
    order = jnp.zeros(n, jnp.int32)
    if serial:

        def enter(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            order, count = carry
            return with_row(order, count, index), count + row(members, index).astype(jnp.int32)

        return kernel_loop(0, jnp.int32(n), enter, (order, jnp.int32(0)))
    places = jnp.cumsum(members, dtype=jnp.int32)
    indices = jnp.arange(n, dtype=jnp.int32)
    return order.at[jnp.where(members, places - 1, n)].set(indices, mode="drop"), places[-1]


def draws(seed: Array, positions: Array, order: Array, count: Array) -> Array:
    """Returns the blocks at `positions` of many sweeps, each a shuffle of `order[:count]`."""
    sweep, place = jnp.divmod(positions.astype(jnp.uint32), count.astype(jnp.uint32))
    return at_rows(order, shuffled(hash_uint32(seed + sweep), place, count, _SHUFFLE_ROUNDS))
