"""Parabolas of f + h along lines in any direction, and searches for a lower point along them.

A line is measured over the length at which its curvature stands far above the noise. So a long,
flat line is known as accurately as a short, steep one. Points and directions are raveled.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from chex import Numeric
from jax import Array, lax

from uarm_jax._estimation.noise import noise_along
from uarm_jax._estimation.stencil import FARTHEST
from uarm_jax._inexact.point_estimate import SIGNIFICANCE, PointEstimate
from uarm_jax._oracles.evaluator import CountingEvaluator
from uarm_jax._oracles.lines import max_step
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, ravel

RISE = 4096  # The quadratic term that a line is made long enough for, in noise levels.
_SLACK = 8  # The factor by which that term may miss it.
_CLEAR = 8  # A term of the parabola counts from this many noise levels on.
_STRIDE = 4  # The ratio of two steps in a search for a lower point.
_MAX_TRIES = 16


class TotalEvaluator(CountingEvaluator):
    """Takes f + h at the nearest feasible point, so that a tangent follows a curved boundary."""

    def value(self, x: Blocks, used: Array, needed: Numeric = True) -> tuple[Array, Array]:
        x = self.problem.project(x)
        value, used = super().value(x, used, needed)
        return value + self.problem.penalty(x), used


class Parabola(NamedTuple):
    """The model t ↦ slope·t + quadratic·t² of the rise from x to x + t·step.

    It is exact at t = 1, and all 0 if nothing was measured. The bounds allow t = 2, and also t = −2
    if it is `two_sided`.
    """

    step: Array
    slope: Array
    quadratic: Array
    two_sided: Array

    @classmethod
    def blank(cls, like: Array) -> "Parabola":
        """Returns one for each row of `like`, or one if that is a vector."""
        zeros = jnp.zeros(like.shape[:-1], like.dtype)
        return cls(jnp.zeros_like(like), zeros, zeros, jnp.zeros(zeros.shape, bool))


class Shape(NamedTuple):
    """Whether a line's slope and curvature stand above the noise, and whether x is at a kink."""

    sloped: Array
    curved: Array
    kinked: Array


class Descent(NamedTuple):
    """What a search found.

    Attributes:
        x: The lowest point.
        value: Its f + h.
        resolved: Whether all directions became conjugate.
        met_bound: Whether x is on a smaller face, which has yet to be searched.
    """

    x: Blocks
    value: Array
    resolved: Array
    met_bound: Array


class _Fit(NamedTuple):
    parabola: Parabola
    length: Array  # That of `parabola.step`, in units of the direction.
    trial: Array
    short: Array  # The longest trial that was too short.
    long: Array  # The shortest that was too long.
    tries: Array
    used: Array


class _Trials(NamedTuple):
    t: Array
    value: Array
    trial: Array
    factor: Array
    tries: Array
    used: Array


