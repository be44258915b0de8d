"""The slope and the curvature along one line, from a five-point stencil.

The spacing is searched for until the values show curvature above the noise, and only a little
that a parabola cannot explain. That remainder sets the best step of a central difference.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from uarm_jax._oracles.differences import resolution
from uarm_jax._oracles.evaluator import CountingEvaluator
from uarm_jax._oracles.lines import max_step
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks

STENCIL_VALUES = 4
_MAX_TRIES = 12
FARTHEST = 1e8  # In units of x: where a search along a flat line gives up.
_TRUST_RADIUS = 3.0  # In units of the distance over which the curvature doubles.
_MAX_ROUNDING = 64.0  # In units of the noise at x: the most rounding in the stencil's values.
# In units of the noise: the least and the most that the cubic and quartic terms should add up to,
# and the quadratic term beyond which a longer spacing has nothing more to give.
_MIN_REMAINDER, _MAX_REMAINDER, _AMPLE_QUADRATIC = 3.0, 300.0, 1e5
# In units of the quadratic term: a remainder that is negligible, and one that suggests a kink.
_NEGLIGIBLE, _KINK = 1e-3, 0.1


class StencilFit(NamedTuple):
    """What is known of t ↦ f(x + t·e) at 0.

    Attributes:
        slope: The derivative, to fourth order.
        error: An estimate of the error in `slope`.
        curvature: The size of the second derivative, with what noise may hide. It is raised
            where a step by it would go far beyond the range in which it holds.
        decrease: How far the parabola falls within the domain.
        step: The best step of a central difference.
        spacing: Where the next search should start.
        constrained: Whether the domain, rather than the function, limited the spacing.
        smooth: Whether the function looks like a parabola, or only pushes against a bound.
        concave: Whether its curvature is clearly negative.
    """

    slope: Array
    error: Array
    curvature: Array
    decrease: Array
    step: Array
    spacing: Array
    constrained: Array
    smooth: Array
    concave: Array


class _Search(NamedTuple):
    fit: StencilFit
    spacing: Array
    short: Array  # The longest spacing that was too short.
    long: Array  # The shortest that was too long.
    tries: Array
    used: Array


def fit_stencil(
    evaluator: CountingEvaluator,
    x: Blocks,
    e: Blocks,
    value: Array,
    noise: Array,
    spacing: Array,
    unit: Array,
    used: Array,
) -> tuple[StencilFit, Array]:
    """Examines f along e, starting at `spacing`. Also returns the count of values.

    `value` is f(x), and `unit` is the t that moves x by its own size, or by 1.
    """
    farthest = FARTHEST * unit
    ahead, behind = max_step(evaluator.problem.space, x, e)
    limits, shortest = jnp.finfo(value.dtype), 2 * resolution(x, e)
    noise = noise + limits.tiny / limits.eps
    room, back_room = jnp.maximum(ahead, behind), jnp.minimum(ahead, behind)
    sign = jnp.where(ahead >= behind, 1, -1).astype(value.dtype)
    central, forward = (jnp.asarray(n, value.dtype) for n in ([2, -2, 1, -1], [2, 4, 1, 3]))

    def attempt(search: _Search) -> _Search:
        wanted = jnp.clip(search.spacing, shortest, farthest)
        two_sided, one_sided = jnp.minimum(wanted, back_room / 2), jnp.minimum(wanted, room / 4)
        symmetric = 4 * two_sided >= one_sided  # One-sided formulas amplify noise that much more.
        s = jnp.where(symmetric, two_sided, one_sided)
        nodes = sign * s * jnp.where(symmetric, central, forward)
        values, t, used = evaluator.along(x, e, nodes, search.used)
        delta = jnp.maximum(noise, limits.eps * jnp.abs(values).max())
        # The rounding of values that are far larger than f(x) would hide curvature near x.
        rounding_dominates = delta > _MAX_ROUNDING * noise
        slope, quadratic, cubic, remainder = _fit(sign * t / s, values - value)
        finite = jnp.isfinite(remainder) & jnp.isfinite(delta)
        constrained = (s < wanted) | (s >= farthest)
        too_short = (remainder < _MIN_REMAINDER * delta) & (delta < _MAX_ROUNDING / 16 * noise)
        too_short &= jnp.abs(quadratic) < _AMPLE_QUADRATIC * delta
        too_long = remainder > _MAX_REMAINDER * delta + _NEGLIGIBLE * jnp.abs(quadratic)
        too_long |= ~finite | rounding_dominates
        # Each term of the series is taken to fall by as much as the one before it.
        decay = jnp.minimum(safe_divide(remainder, jnp.abs(quadratic), 1), 1)
        error = jnp.where(
            symmetric, delta + 2 * decay * jnp.abs(cubic), 6 * delta + 12 * decay * remainder
        )
        error = jnp.where((s >= farthest) & jnp.all(values == value), 0, error)  # f ignores e.
        step = s * jnp.cbrt(delta / (4 * (remainder + delta)))  # Balances noise and truncation.
        at_active_bound = (back_room == 0) & (slope > error)
        curvature = 2 * jnp.abs(quadratic) + delta
        move = jnp.clip(-slope / curvature, -back_room / s, room / s)
        # The cubic term says over how many spacings the curvature stays about the same.
        change = jnp.maximum(remainder - 2 * delta, 0)
        radius = _TRUST_RADIUS * safe_divide(jnp.abs(quadratic) + remainder, change, jnp.inf)
        safe = jnp.where(jnp.abs(move) > radius, jnp.abs(slope) / radius, curvature)
        # A kink can only be the reason where the search had to go to a tiny spacing.
        long_enough = s > limits.eps ** (1 / 3) * unit
        fit = StencilFit(
            sign * slope / s,
            error / s,
            safe / s / s,
            -move * (slope + curvature * move / 2),
            step,
            jnp.where(remainder > _MIN_REMAINDER * delta, jnp.minimum(s, 5 * step), s),
            constrained & too_short,
            (remainder <= _KINK * jnp.abs(quadratic) + 2 * delta) | at_active_bound | long_enough,
            quadratic < -(20 * delta + 4 * remainder),  # Wide margins: this blames the user's f.
        )
        # Grow or shrink the spacing, and bisect its logarithm once both ends are known.
        short = jnp.where(too_short & ~too_long, s, search.short)
        long = jnp.where(too_long, s, search.long)
        grown = s * jnp.where(jnp.abs(quadratic) < 10 * delta, 16, 4)
        shrunk = jnp.minimum(jnp.minimum(4 * step, s / 2), s * jnp.sqrt(4 * noise / delta))
        guess = jnp.where(too_long, jnp.where(finite, shrunk, s / 16), grown)
        guess = jnp.where((guess > short) & (guess < long), guess, jnp.sqrt(short) * jnp.sqrt(long))
        goes_on = jnp.where(too_long, s > shortest, too_short & ~constrained) & (long > 2 * short)
        goes_on &= used <= evaluator.allowed - STENCIL_VALUES
        tries = jnp.where(goes_on, search.tries + 1, _MAX_TRIES)
        return _Search(optax.tree.where(finite, fit, search.fit), guess, short, long, tries, used)

    zero, no = jnp.zeros_like(value), jnp.asarray(False)
    moves = (room > 4 * shortest) & jnp.isfinite(spacing)
    slope = jnp.where(moves, jnp.nan, zero)
    fixed = StencilFit(slope, zero, zero, zero, zero, spacing, ~no, ~no, no)
    search = _Search(fixed, spacing, zero, zero + jnp.inf, jnp.where(moves, 0, _MAX_TRIES), used)
    search = lax.while_loop(lambda search: search.tries < _MAX_TRIES, attempt, search)
    return search.fit, search.used


def _fit(t: Array, differences: Array) -> tuple[Array, Array, Array, Array]:
    """Passes a quartic through 0 and four points, by Newton's divided differences.

    Returns its slope at 0, the quadratic term over the first two points, the cubic term, and the
    remainder: the size of the cubic and quartic terms.
    """
    terms, table = [], differences / t
    for k in range(STENCIL_VALUES):
        terms.append(table[0])
        table = (table[1:] - table[0]) / (t[k + 1 :] - t[k])
    slope = terms[0] - t[0] * (terms[1] - t[1] * (terms[2] - t[2] * terms[3]))
    cubic = terms[2] - terms[3] * t[:3].sum()
    return slope, terms[1], cubic, jnp.abs(terms[2]) + 2 * jnp.abs(terms[3])
