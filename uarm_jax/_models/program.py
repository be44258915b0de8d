"""The quadratic program that the interior-point and the active-set method solve."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Of the working precision, in last places: what is this small beside a vector's largest entry is 0.
NOISE_ULPS = 64


def product(matrix: Array, vector: Array) -> Array:
    """Returns matrix @ vector. Here and below, a diagonal matrix may be stored as a vector."""
    return jnp.matmul(matrix, vector) if matrix.ndim == 2 else matrix * vector


def diagonal_of(matrix: Array) -> Array:
    """Returns its diagonal."""
    return jnp.diagonal(matrix) if matrix.ndim == 2 else matrix


def plus_diagonal(matrix: Array, diagonal: Array) -> Array:
    """Adds to that."""
    return matrix + (jnp.diag(diagonal) if matrix.ndim == 2 else diagonal)


def rescaled(matrix: Array, scale: Array) -> Array:
    """Scales its rows and its columns."""
    return matrix * scale[:, None] * scale[None] if matrix.ndim == 2 else matrix * scale * scale


class Program(NamedTuple):
    """Minimize ⟨g, d⟩ + ½⟨d, Hd⟩ + Σ h_i((Ad)_i), for a positive definite H.

    A is C above copies of the identity. Each h_i is 0 between `lower` and `upper`, and has the
    slope `least` ≤ 0 below and `most` ≥ 0 above. Its multiplier y_i lies between those slopes.
    Infinite ones make a bound or a row; with `lower` = `upper`, finite ones make an L1 term.

    Attributes:
        soft: Whether any slope may be finite and not 0. It is no array.
        sizes: The size of the terms from which `lower` and `upper` were computed.
        length: A length beside which d may be rounding, however small the terms are.
        flat: The curvature that a singular H lacks, at which rounding no longer moves d.
    """

    H: Array
    g: Array
    C: Array
    lower: Array
    upper: Array
    least: Array
    most: Array
    soft: bool
    sizes: Array
    length: Array
    flat: Array

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.g.dtype).eps)

    def matvec(self, d: Array) -> Array:
        """Returns Ad."""
        copies = (len(self.lower) - len(self.C)) // len(d)
        return jnp.concatenate([jnp.matmul(self.C, d), *[d] * copies])

    def rmatvec(self, y: Array) -> Array:
        """Returns Aᵀy."""
        return jnp.matmul(y[: len(self.C)], self.C) + self.by_entry(y)

    def by_entry(self, v: Array) -> Array:
        """Adds up the part of v that belongs to the copies of the identity."""
        starts = range(len(self.C), len(v), n := len(self.g))
        parts = [v[start : start + n] for start in starts] or [jnp.zeros_like(self.g)]
        return sum(parts[1:], parts[0])

    def slope(self, d: Array, y: Array) -> Array:
        """Returns the gradient of the Lagrangian."""
        return self.g + product(self.H, d) + self.rmatvec(y)

    def absolute(self) -> "Program":
        """Returns the program whose products give the sizes of this one's terms."""
        return self._replace(H=abs(self.H), g=abs(self.g), C=abs(self.C))

    def nearest(self, z: Array, y: Array) -> tuple[Array, Array]:
        """Returns the point nearest to z where h has the slope y, and whether there is no other."""
        low = jnp.where(y > 0, self.upper, jnp.where(y <= self.least, -jnp.inf, self.lower))
        high = jnp.where(y < 0, self.lower, jnp.where(y >= self.most, jnp.inf, self.upper))
        return jnp.clip(z, low, high), low == high

    def subgradient(self, z: Array, y: Array) -> Array:
        """Returns the slope of h at z that is nearest to y, if z is no further than its kinks."""
        low = jnp.where(z <= self.lower, self.least, 0)
        high = jnp.where(z >= self.upper, self.most, 0)
        return jnp.clip(y, low, high)

    def soft_change(self, z: Array) -> Array:
        """Returns Σ h_i(z_i) − h_i(0) over the finite slopes, without cancellation."""

        def side(slope: Array, z: Array, kink: Array) -> Array:
            rise = jnp.where(kink < 0, jnp.maximum(z, kink), jnp.maximum(z - kink, 0))
            return jnp.where(slope < jnp.inf, slope * rise, 0)

        return jnp.sum(side(self.most, z, self.upper) + side(-self.least, -z, -self.lower))
