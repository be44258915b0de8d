"""The threshold τ at which x = clip((c − τ)/d, 0, caps) has a given sum.

As τ falls, each entry has two kinks: it leaves 0 at τ = c, and reaches its cap at τ = c − d·cap.
Once it is known which kinks have been passed, x has a formula. Only that is differentiated.
"""

import jax.numpy as jnp
from jax import Array, lax

from uarm_jax._prox.thresholds import rounding
from uarm_jax._utils.control_flow import repeated
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.profiles import profile

_SCRAMBLE = 0x9E3779B1  # Odd, and near 2³²/φ: its multiples are distinct and evenly spread.
_SPARE_HALVINGS = 8  # Beyond log₂ p. They leave a kink in the bracket of one vector in a hundred.

# The entries that surely have passed each of their two kinks, and those that may have.
_Marks = tuple[Array, Array, Array, Array]


def capped(c: Array, d: Array | None, total: Array, caps: Array) -> tuple[Array, Array]:
    """Returns x and τ. None means d = 1."""
    lowest = jnp.finfo(c.dtype).min / 2
    c, d = jnp.where(c < lowest, lowest, c), jnp.ones((), c.dtype) if d is None else d
    passed_kinks = _passed_kinks_by_sorting if profile().sorts else _passed_kinks
    held, full = passed_kinks(*lax.stop_gradient((c, d, total, caps)))
    free, rest = held & ~full, total - jnp.sum(jnp.where(full, caps, 0))
    # Where whole caps make up the total, rounding must not leave dust on one more entry.
    rest -= lax.stop_gradient(jnp.where(rest <= rounding(c, total), rest, 0))
    # Measured from the last kink that was passed, nothing below cancels.
    last = lax.stop_gradient(jnp.min(jnp.where(held, jnp.where(full, c - d * caps, c), jnp.inf)))
    height, weights = jnp.where(free, c - last, 0), jnp.where(free, 1 / d, 0)
    level = safe_divide(rest - jnp.sum(height * weights), jnp.sum(weights))
    x = weights * (height + level)
    x = jnp.where(full | (x > caps), caps, jnp.where(x < 0, 0, x))
    return jnp.where(jnp.isnan(c), c, x), jnp.where(last < jnp.inf, last - level, 0)


def _passed_kinks(c: Array, d: Array, total: Array, caps: Array) -> tuple[Array, Array]:
    """Marks the entries that have left 0, and those that have reached their caps.

    Bisection is cheap, and settles nearly all. Quickselect settles the others. It measures τ from
    the c of a kink's own entry, which keeps its digits however far apart the entries are.
    """
    widths, usable = d * caps, caps > 0
    low, high = _bracket(c, d, total, caps)
    ranks = jnp.arange(1, len(c) + 1, dtype=jnp.uint32) * jnp.uint32(_SCRAMBLE)

    def settle(carry: _Marks) -> _Marks:
        held, full, may_hold, may_fill = carry
        open_hold, open_fill = may_hold & ~held, may_fill & ~full
        is_pivot = ranks == jnp.max(jnp.where(open_hold | open_fill, ranks, 0))
        at_cap = is_pivot & ~open_hold
        above = c - jnp.sum(jnp.where(is_pivot, c, 0)) + jnp.sum(jnp.where(at_cap, widths, 0))
        passed = _fits(above, d, total, caps)
        return (
            held | (passed & may_hold & (is_pivot | (above >= 0))),
            full | (passed & may_fill & (at_cap | (above >= widths))),
            may_hold & (passed | held | (~is_pivot & (above > 0))),
            may_fill & (passed | full | (~is_pivot & (above > widths))),
        )

    def unsettled(carry: _Marks) -> Array:
        held, full, may_hold, may_fill = carry
        return jnp.any((may_hold & ~held) | (may_fill & ~full))

    surely = usable & (c > high), usable & (c - high > widths)
    maybe = usable & (c >= low), usable & (c - low >= widths)
    return lax.while_loop(unsettled, settle, (*surely, *maybe))[:2]


def _passed_kinks_by_sorting(c: Array, d: Array, total: Array, caps: Array) -> tuple[Array, Array]:
    """The same by a binary search among the sorted kinks, which takes a fixed number of steps."""
    widths, count = jnp.broadcast_to(d * caps, c.shape), 2 * len(c)
    own, below = jnp.concatenate([c, c]), jnp.concatenate([jnp.zeros_like(c), widths])
    # What rounding takes from a kink breaks the ties of those that it makes equal.
    kinks = own - below
    lost = jnp.where(below < jnp.inf, (own - kinks) - below, 0)
    order = lax.sort((-kinks, -lost, jnp.arange(count, dtype=jnp.int32)), num_keys=2)[2]

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) // 2
        kink = order[jnp.minimum(middle, count - 1)]
        passed = (middle < ends[1]) & _fits(c - own[kink] + below[kink], d, total, caps)
        return jnp.where(passed, middle + 1, ends[0]), jnp.where(passed, ends[1], middle)

    passed = repeated(count.bit_length(), halve, (jnp.int32(0), jnp.int32(count)))[0]
    held, full = (jnp.argsort(order) < passed).reshape(2, -1) & (caps > 0)[None]
    return held, full


def _bracket(c: Array, d: Array, total: Array, caps: Array) -> tuple[Array, Array]:
    """Returns a τ at which the sum is too large, or −∞, and one at which it is not."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = ends[0] / 2 + ends[1] / 2
        fits = _fits(c - middle, d, total, caps)
        return jnp.where(fits, ends[0], middle), jnp.where(fits, middle, ends[1])

    first = jnp.min(c - d * caps), jnp.max(c)
    low, high = lax.fori_loop(0, len(c).bit_length() + _SPARE_HALVINGS, halve, first)
    return jnp.where(low > first[0], low, -jnp.inf), high


def _fits(above: Array, d: Array, total: Array, caps: Array) -> Array:
    """Whether the sum is at most the total, for c − τ = `above`."""
    return jnp.sum(jnp.clip(above / d, 0, caps)) <= total + rounding(above, total)
