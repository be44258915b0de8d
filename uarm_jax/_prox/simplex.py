"""The simplex, in the Euclidean and the entropy geometry."""

import dataclasses
import math
import warnings
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from uarm_jax._prox import thresholds
from uarm_jax._prox.axes import AlongAxes, Axis, as_axis
from uarm_jax._prox.base import Domain, Penalty
from uarm_jax._prox.batches import is_batch, project_blocks, total_support
from uarm_jax._prox.capped_simplex import CappedSimplex
from uarm_jax._prox.layout import Layout
from uarm_jax._prox.penalty_sum import PenaltySum, or_zero
from uarm_jax._prox.thresholds import masked
from uarm_jax._utils.module import static
from uarm_jax._utils.numerics import as_floats, log_floor, safe_divide
from uarm_jax._utils.validation import AnyArray, as_parameter, namespace


class Simplex(AlongAxes, Domain):
    """The set x_i ≥ 0 with Σ x_i = total, for each x_i along `axis`.

    Args:
        total: T ≥ 0, a scalar or one value for each simplex: x's shape without `axis`.
        mask: Booleans that broadcast against x. Entries marked False stay 0, so the simplices of
            one array can differ in size.
        geometry: `"euclidean"` steps by projection and gives exact zeros. `"entropy"` takes the
            multiplicative steps of the Bregman divergence T·Σ x·log(x/z), in the ℓ1 norm.
        upper: A cap on each entry, which broadcasts against x and may be `inf`. It needs the
            Euclidean geometry.
        axis: The axis that one simplex spans, or a tuple of them.

    Examples:
        >>> import jax.numpy as jnp, uarm_jax as uarm
        >>> uarm.Simplex().project(jnp.array([1.0, 0.5, -1.0])).tolist()
        [0.75, 0.25, 0.0]
        >>> uarm.Simplex(upper=0.5).project(jnp.array([2.0, 0.5, 0.25])).tolist()
        [0.5, 0.375, 0.125]
        >>> uarm.Simplex([1.0, 2.0]).project(jnp.array([[1.0, 0.5], [4.0, 0.0]])).tolist()
        [[0.75, 0.25], [2.0, 0.0]]
    """

    total: Array
    mask: Array | None
    geometry: str = static()
    upper: Array | None = dataclasses.field(default=None, kw_only=True)
    _per_entry, _per_block = ("mask", "upper"), ("total",)
    _is_simplex = True

    def __init__(
        self,
        total: Any = 1,
        mask: Any = None,
        geometry: Literal["euclidean", "entropy"] = "euclidean",
        upper: ArrayLike | None = None,
        *,
        axis: Axis = -1,
    ) -> None:
        if geometry not in ("euclidean", "entropy"):
            raise ValueError(f'`geometry` must be "euclidean" or "entropy", not {geometry!r}.')
        if upper is not None and geometry == "entropy":
            raise ValueError('A Simplex with `upper` needs the `geometry` "euclidean".')
        self._set(upper=None if upper is None else as_parameter(upper, "Simplex.upper"))
        mask = None if mask is None else as_parameter(mask, "Simplex.mask")
        self._set(total=as_parameter(total, "Simplex.total"), mask=mask, geometry=geometry)
        self._set(axis=as_axis(axis, "Simplex"))

    def __setstate__(self, fields: dict[str, object]) -> None:
        self._set(**{"upper": None, **fields})  # Versions 1 and 2 stored none.

    def _capped(self, dtype: jnp.dtype) -> CappedSimplex:
        upper = masked(self.mask, jnp.asarray(self.upper, dtype), 0)
        return CappedSimplex(jnp.asarray(self.total, dtype), upper)

    def project(self, v: Array) -> Array:
        """Projects each block onto its simplex, in the Euclidean norm."""
        if is_batch(self, v):
            return project_blocks(self, v)
        v = as_floats(v)
        if self.upper is not None:
            return self._capped(v.dtype).project(v)
        return thresholds.quadratic(v, None, jnp.asarray(self.total, v.dtype), self.mask)[0]

    def support(self, g: Array) -> Array:
        """Returns the maximum of ⟨g, s⟩ over the simplex, summed over the blocks."""
        if is_batch(self, g):
            return total_support(self, g)
        if self.upper is not None:
            return self._capped((g := as_floats(g)).dtype).support(g)
        return self.total * jnp.max(masked(self.mask, g, -jnp.inf))

    @property
    def _entropic(self) -> bool:
        return self.geometry == "entropy"

    def _lay_out(self, layout: Layout) -> Domain:  # type: ignore[override]
        total, mask = layout.blocks(self.total, "Simplex.total"), self.mask
        layout.checks.nonnegative(total, "Simplex.total")
        if 0 in layout.block and 0 not in layout.grid:
            raise ValueError(f"A Simplex needs an entry, but an axis of {layout.where} is empty.")
        column = layout.block == (1,) and len(layout.grid) == 1 and layout.grid[0] > 1
        if column and self._axes is None:
            warnings.warn(
                f"A Simplex lies along the last axis, so each row of {layout.where}, of shape "
                f"{layout.grid + layout.block}, is fixed at its total. For one simplex, ravel it.",
                stacklevel=2,
            )
        if mask is not None:
            mask, require = layout.entries(mask, "Simplex.mask"), layout.checks.require
            require(lambda m: (m == 0) | (m == 1), mask, message="`Simplex.mask` must be boolean.")
            mask = layout.full_rows(mask == 1)
            message = "`Simplex.mask` leaves a simplex with no entry."
            require(lambda m: m.any(axis=1), mask, message=message)
        if self.upper is None:
            return self._replace(total=total, mask=mask, axis=-1)
        return CappedSimplex(total, _lay_out_caps(self.upper, mask, total, layout))

    def _refusal(self, penalty: Penalty) -> str | None:
        if isinstance(penalty, PenaltySum) and penalty.group is None:
            return None
        return "a simplex takes L1, SquaredL2 and Entropy"

    def _box(self, x: Array) -> tuple[Array, Array]:
        upper = masked(self.mask, jnp.broadcast_to(self.total, x.shape), 0)
        return upper if len(x) == 1 else jnp.zeros_like(x), upper

    def _enter(self, v: Array) -> Array:
        kept = masked(self.mask, jnp.maximum(v, 0), 0)
        rounding = thresholds.rounding(v, self.total)
        balanced = jnp.abs(jnp.sum(kept) - self.total) <= rounding
        return jnp.where(balanced & jnp.all(jnp.abs(v - kept) <= rounding), kept, self.project(v))

    def _renormalize(self, x: Array) -> Array:
        return x * safe_divide(self.total, x.sum())

    def _inward(self, x: Array, share: float) -> Array:
        return x - share * self._tangent(x)

    def _costs(self, g: Array, penalty: PenaltySum) -> Array:
        """The linear part, L1 included, above its least entry: a shift changes no minimizer."""
        g = g if penalty.l1 is None else g + penalty.l1
        least = lax.stop_gradient(jnp.min(masked(self.mask, g, jnp.inf)))
        return masked(self.mask, g - least, 0)

    def _in_shares(self, costs: Array, penalty: PenaltySum) -> tuple[Array, Any]:
        """Rewrites the problem for x/T. Returns its costs and its quadratic weight."""
        if penalty.entropy is not None:
            log_total = jnp.log(jnp.where(self.total > 0, self.total, 1))
            costs = costs + penalty.entropy * (1 + log_total)
        return costs, None if penalty.l2 is None else self.total * penalty.l2

    def _prox(self, m: Array, g: Array, step: Array, penalty: Any) -> Array:
        penalty = penalty or PenaltySum()
        costs = self._costs(g, penalty)
        if not self._entropic and penalty.entropy is None:
            curvature = None if penalty.l2 is None else 1 + step * penalty.l2
            return thresholds.quadratic(m - step * costs, curvature, self.total, self.mask)[0]
        costs, ridge = self._in_shares(costs, penalty)
        total = jnp.where(self.total > 0, self.total, 1)
        if self._entropic:
            step = step / total
            a = jnp.ones((), m.dtype) if penalty.entropy is None else 1 + step * penalty.entropy
            d = None if ridge is None else step * ridge
            return thresholds.entropic(m - step * costs, a, d, self.mask)[0]
        d = total + step * or_zero(ridge)
        logs, _ = thresholds.entropic(m - step * costs, step * penalty.entropy, d, self.mask)
        return self.total * jnp.exp(logs)

    def _gap(self, x: Array, g: Array, penalty: Any) -> Array:
        penalty = penalty or PenaltySum()
        costs = self._costs(g, penalty)
        if penalty.l2 is None and penalty.entropy is None:
            return jnp.sum(jnp.abs(x) * costs)
        # Every multiplier of the sum gives a bound, so weights of 0 may be raised to find one.
        limits = jnp.finfo(x.dtype)
        shifted, ridge = self._in_shares(costs, penalty)
        max_weight = jnp.max(or_zero(ridge) + or_zero(penalty.entropy))
        size = jnp.sum(safe_divide(x, self.total) * costs) + max_weight
        least = limits.eps * size + limits.tiny / limits.eps
        if penalty.entropy is None:
            one = jnp.ones((), x.dtype)
            _, tau = thresholds.quadratic(-costs, jnp.maximum(ridge, least), one, self.mask)
        else:
            a = jnp.maximum(penalty.entropy, least)
            _, tau = thresholds.entropic(-shifted, a, ridge, self.mask)
        return penalty._replace(l1=None)._gap(x, costs + tau, 0.0, self._box(x)[1])

    def _tangent(self, d: Array) -> Array:
        count = len(d) if self.mask is None else jnp.sum(self.mask, dtype=d.dtype)
        centred = masked(self.mask, d - jnp.sum(masked(self.mask, d, 0)) / count, 0)
        return jnp.where(self.total == 0, 0, centred)

    def _to_mirror(self, x: Array) -> Array:
        """For entropy, log(x/T), with every share lifted to where it can grow again."""
        if not self._entropic:
            return x
        shares = jnp.maximum(safe_divide(x, self.total), jnp.finfo(x.dtype).eps / len(x))
        return masked(self.mask, jnp.log(shares), log_floor(x.dtype))

    def _from_mirror(self, m: Array) -> Array:
        return self.total * jnp.exp(m) if self._entropic else m

    def _mirror_move(self, g: Array) -> Array:
        return safe_divide(g, self.total) if self._entropic else g

    def _norm_sq(self, d: Array) -> Array:
        return jnp.sum(jnp.abs(d)) ** 2 if self._entropic else jnp.sum(d * d)

    def _dual_norm_sq(self, g: Array) -> Array:
        g = masked(self.mask, g, 0)
        return jnp.max(g * g) if self._entropic else jnp.sum(g * g)


def _lay_out_caps(upper: ArrayLike, mask: AnyArray, total: AnyArray, layout: Layout) -> AnyArray:
    caps, require = layout.entries(upper, "Simplex.upper"), layout.checks.require
    require(lambda caps: caps >= 0, caps, message="`Simplex.upper` must not be negative or NaN.")
    caps = caps if mask is None else namespace(caps, mask).where(mask, caps, 0)
    least = total * (1 - (2 + math.prod(layout.block).bit_length()) * jnp.finfo(layout.dtype).eps)
    message = "The caps in `Simplex.upper` sum to less than its `total`, so no point is feasible."
    require(
        lambda caps, least: caps.sum(1) >= least, layout.full_rows(caps), least, message=message
    )
    return caps
