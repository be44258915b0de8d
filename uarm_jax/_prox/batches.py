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

from uarm_jax._prox.base import Domain, Penalty
from uarm_jax._prox.layout import Layout
from uarm_jax._utils.numerics import as_floats
from uarm_jax._utils.subclasses import field_names, parent
from uarm_jax._utils.validation import Checks


def is_batch(piece: Domain | Penalty, v: Array, block_ndim: int = 1) -> bool:
    """Whether `v`, or a parameter with one value for each block, stands for several blocks."""
    ndim = v.ndim if hasattr(v, "ndim") else as_floats(v).ndim
    parameters = (getattr(piece, name) for name in piece._per_block)
    return ndim > block_ndim or any(np.size(value) > 1 for value in parameters)


def project_blocks(domain: Domain, v: Array) -> Array:
    """Projects each block."""
    v = as_floats(v)
    return _map_blocks(lambda one, v: one.project(v), domain, v).reshape(v.shape)


def total_support(domain: Domain, g: Array) -> Array:
    """The support function of a product of sets is the sum of theirs."""
    return _map_blocks(lambda one, g: one.support(g), domain, as_floats(g)).sum()


def prox_blocks(penalty: Penalty, v: Array, step: Array) -> Array:
    """Takes the prox of each block, with one step for all or one for each."""
    v = as_floats(v)
    return _map_blocks(lambda one, v, t: one.prox(v, t), penalty, v, step).reshape(v.shape)


def total_value(penalty: Penalty, x: Array) -> Array:
    """Adds up the penalty over the blocks."""
    return _map_blocks(lambda one, x: one.value(x), penalty, as_floats(x)).sum()


def _map_blocks(
    fn: Callable[..., Array], piece: Domain | Penalty, v: Array, *steps: Array
) -> Array:
    """Stacks `fn(piece of the block, its raveled entries, *its steps)` over the blocks of `v`."""
    ours = _as_parent(piece)
    cut = max(v.ndim - max(piece.block_ndim, ours.block_ndim), 0)
    layout = Layout(v.shape[:cut], v.shape[cut:], v.dtype, Checks(), "the given array")
    n, p = math.prod(layout.grid), math.prod(layout.block)
    per_block = (layout.blocks(step, "step") for step in steps)
    arrays, structure = jax.tree.flatten((ours._lay_out(layout), v.reshape(n, p), *per_block))
    axes = [None if len(rows) == 1 else 0 for rows in arrays]
    arrays = [jnp.asarray(rows[0] if len(rows) == 1 else rows) for rows in arrays]
    each = jax.vmap(lambda *row: fn(*jax.tree.unflatten(structure, row)), axes, axis_size=n)
    return each(*arrays)


def _as_parent(piece: Domain | Penalty) -> Any:
    """Returns the built-in piece behind a subclass, so that `super().project` runs our formula."""
    cls = parent(piece)
    ours = object.__new__(cls)
    ours._set(**{name: getattr(piece, name) for name in field_names(cls)})
    return ours
