"""Multiples of a penalty, and the least multiple that makes the solution zero."""

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree, Numeric
from jax import Array

from uarm_jax._objectives.composed import BehindMaps, ComposedSum
from uarm_jax._objectives.problem import Problem
from uarm_jax._prox.base import Penalty
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.penalty_sum import PenaltySum
from uarm_jax._prox.scaled import ScaledPenalty, scaled_leaf
from uarm_jax._utils.numerics import largest_where
from uarm_jax._utils.tree import Blocks
from uarm_jax._utils.validation import AnyArray

_MARGIN = 16  # In last digits. At the least scale itself, rounding could let an entry leave 0.


def times(scale: AnyArray, penalty: ArrayTree) -> ArrayTree:
    """Returns `scale` times the argument `penalty`."""

    def of_node(h: Penalty | None) -> Penalty | None:
        if not isinstance(h, BehindMaps):
            return ScaledPenalty(h, scale) if isinstance(h, Penalty) else h
        return ComposedSum(of_node(h._simple), tuple(v._replace(_scale=scale) for v in h._terms))

    return jax.tree.map(of_node, penalty, is_leaf=lambda node: isinstance(node, Penalty))


def huge_scale(dtype: jnp.dtype) -> Numeric:
    """A scale that outweighs any gradient, and whose products do not overflow."""
    return np.asarray(2.0 ** (jnp.finfo(dtype).maxexp // 2), dtype)[()]


@jax.jit
def least_zeroing_scale(problem: Problem, x: Blocks) -> Array:
    """Returns the least scale at which all penalized entries stay 0, or NaN if there is none.

    x is the solution at `huge_scale`. Only the prox is asked, so any penalty will do.
    """
    huge, eps = huge_scale(problem.dtype), float(jnp.finfo(problem.dtype).eps)
    gradient = problem.value_and_grad(x)[1]

    def step(prox: BlockProx, x: Array, g: Array) -> Array:
        return prox.euclidean().step(x, g, jnp.ones((), x.dtype))

    def zeros(scale: Numeric) -> Array:
        leaves = tuple(scaled_leaf(leaf, jnp.asarray(scale)) for leaf in problem.space.leaves)
        moved = problem.space._replace(leaves=leaves).map(step, x, gradient)
        return jnp.concatenate([rows.ravel() == 0 for rows in moved])

    def marks(prox: BlockProx, x: Array) -> Array:
        """Which entries must vanish, and which may. A user's penalty does not tell the first."""
        may = jnp.zeros(x.shape, bool) if prox.penalty is None else ~prox.penalty._absent(x)
        return jnp.stack([may & isinstance(prox.penalty, PenaltySum), may], axis=1)

    must, may = jnp.concatenate([v.reshape(-1, 2) for v in problem.space.map(marks, x)]).T
    held = zeros(huge) & may
    scale = huge * largest_where(lambda t: jnp.any(held & ~zeros(t * huge)), problem.dtype)
    scale = jnp.where(scale > 0, scale * (1 + _MARGIN * eps), 1)  # Without a slope, any will do.
    return jnp.where(held.any() & jnp.all(held | ~must), scale, jnp.nan)
