"""The augmented Lagrangian's term for the rows, as a loss of z = Cx."""

import jax.numpy as jnp
from jax import Array

from uarm_jax._objectives.loss import Loss


class RowPenalty(Loss):
    """φ(z) = ½σ·dist²(z + y/σ, [lower, upper]) − ½y²/σ, which is at most 0 between the bounds.

    Its slope is the next multiplier: exactly 0 on a row that is well inside its bounds.
    """

    lower: Array
    upper: Array
    y: Array
    sigma: Array

    def residual(self, z: Array) -> Array:
        """Returns the change of the multipliers over σ. It vanishes only at a solution."""
        return jnp.clip(-self.y / self.sigma, z - self.upper, z - self.lower)

    def value(self, z: Array) -> Array:
        residual = self.residual(z)
        return residual * (self.y + self.sigma * residual / 2)

    def _slope(self, z: Array) -> Array:
        above, below = (self.y + self.sigma * (z - bound) for bound in (self.upper, self.lower))
        return jnp.maximum(above, 0) + jnp.minimum(below, 0)

    def weights(self, z: Array) -> Array:
        """Returns the second derivative: σ on the active rows, and else 0."""
        return jnp.where((self._slope(z) != 0) | (self.lower == self.upper), self.sigma, 0)

    def _max_curvature(self) -> Array:
        return jnp.where(jnp.isfinite(self.lower) | jnp.isfinite(self.upper), self.sigma, 0)
