"""The lines along which differences are taken, and how far the domain lets them run."""

import jax.numpy as jnp
from jax import Array

from uarm_jax._oracles.subspace import Line
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.simplex import Simplex
from uarm_jax._prox.space import Space
from uarm_jax._prox.thresholds import masked
from uarm_jax._utils.numerics import norm, safe_divide
from uarm_jax._utils.tree import Blocks, PerBlock


def clip_to_bounds(space: Space, x: Blocks) -> Blocks:
    """Undoes the rounding by which a combination of feasible points can cross a bound."""

    def clip(prox: BlockProx, row: Array) -> Array:
        return row if prox.unconstrained else jnp.clip(row, *prox.bounding_box(row))

    return space.map(clip, x)


def max_step(space: Space, y: Blocks, along: Blocks) -> tuple[Array, Array]:
    """Returns the largest t ≥ 0 for which y + t·e, and y − t·e, stay in their boxes."""

    def both_ways(prox: BlockProx, row: Array, e: Array) -> Array:
        low, high = prox.bounding_box(row)
        up, down = (safe_divide(gap, jnp.abs(e), jnp.inf) for gap in (high - row, row - low))
        return jnp.stack([jnp.where(e > 0, up, down).min(), jnp.where(e > 0, down, up).min()])

    ahead, behind = jnp.concatenate(space.map(both_ways, y, along)).min(axis=0)
    return ahead, behind


def length(space: Space, along: Blocks, units: PerBlock) -> Array:
    """Returns the length of a direction, with each block measured in its own unit."""
    lengths = space.map(lambda prox, e, unit: jnp.sqrt(prox.norm_sq(e)) / unit, along, units)
    return norm(jnp.concatenate(lengths))


def entries_of(space: Space, block: Array) -> Array:
    """Returns the size p_i of a block."""
    size, start = jnp.int32(0), 0
    for leaf in space.leaves:
        size, start = jnp.where(block >= start, leaf.p, size), start + leaf.n
    return size


def axis(space: Space, y: Blocks, block: Array, j: Array) -> Line:
    """Returns line j of a block. The sum over j of slope·dual is the block's gradient.

    The lines are orthonormal in the block's metric. On a simplex they run from y to the vertices,
    which gives the gradient up to a constant that no prox step sees.
    """
    along, dual = [], []
    for leaf, rows in zip(space.leaves, y, strict=True):
        e = d = jnp.zeros(leaf.p, rows.dtype)
        if leaf.n:
            i = jnp.clip(block, 0, leaf.n - 1)
            unit = (jnp.arange(leaf.p, dtype=jnp.int32) == j).astype(rows.dtype)
            e, d = _axis(leaf.at(i), rows[i], unit)
        in_block = (jnp.arange(leaf.n, dtype=jnp.int32) == block)[:, None]
        along.append(jnp.where(in_block, e[None], 0))
        dual.append(jnp.where(in_block, d[None], 0))
        block = block - leaf.n
    return Line(tuple(along), tuple(dual))


def _axis(prox: BlockProx, row: Array, unit: Array) -> tuple[Array, Array]:
    if not isinstance(prox.domain, Simplex):
        e = prox.domain._unwhiten(unit)
        return e, prox.domain._apply_metric(e)
    unit = masked(prox.domain.mask, unit, 0)
    # Written so that it sums to 0 even where rounding has moved y off its total.
    others = row * (1 - unit)
    return unit * others.sum() - others * unit.sum(), safe_divide(unit, prox.domain.total)
