"""The built-in losses of z = Ax. All are sums, not means."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayDType, ArrayTree
from jax import Array
from jax.scipy.special import xlogy
from numpy.typing import ArrayLike

from uarm_jax._linalg.columns import einsum_highest
from uarm_jax._objectives.loss import BuiltInLoss, Loss, parameters
from uarm_jax._tracing.method import trace_off_mesh
from uarm_jax._utils.module import static
from uarm_jax._utils.numerics import clip, safe_divide
from uarm_jax._utils.validation import AnyArray, Checks, as_parameter


class Squared(BuiltInLoss):
    """The least-squares loss ½ Σ w·(z − t)².

    Args:
        target: t, a scalar or an array shaped like z.
        weight: w ≥ 0, likewise. Where z is a matrix, shape `(m, 1)` weighs its rows.

    Examples:
        >>> import uarm_jax as uarm
        >>> float(uarm.losses.Squared([1.0, 2.0])([1.0, 4.0]))
        2.0
    """

    target: AnyArray
    weight: AnyArray
    _nonnegative = ("weight",)
    _matching = ("target",)

    def __init__(self, target: ArrayLike, weight: ArrayLike = 1) -> None:
        self._set(**parameters("Squared", target=target, weight=weight))

    def value(self, z: Array) -> Array:
        error = z - self.target
        return self.weight * error * error / 2  # A weight of 0 acts before any overflow.

    def conjugate(self, theta: Array) -> Array:
        return theta * (self.target + safe_divide(theta, self.weight) / 2)

    def _slope(self, z: Array) -> Array:
        return self.weight * (z - self.target)

    def _fenchel_young(self, z: Array, theta: Array) -> Array:
        difference = theta - self._slope(z)
        return jnp.sum(difference * safe_divide(difference, self.weight)) / 2

    def _max_curvature(self) -> Any:
        return self.weight


class Huber(BuiltInLoss):
    """The robust loss Σ w·h(z − t), with h(r) = ½r² for |r| ≤ δ and δ(|r| − ½δ) beyond.

    Args:
        target: t, a scalar or an array shaped like z.
        delta: δ > 0, where the loss turns linear.
        weight: w ≥ 0.

    Examples:
        >>> import uarm_jax as uarm
        >>> float(uarm.losses.Huber(0.0)([1.0, 3.0]))
        3.0
    """

    target: AnyArray
    delta: AnyArray
    weight: AnyArray
    _nonnegative = ("weight",)
    _matching = ("target",)

    def __init__(self, target: ArrayLike, delta: ArrayLike = 1, weight: ArrayLike = 1) -> None:
        self._set(**parameters("Huber", target=target, delta=delta, weight=weight))

    def _clipped(self, z: Array) -> Array:
        error = z - self.target
        return jnp.where(jnp.abs(error) <= self.delta, error, jnp.sign(error) * self.delta)

    def value(self, z: Array) -> Array:
        inner = self._clipped(z)
        return self.weight * inner * (z - self.target - inner / 2)

    def conjugate(self, theta: Array) -> Array:
        value = theta * (self.target + safe_divide(theta, self.weight) / 2)
        return jnp.where(jnp.abs(theta) <= self.weight * self.delta, value, jnp.inf)

    def _slope(self, z: Array) -> Array:
        return self.weight * self._clipped(z)

    def _fenchel_young(self, z: Array, theta: Array) -> Array:
        return Loss._fenchel_young(self._replace(target=0.0), z - self.target, theta)

    def _curvature(self, z: Array) -> Array:
        # The parabola that touches at z and lies above the loss. The Hessian itself may be 0.
        return self.weight * self.delta / jnp.maximum(jnp.abs(z - self.target), self.delta)

    def _max_curvature(self) -> Any:
        return self.weight

    def _bind(self, shape: tuple[int, ...], dtype: ArrayDType, checks: Checks) -> Self:
        bound = super()._bind(shape, dtype, checks)
        checks.require(lambda v: v > 0, bound.delta, message="`Huber.delta` must be positive.")
        return bound


class Logistic(BuiltInLoss):
    """The logistic loss Σ w·log(1 + exp(−y·z)).

    Args:
        labels: y, shaped like z: all in {−1, 1}, or all in {0, 1} with 0 standing for −1.
        weight: w ≥ 0.

    Examples:
        >>> import uarm_jax as uarm
        >>> round(float(uarm.losses.Logistic([0, 1])([0.0, 0.0])), 4)
        1.3863
    """

    labels: AnyArray
    weight: AnyArray
    _nonnegative = ("weight",)
    _matching = ("labels",)

    def __init__(self, labels: ArrayLike, weight: ArrayLike = 1) -> None:
        self._set(**parameters("Logistic", labels=labels, weight=weight))

    def value(self, z: Array) -> Array:
        return self.weight * jnp.logaddexp(0, jnp.where(self.labels > 0, -z, z))

    def conjugate(self, theta: Array) -> Array:
        wrong = safe_divide(jnp.where(self.labels > 0, -theta, theta), self.weight)
        return self.weight * (x_log_x(wrong) + x_log_x(1 - wrong))

    def _slope(self, z: Array) -> Array:
        sign = jnp.where(self.labels > 0, -jnp.ones_like(z), 1)
        return self.weight * sign * jax.nn.sigmoid(sign * z)

    def _curvature(self, z: Array) -> Array:
        lesser = jax.nn.sigmoid(-jnp.abs(z))
        return self.weight * lesser * (1 - lesser)

    def _max_curvature(self) -> Any:
        return self.weight / 4

    def _bind(self, shape: tuple[int, ...], dtype: ArrayDType, checks: Checks) -> Self:
        bound = super()._bind(shape, dtype, checks)
        check_binary(bound.labels, "Logistic.labels", checks)
        return bound


class SquaredHinge(BuiltInLoss):
    """The loss Σ w·max(0, 1 − y·z)² of a support vector machine.

    Args:
        labels: y, shaped like z: all in {−1, 1}, or all in {0, 1} with 0 standing for −1.
        weight: w ≥ 0.

    Examples:
        >>> import uarm_jax as uarm
        >>> float(uarm.losses.SquaredHinge([1, -1])([3.0, 1.0]))
        4.0
    """

    labels: AnyArray
    weight: AnyArray
    _nonnegative = ("weight",)
    _matching = ("labels",)

    def __init__(self, labels: ArrayLike, weight: ArrayLike = 1) -> None:
        self._set(**parameters("SquaredHinge", labels=labels, weight=weight))

    def _signed(self, z: Array) -> Array:
        return jnp.where(self.labels > 0, z, -z)

    def _shortfall(self, z: Array) -> Array:
        return clip(1 - self._signed(z), 0, None)

    def value(self, z: Array) -> Array:
        return self.weight * (shortfall := self._shortfall(z)) * shortfall

    def conjugate(self, theta: Array) -> Array:
        pull = self._signed(theta)
        return jnp.where(pull <= 0, pull * (1 + safe_divide(pull, 4 * self.weight)), jnp.inf)

    def _slope(self, z: Array) -> Array:
        return -2 * self.weight * self._signed(self._shortfall(z))

    def _fenchel_young(self, z: Array, theta: Array) -> Array:
        pull = -self._signed(theta)
        difference = pull / 2 - self.weight * self._shortfall(z)
        terms = difference * safe_divide(difference, self.weight)
        terms += pull * jnp.maximum(self._signed(z) - 1, 0)
        return jnp.sum(jnp.where(pull >= 0, terms, jnp.inf))

    def _curvature(self, z: Array) -> Array:
        # The parabola that touches at z and lies above the loss. The Hessian itself may be 0.
        return 2 * self.weight * jnp.ones_like(z)

    def _max_curvature(self) -> AnyArray:
        return 2 * self.weight

    def _bind(self, shape: tuple[int, ...], dtype: jnp.dtype, checks: Checks) -> Self:
        bound = super()._bind(shape, dtype, checks)
        check_binary(bound.labels, "SquaredHinge.labels", checks)
        return bound


class Poisson(BuiltInLoss):
    """The Poisson loss Σ w·(exp(z) − y·z), for counts y with the mean exp(z).

    Args:
        counts: y ≥ 0, shaped like z.
        weight: w ≥ 0. The default, the integer 1, is stored as None.

    Examples:
        >>> import uarm_jax as uarm
        >>> float(uarm.losses.Poisson([3, 0], weight=[1.0, 0.5])([0.0, 0.0]))
        1.5
    """

    counts: AnyArray
    weight: AnyArray | None = dataclasses.field(default=None, kw_only=True)
    _matching = ("counts",)
    _nonnegative = "counts", "weight"

    def __init__(self, counts: ArrayLike, weight: ArrayLike | None = 1) -> None:
        self._set(**parameters("Poisson", counts=counts), weight=None)
        if weight is not None and not (type(weight) is int and weight == 1):
            self._set(**parameters("Poisson", weight=weight))

    def __setstate__(self, fields: dict[str, object]) -> None:
        self._set(**{"weight": None, **fields})  # Versions 1 and 2 stored none.

    def _weighted(self, terms: Array) -> Array:
        return terms if self.weight is None else self.weight * terms

    def _tamed(self, z: Array) -> Array:
        return z if self.weight is None else tamed(z, self.weight)

    def _mean(self, theta: Array) -> Array:
        """The exp(z) at which the slope is θ."""
        return (theta if self.weight is None else safe_divide(theta, self.weight)) + self.counts

    def value(self, z: Array) -> Array:
        z = self._tamed(z)
        return self._weighted(jnp.exp(z) - self.counts * z)

    def conjugate(self, theta: Array) -> Array:
        mean = self._mean(theta)
        return self._weighted(x_log_x(mean) - mean)

    def _fenchel_young(self, z: Array, theta: Array) -> Array:
        mean = self._mean(theta)
        terms = self._weighted(half_deviance(self._tamed(z), mean))
        return jnp.sum(jnp.where(mean >= 0, terms, jnp.inf))


class Multinomial(BuiltInLoss):
    """Softmax cross-entropy over the rows of z: Σ_i w_i·(log Σ_c exp(z_ic) − z_i,y_i).

    Args:
        labels: y, the class of each row: integers from 0 to k − 1, where z is `(m, k)`.
        weight: w ≥ 0, a scalar or one value for each row.

    Examples:
        >>> import uarm_jax as uarm
        >>> round(float(uarm.losses.Multinomial([2])([[0.0, 0.0, 0.0]])), 4)
        1.0986
    """

    labels: AnyArray
    weight: AnyArray
    _nonnegative = ("weight",)

    def __init__(self, labels: ArrayLike, weight: ArrayLike = 1) -> None:
        self._set(**parameters("Multinomial", labels=labels, weight=weight))

    def _one_hot(self, z: Array) -> Array:
        classes = jnp.arange(len(z), dtype=z.dtype)[:, None]
        return (classes == self.labels).astype(z.dtype)

    def value(self, z: Array) -> Array:
        # With the row's own class kept apart, a tiny loss is not lost beside 1.
        is_own = self._one_hot(z)
        margins = z - jnp.sum(z * is_own, axis=0, keepdims=True)
        others = jnp.where(is_own == 1, jnp.finfo(z.dtype).min / 2, margins)
        return self.weight * jnp.logaddexp(0, jax.nn.logsumexp(others, axis=0, keepdims=True))

    def conjugate(self, theta: Array) -> Array:
        shifts = safe_divide(theta, self.weight)
        rounding = 8 * len(theta) * jnp.finfo(theta.dtype).eps
        balanced = jnp.abs(shifts.sum(0, keepdims=True)) <= rounding
        return jnp.where(balanced, self.weight * x_log_x(shifts + self._one_hot(theta)), jnp.inf)

    def _slope(self, z: Array) -> Array:
        return self.weight * _softmax_error(z, self._one_hot(z))

    def _curvature(self, z: Array) -> Array:
        p = jax.nn.softmax(z, axis=0)
        rest = jnp.where(p > 0.75, jnp.where(p > 0.75, 0, p).sum(0, keepdims=True), 1 - p)
        return 2 * self.weight * p * rest  # The sums of the Hessian's absolute rows.

    def _max_curvature(self) -> Any:
        return self.weight / 2

    def _bind(self, shape: tuple[int, ...], dtype: ArrayDType, checks: Checks) -> Self:
        if len(shape) != 2:
            raise ValueError(
                f"`Multinomial` needs `A @ x` with a column for each class, not of shape {shape}. "
                "Give `x0` the shape (features, classes)."
            )
        bound = super()._bind(shape[:1], dtype, checks)
        check_classes(bound.labels, shape[1], "Multinomial.labels", checks)
        return bound


class Separable(Loss):
    """The loss Σ fn(z, *params), for any smooth convex `fn` that works entry by entry.

    Args:
        fn: A JAX function of one entry of z and the same entry of each parameter.
        *params: Scalars, or arrays shaped like z.

    Examples:
        >>> import uarm_jax as uarm
        >>> quartic = uarm.losses.Separable(lambda z, c: c * z**4, [1.0, 0.5])
        >>> float(quartic([1.0, 2.0]))
        9.0
    """

    params: tuple[Any, ...]
    traced: Any = dataclasses.field(repr=False)
    fn: Any = static()

    def __init__(self, fn: Callable[..., Any], *params: ArrayTree) -> None:
        if not callable(fn):
            raise TypeError(f"`Separable.fn` must be a function, not {type(fn).__name__}.")
        converted = tuple(as_parameter(value, "Separable.params") for value in params)
        self._set(params=converted, traced=None, fn=fn)

    def value(self, z: Array) -> Array:
        entries = (jnp.broadcast_to(value, z.shape).ravel() for value in (z, *self.params))
        return jax.vmap(self.traced)(*entries).reshape(z.shape).astype(z.dtype)

    def _on_rows(self, rows: Array | None) -> Self:
        return Loss._on_rows(self._replace(traced=None), rows)._replace(traced=self.traced)  # type: ignore[return-value]

    def _bind(self, shape: tuple[int, ...], dtype: ArrayDType, checks: Checks) -> Self:
        params = tuple(
            self._lay_out(value, f"params[{index}]", shape, dtype, checks)
            for index, value in enumerate(self.params)
        )
        traced = trace_off_mesh(self.fn, (np.zeros((), dtype),) * (1 + len(params)))
        if getattr(traced.output, "shape", None) != ():
            raise ValueError(
                "`Separable.fn` must return one number for one entry of z. Pass arrays with a "
                "value for each entry as `params`, rather than closing over them."
            )
        return self._replace(params=params, traced=traced, fn=None)


@jax.custom_jvp
def _softmax_error(z: Array, is_own: Array) -> Array:
    """Returns softmax(z) − `is_own`, without cancellation in the row's own class."""
    others = jax.nn.softmax(z, axis=0) * (1 - is_own)
    return others - is_own * others.sum(0, keepdims=True)


