"""The one shape that bounds, rows, `L1`, and the hinge, quantile and absolute losses all have."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from uarm_jax._utils.validation import AnyArray, namespace


class PiecewiseLinear(NamedTuple):
    """For each entry, a function that is 0 from `lower` to `upper`.

    Below it has the slope `least` ≤ 0, and above `most` ≥ 0. Its multipliers lie between those.
    An infinite slope makes a bound.
    """

    lower: AnyArray
    upper: AnyArray
    least: AnyArray
    most: AnyArray

    @classmethod
    def bounds(cls, lower: AnyArray, upper: AnyArray) -> "PiecewiseLinear":
        """Returns the indicator of an interval."""
        steep = namespace(lower).full(lower.shape, jnp.inf, lower.dtype)
        return cls(lower, upper, -steep, steep)

    @property
    def finite_range(self) -> tuple[Array, Array]:
        """The ends of the interval on which the function is finite."""
        lower = jnp.where(self.least == -jnp.inf, self.lower, -jnp.inf)
        return lower, jnp.where(self.most == jnp.inf, self.upper, jnp.inf)

    def value(self, z: Array) -> Array:
        """Returns that of each entry, but for the bounds. At a kink its derivative is 0."""

        def side(slope: AnyArray, beyond: Array) -> Array:
            counts = (beyond > 0) & (slope < jnp.inf)
            return jnp.where(counts, slope, 0) * jnp.where(counts, beyond, 0)

        return side(self.most, z - self.upper) + side(-self.least, self.lower - z)

    def prox(self, v: Array, step: Array) -> Array:
        """Returns the minimizer of ½(z − v)² + step·h(z)."""
        return jnp.clip(
            jnp.clip(v, self.lower, self.upper), v - step * self.most, v - step * self.least
        )

    def conjugate(self, y: Array) -> Array:
        """Returns the maximum of y·z − h(z)."""
        kinks = jnp.where(y == 0, 0, jnp.where(y > 0, self.upper, self.lower))
        return jnp.where((self.least <= y) & (y <= self.most), y * kinks, jnp.inf)
