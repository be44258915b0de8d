"""The lines along which differences are taken, and how far the domain lets them run."""

import jax.numpy as jnp
from jax import Array

from uarm_jax._pieces.numerics import divide, norm
from uarm_jax._pieces.simplex import Simplex
from uarm_jax._pieces.space import Blocks, Space
from uarm_jax._pieces.subspace import Constants, Line, lower, unwhiten
from uarm_jax._pieces.term import Term
from uarm_jax._pieces.thresholds import masked


def enclosure(term: Term, row: Array) -> tuple[Array, Array]:
    """The box that a block is kept in: its own, that around its simplex, or none."""
    far = jnp.full_like(row, jnp.finfo(row.dtype).max)
    if isinstance(term.domain, Simplex):
        top = masked(term.domain.mask, jnp.broadcast_to(term.domain.total, row.shape), 0)
        return top if len(row) == 1 else jnp.zeros_like(row), top
    if term.domain._separable:
        return term.domain.project(-far), term.domain.project(far)
    return -far, far


def is_finite(x: Blocks) -> Array:
    """Whether every entry is."""
    return jnp.stack([jnp.isfinite(rows).all() for rows in x]).all()


def confine(space: Space, x: Blocks) -> Blocks:
    """Undoes the rounding by which a combination of feasible points can cross a bound."""

    def clip(term: Term, row: Array) -> Array:
        return row if term.unconstrained else jnp.clip(row, *enclosure(term, row))

    return space.map(clip, x)


def room(space: Space, y: Blocks, along: Blocks) -> tuple[Array, Array]:
    """Returns the largest t ≥ 0 for which y + t·e, and y − t·e, stay in their boxes."""

    def both_ways(term: Term, row: Array, e: Array) -> Array:
        low, high = enclosure(term, row)
        up, down = (divide(gap, jnp.abs(e), jnp.inf) for gap in (high - row, row - low))
        return jnp.stack([jnp.where(e > 0, up, down).min(), jnp.where(e > 0, down, up).min()])

    ahead, behind = jnp.concatenate(space.map(both_ways, y, along)).min(axis=0)
    return ahead, behind


def length(space: Space, along: Blocks, units: Constants) -> Array:
    """Returns the length of a direction, with each block measured in its own unit."""
    lengths = space.map(lambda term, e, unit: jnp.sqrt(term.norm_sq(e)) / unit, along, units)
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
        drawn = (jnp.arange(leaf.n, dtype=jnp.int32) == block)[:, None]
        along.append(jnp.where(drawn, e[None], 0))
        dual.append(jnp.where(drawn, d[None], 0))
        block = block - leaf.n
    return Line(tuple(along), tuple(dual))


def _axis(term: Term, row: Array, unit: Array) -> tuple[Array, Array]:
    if not isinstance(term.domain, Simplex):
        e = unwhiten(term, unit)
        return e, lower(term, e)
    unit = masked(term.domain.mask, unit, 0)
    # Written so that it sums to 0 even where rounding has moved y off its total.
    others = row * (1 - unit)
    return unit * others.sum() - others * unit.sum(), divide(unit, term.domain.total)
