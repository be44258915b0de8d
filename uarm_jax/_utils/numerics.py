"""Small numerical tools for one block, with finite derivatives at their corners."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from chex import ArrayDType, Numeric
from jax import Array, lax

from uarm_jax._utils.xla import block_max, block_sum, kernel_while

Bound: TypeAlias = Numeric | None  # None is an open side.
_NEWTON_LIMIT = 200


def as_floats(v: Array) -> Array:
    """Returns `v` as a JAX array of floats."""
    v = jnp.asarray(v)
    return v if jnp.issubdtype(v.dtype, jnp.floating) else v.astype(float)


def safe_divide(numerator: Numeric, denominator: Array, otherwise: Numeric = 0) -> Array:
    """Returns the quotient, or `otherwise` where `denominator` is 0."""
    zero = denominator == 0
    return jnp.where(zero, otherwise, numerator / jnp.where(zero, 1, denominator))


def geometric_mean(values: Array) -> Array:
    """Returns that of the values that are positive and finite, or 0 if there are none."""
    counted = (values > 0) & (values < jnp.inf)
    logs = jnp.log(jnp.where(counted, values, 1))
    return jnp.exp(safe_divide(logs.sum(), counted.sum(dtype=logs.dtype), -jnp.inf))


def norm(v: Array) -> Array:
    """Returns ‖v‖ without overflow or underflow. Its derivatives at 0 are 0."""
    limits = jnp.finfo(v.dtype)
    largest = block_max(jnp.abs(lax.stop_gradient(v)))
    scale = jnp.clip(largest, limits.tiny, 1 / limits.tiny)
    scaled = v * (1 / scale)
    # Without the `where`, JAX 0.10 squares a constant v and its scale apart, to 0·∞.
    squares = block_sum(jnp.square(jnp.where(scaled < 0, -scaled, scaled)))
    return jnp.where(squares == 0, 0, scale * jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def clip(v: Array, lower: Bound, upper: Bound) -> Array:
    """Clips to the bounds that are not None. At a tie the derivative is that of the bound."""
    capped = v if upper is None else jnp.where(v >= upper, upper, v)
    return capped if lower is None else jnp.where(v <= lower, lower, capped)


def alignment_gap(x: Array, dual: Array, radius: Array) -> Array:
    """Returns radius·‖x‖ − ⟨dual, x⟩ for ‖dual‖ ≤ radius, as a sum of terms that are ≥ 0."""
    length, dual_length = norm(x), norm(dual)
    misalignment = block_sum(jnp.square(safe_divide(x, length) - safe_divide(dual, dual_length)))
    return length * (jnp.maximum(radius - dual_length, 0) + dual_length * misalignment / 2)


def largest_where(holds: Callable[[Array], Array], dtype: ArrayDType) -> Array:
    """Returns the last float in [0, 1] at which `holds` is true, or 0. It must turn false once.

    It bisects the exponent and then the mantissa, which is exact at every scale. Bisecting the bits
    would be the same, but a TPU cannot read those of a float64.
    """
    limits = jnp.finfo(dtype)
    drops = jnp.array([2.0 ** -(2**k) for k in reversed(range(limits.nexp - 1))], dtype)

    def halve(k: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        good, bad = bracket
        middle = jnp.where(k < len(drops), bad * drops.at[k].get(mode="clip"), (good + bad) / 2)
        passed = (middle <= 1) & holds(jnp.minimum(middle, 1))
        return jnp.where(passed, middle, good), jnp.where(passed, bad, middle)

    bracket = jnp.zeros((), dtype), jnp.full((), 2, dtype)
    return lax.fori_loop(0, len(drops) + limits.nmant, halve, bracket)[0]


def root_from_left(excess: Callable[[Array], tuple[Array, Array]], start: Array) -> Array:
    """Newton's method for a convex, falling function, given as its value and minus its slope.

    From the left of the root the iterates only rise, so the first that does not is the last.
    """

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, _, count = carry
        following = point + safe_divide(*excess(point))
        rose = following > point
        return jnp.where(rose, following, point), rose & (count < _NEWTON_LIMIT), count + 1

    return kernel_while(lambda carry: carry[1], advance, (start, jnp.bool_(True), jnp.int32(0)))[0]


def follow_root(residual: Callable[[Array], Array], root: Array) -> Array:
    """Gives `root` the derivatives of a zero of the elementwise `residual`, up to third order.

    Each Newton step doubles the order to which the derivatives are right. The value is kept.
    """
    root = moved = lax.stop_gradient(root)
    for _ in range(2):
        value, slope = jax.jvp(residual, (moved,), (jnp.ones_like(root),))
        moved = moved - safe_divide(value - lax.stop_gradient(value), slope)
    return moved


def log_floor(dtype: ArrayDType) -> float:
    """Stands in for log 0, so that sums and differences of logarithms stay finite."""
    return -(float(jnp.finfo(dtype).max) ** 0.5)


@jax.jit  # Traced once, however many times a search calls it.
def solve_log(a: Array, d: Numeric | None, c: Array) -> Array:
    """Returns log x for the x ≥ 0 with a·log x + d·x = c. Needs a ≥ 0, d ≥ 0 and a + d > 0."""
    floor = log_floor(c.dtype)
    if d is None:
        return jnp.maximum(safe_divide(c, a, floor), floor)
    a0, d0, c0 = lax.stop_gradient((a, jnp.asarray(d, c.dtype), c))
    # With y = log(x·d/a) the equation is exp(y) + y = z. Newton's method starts right of the root.
    shift = jnp.log(d0) - jnp.log(a0)
    z = c0 / a0 + shift
    y = jnp.where(z > 1, jnp.log(z), z)
    for _ in range(6):
        y = y - (jnp.exp(y) + y - z) / (jnp.exp(y) + 1)
    one_term = jnp.where((c0 > 0) & (d0 > 0), jnp.log(c0 / d0), safe_divide(c0, a0, floor))
    root = jnp.maximum(jnp.where(jnp.isfinite(y), y - shift, one_term), floor)
    underflows = root <= floor

    def residual(log_x: Array) -> Array:
        return a * log_x + d * jnp.exp(jnp.where((d0 == 0) & (log_x > 0), 0, log_x)) - c

    return jnp.where(underflows, floor, follow_root(residual, jnp.where(underflows, 0, root)))
