"""The line search of Newton steps. It is also the one place where a method evaluates a point."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import optax
from chex import Numeric
from jax import Array, lax

from uarm_jax._certificate.point import Point, Scaling, evaluate
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.rows import Rows
from uarm_jax._utils.control_flow import select
from uarm_jax._utils.module import Module, static
from uarm_jax._utils.tree import Blocks, inner


class Direction(NamedTuple):
    """Where a step leads.

    Attributes:
        to: The point of the whole step, in the domain.
        searched: If false, that point is taken as it is.
        gain: The fall of the value that the model predicts there.
        descent: Minus the slope at the start, with the chords of the terms that have kinks.
        ceiling: The highest value that is no rise.
    """

    to: Blocks
    searched: Array
    gain: Array
    descent: Array
    ceiling: Array


class _Bracket(NamedTuple):
    """The slope is negative at `low`, where `point` and `value` belong. `t` is the next trial."""

    going: Array
    trials: Array
    t: Array
    low: Array
    high: Array
    point: Point
    value: Array
    undefined: Array


class LineSearch(Module):
    """Bisects between the start and the whole step, or goes beyond if the model was too curved.

    Attributes:
        flat: The share of the first slope that counts as none. A small one ends the search inside
            a corner that is only slightly rounded, where the next Hessian sees it.
        overshoot: Likewise beyond the minimum, for the whole step, which lands on the right face.
        extension: A whole step that gains this many times the prediction is tried longer.
        longest: The most that it is lengthened by.
        max_trials: The most evaluations.
    """

    flat: float = static(default=0.1)
    overshoot: float = static(default=0.3)
    extension: float = static(default=1.2)
    longest: float = static(default=math.inf)
    max_trials: int = static(default=60)

    def __call__(
        self,
        problem: Problem,
        rows: Rows | None,
        start: Point,
        value: Array,
        scaling: Scaling,
        direction: Direction,
        along: Callable[[Array], Blocks],
        budget: Numeric,
    ) -> tuple[Point, Array, Array, Array]:
        """Returns the point, its step length, the trials, and whether one was not finite.

        `value` is that of the `start`, and `along` gives the point of the domain for a step length.
        """
        move, descent = optax.tree.sub(direction.to, start.x), direction.descent
        may_extend = rows is None or not rows.constrained

        def attempt(last: _Bracket) -> _Bracket:
            t, whole = last.t, last.t == 1
            x = lax.cond(whole, lambda: direction.to, lambda: along(t))
            point = evaluate(problem, x, start, scaling)
            found = point.value
            if rows is not None and rows.penalized:
                found += jnp.sum(rows.values(rows.matvec(x)))
            slope = inner(optax.tree.sub(point.gradient, start.gradient), move) - descent
            fell = point.finite & (found <= jnp.where(t > 1, last.value, direction.ceiling))
            level = jnp.abs(slope) <= self.flat * descent
            level |= whole & (slope <= self.overshoot * descent + (direction.ceiling - value))
            taken = ~direction.searched | (fell & (level | (slope < 0) | (t > 1)))
            longer = (
                taken & may_extend & (t >= 1) & (found < last.value - (direction.ceiling - value))
            )
            longer &= (t > 1) | (value - found > self.extension * direction.gain)
            longer &= t < self.longest
            low, high = select(taken, (t, last.high), (last.low, t))
            middle = jnp.where(high > 2 * low, jnp.sqrt(low) * jnp.sqrt(high), (low + high) / 2)
            # Without curvature the whole step is absurdly long, so it shrinks ever faster.
            shorter = jnp.where(low > 0, middle, high * jnp.clip(high, 1e-3, 0.5))
            following = jnp.where(longer, t * jnp.clip(t, 2, 1e3), shorter)
            going = longer | ((t <= 1) & ~(fell & level) & (low < shorter) & (shorter < high))
            going &= direction.searched & (last.trials + 1 < jnp.minimum(budget, self.max_trials))
            undefined = last.undefined | ~point.finite
            point, found = select(taken, (point, found), (last.point, last.value))
            return _Bracket(going, last.trials + 1, following, low, high, point, found, undefined)

        one = jnp.ones_like(value)
        first = _Bracket(
            jnp.bool_(True), jnp.int32(0), one, 0 * one, one, start, value, jnp.bool_(False)
        )
        end = lax.while_loop(lambda bracket: bracket.going, attempt, first)
        return end.point, end.low, end.trials, end.undefined
