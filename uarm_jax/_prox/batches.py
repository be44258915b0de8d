"""The public methods of built-in pieces on an array of many blocks.

Such an array is laid out as a solver would lay it out. Solvers themselves pass one block at a time,
which `is_batch` tells from shapes alone, so their programs hold nothing of this.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from uarm_jax._prox.axes import AlongAxes, cut_into_blocks
from uarm_jax._prox.base import Domain, Penalty
from uarm_jax._prox.layout import from_block_order, to_block_order
from uarm_jax._utils.numerics import as_floats
from uarm_jax._utils.subclasses import field_names, parent
from uarm_jax._utils.validation import Checks


def is_batch(piece: Domain | Penalty, v: Array, block_ndim: int = 1) -> bool:
    """Whether `v` must be cut into blocks, as its shape, an `axis` or a parameter's shape says."""
    ndim = v.ndim if hasattr(v, "ndim") else as_floats(v).ndim
    parameters = (getattr(piece, name) for name in piece._per_block)
    several = ndim > block_ndim or any(np.size(value) > 1 for value in parameters)
    return several or piece._axes is not None


def project_blocks(domain: Domain, v: Array) -> Array:
    """Projects each block."""
    return _map_blocks(lambda one, v: one.project(v), domain, as_floats(v))


def total_support(domain: Domain, g: Array) -> Array:
    """The support function of a product of sets is the sum of theirs."""
    return _map_blocks(lambda one, g: one.support(g), domain, as_floats(g)).sum()


def prox_blocks(penalty: Penalty, v: Array, step: Array) -> Array:
    """Takes the prox of each block, with one step for all or one for each."""
    return _map_blocks(lambda one, v, t: one.prox(v, t), penalty, as_floats(v), step)


def total_value(penalty: Penalty, x: Array) -> Array:
    """Adds up the penalty over the blocks."""
    return _map_blocks(lambda one, x: one.value(x), penalty, as_floats(x)).sum()


def _map_blocks(
    fn: Callable[..., Array], piece: Domain | Penalty, v: Array, *steps: Array
) -> Array:
    """Applies `fn(piece of the block, its raveled entries, *its steps)` to the blocks of `v`.

    Numbers are stacked, and vectors return to the places of their blocks.
    """
    ours = _as_parent(piece)
    layout = cut_into_blocks((piece, ours), v.shape, v.dtype, Checks(), "the given array")
    n, p = math.prod(layout.grid), math.prod(layout.block)
    per_block = (layout.blocks(step, "step") for step in steps)
    blocks = to_block_order(v, layout.order).reshape(n, p)
    arrays, structure = jax.tree.flatten((ours._lay_out(layout), blocks, *per_block))
    axes = [None if len(rows) == 1 else 0 for rows in arrays]
    arrays = [jnp.asarray(rows[0] if len(rows) == 1 else rows) for rows in arrays]
    each = jax.vmap(lambda *row: fn(*jax.tree.unflatten(structure, row)), axes, axis_size=n)
    if (output := each(*arrays)).ndim == 1:
        return output
    return from_block_order(output.reshape(layout.grid + layout.block), layout.order)


def _as_parent(piece: Domain | Penalty) -> Any:
    """Returns the built-in piece behind a subclass, so that `super().project` runs our formula."""
    cls = parent(piece)
    ours = object.__new__(cls)
    ours._set(**{name: getattr(piece, name) for name in field_names(cls)})
    return ours._replace(axis=piece._axes or -1) if isinstance(ours, AlongAxes) else ours
