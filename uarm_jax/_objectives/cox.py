"""Cox's partial likelihood, by cumulative sums over subjects sorted from the latest time back.

In that order the risk set of a position is everything up to it. Tied events are all counted at the
last position of their time, which is Breslow's rule.
"""

import dataclasses
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from uarm_jax._linalg.columns import at_rows
from uarm_jax._objectives.loss import BuiltInLoss, parameters
from uarm_jax._objectives.losses import half_deviance, x_log_x
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.validation import AnyArray, Checks, as_array, namespace

_ROUNDING = 8  # In last digits of a cumulative sum of a dual point's terms.


class _Order(NamedTuple):
    """The subjects by falling time.

    Attributes:
        subject: Who stands at each position.
        position: Where each subject stands.
        last: For each subject, the last position of its time.
        weight: The weight at each position.
        events: The weight of the events that are counted at each position.
    """

    subject: AnyArray
    position: AnyArray
    last: AnyArray
    weight: AnyArray
    events: AnyArray


class _Risk(NamedTuple):
    """The sum of w·exp(z) over the risk set of each position, which is `total`·exp(`top`).

    Attributes:
        top: The largest score in the risk set, held fixed by derivatives.
        fall: The previous position's `top`, less this one's.
        own: The position's own term of `total`.
    """

    top: Array
    fall: Array
    own: Array
    total: Array


class Cox(BuiltInLoss):
    """The negative log partial likelihood of the proportional hazards model.

    It is Σ w_i·(log Σ w_j·exp(z_j) − z_i), over the subjects i with an event and the subjects j
    with t_j ≥ t_i. That is Breslow's rule for ties. Adding a constant to z changes nothing, so the
    model needs no intercept. The loss couples all rows, and so every step takes a whole gradient.

    Args:
        times: t, when each subject had its event or was censored. z is a vector like it. Only the
            order matters, so ranks are stored.
        events: 1 or True for an event, and 0 or False for a censored subject.
        weight: w ≥ 0. An integer counts a subject that many times.

    Examples:
        >>> import uarm_jax as uarm
        >>> round(float(uarm.losses.Cox([2.0, 5.0, 3.0], [1, 0, 1])([0.0, 0.0, 0.0])), 4)
        1.7918
    """

    times: AnyArray
    events: AnyArray
    weight: AnyArray
    order: _Order = dataclasses.field(default=None, repr=False, kw_only=True)  # type: ignore[assignment]
    _nonnegative = ("weight",)
    _matching = ("events",)

    def __init__(self, times: ArrayLike, events: ArrayLike, weight: ArrayLike = 1) -> None:
        times = _ranked(as_array(times, "Cox.times"))
        self._set(times=times, **parameters("Cox", events=events, weight=weight), order=None)

    @property
    def _couples_rows(self) -> bool:
        return True

    def value(self, z: Array) -> Array:
        risk, last = self._risk(z), self.order.last
        log_total = jnp.log(jnp.where(risk.total > 0, risk.total, 1))
        above = jnp.where(self.events > 0, at_rows(risk.top, last)[None] - z, 0)
        return self.weight * self.events * (above + at_rows(log_total, last)[None])

    def conjugate(self, theta: Array) -> Array:
        stays, passes, feasible = self._flows(theta)
        weight = self.order.weight
        entropy = x_log_x(stays) + x_log_x(passes) - x_log_x(stays + passes)
        values = entropy - stays * jnp.log(jnp.where(weight > 0, weight, 1))
        return self._by_subject(jnp.where(feasible, values, jnp.inf))

    def _slope(self, z: Array) -> Array:
        return self._curvature(z) - self.weight * self.events

    def _curvature(self, z: Array) -> Array:
        """Each subject's expected events. The Hessian is this diagonal less a positive part."""
        risk = self._risk(z)
        hazards = safe_divide(self.order.events, risk.total)
        later = _decayed_cumsum(hazards[::-1], jnp.exp(jnp.roll(risk.fall, -1))[::-1])[::-1]
        return self._by_subject(risk.own * later)

    def _fenchel_young(self, z: Array, theta: Array) -> Array:
        """Adds up the divergences between the shares that θ and z give to staying and passing."""
        (stays, passes, feasible), risk = self._flows(theta), self._risk(z)
        arrives, log_total = stays + passes, jnp.log(risk.total)
        log_own = jnp.log(self.order.weight) + (self._by_position(z) - risk.top)
        log_rest = jnp.append(-jnp.inf, log_total[:-1] + risk.fall[1:])

        def divergence(flow: Array, log_part: Array) -> Array:
            log_expected = jnp.log(arrives) + (log_part - log_total)
            absent = (arrives == 0) | (log_part == -jnp.inf)
            return jnp.where(absent, 0, half_deviance(log_expected, flow))

        terms = divergence(stays, log_own) + divergence(passes, log_rest)
        return jnp.sum(jnp.where(feasible, terms, jnp.inf))

    def _risk(self, z: Array) -> _Risk:
        z, weight = self._by_position(z), self.order.weight
        counted = lax.stop_gradient(jnp.where(weight > 0, z, -jnp.inf))
        top = lax.cummax(counted.at[0].set(counted[jnp.argmax(weight > 0)]))
        fall = jnp.minimum(jnp.roll(top, 1) - top, 0)
        # Only a subject of weight 0 can stand above the top.
        own = weight * jnp.exp(jnp.where(z > top, 0, z - top))
        return _Risk(top, fall, own, _decayed_cumsum(own, jnp.exp(fall)))

    def _flows(self, theta: Array) -> tuple[Array, Array, Array]:
        """Reads θ as events that are blamed on a position, or passed on to those before it.

        The conjugate is the negative entropy of these choices. It is finite if no flow is negative
        and all events are blamed on somebody, both up to rounding.
        """
        events, weight = self.order.events, self.order.weight
        stays = self._by_position(theta + self.weight * self.events)
        surplus, size = jnp.cumsum(jnp.stack([stays - events, jnp.abs(stays) + events]), axis=1)
        rounding = _ROUNDING * jnp.finfo(theta.dtype).eps * size
        feasible = (stays >= -rounding) & ((weight > 0) | (stays == 0)) & (surplus >= -rounding)
        feasible &= surplus[-1] <= rounding[-1]
        return jnp.maximum(stays, 0), jnp.maximum(jnp.roll(surplus, 1).at[0].set(0), 0), feasible

    def _by_position(self, z: Array) -> Array:
        return at_rows(z[0], self.order.subject)

    def _by_subject(self, values: Array) -> Array:
        return at_rows(values, self.order.position)[None]

    def _bind(self, shape: tuple[int, ...], dtype: jnp.dtype, checks: Checks) -> Self:
        times = as_array(self.times, "Cox.times")
        if len(shape) != 1 or times.shape != shape:
            raise ValueError(
                f"`Cox.times` has shape {times.shape} and `A @ x` has shape {shape}, but both must "
                "be vectors with an entry for each subject."
            )
        bound = BuiltInLoss._bind(self._replace(times=None), shape, dtype, checks)
        checks.require(lambda t: t == t, times, message="`Cox.times` holds NaN.")
        message = "`Cox.events` must hold booleans, or 0 and 1."
        checks.require(lambda d: (d == 0) | (d == 1), bound.events, message=message)
        counted = bound.weight * bound.events
        message = "`Cox.events` holds no event of positive weight, so there is nothing to fit."
        checks.require(lambda d: d.sum() > 0, counted, message=message)
        order = _order(times, bound.weight, counted)
        return bound._replace(times=times.astype(dtype)[None], order=order)  # type: ignore[return-value]


