"""Tweedie's loss with a log link, which runs from Poisson to Gamma regression.

With a = 2 − power and b = 1 − power, the loss of one entry is ℓ(z) = exp(az)/a − y·exp(bz)/b, less
its least value. Both the value and the duality gap are Bregman divergences of it, and written so
they cancel no large terms, even as a or b tends to 0.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from uarm_jax._objectives.loss import BuiltInLoss, parameters
from uarm_jax._objectives.losses import tamed
from uarm_jax._utils.numerics import root_from_left, safe_divide
from uarm_jax._utils.validation import AnyArray, Checks


class Tweedie(BuiltInLoss):
    """Half the Tweedie deviance of targets y from the means exp(z), summed with weights w.

    The variance of y is taken to grow as its mean to the `power`. 1 is Poisson regression, 2 is
    Gamma regression, and powers between them suit amounts with exact zeros, such as claims.

    Args:
        target: y ≥ 0, shaped like z. It must be positive if `power` is 2.
        power: From 1 to 2.
        weight: w ≥ 0.

    Examples:
        >>> import uarm_jax as uarm
        >>> round(float(uarm.losses.Tweedie([1.0, 0.0], power=1.5)([0.0, 0.0])), 4)
        2.0
    """

    target: AnyArray
    power: AnyArray
    weight: AnyArray
    _nonnegative = "target", "weight"
    _matching = ("target",)

    def __init__(self, target: ArrayLike, power: ArrayLike, weight: ArrayLike = 1) -> None:
        self._set(**parameters("Tweedie", target=target, power=power, weight=weight))

    def value(self, z: Array) -> Array:
        positive = self.target > 0
        least_at = jnp.log(jnp.where(positive, self.target, 1))
        return self._divergence(tamed(z, self.weight), least_at, positive)

    def conjugate(self, theta: Array) -> Array:
        z, attained, finite = self._argmax(theta)
        values = jnp.where(attained, theta * z - self.value(z), 0)
        return jnp.where(finite, values, jnp.inf)

    def _slope(self, z: Array) -> Array:
        z = tamed(z, self.weight)
        falling = self.target * jnp.exp((1 - self.power) * tamed(z, self.target))
        return self.weight * (jnp.exp((2 - self.power) * z) - falling)

    def _fenchel_young(self, z: Array, theta: Array) -> Array:
        at, attained, finite = self._argmax(theta)
        return jnp.sum(
            jnp.where(finite, self._divergence(tamed(z, self.weight), at, attained), jnp.inf)
        )

    def _divergence(self, z: Array, at: Array, attained: Array) -> Array:
        """Returns ℓ(z) above its tangent `at` a point, or at −∞ where that is not `attained`."""
        a, b = 2 - self.power, 1 - self.power
        rising = jnp.where(attained, _bend(a, z, at), safe_divide(jnp.exp(a * z), a))
        falling = _bend(b, tamed(z, self.target), tamed(at, self.target))
        return self.weight * (rising - self.target * falling)

    def _argmax(self, theta: Array) -> tuple[Array, Array, Array]:
        """Solves ℓ'(z) = θ. Also says where it has a solution, and where ℓ*(θ) is finite."""
        theta, y, power, weight = lax.stop_gradient((theta, self.target, self.power, self.weight))
        slope, a, log_y = safe_divide(theta, weight), 2 - power, jnp.log(jnp.where(y > 0, y, 1))
        size = jnp.abs(slope) * jnp.exp(-a * log_y)
        rate = jnp.where(slope > 0, a, power - 1)
        # For q = |z − log y| the equation is exp(rate·q)·(1 − exp(−q)) = size.
        solvable = (y > 0) & ((rate > 0) | (size < 1))
        q = _distance(rate, jnp.where(solvable, size, 0))
        without_target = safe_divide(jnp.log(jnp.where(slope > 0, slope, 1)), a)
        z = jnp.where(y > 0, log_y + jnp.sign(slope) * q, without_target)
        return z, (y > 0) | (slope > 0), jnp.where(y > 0, solvable, slope >= 0)

    def _bind(self, shape: tuple[int, ...], dtype: jnp.dtype, checks: Checks) -> Self:
        bound = super()._bind(shape, dtype, checks)
        message = "`Tweedie.power` must lie between 1 and 2."
        checks.require(lambda p: (p >= 1) & (p <= 2), bound.power, message=message)
        message = "`Tweedie.target` must be positive if `power` is 2."
        fields = bound.target, bound.power, bound.weight
        checks.require(lambda y, p, w: (y > 0) | (p < 2) | (w == 0), *fields, message=message)
        return bound


def _bend(c: Array, z: Array, at: Array) -> Array:
    """Returns exp(cz)/c above its tangent `at` a point."""
    d = z - at
    near = c * d < 1
    small = jnp.where(near, c * d, 0)
    # At c = 0 the first term of the series gives the derivative by c.
    close = jnp.exp(c * at) * safe_divide(jnp.expm1(small) - small, c, small * d / 2)
    return jnp.where(near, close, safe_divide(jnp.exp(c * z) - jnp.exp(c * at) * (1 + c * d), c))


@jnp.vectorize
def _distance(rate: Array, size: Array) -> Array:
    """Solves rate·q + log(1 − exp(−q)) = log(size) for q ≥ 0, where 0 ≤ rate ≤ 1."""
    given = jnp.where(size > 0, size, 0.5)

    def excess(q: Array) -> tuple[Array, Array]:
        return jnp.log(given / -jnp.expm1(-q)) - rate * q, rate + 1 / jnp.expm1(q)

    # The left side is concave, and at a rate of 1 the root is least.
    return jnp.where(size > 0, root_from_left(excess, jnp.log1p(given)), 0)
