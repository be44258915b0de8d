"""Which blocks a stage draws, and in what order."""

import jax.numpy as jnp
from jax import Array

from uarm_jax._base.columns import at_rows
from uarm_jax._base.shuffle import scramble, shuffled
from uarm_jax._pieces.numerics import divide, norm
from uarm_jax._pieces.space import Leaf
from uarm_jax._pieces.term import Term
from uarm_jax._run.point import Point

import os

_MARGIN = float(os.environ.get("MARGIN", 1.0))
_SHUFFLE_ROUNDS = int(os.environ.get("ROUNDS", 3))


def restless(leaf: Leaf, point: Point) -> Array:
    """Marks the blocks that move, or would if the gradient changed by a typical residual."""
    (x,), (gradient,), (constants,), (moves,) = (
        point.x,
        point.gradient,
        point.constants,
        point.moves,
    )
    moving = jnp.maximum(jnp.sum(moves > 0, dtype=x.dtype), 1)
    margins = _MARGIN * jnp.sqrt(point.residual_sq / moving) * jnp.sqrt(constants)

    def shaken_gap(term: Term, x: Array, g: Array, margin: Array) -> Array:
        if term.flat:  # A vertex is left when its own entry grows costlier.
            return term.gap(x, g + margin * divide(x, norm(x)))
        push = margin * (1 if len(g) == 1 else divide(g, norm(g)))
        return jnp.maximum(term.gap(x, g + push), term.gap(x, g - push))

    gaps = leaf.map(shaken_gap, x, gradient, margins)
    # Entropy never reaches a vertex, so there a negligible share of the gap counts as rest.
    negligible = 0.01 * point.gap / leaf.n if leaf.term.entropic else 0
    return gaps > negligible


def compact(members: Array) -> tuple[Array, Array]:
    """Returns the indices of the `members` at the front of an array, and their count."""
    n = len(members)
    places = jnp.cumsum(members, dtype=jnp.int32)
    indices = jnp.arange(n, dtype=jnp.int32)
    order = jnp.zeros_like(indices).at[jnp.where(members, places - 1, n)].set(indices, mode="drop")
    return order, places[-1]


def draws(seed: Array, positions: Array, order: Array, count: Array) -> Array:
    """Returns the blocks at `positions` of a run of sweeps, each a new shuffle of `order[:count]`."""
    sweep, place = jnp.divmod(positions.astype(jnp.uint32), count.astype(jnp.uint32))
    return at_rows(order, shuffled(scramble(seed + sweep), place, count, _SHUFFLE_ROUNDS))
