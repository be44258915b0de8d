"""The mathematics of the built-in penalties: one form that holds any sum of them."""

import functools
import operator
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from uarm_jax._prox.base import Penalty
from uarm_jax._utils.numerics import (
    Bound,
    alignment_gap,
    clip,
    largest_where,
    log_floor,
    norm,
    safe_divide,
    solve_log,
)
from uarm_jax._utils.widening import widened

_NAMES = {"l1": "L1", "l2": "SquaredL2", "group": "GroupL2", "entropy": "Entropy"}


def is_uniform(weight: Any) -> bool:
    """Whether a laid-out weight is absent, or the same for all entries of a block."""
    return weight is None or jnp.shape(weight)[-1:] in ((), (1,))


def infinite_weight(dtype: jnp.dtype) -> float:
    """Stands in for infinity: no gradient outweighs it, and its products with 0 are 0."""
    return 2.0 ** (jnp.finfo(dtype).maxexp * 3 // 4)


def or_zero(weight: Any) -> Any:
    """Reads an absent weight as 0."""
    return 0.0 if weight is None else weight


class PenaltySum(Penalty):
    """h(x) = Σ (l1·|x| + ½·l2·x² + entropy·x·log x) + group·‖x‖. A weight of None costs nothing.

    With `group`, `l2` is uniform and the only bound is x ≥ 0. With `entropy`, x ≥ 0.
    """

    l1: Any = None
    l2: Any = None
    group: Any = None
    entropy: Any = None

    @property
    def block_ndim(self) -> int:
        return int(self.group is not None)

    @property
    def _name(self) -> str:
        return " + ".join(name for slot, name in _NAMES.items() if getattr(self, slot) is not None)

    @property
    def _ridge(self) -> Array | None:
        alone = self.l1 is None and self.group is None and self.entropy is None
        return jnp.squeeze(self.l2) if alone and is_uniform(self.l2) else None

    @property
    def _smooth(self) -> bool:
        return self.l1 is None and self.group is None and self.entropy is None

    @property
    def _pinned(self) -> Array | np.bool_:
        weights = [w for w in (self.l1, self.l2) if w is not None]
        pinned = (w >= infinite_weight(w.dtype) for w in weights if hasattr(w, "dtype"))
        return functools.reduce(operator.or_, pinned, np.False_)

    @property
    def _l1(self) -> Array | None:
        return self.l1

    @property
    def _elastic_net(self) -> tuple[Array, Array] | None:
        others = self.group is not None or self.entropy is not None
        return None if others else (or_zero(self.l1), or_zero(self.l2))

    def _conflict(self) -> str | None:
        """Says why the terms have no joint prox, if they have none."""
        if self.group is not None and self.entropy is not None:
            return "GroupL2 cannot be added to Entropy"
        if self.group is not None and not is_uniform(self.l2):
            return "beside GroupL2, SquaredL2 needs one weight for each group"
        return None

    def _map_weights(self, fn: Callable[[Array], Array]) -> Self:
        weights = ((slot, getattr(self, slot)) for slot in _NAMES)
        return self._replace(**{slot: fn(weight) for slot, weight in weights if weight is not None})

    def _widened(self) -> Self:
        def infinite_in_float64(weight: Array) -> Array:
            pinned = weight >= infinite_weight(weight.dtype)
            return jnp.where(pinned, infinite_weight(np.dtype(float)), widened(weight))

        return self._map_weights(infinite_in_float64)

    def _norm(self, v: Array) -> Array:
        """The norm of the group that each entry lies in. Here the block is one group."""
        return norm(v)

    def _over_groups(self, terms: Array) -> Array:
        """Adds up terms that are laid out like `_norm`, counting each group once."""
        return terms

    def _alignment_gap(self, x: Array, dual: Array) -> Array:
        return alignment_gap(x, dual, self.group)

    def value(self, x: Array) -> Array:
        total = jnp.zeros((), x.dtype)
        if self.l1 is not None:
            total += jnp.sum(self.l1 * x * jnp.sign(x))  # Unlike abs, has slope 0 at 0.
        if self.l2 is not None:
            total += jnp.sum(self.l2 * x * x) / 2
        if self.group is not None:
            total += self._over_groups(self.group * self._norm(x))
        if self.entropy is not None:
            total += jnp.sum(self.entropy * x * jnp.log(jnp.where(x > 0, x, 1)))
        return total

    def _magnitude(self, x: Array) -> Array:
        if self.entropy is None:
            return self.value(x)
        # Entropy has terms of both signs, and a slope where it is 0.
        sizes = self.entropy * x * (1 + jnp.abs(jnp.log(jnp.where(x > 0, x, 1))))
        return self._replace(entropy=None).value(x) + jnp.sum(sizes)

    def prox(self, v: Array, step: Array) -> Array:
        if conflict := self._conflict():
            raise ValueError(f"No exact prox is known: {conflict}.")
        return self._step(v, jnp.zeros_like(v), step)

    def _step(
        self, m: Array, g: Array, step: Array, lower: Bound = None, upper: Bound = None
    ) -> Array:
        curvature = 1.0 if self.l2 is None else 1 + step * self.l2
        if self.entropy is not None:
            rhs = m - step * (g + or_zero(self.l1) + self.entropy)
            return clip(jnp.exp(solve_log(step * self.entropy, curvature, rhs)), lower, upper)
        if self.l1 is None:
            x = m - step * g
        else:
            # Adding the weight to g first keeps m from drowning in a huge step.
            right, left = m - step * (g + self.l1), m - step * (g - self.l1)
            x = jnp.where(right >= 0, right, jnp.where(left > 0, 0, left))
        if self.group is None:
            return clip(x if self.l2 is None else self._pin(x / curvature), lower, upper)
        x = clip(x, lower, upper)
        length, threshold = self._norm(x), step * self.group
        x = jnp.where(length < threshold, 0, x - threshold * safe_divide(x, length))
        return x if self.l2 is None else x / curvature

    def _gap(self, x: Array, g: Array, lower: Bound = None, upper: Bound = None) -> Array:
        if self.group is not None:
            return self._group_gap(x, g, lower)
        gaps = self._entry_gaps if self.entropy is None else self._entropy_gaps
        return jnp.sum(gaps(x, g, lower, upper))

    def _entry_gaps(self, x: Array, g: Array, lower: Bound, upper: Bound) -> Array:
        """Expands g·x + h(x) about its minimizer, where every term is at least 0."""
        l1, l2 = or_zero(self.l1), jnp.asarray(or_zero(self.l2), x.dtype)
        absorbed = jnp.clip(-g, -l1, l1)
        excess = -g - absorbed
        unbounded = jnp.where(excess == 0, 0, safe_divide(excess, l2, jnp.sign(excess) * jnp.inf))
        best = clip(unbounded, lower, upper)
        subgradient = jnp.where(best == 0, absorbed, l1 * jnp.sign(best))
        slope = jnp.where(best == unbounded, 0, g + subgradient + l2 * best)
        away = x - best
        gaps = jnp.abs(slope * away) + l2 * away * away / 2
        gaps += jnp.abs(x) * (l1 - subgradient * jnp.sign(x))
        return jnp.where(jnp.isinf(best), jnp.inf, gaps)

    def _entropy_gaps(self, x: Array, g: Array, lower: Any, upper: Bound) -> Array:
        l2, shifted = or_zero(self.l2), g + or_zero(self.l1) + self.entropy
        unbounded = solve_log(self.entropy, self.l2, -shifted)
        log_best = clip(unbounded, jnp.log(lower), None if upper is None else jnp.log(upper))
        best = jnp.exp(log_best)
        stationary = (log_best == unbounded) & (unbounded > log_floor(x.dtype))
        slope = jnp.where(stationary, 0, shifted + self.entropy * log_best + l2 * best)
        ratio = jnp.log(x) - log_best
        near = x * (ratio + jnp.expm1(-ratio))
        divergence = jnp.where(x > 0, jnp.where(ratio > -1, near, x * (ratio - 1) + best), best)
        away = x - best
        gaps = jnp.abs(slope * away) + l2 * away * away / 2 + self.entropy * jnp.abs(divergence)
        gaps = jnp.where(jnp.isinf(best), jnp.inf, jnp.where(log_best == -jnp.inf, 0, gaps))
        return jnp.where(self.entropy > 0, gaps, self._entry_gaps(x, g, lower, upper))

    def _excess(self, g: Array, lower: Bound) -> Array:
        """The part of −g that neither the L1 term nor the bound x ≥ 0 absorbs."""
        l1 = or_zero(self.l1)
        return clip(-g - jnp.clip(-g, -l1, l1), lower, None)

    def _group_gap(self, x: Array, g: Array, lower: Bound) -> Array:
        l1, l2 = or_zero(self.l1), jnp.squeeze(jnp.asarray(or_zero(self.l2), x.dtype))
        excess = self._excess(g, lower)
        length = self._norm(excess)
        absorbed = jnp.where(length <= self.group, excess, self.group * safe_divide(excess, length))
        by_entries = jnp.where(excess == 0, g, -l1 * jnp.sign(excess))
        gap = jnp.sum(jnp.abs(x) * (l1 + by_entries * jnp.sign(x)))
        gap += self._over_groups(self._alignment_gap(x, absorbed))
        rest = self._norm(l2 * x - (excess - absorbed))
        by_ridge = rest * safe_divide(rest, 2 * l2, jnp.where(length <= self.group, 0, jnp.inf))
        return gap + self._over_groups(by_ridge)

    def _dual_scale(self, base: Array, slope: Array, lower: Bound, upper: Bound) -> Array:
        slack = 4 * float(jnp.finfo(base.dtype).eps)
        curved = jnp.asarray(or_zero(self.l2) + or_zero(self.entropy)) > 0
        if self.group is not None:

            def inside(t: Array) -> Array:
                g = base + t * slope
                g += jnp.where(t < 1, slack, 0) * jnp.sign(g) * (jnp.abs(base) + jnp.abs(g))
                length = self._norm(self._excess(g, lower))
                return jnp.all(curved | (length * (1 + slack) <= self.group))

            one = jnp.ones((), base.dtype)
            scale, info = largest_where(inside, base.dtype), jnp.finfo(base.dtype)
            scale = jnp.where(scale > info.tiny / info.eps, scale, 0)  # Else g underflowed.
            return jnp.where(inside(one), one, scale)
        # An open side needs l1 ± g ≥ 0: a half-line of t for each entry.
        l1, scale, sides = or_zero(self.l1), jnp.ones((), base.dtype), []
        for sign, bound in ((1, upper), (-1, lower)):
            is_open = ~curved if bound is None else ~curved & jnp.isinf(bound)
            room = l1 + sign * base - slack * (l1 + jnp.abs(base))
            crosses = is_open & (sign * (base + slope) < -l1) & (sign * slope < 0)
            limits = jnp.where(crosses, safe_divide(room, -sign * slope), 1)
            scale = jnp.minimum(scale, jnp.min(limits, initial=1))
            sides.append((sign, is_open))
        scale = jnp.maximum(scale, 0)
        for sign, is_open in sides:
            scale = jnp.where(jnp.any(is_open & (sign * (base + scale * slope) < -l1)), 0, scale)
        return scale

    def _absent(self, x: Array) -> Array:
        weights = sum(or_zero(getattr(self, slot)) for slot in _NAMES)
        return jnp.broadcast_to(weights == 0, x.shape)


def as_sum(penalty: Penalty | None) -> PenaltySum:
    """For a domain whose `_refusal` lets no other penalty through."""
    return penalty if isinstance(penalty, PenaltySum) else PenaltySum()
