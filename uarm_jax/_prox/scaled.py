"""Multiples of a penalty."""

import jax
import jax.numpy as jnp
from jax import Array

from uarm_jax._prox.base import Penalty
from uarm_jax._prox.layout import BlockModule, Layout
from uarm_jax._prox.penalty_sum import PenaltySum, infinite_weight
from uarm_jax._prox.space import Leaf
from uarm_jax._prox.user_pieces import lay_out_penalty
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.validation import AnyArray, namespace


class ScaledPenalty(Penalty):
    """`scale` times any penalty. Laid out, a built-in one takes the scale into its weights."""

    penalty: Penalty
    scale: AnyArray

    @property
    def block_ndim(self) -> int:
        return self.penalty.block_ndim

    @property
    def _name(self) -> str:
        return self.penalty._name

    def _parts(self) -> tuple[BlockModule, ...]:
        return self.penalty._parts()

    def value(self, x: Array) -> Array:
        return self.scale * self.penalty.value(x)

    def prox(self, v: Array, step: Array) -> Array:
        return self.penalty.prox(v, step * self.scale)

    def conjugate(self, g: Array) -> Array:
        scaled = self.scale * self.penalty.conjugate(safe_divide(g, self.scale))
        return jnp.where(self.scale > 0, scaled, jnp.inf)

    def _lay_out(self, layout: Layout) -> Penalty:  # type: ignore[override]
        penalty = lay_out_penalty(self.penalty, layout)
        scale = layout.blocks(self.scale, "scales")
        return times_penalty(penalty, scale[0] if isinstance(penalty, PenaltySum) else scale)


def times_penalty(penalty: Penalty, scale: AnyArray) -> Penalty:
    """Returns a multiple of a penalty that is laid out."""
    if not isinstance(penalty, PenaltySum):
        return ScaledPenalty(penalty, scale)

    def times(weight: AnyArray) -> AnyArray:
        xp, infinite = namespace(weight, scale), infinite_weight(weight.dtype)
        product = xp.minimum(xp.where(weight < infinite, weight, 0) * scale, infinite)
        return xp.where(weight < infinite, product, weight)

    return penalty._map_weights(times)


def scaled_leaf(leaf: Leaf, scale: AnyArray) -> Leaf:
    """Returns the leaf with `scale` times its penalty."""
    if leaf.prox.penalty is None:
        return leaf
    prox = leaf.prox._replace(penalty=times_penalty(leaf.prox.penalty, scale))
    added = len(jax.tree.leaves(prox)) - len(leaf.varies)  # The scale, if it stands apart.
    return leaf._replace(prox=prox, varies=leaf.varies + (False,) * added)
