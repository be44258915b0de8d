"""The augmented Lagrangian's term for the rows, as a loss of z = Cx."""

import jax.numpy as jnp
import optax
from chex import Numeric
from jax import Array

from uarm_jax._objectives.loss import Loss
from uarm_jax._objectives.rows import Rows
from uarm_jax._utils.numerics import clip, safe_divide
from uarm_jax._utils.tree import Blocks, max_abs, sums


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
            free = r
            r = jnp.clip(r, (self.least - self.y) / self.sigma, (self.most - self.y) / self.sigma)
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


def next_multipliers(rows: Rows, z: Array, y: Array, sigma: Array) -> Array:
    """Returns σ·(v − prox(v)) for v = z + y/σ, the update of the method of multipliers."""
    own = RowPenalty(rows.lower, rows.upper, y, sigma, rows.least, rows.most)._slope(z)
    return rows.over_terms(lambda term, *v: term.envelope(*v)[1], own, z, y, sigma)


def conjugate(rows: Rows, y: Array, p: Array) -> Array:
    """Returns h*(y), given a point p at which y is a subgradient of the terms with a prox."""
    pieces = y * rows.bounds_of(y)
    return jnp.sum(rows.over_terms(lambda term, y, p: y * p - term.value(p), pieces, y, p))


def first_penalties(
    rows: Rows, x: Blocks, y: Array, diagonal: Blocks, fallback: Blocks, stiffness: Numeric
) -> tuple[Array, Blocks]:
    """Returns σ_i = `stiffness` / Σ_j C_ij²/L_j, whatever the scale of the rows, and the L_j.

    If f were separable and all entries free, an update would divide the violation by one plus the
    stiffness. L is the `diagonal` of f's Hessian. Where that is 0, the terms with finite values
    set the scale, or else the slopes, by the `fallback`.
    """
    squares, own = rows.squared(), _own_curvatures(rows, x, y) if rows.penalized else None
    of_terms = optax.tree.zeros_like(x) if own is None else squares.rmatvec(own)
    # The fallback assumes that x is of size 1 or more. The bounds may show that it is much larger.
    shrink = jnp.minimum(safe_divide(jnp.maximum(max_abs(x), 1), rows.length(), 1), 1)
    curvature = tuple(
        jnp.where(D > 0, D, jnp.where(terms > 0, terms, shrink * least))
        for D, terms, least in zip(diagonal, of_terms, fallback, strict=True)
    )
    sigma = safe_divide(stiffness, rows.pooled(squares.matvec(tuple(1 / L for L in curvature))), 1)
    if own is None:
        return sigma, curvature
    # A far larger σ would leave the kinks as sharp as they were.
    return jnp.where(own > 0, jnp.clip(sigma, own / 1e3, own), sigma), curvature


def _own_curvatures(rows: Rows, x: Blocks, y: Array) -> Array:
    """For each finite term, by row, ten times the curvature of a parabola through its value.

    A loss can be nearly 0 although it is steep, which its multipliers `y` then show. A term that
    rests on its kink tells nothing, and gets 0.
    """
    z, eps = rows.matvec(x), float(jnp.finfo(y.dtype).eps)
    away = rows.beyond_kinks(z)

    def of_term(values: Array, d: Array, y: Array, sizes: Array, kinks: Array) -> Array:
        value, rise, length_sq, size_sq, spread_sq = sums(
            jnp.abs(values), jnp.abs(y * d), d * d, sizes * sizes, jnp.square(kinks - kinks.mean())
        )
        # Kinks that differ show the scale of the term, whatever offset they share.
        size_sq = jnp.where(
            spread_sq > 0, jnp.minimum(size_sq, spread_sq + eps**0.6 * size_sq), size_sq
        )
        telling = (value > 0) & (length_sq > eps * size_sq)
        return jnp.full(
            d.size, safe_divide(jnp.where(telling, jnp.maximum(value, rise), 0), length_sq)
        )

    sizes = rows.absolute().matvec(tuple(map(jnp.abs, x)))
    parts = map(rows.split, (rows.values(z), away, y, sizes, z - away))
    return 10 * jnp.concatenate(list(map(of_term, *parts)))
