"""Which blocks a stage draws, and in what order."""

import jax.numpy as jnp
from jax import Array

from uarm_jax._base.columns import at_rows, row, with_row
from uarm_jax._base.shuffle import scramble, shuffled
from uarm_jax._base.xla import as_one_kernel, kernel_loop
from uarm_jax._pieces.numerics import divide, norm
from uarm_jax._pieces.space import Leaf
from uarm_jax._pieces.term import Term
from uarm_jax._run.point import Point

# A block counts as at rest if this share of a typical residual would not move it.
_MARGIN = 0.05
_SHUFFLE_ROUNDS = 3


def members(leaf: Leaf, point: Point, select: bool) -> Array:
    """Marks the blocks to draw: all, or with `select` those not at rest, if there are any."""
    if not select:
        return jnp.ones(leaf.n, bool)
    restless = _restless(leaf, point)
    return restless | ~restless.any()


def has_shrunk(point: Point, moving: Array) -> Array:
    """Whether far fewer blocks move at `point` than the `moving` ones that a stage began with."""
    return moving_blocks(point) < 0.7 * moving


def _restless(leaf: Leaf, point: Point) -> Array:
    """Marks the blocks that move, or would if the gradient changed by a typical residual."""
    (x,), (gradient,), (constants,) = point.x, point.gradient, point.constants
    moving = jnp.maximum(moving_blocks(point), 1)
    margins = _MARGIN * jnp.sqrt(point.measures.residual_sq / moving) * jnp.sqrt(constants)

    def shaken_gap(term: Term, x: Array, g: Array, margin: Array) -> Array:
        if term.flat:  # A vertex is left when its own entry grows costlier.
            return term.gap(x, g + margin * divide(x, norm(x)))
        push = margin * (1 if len(g) == 1 else divide(g, norm(g)))
        return jnp.maximum(term.gap(x, g + push), term.gap(x, g - push))

    gaps = leaf.map(shaken_gap, x, gradient, margins)
    # Entropy never reaches a vertex, so there a negligible share of the gap counts as rest.
    negligible = 0.01 * point.measures.gap / leaf.n if leaf.term.entropic else 0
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
    return at_rows(order, shuffled(scramble(seed + sweep), place, count, _SHUFFLE_ROUNDS))