def _ranked(times: AnyArray) -> AnyArray:
    """Replaces NumPy's times by their ranks. Cast to float32, close timestamps would tie."""
    if namespace(times) is not np or np.isnan(times).any():
        return times
    return np.unique(times, return_inverse=True)[1].reshape(times.shape).astype(np.int32)


def _order(times: AnyArray, weight: AnyArray, events: AnyArray) -> _Order:
    xp, m = namespace(times, weight, events), len(times)
    weight, events = (xp.broadcast_to(v, (1, m))[0] for v in (weight, events))
    rising = xp.argsort(times).astype(np.int32)
    subject = rising[::-1]
    last = (m - 1 - xp.searchsorted(xp.asarray(times)[rising], times)).astype(np.int32)
    position: AnyArray
    counted: AnyArray
    if xp is np:
        position = np.empty_like(subject)
        position[subject] = np.arange(m)
        counted = np.bincount(last, events, minlength=m).astype(events.dtype)
    else:
        position = jnp.zeros_like(subject).at[subject].set(jnp.arange(m, dtype=subject.dtype))
        counted = jnp.zeros_like(events).at[last].add(events)
    return _Order(subject, position, last, weight[subject], counted)


def _decayed_cumsum(terms: Array, decay: Array) -> Array:
    """Returns s with s[i] = terms[i] + decay[i]·s[i − 1], by doubling the reach of each sum.

    Unlike `associative_scan`, the loop traces the same few operations for every length.
    """
    m = len(terms)

    def double(carry: tuple[Array, Array], reach: Array) -> tuple[tuple[Array, Array], None]:
        def earlier(v: Array) -> Array:
            return lax.dynamic_slice_in_dim(jnp.pad(v, (m, 0)), m - reach, m)

        sums, decay = carry
        return (sums + decay * earlier(sums), decay * earlier(decay)), None

    reaches = 2 ** np.arange((m - 1).bit_length(), dtype=np.int32)
    return lax.scan(double, (terms, decay), jnp.asarray(reaches))[0][0]
