"""The nuclear norm, alone or with a ridge."""

import jax.numpy as jnp
from jax import Array

from uarm_jax._prox.base import rounded_up
from uarm_jax._prox.penalty_sum import PenaltySum, is_uniform, or_zero
from uarm_jax._prox.spectral import shrink_singular_values, singular_values
from uarm_jax._utils.module import static
from uarm_jax._utils.numerics import Bound, as_floats, safe_divide

_ROUNDING = 32  # In last digits of the largest singular value. In a cluster, LAPACK loses 18.


class NuclearSum(PenaltySum):
    """h(X) = group·‖X‖_* + ½·l2·‖X‖², for the raveled entries of a matrix of this `shape`."""

    shape: tuple[int, ...] = static(default=())

    @property
    def block_ndim(self) -> int:
        return 2

    @property
    def _name(self) -> str:
        return super()._name.replace("GroupL2", "NuclearNorm")

    def _conflict(self) -> str | None:
        if self.l1 is None and self.entropy is None and is_uniform(self.l2):
            return None
        return "NuclearNorm can be added only to SquaredL2, with one weight for each matrix"

    def _singular_values(self, x: Array) -> Array:
        return singular_values(x.reshape(self.shape))

    def _norm(self, v: Array) -> Array:
        return jnp.sum(self._singular_values(v))

    def _step(
        self, m: Array, g: Array, step: Array, lower: Bound = None, upper: Bound = None
    ) -> Array:
        v = as_floats(m - step * g).reshape(self.shape)
        threshold = jnp.asarray(step * self.group, v.dtype)
        wide = self.shape[0] < self.shape[1]
        shrunk = shrink_singular_values(v.T if wide else v, threshold)
        return (shrunk.T if wide else shrunk).reshape(m.shape) / (1 + step * or_zero(self.l2))

    def _gap(self, x: Array, g: Array, lower: Bound = None, upper: Bound = None) -> Array:
        l2 = jnp.squeeze(jnp.asarray(or_zero(self.l2), x.dtype))
        values = self._singular_values(g)
        excess = jnp.maximum(
            values + _ROUNDING * jnp.finfo(x.dtype).eps * values[0] - self.group, 0
        )
        conjugate = excess * safe_divide(excess, 2 * l2, jnp.where(excess == 0, 0, jnp.inf))
        return rounded_up(jnp.sum(g * x), self.value(x), jnp.sum(conjugate))

    def _dual_scale(self, base: Array, slope: Array, lower: Bound, upper: Bound) -> Array:
        """The spectral norm lies below its chord, and on it if `base` is 0."""
        start, end = self._singular_values(base)[0], self._singular_values(base + slope)[0]
        limit = self.group * (1 - 2 * _ROUNDING * jnp.finfo(base.dtype).eps)
        scale = jnp.where(start < limit, safe_divide(limit - start, end - start), 0)
        return jnp.where((end <= limit) | jnp.all(jnp.asarray(or_zero(self.l2)) > 0), 1, scale)
