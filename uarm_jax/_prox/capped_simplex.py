"""A simplex with a cap on each entry: what `Simplex(upper=)` becomes."""

import jax.numpy as jnp
from jax import Array, lax

from uarm_jax._prox import thresholds
from uarm_jax._prox.base import Domain, Penalty
from uarm_jax._prox.capped_threshold import capped
from uarm_jax._prox.penalty_sum import PenaltySum, as_sum
from uarm_jax._utils.numerics import clip, safe_divide


class CappedSimplex(Domain):
    """The set 0 ≤ x ≤ upper with Σ x = total. A masked entry has a cap of 0."""

    total: Array
    upper: Array
    _is_simplex = True

    @property
    def _name(self) -> str:
        return "Simplex"

    def _caps(self, x: Array) -> Array:
        """The caps as a vector like x, none above the total."""
        return jnp.broadcast_to(clip(self.upper, None, self.total), x.shape)

    def project(self, v: Array) -> Array:
        return capped(v, None, self.total, self._caps(v))[0]

    def support(self, g: Array) -> Array:
        order = jnp.argsort(-g)
        caps = self._caps(g)[order]
        return jnp.sum(g[order] * jnp.clip(self.total - (jnp.cumsum(caps) - caps), 0, caps))

    def _refusal(self, penalty: Penalty) -> str | None:
        known = penalty._elastic_net is not None
        return None if known else "with `upper`, a simplex takes L1 and SquaredL2"

    def _box(self, x: Array) -> tuple[Array, Array]:
        caps = self._caps(x)
        is_point = jnp.sum(caps) <= self.total + thresholds.rounding(x, self.total)
        return jnp.where(is_point, caps, 0), caps

    def _enter(self, v: Array) -> Array:
        kept, rounding = clip(v, 0, self._caps(v)), thresholds.rounding(v, self.total)
        balanced = jnp.abs(jnp.sum(kept) - self.total) <= rounding
        return jnp.where(balanced & jnp.all(jnp.abs(v - kept) <= rounding), kept, self.project(v))

    def _renormalize(self, x: Array) -> Array:
        caps = self._caps(x)
        x = clip(x, 0, caps)
        room = jnp.minimum(x, caps - x)
        return self._enter(x + room * safe_divide(self.total - jnp.sum(x), jnp.sum(room)))

    def _inward(self, x: Array, share: float) -> Array:
        caps = self._caps(x)
        centre = caps * safe_divide(self.total, jnp.sum(caps))
        return jnp.minimum(x + share * (centre - x), caps)

    def _costs(self, x: Array, g: Array, penalty: PenaltySum) -> Array:
        """The linear part, L1 included, from that of the costliest entry that x holds.

        A shift changes no minimizer, and this one keeps the digits of the entries that compete.
        """
        g, usable = g if penalty.l1 is None else g + penalty.l1, self._caps(x) > 0
        held = usable & (x > 0) & ~penalty._pinned
        marginal = lax.stop_gradient(jnp.max(jnp.where(held, g, -jnp.inf)))
        return jnp.where(usable, g - jnp.where(held.any(), marginal, 0), 0)

    def _prox(self, m: Array, g: Array, step: Array, penalty: Penalty | None) -> Array:
        penalty = as_sum(penalty)
        curvature = None if penalty.l2 is None else 1 + step * penalty.l2
        c = m - step * self._costs(m, g, penalty)
        return capped(c, curvature, self.total, self._caps(m))[0]

    def _gap(self, x: Array, g: Array, penalty: Penalty | None) -> Array:
        """Every multiplier of the sum gives a bound. A tiny ridge finds nearly the best."""
        penalty, caps, limits = as_sum(penalty), self._caps(x), jnp.finfo(x.dtype)
        costs = self._costs(x, g, penalty)
        ridge = jnp.zeros((), x.dtype) if penalty.l2 is None else self.total * penalty.l2
        size = jnp.sum(safe_divide(x, self.total) * (jnp.abs(costs) + ridge))
        curvature = jnp.maximum(ridge, limits.eps * size + limits.tiny / limits.eps)
        shares = safe_divide(caps, self.total)
        _, tau = capped(-costs, curvature, jnp.ones((), x.dtype), shares)
        return penalty._replace(l1=None)._gap(x, costs + tau, 0.0, caps)

    def _tangent(self, d: Array) -> Array:
        usable = self._caps(d) > 0
        mean = safe_divide(jnp.sum(jnp.where(usable, d, 0)), jnp.sum(usable, dtype=d.dtype))
        return jnp.where(usable, d - mean, 0)
