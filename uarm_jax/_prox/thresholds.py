"""Separable problems on a simplex, solved through the multiplier τ of its sum.

Both are: minimize Σ (a·x·(log x − 1) + ½·d·x² − c·x) over x ≥ 0 with a given sum. Entries outside
`mask` are 0. The search for τ is not differentiated; the formulas that follow it are.
"""

import jax.numpy as jnp
from chex import Numeric
from jax import Array, lax

from uarm_jax._utils.numerics import follow_root, log_floor, root_from_left, safe_divide, solve_log
from uarm_jax._utils.profiles import profile

# Up to these sizes, comparing all pairs of entries beats a search. Loops are cheap only on a CPU.
_SHORT_ON_CPU, _SHORT = 8, 48


def masked(mask: Array | None, values: Array, otherwise: Numeric) -> Array:
    """Replaces the values outside `mask`, if there is one."""
    return values if mask is None else jnp.where(mask, values, otherwise)


def rounding(x: Array, total: Array) -> Array:
    """How far rounding may put the sum of x from its total."""
    return (2 + len(x).bit_length()) * jnp.finfo(x.dtype).eps * total


def _support(c: Array, inv_d: Array | None, total: Array) -> Array:
    """Marks the entries above τ: those at which Σ max(c − τ, 0)/d is still below the total."""
    operands = c, inv_d, jnp.maximum(total, jnp.finfo(c.dtype).tiny)
    if len(c) <= _SHORT_ON_CPU:
        return _support_by_pairs(*operands)
    if profile().sorts:
        return (_support_by_sorting if len(c) > _SHORT else _support_by_pairs)(*operands)
    if len(c) > _SHORT:
        return _support_by_search(*operands)
    return lax.platform_dependent(*operands, cpu=_support_by_search, default=_support_by_pairs)


def _support_by_pairs(c: Array, inv_d: Array | None, total: Array) -> Array:
    # Written out, the sum is a few vector operations; as a reduction it is p² scalar ones.
    above = (jnp.maximum(c[j] - c, 0) * (1 if inv_d is None else inv_d[j]) for j in range(len(c)))
    return ~(sum(above, jnp.zeros_like(c)) >= total)  # Lets NaN through.


def _support_by_sorting(c: Array, inv_d: Array | None, total: Array) -> Array:
    weights = jnp.ones_like(c) if inv_d is None else inv_d
    negated, weights = lax.sort((-c, weights), num_keys=1)
    # From one entry to the next lower, the sum grows by terms that are ≥ 0, so none cancel.
    above = jnp.cumsum(jnp.cumsum(weights)[:-1] * jnp.diff(negated))
    least = jnp.min(-negated[1:], where=above < total, initial=-negated[0])
    return ~(c < least)  # Lets NaN through.


def _support_by_search(c: Array, inv_d: Array | None, total: Array) -> Array:
    c, weights = c - c.max(), jnp.ones_like(c) if inv_d is None else inv_d

    def excess(tau: Array) -> tuple[Array, Array]:
        active = jnp.where(c > tau, weights, 0)
        return jnp.sum(active * (c - tau)) - total, jnp.sum(active)

    if inv_d is None:
        return ~(c <= root_from_left(excess, -total)) | (c == 0)
    tau = root_from_left(excess, jnp.max(c - total / weights))
    # Beside a large weight, rounding can put τ on an entry that belongs to the support.
    next_below = jnp.max(jnp.where(c <= tau, c, -jnp.inf))
    return ~(c <= tau) | ((c == next_below) & (excess(next_below)[0] < 0))


def quadratic(c: Array, d: Array | None, total: Array, mask: Array | None) -> tuple[Array, Array]:
    """Solves the case a = 0, where x = max(c − τ, 0)/d, and returns x and τ. None means d = 1."""
    lowest = jnp.finfo(c.dtype).min / 2
    c = masked(mask, jnp.where(c < lowest, lowest, c), lowest)
    inv_d = None if d is None else jnp.broadcast_to(1 / d, c.shape)
    support = _support(*lax.stop_gradient((c, inv_d, total)))
    # Measured from the least entry of the support, nothing below cancels.
    least = lax.stop_gradient(jnp.min(jnp.where(support, c, jnp.inf)))
    height = jnp.where(support, c - least, 0)
    active = support.astype(c.dtype) if inv_d is None else jnp.where(support, inv_d, 0)
    level = (total - jnp.sum(height if inv_d is None else height * inv_d)) / jnp.sum(active)
    x = active * (height + level)
    return jnp.where(x < 0, 0, x), least - level


def normalized(logs: Array, mask: Array | None) -> tuple[Array, Array]:
    """Shifts logarithms so that their exponentials sum to 1. Also returns the shift."""
    floor = log_floor(logs.dtype)
    logs = masked(mask, logs, -jnp.inf)
    top = lax.stop_gradient(jnp.max(logs))
    logs = jnp.where(logs - top < floor, floor, logs - top)
    rest = jnp.log(jnp.sum(jnp.exp(logs)))
    return logs - rest, top + rest


def entropic(c: Array, a: Array, d: Array | None, mask: Array | None) -> tuple[Array, Array]:
    """Solves the case of a sum of 1, where a·log x + d·x = c − τ, and returns log x and τ."""
    if d is None and a.size == 1:
        logs, shift = normalized(c / a, mask)
        return logs, jnp.squeeze(a) * shift
    d = jnp.zeros_like(c) if d is None else d
    start = lax.stop_gradient(jnp.max(masked(mask, c - d, -jnp.inf)))  # Here one entry is 1.
    c = masked(mask, c - start, 0)

    def excess(tau: Array, a: Array, d: Array, c: Array) -> tuple[Array, Array]:
        x = masked(mask, jnp.exp(solve_log(a, d, c - tau)), 0)
        return jnp.sum(x) - 1, jnp.sum(safe_divide(x, a + d * x))

    fixed = lax.stop_gradient((a, d, c))
    tau = root_from_left(lambda tau: excess(tau, *fixed), jnp.zeros_like(start))
    tau = follow_root(lambda tau: excess(tau, a, d, c)[0], tau)
    return normalized(solve_log(a, d, c - tau), mask)[0], start + tau
