"""The Euclidean ball. One multiplier reduces it to no constraint, for any penalty."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from uarm_jax._prox.axes import AlongAxes, Axis, as_axis
from uarm_jax._prox.base import Domain, Penalty
from uarm_jax._prox.batches import is_batch, project_blocks, total_support
from uarm_jax._prox.layout import Layout
from uarm_jax._prox.penalty_sum import PenaltySum, is_uniform, or_zero
from uarm_jax._utils.numerics import alignment_gap, follow_root, largest_where, norm, safe_divide
from uarm_jax._utils.validation import as_parameter


class Ball(AlongAxes, Domain):
    """The set ‖x_i − center‖ ≤ radius, for each x_i along `axis`.

    Args:
        radius: A scalar, or one value for each ball: x's shape without `axis`.
        center: Broadcasts against x. The default, the integer 0, is stored as None, and makes
            steps with a penalty cheaper.
        axis: The axis that one ball spans, or a tuple of them.

    Examples:
        >>> import jax.numpy as jnp, uarm_jax as uarm
        >>> uarm.Ball(2.5).project(jnp.array([3.0, 4.0])).round(6).tolist()
        [1.5, 2.0]
        >>> uarm.Ball(2.5, axis=0).project(jnp.array([[3.0, 1.0], [4.0, 0.0]])).round(6).tolist()
        [[1.5, 1.0], [2.0, 0.0]]
    """

    radius: Array
    center: Array | None
    _per_entry, _per_block = ("center",), ("radius",)

    def __init__(self, radius: Any, center: Any = 0, *, axis: Axis = -1) -> None:
        origin = center is None or (type(center) is int and center == 0)
        center = None if origin else as_parameter(center, "Ball.center")
        self._set(radius=as_parameter(radius, "Ball.radius"), center=center)
        self._set(axis=as_axis(axis, "Ball"))

    def project(self, v: Array) -> Array:
        """Projects each block onto its ball."""
        if is_batch(self, v):
            return project_blocks(self, v)
        offset = self._offset(v)
        length = norm(offset)
        on_sphere = self.radius * safe_divide(offset, length)
        return jnp.where(
            length < self.radius, v, on_sphere if self.center is None else self.center + on_sphere
        )

    def support(self, g: Array) -> Array:
        """Returns the maximum of ⟨g, s⟩ over the ball, summed over the blocks."""
        if is_batch(self, g):
            return total_support(self, g)
        return self.radius * norm(g) + jnp.sum(g * or_zero(self.center))

    def _offset(self, v: Array) -> Array:
        return v if self.center is None else v - self.center

    def _lay_out(self, layout: Layout) -> Self:
        radius, center = layout.blocks(self.radius, "Ball.radius"), self.center
        layout.checks.nonnegative(radius, "Ball.radius")
        if center is not None:
            center = layout.entries(center, "Ball.center")
            layout.checks.finite(center, "Ball.center")
        return self._replace(radius=radius, center=center, axis=-1)

    def _refusal(self, penalty: Penalty) -> str | None:
        if isinstance(penalty, PenaltySum) and penalty.entropy is not None:
            return "Entropy needs a domain within x ≥ 0"
        if isinstance(penalty, PenaltySum) and penalty.block_ndim > self.block_ndim:
            return "a ball takes no penalty on matrices"
        return None

    def _enter(self, v: Array) -> Array:
        rounding = 4 * jnp.finfo(v.dtype).eps * norm(v)
        return jnp.where(norm(self._offset(v)) < self.radius + rounding, v, self.project(v))

    def _inward(self, x: Array, share: float) -> Array:
        return x - share * self._offset(x)

    def _prox(self, m: Array, g: Array, step: Array, penalty: Penalty | None) -> Array:
        homogeneous = isinstance(penalty, PenaltySum) and is_uniform(penalty.l2)
        if penalty is None or penalty._ridge is not None or (homogeneous and self.center is None):
            return super()._prox(m, g, step, penalty)

        def point(share: Array) -> Array:
            """The free prox after adding ½λ‖x − center‖², where share = 1/(1 + λ)."""
            return penalty._step(share * m + (1 - share) * or_zero(self.center), g, share * step)

        def excess(share: Array) -> Array:
            return norm(self._offset(point(share))) - self.radius

        share = largest_where(lambda t: lax.stop_gradient(excess(t)) <= 0, m.dtype)
        x = point(jnp.where(share == 1, 1, follow_root(excess, share)))
        return jnp.where(self.radius == 0, self.project(x), x)

    def _gap(self, x: Array, g: Array, penalty: Penalty | None) -> Array:
        offset = self._offset(x)
        if penalty is None:
            return alignment_gap(-g, offset, self.radius)
        if not isinstance(penalty, PenaltySum):
            return jnp.full((), jnp.inf, x.dtype)
        # Every multiplier λ > 0 gives a bound. The best one puts the minimizer on the sphere.
        center = jnp.broadcast_to(or_zero(self.center), x.shape).astype(x.dtype)
        steepest = jnp.abs(g) + or_zero(penalty.l1) + or_zero(penalty.l2) * jnp.abs(center)
        limits = jnp.finfo(x.dtype)
        shortest = safe_divide(self.radius, norm(steepest) + jnp.max(or_zero(penalty.group)), 1)
        longest = jnp.clip(shortest / limits.eps, limits.tiny, limits.eps / limits.tiny)

        def inside(share: Array) -> Array:
            return norm(penalty._step(center, g, share * longest) - center) <= self.radius

        multiplier = 1 / (longest * largest_where(inside, x.dtype))
        relaxed = penalty._replace(l2=or_zero(penalty.l2) + multiplier)
        length = norm(offset)
        slack = jnp.maximum(self.radius - length, 0) * (self.radius + length)
        gap = relaxed._gap(x, g - multiplier * center) + multiplier * slack / 2
        # So does λ = 0, which is exact if the minimizer lies inside, however large the ball.
        return jnp.where(self.radius == 0, 0, jnp.fmin(gap, penalty._gap(x, g)))

    def _tangent(self, d: Array) -> Array:
        return jnp.where(self.radius == 0, 0, d)
