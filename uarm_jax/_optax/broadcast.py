"""The prox of all blocks of a leaf at once, with parameters that broadcast against it.

`vmap` moves the axis that it maps to the front. On a CPU, those transpositions of a kernel cost
many times the update itself. The pieces that networks use most need only norms along axes.
"""

import jax
import jax.numpy as jnp
from jax import Array

from uarm_jax._prox.ball import Ball
from uarm_jax._prox.base import Domain
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.boxes import Intervals
from uarm_jax._prox.layout import from_block_order
from uarm_jax._prox.penalty_sum import PenaltySum, is_uniform
from uarm_jax._prox.space import Leaf
from uarm_jax._utils.module import static


def lengths(v: Array, axes: tuple[int, ...]) -> Array:
    """Returns the norm of each block, with length 1 on its axes."""
    return jnp.sqrt(jnp.sum(v * v, axes, keepdims=True)) if axes else jnp.abs(v)


class _Groups(PenaltySum):
    axes: tuple[int, ...] = static(default=())

    def _norm(self, v: Array) -> Array:
        return lengths(v, self.axes)


class _Balls(Domain):
    """Balls around 0. Projection is a scaling, so it keeps zeros."""

    radius: Array
    axes: tuple[int, ...] = static()

    def project(self, v: Array) -> Array:
        length = lengths(v, self.axes)
        return v * jnp.where(length > self.radius, self.radius / length, 1)


def is_curved(prox: BlockProx) -> bool:
    """Whether it is a result of `broadcast_prox` with a norm in its domain or its penalty."""
    groups = isinstance(prox.penalty, _Groups) and prox.penalty.group is not None
    return groups or isinstance(prox.domain, _Balls)


def broadcast_prox(leaf: Leaf) -> BlockProx | None:
    """Returns a prox whose methods take the whole array, if its pieces have that form."""
    domain, penalty = leaf.prox.domain, leaf.prox.penalty
    if not leaf.n or not (penalty is None or type(penalty) is PenaltySum):
        return None
    # On such a ball, the prox is that of the penalty alone and then a projection.
    ball = isinstance(domain, Ball) and domain.center is None
    ball = ball and (penalty is None or is_uniform(penalty.l2))
    if not ball and (not isinstance(domain, Intervals) or leaf.prox.has_metric):
        return None

    def spread(parameter: Array, varies: bool) -> Array:
        grid = leaf.grid if varies else (1,) * len(leaf.grid)
        by_entry = parameter.shape[varies:] == (leaf.p,)
        block = [leaf.shape[k] if by_entry else 1 for k in leaf.block_axes]
        return from_block_order(parameter.reshape((*grid, *block)), leaf.order)

    parameters, structure = jax.tree.flatten(leaf.prox)
    prox = jax.tree.unflatten(structure, map(spread, parameters, leaf.varies))
    if ball:
        prox = prox._replace(domain=_Balls(prox.domain.radius, leaf.block_axes))
    if (h := prox.penalty) is not None:
        prox = prox._replace(penalty=_Groups(h.l1, h.l2, h.group, h.entropy, leaf.block_axes))
    return prox
