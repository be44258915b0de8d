"""The shape of the objective along one line, from five values.

The spacing is searched for until the values show curvature above the noise, and only a little
that a parabola cannot explain. That little sets the best step of a central difference.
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

VALUES = 4
_MOST_TRIES = 12
_FARTHEST = 1e8  # In units of x: where a search along a flat line gives up.
_TRUST = 3.0
_MOST_ROUNDING = 64.0
# In units of the noise: the least and the most that the cubic and quartic terms should add up to,
# and the quadratic term beyond which a longer spacing has nothing more to give.
_LEAST_ROUGH, _MOST_ROUGH, _AMPLE_BEND = 3.0, 300.0, 1e5


class StencilFit(NamedTuple):
    """What is known of t ↦ f(x + t·e) at 0.

    Attributes:
        slope: The derivative, to fourth order.
        error: An estimate of the error in `slope`.
        curvature: The size of the second derivative, with what noise may hide. It is raised
            where a step by it would go far beyond the range in which it holds.
        gain: How far the parabola falls within the domain.
        step: The best step of a central difference.
        spacing: Where the next search should start.
        cramped: Whether the domain, rather than the function, limited the spacing.
        smooth: Whether the function looks like a parabola, or only pushes against a bound.
        concave: Whether it clearly bends down.
    """

    slope: Array
    error: Array
    curvature: Array
    gain: Array
    step: Array
    spacing: Array
    cramped: Array
    smooth: Array
    concave: Array


class _Search(NamedTuple):
    fit_stencil: StencilFit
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
    """Examines f along e, starting at `spacing`. Also returns the count.

    `value` is f(x), and `unit` is the t that moves x by its own size, or by 1.
    """
    farthest = _FARTHEST * unit
    ahead, behind = max_step(evaluator.problem.space, x, e)
    limits, least = jnp.finfo(value.dtype), 2 * resolution(x, e)
    noise = noise + limits.tiny / limits.eps
    side, narrow = jnp.maximum(ahead, behind), jnp.minimum(ahead, behind)
    sign = jnp.where(ahead >= behind, 1, -1).astype(value.dtype)
    central, forward = (jnp.asarray(n, value.dtype) for n in ([2, -2, 1, -1], [2, 4, 1, 3]))

    def attempt(search: _Search) -> _Search:
        wanted = jnp.clip(search.spacing, least, farthest)
        two_sided, one_sided = jnp.minimum(wanted, narrow / 2), jnp.minimum(wanted, side / 4)
        symmetric = 4 * two_sided >= one_sided
        s = jnp.where(symmetric, two_sided, one_sided)
        nodes = sign * s * jnp.where(symmetric, central, forward)
        values, t, used = evaluator.along(x, e, nodes, search.used)
        delta = jnp.maximum(noise, limits.eps * jnp.abs(values).max())
        # The rounding of values that are far larger than f(x) would hide a bend near x.
        swamped = delta > _MOST_ROUNDING * noise
        slope, bend, cubic, rough = _fit(sign * t / s, values - value)
        finite = jnp.isfinite(rough) & jnp.isfinite(delta)
        cramped = (s < wanted) | (s >= farthest)
        too_short = (rough < _LEAST_ROUGH * delta) & (jnp.abs(bend) < _AMPLE_BEND * delta)
        too_short &= delta < _MOST_ROUNDING / 16 * noise
        too_long = ~finite | swamped | (rough > _MOST_ROUGH * delta + 1e-3 * jnp.abs(bend))
        # Each term of the series is taken to fall by as much as the one before it.
        fall = jnp.minimum(safe_divide(rough, jnp.abs(bend), 1), 1)
        error = jnp.where(
            symmetric, delta + 2 * fall * jnp.abs(cubic), 6 * delta + 12 * fall * rough
        )
        error = jnp.where((s >= farthest) & jnp.all(values == value), 0, error)  # f ignores e.
        step = s * jnp.cbrt(delta / (4 * (rough + delta)))
        pressed = (narrow == 0) & (slope > error)
        curvature = 2 * jnp.abs(bend) + delta
        move = jnp.clip(-slope / curvature, -narrow / s, side / s)
        # The cubic term says over how many spacings the curvature stays about the same.
        trusted = _TRUST * safe_divide(
            jnp.abs(bend) + rough, jnp.maximum(rough - 2 * delta, 0), jnp.inf
        )
        safe = jnp.where(jnp.abs(move) > trusted, jnp.abs(slope) / trusted, curvature)
        # A kink can only be the reason where the search had to go to a tiny spacing.
        wide = s > limits.eps ** (1 / 3) * unit
        found = StencilFit(
            sign * slope / s,
            error / s,
            safe / s / s,
            -move * (slope + curvature * move / 2),
            step,
            jnp.where(rough > _LEAST_ROUGH * delta, jnp.minimum(s, 5 * step), s),
            cramped & too_short,
            (rough <= 0.1 * jnp.abs(bend) + 2 * delta) | pressed | wide,
            bend < -(20 * delta + 4 * rough),
        )
        short = jnp.where(too_short & ~too_long, s, search.short)
        long = jnp.where(too_long, s, search.long)
        grown = s * jnp.where(jnp.abs(bend) < 10 * delta, 16, 4)
        shrunk = jnp.minimum(jnp.minimum(4 * step, s / 2), s * jnp.sqrt(4 * noise / delta))
        guess = jnp.where(too_long, jnp.where(finite, shrunk, s / 16), grown)
        guess = jnp.where((guess > short) & (guess < long), guess, jnp.sqrt(short) * jnp.sqrt(long))
        goes_on = jnp.where(too_long, s > least, too_short & ~cramped) & (long > 2 * short)
        tries = jnp.where(
            goes_on & (used <= evaluator.allowed - VALUES), search.tries + 1, _MOST_TRIES
        )
        return _Search(
            optax.tree.where(finite, found, search.fit_stencil), guess, short, long, tries, used
        )

    zero, no = jnp.zeros_like(value), jnp.asarray(False)
    moves = (side > 4 * least) & jnp.isfinite(spacing)
    fixed = StencilFit(
        jnp.where(moves, jnp.nan, zero), zero, zero, zero, zero, spacing, ~no, ~no, no
    )
    search = _Search(fixed, spacing, zero, zero + jnp.inf, jnp.where(moves, 0, _MOST_TRIES), used)
    search = lax.while_loop(lambda search: search.tries < _MOST_TRIES, attempt, search)
    return search.fit_stencil, search.used


def _fit(t: Array, rises: Array) -> tuple[Array, Array, Array, Array]:
    """Passes a quartic through 0 and four points, by Newton's divided differences.

    Returns its slope at 0, the quadratic term over the first two points, the cubic term, and the
    size of all that the parabola leaves.
    """
    terms, table = [], rises / t
    for k in range(VALUES):
        terms.append(table[0])
        table = (table[1:] - table[0]) / (t[k + 1 :] - t[k])
    slope = terms[0] - t[0] * (terms[1] - t[1] * (terms[2] - t[2] * terms[3]))
    cubic = terms[2] - terms[3] * t[:3].sum()
    return slope, terms[1], cubic, jnp.abs(terms[2]) + 2 * jnp.abs(terms[3])