class Lines(NamedTuple):
    """The lines through x, where f + h is `value` with an error of `noise`."""

    evaluator: TotalEvaluator
    x: Array
    value: Array
    noise: Array

    @classmethod
    def through(cls, evaluator: TotalEvaluator, point: PointEstimate) -> "Lines":
        """Their noise is positive, even where the values are exact."""
        limits = jnp.finfo(point.value.dtype)
        return cls(evaluator, ravel(point.x), point.value, point.noise + limits.tiny / limits.eps)

    def blocks(self, flat: Array) -> Blocks:
        return self.evaluator.problem.space.unravel(flat)

    def rises(
        self, start: Array, step: Array, nodes: Array, used: Array, needed: Numeric = True
    ) -> tuple[Array, Array]:
        """Returns how much higher start + t·step is than x at the `nodes`, and the count."""
        line = self.blocks(start), self.blocks(step)
        values, _, used = self.evaluator.along(*line, nodes, used, needed)
        return values - self.value, used

    def room(self, start: Array, direction: Array) -> tuple[Array, Array]:
        """Returns how far the bounds let a line run, forwards and backwards."""
        return max_step(self.evaluator.problem.space, self.blocks(start), self.blocks(direction))

    def fit(self, direction: Array, used: Array) -> tuple[Parabola, Array, Array]:
        """Returns the parabola along ±direction, its step in units of that, and the count."""
        ahead, behind = self.room(self.x, direction)
        direction = jnp.where(ahead >= behind, direction, -direction)
        relative = jnp.abs(direction) / jnp.maximum(jnp.abs(self.x), 1)
        longest = jnp.minimum(jnp.maximum(ahead, behind) / 2, safe_divide(FARTHEST, relative.max()))
        wanted, zero = RISE * self.noise, jnp.zeros_like(self.value)

        def attempt(search: _Fit) -> _Fit:
            t = jnp.minimum(search.trial, longest)
            central = t <= jnp.minimum(ahead, behind)
            nodes = jnp.stack([t, jnp.where(central, -t, 2 * t)])
            (near, other), used = self.rises(self.x, direction, nodes, search.used)
            quadratic = jnp.where(central, other + near, other - 2 * near) / 2
            finite, size = jnp.isfinite(quadratic), jnp.abs(quadratic)
            too_short, too_long = size < wanted / _SLACK, ~finite | (size > wanted * _SLACK)
            kept = finite & (~too_long | (search.short == 0))
            two_sided = 2 * t <= jnp.minimum(ahead, behind)
            found = Parabola(t * direction, near - quadratic, quadratic, two_sided), t
            parabola, length = optax.tree.where(kept, found, (search.parabola, search.length))
            # Aim for the wanted rise, and bisect the logarithm where that leaves the bracket.
            short, long = jnp.where(too_short, t, search.short), jnp.where(too_long, t, search.long)
            trial = t * jnp.sqrt(jnp.where(finite, wanted / (size + self.noise), 1 / RISE))
            between = jnp.sqrt(short) * jnp.sqrt(long)
            trial = jnp.where((trial > short) & (trial < long), trial, between)
            goes_on = (too_long | (too_short & (t < longest))) & (long > 2 * short)
            tries = jnp.where(goes_on, search.tries + 1, _MAX_TRIES)
            return _Fit(parabola, length, trial, short, long, tries, used)

        tries = jnp.where(longest > 0, jnp.int32(0), _MAX_TRIES)
        search = _Fit(Parabola.blank(direction), zero, zero + 1, zero, zero + jnp.inf, tries, used)
        search = lax.while_loop(lambda search: search.tries < _MAX_TRIES, attempt, search)
        return search.parabola, search.length, search.used

    def verify(self, parabola: Parabola, used: Array) -> tuple[Shape, Array]:
        """Tells the function's own shape from noise. Also returns the count.

        Rounding grows with the distance from x, so the noise is measured anew on the line. A kink
        at x shows halfway along it, where the rise is twice that of a parabola.
        """
        step, slope, quadratic, _ = parabola
        line = self.blocks(self.x), self.blocks(step)
        noise, halfway, used = noise_along(self.evaluator, *line, used, jnp.any(step != 0))
        least = _CLEAR * jnp.fmax(noise, self.noise)
        kinked = halfway - self.value - slope / 2 > 3 / 8 * quadratic
        return Shape(jnp.abs(slope) > least, quadratic > least, kinked), used

    def share(self, line: Parabola, other: Parabola, used: Array) -> tuple[Array, Array]:
        """Returns the multiple of the `other` step that the `line`'s holds, and the count.

        Their inner product in the Hessian is the change in the other's slope, from x to x + step.
        """
        nodes = jnp.asarray([1, -1], self.x.dtype)
        (ahead, behind), used = self.rises(
            self.x + line.step, other.step, nodes, used, other.two_sided | (nodes > 0)
        )
        forward = ahead - line.slope - line.quadratic - other.quadratic
        product = jnp.where(other.two_sided, (ahead - behind) / 2, forward) - other.slope
        return jnp.where(jnp.isfinite(product), safe_divide(product, 2 * other.quadratic), 0), used

    def descend(
        self, start: Array, value: Array, parabola: Parabola, needed: Array, used: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Searches from `start` along the line, if `needed`.

        The first trial is the parabola's vertex. Trials grow while they gain, or else shrink.
        Returns the lowest point, its value, whether a bound is in the way, and the count.
        """
        slope, step = jnp.abs(parabola.slope), -jnp.sign(parabola.slope) * parabola.step
        longest, _ = self.room(start, step)
        vertex = slope / (2 * jnp.maximum(parabola.quadratic, self.noise))
        needed &= vertex * slope / 2 > self.noise
        blocked = needed & (longest < vertex)

        def attempt(search: _Trials) -> _Trials:
            t = jnp.minimum(search.trial, longest)
            reached, used = self.evaluator.value(self.blocks(start + t * step), search.used)
            # The way to a near bound may gain less than values show, but the slope vouches for it.
            allowance = jnp.where(blocked & (search.tries == 0), SIGNIFICANCE * self.noise, 0)
            lower = reached < search.value + allowance
            factor = jnp.where((search.tries == 0) & ~lower, 1 / search.factor, search.factor)
            goes_on = (lower | (search.t == 0)) & ((factor < 1) | (t < longest))
            tries = jnp.where(goes_on & (t * slope > self.noise), search.tries + 1, _MAX_TRIES)
            best, lowest = optax.tree.where(lower, (t, reached), (search.t, search.value))
            return _Trials(best, lowest, t * factor, factor, tries, used)

        tries, zero = jnp.where(needed, jnp.int32(0), _MAX_TRIES), jnp.zeros_like(value)
        search = _Trials(zero, value, vertex, zero + _STRIDE, tries, used)
        search = lax.while_loop(lambda search: search.tries < _MAX_TRIES, attempt, search)
        return start + search.t * step, search.value, blocked, search.used