@_softmax_error.defjvp
def _softmax_error_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """As products with ones: XLA's library would take a sum anew for each class that reads it."""
    (z, is_own), change = primals, tangents[0]
    ones, p = jnp.ones((1, len(z)), z.dtype), jax.nn.softmax(z, axis=0)
    others = p * (1 - is_own) * (change - einsum_highest("ik,km->im", ones, p * change))
    return _softmax_error(z, is_own), others - is_own * einsum_highest("ik,km->im", ones, others)


def check_classes(labels: AnyArray, classes: int, name: str, checks: Checks) -> None:
    """Requires indices of that many classes."""
    message = f"`{name}` must be integers from 0 to {classes - 1}."
    checks.require(lambda y: (y >= 0) & (y < classes) & (y % 1 == 0), labels, message=message)


def check_binary(labels: AnyArray, name: str, checks: Checks) -> None:
    checks.require(
        lambda y: (abs(y) == 1).all() | ((y == 0) | (y == 1)).all(),
        labels,
        message=f"`{name}` must all be in {{-1, 1}}, or all in {{0, 1}}.",
    )


def tamed(z: Array, factor: AnyArray) -> Array:
    """Limits z where a `factor` of exp(±z) is 0, since 0·∞ would be NaN."""
    limit = math.log(jnp.finfo(z.dtype).max) / 2
    return jnp.where(factor > 0, z, jnp.clip(z, -limit, limit))


def half_deviance(z: Array, y: Array) -> Array:
    """Returns exp(z) − y·z above its least value, without the cancellation of large counts."""
    log_ratio = z - jnp.log(jnp.where(y > 0, y, 1))
    near = y * (jnp.expm1(log_ratio) - log_ratio)
    return jnp.where((y > 0) & (log_ratio < 1), near, jnp.exp(z) - y * (1 + log_ratio))


def x_log_x(x: Array) -> Array:
    return jnp.where(x >= 0, xlogy(x, x), jnp.inf)
