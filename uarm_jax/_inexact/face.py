"""The face that a point lies on, and the scale of its entries, as far as values show them."""

import jax
import jax.numpy as jnp
from jax import Array

from uarm_jax._inexact.lines import RISE
from uarm_jax._inexact.point_estimate import PointEstimate
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Space
from uarm_jax._utils.tree import Blocks, ravel


def axis_lengths(point: PointEstimate, rise: Array) -> Array:
    """For each entry, the move that raises f by about `rise`, and that rounding leaves intact."""
    least = RISE * jnp.finfo(rise.dtype).eps
    pairs = zip(point.x, point.model.lipschitz_lower, strict=True)
    moves = (
        jnp.maximum(jnp.sqrt(2 * rise) / jnp.sqrt(L)[:, None], least * abs(x)) for x, L in pairs
    )
    return ravel(tuple(moves))


def side(prox: BlockProx, x: Array, margin: Array) -> Array:
    """Marks the entries near their lower bound by −1, and those near their upper by 1."""
    lower, upper = prox.bounding_box(x)
    return jnp.where(x < lower + margin, -1, (x > upper - margin).astype(x.dtype))


def meets_bound(space: Space, x: Blocks, to: Blocks, margins: Blocks) -> Array:
    """Whether a move ends on a smaller face."""
    before, after = (ravel(space.map(side, at, margins)) for at in (x, to))
    return jnp.any((after != 0) & (after != before))


def along_face(space: Space, point: PointEstimate, margins: Blocks, move: Array) -> Array:
    """Applies the Jacobian of the prox-gradient step to a `move` no longer than the `margins`.

    Such differences serve any piece, and keep an entry that a bound holds only weakly. It is
    pressed against its bound while others move.
    """

    def step(prox: BlockProx, x: Array, g: Array, L: Array, move: Array, margin: Array) -> Array:
        press = 2 * margin.max() * side(prox, x, margin)
        return prox.euclidean().step(x + jnp.where(move == 0, press, move), g, 1 / L)

    def moved(move: Array) -> Array:
        model = point.x, point.model.gradient, point.model.lipschitz_lower
        return ravel(space.map(step, *model, space.unravel(move), margins))

    ahead, behind = jax.vmap(moved)(jnp.stack([move, -move]))
    return (ahead - behind) / 2
