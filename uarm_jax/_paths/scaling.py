"""Multiples of a penalty, and the least multiple that makes the solution zero."""

import jax
import jax.numpy as jnp
from chex import Numeric
from jax import Array

from uarm_jax._objectives.problem import Problem
from uarm_jax._prox.base import Penalty
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.layout import Layout
from uarm_jax._prox.penalty_sum import PenaltySum, infinite_weight
from uarm_jax._prox.space import Leaf
from uarm_jax._prox.user_pieces import lay_out_penalty
from uarm_jax._utils.numerics import largest_where, safe_divide
from uarm_jax._utils.tree import Blocks, PerBlock
from uarm_jax._utils.validation import AnyArray, namespace

_MARGIN = 16  # In last digits. At the least scale itself, rounding could let an entry leave 0.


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
        return _times(penalty, scale[0] if isinstance(penalty, PenaltySum) else scale)


def _times(penalty: Penalty, scale: AnyArray) -> Penalty:
    if not isinstance(penalty, PenaltySum):
        return ScaledPenalty(penalty, scale)

    def times(weight: AnyArray) -> AnyArray:
        xp, infinite = namespace(weight, scale), infinite_weight(weight.dtype)
        product = xp.minimum(xp.where(weight < infinite, weight, 0) * scale, infinite)
        return xp.where(weight < infinite, product, weight)

    return penalty._map_weights(times)


def scaled(problem: Problem, scale: Array) -> Problem:
    """Returns the problem with `scale` times its penalty."""

    def of_leaf(leaf: Leaf) -> Leaf:
        if leaf.prox.penalty is None:
            return leaf
        prox = leaf.prox._replace(penalty=_times(leaf.prox.penalty, scale))
        added = len(jax.tree.leaves(prox)) - len(leaf.varies)  # The scale, if it stands apart.
        return leaf._replace(prox=prox, varies=leaf.varies + (False,) * added)

    return problem.with_space(
        problem.space._replace(leaves=tuple(map(of_leaf, problem.space.leaves)))
    )


def prox_step(problem: Problem, x: Blocks, gradient: Blocks, lipschitz: PerBlock) -> Blocks:
    """Returns the Euclidean prox-gradient step from x."""

    def of_block(prox: BlockProx, x: Array, g: Array, L: Array) -> Array:
        return prox.euclidean().step(x, g, 1 / L)

    return problem.space.map(of_block, x, gradient, lipschitz)


def huge_scale(dtype: jnp.dtype) -> Numeric:
    """A scale that outweighs any gradient, and whose products do not overflow."""
    return jnp.asarray(2.0 ** (jnp.finfo(dtype).maxexp // 2), dtype)


@jax.jit
def least_zeroing_scale(
    problem: Problem, x: Blocks, gradient: Blocks, lipschitz: PerBlock
) -> Array:
    """Returns the least scale at which all penalized entries stay 0, or NaN if there is none.

    x is the solution at `huge_scale`. Only the prox is asked, so any penalty will do.
    """
    huge, eps = huge_scale(problem.dtype), float(jnp.finfo(problem.dtype).eps)

    def zeros(scale: Numeric) -> Array:
        moved = prox_step(scaled(problem, jnp.asarray(scale)), x, gradient, lipschitz)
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
