"""The augmented Lagrangian's term for the rows, as a loss of z = Cx."""

import jax.numpy as jnp
from jax import Array

from uarm_jax._objectives.loss import Loss
from uarm_jax._utils.numerics import clip


class RowPenalty(Loss):
    """φ(z), the least of h(z − r) + y·r + ½σ·r² for a `PiecewiseLinear` h. It is at most h(z).

    Its slope is the next multiplier: exactly 0 on a row that is well inside its bounds.
    """

    lower: Array
    upper: Array
    y: Array
    sigma: Array
    least: Array | None = None
    most: Array | None = None

    def value(self, z: Array) -> Array:
        r, rest = jnp.clip(-self.y / self.sigma, z - self.upper, z - self.lower), jnp.zeros_like(z)
        if self.least is not None and self.most is not None:
            free, r = (
                r,
                jnp.clip(r, (self.least - self.y) / self.sigma, (self.most - self.y) / self.sigma),
            )
            rest = jnp.where(free == r, 0, self._slope(z)) * (free - r)
        return r * (self.y + self.sigma * r / 2) + rest

    def _slope(self, z: Array) -> Array:
        above, below = (self.y + self.sigma * (z - bound) for bound in (self.upper, self.lower))
        return clip(jnp.maximum(above, 0) + jnp.minimum(below, 0), self.least, self.most)

    def weights(self, z: Array) -> Array:
        """Returns the second derivative: σ on the rows that are held at a kink, and else 0."""
        held = ((y := self._slope(z)) != 0) | (self.lower == self.upper)
        if self.least is not None and self.most is not None:
            held &= (self.least < y) & (y < self.most)
        return jnp.where(held, self.sigma, 0)

    def _max_curvature(self) -> Array:
        return jnp.where(jnp.isfinite(self.lower) | jnp.isfinite(self.upper), self.sigma, 0)
