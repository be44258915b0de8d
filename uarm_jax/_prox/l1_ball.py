"""The ℓ₁ ball. On its boundary, the magnitudes of the entries lie on a simplex."""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from uarm_jax._prox import thresholds
from uarm_jax._prox.axes import AlongAxes, Axis, as_axis
from uarm_jax._prox.base import Domain, Penalty
from uarm_jax._prox.batches import is_batch, project_blocks, total_support
from uarm_jax._prox.layout import Layout
from uarm_jax._prox.penalty_sum import PenaltySum, as_sum, or_zero
from uarm_jax._utils.validation import as_parameter


class L1Ball(AlongAxes, Domain):
    """The set ‖x_i‖₁ ≤ radius, for each x_i along `axis`.

    Args:
        radius: A scalar, or one value for each ball: x's shape without `axis`.
        axis: The axis that one ball spans, or a tuple of them.

    Examples:
        >>> import jax.numpy as jnp, uarm_jax as uarm
        >>> uarm.L1Ball(3.0).project(jnp.array([3.0, -2.0, 0.5])).tolist()
        [2.0, -1.0, 0.0]
    """

    radius: Array
    _per_block = ("radius",)

    def __init__(self, radius: ArrayLike, *, axis: Axis = -1) -> None:
        self._set(radius=as_parameter(radius, "L1Ball.radius"), axis=as_axis(axis, "L1Ball"))

    def project(self, v: Array) -> Array:
        """Projects each block onto its ball."""
        if is_batch(self, v):
            return project_blocks(self, v)
        v = jnp.asarray(v, jnp.result_type(v, float))
        return self._prox(v, jnp.zeros_like(v), jnp.zeros((), v.dtype), None)

    def support(self, g: Array) -> Array:
        """Returns the maximum of ⟨g, s⟩ over the ball, summed over the blocks."""
        if is_batch(self, g):
            return total_support(self, g)
        return self.radius * jnp.max(jnp.abs(g))

    def _lay_out(self, layout: Layout) -> Self:
        radius = layout.blocks(self.radius, "L1Ball.radius")
        layout.checks.nonnegative(radius, "L1Ball.radius")
        return self._replace(radius=radius, axis=-1)

    def _refusal(self, penalty: Penalty) -> str | None:
        if isinstance(penalty, PenaltySum) and penalty.group is None and penalty.entropy is None:
            return None
        return "an L1Ball takes L1 and SquaredL2"

    def _enter(self, v: Array) -> Array:
        rounding = (2 + len(v).bit_length()) * jnp.finfo(v.dtype).eps * self.radius
        return jnp.where(jnp.sum(jnp.abs(v)) < self.radius + rounding, v, self.project(v))

    def _inward(self, x: Array, share: float) -> Array:
        return x - share * x

    def _prox(self, m: Array, g: Array, step: Array, penalty: Penalty | None) -> Array:
        penalty = as_sum(penalty)
        free = penalty._step(m, g, step)
        signs = jnp.where(m < step * g, -1, 1).astype(m.dtype)
        # On the boundary a shift of the costs changes nothing, and keeps m from drowning in them.
        costs = signs * g + or_zero(penalty.l1)
        costs -= lax.stop_gradient(jnp.min(costs))
        heights = signs * m - step * costs
        curvature = None if penalty.l2 is None else 1 + step * penalty.l2
        if jnp.ndim(step):  # Each entry has its own.
            heights, curvature = heights / step, 1 / step + or_zero(penalty.l2)
        sizes, _ = thresholds.quadratic(heights, curvature, self.radius, None)
        on_boundary = penalty._pin(jnp.where(sizes == 0, 0, signs) * sizes)
        return jnp.where(jnp.sum(jnp.abs(free)) < self.radius, free, on_boundary)

    def _gap(self, x: Array, g: Array, penalty: Penalty | None) -> Array:
        """Every multiplier λ ≥ 0 gives a bound: the gap with λ‖x‖₁ added, and λ times the slack."""
        penalty = as_sum(penalty)
        excess = jnp.abs(g) - or_zero(penalty.l1)
        # Where curvature is absent or lost in rounding, λ alone must hold the entry at 0.
        flat = or_zero(penalty.l2) * self.radius <= jnp.finfo(x.dtype).eps * jnp.abs(g)
        multiplier = jnp.max(jnp.where(flat, excess, 0), initial=0)
        if penalty.l2 is not None:
            curvature = jnp.where(flat, 1, penalty.l2)
            _, threshold = thresholds.quadratic(excess, curvature, self.radius, ~flat)
            multiplier = jnp.fmax(multiplier, threshold)
        l1 = jnp.maximum(or_zero(penalty.l1) + multiplier, jnp.where(flat, jnp.abs(g), 0))
        slack = jnp.maximum(self.radius - jnp.sum(jnp.abs(x)), 0)
        return penalty._replace(l1=l1)._gap(x, g) + multiplier * slack

    def _tangent(self, d: Array) -> Array:
        return jnp.where(self.radius == 0, 0, d)
