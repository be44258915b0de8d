"""A domain and a penalty together: all that a method needs to know about one block."""

import jax.numpy as jnp
import numpy as np
from chex import Numeric
from jax import Array

from uarm_jax._prox.ball import Ball
from uarm_jax._prox.base import Domain, Penalty
from uarm_jax._prox.boxes import Box, Intervals, NonNegative, Reals
from uarm_jax._prox.l1_ball import L1Ball
from uarm_jax._prox.layout import Layout
from uarm_jax._prox.penalty_sum import PenaltySum
from uarm_jax._prox.piecewise_linear import PiecewiseLinear
from uarm_jax._prox.simplex import Simplex
from uarm_jax._prox.user_pieces import lay_out_domain, lay_out_penalty
from uarm_jax._utils.module import Module
from uarm_jax._utils.validation import namespace

_PERTURBATION = 4  # In last digits. Fewer could be rounded away within the function.


class BlockProx(Module):
    """The domain and the penalty h of one block. Vectors have the shape `(p,)`.

    Attributes:
        domain: Its parameters are those of this block.
        penalty: None, a `UserPenalty`, or `PenaltySum` for any sum of built-in ones.
    """

    domain: Domain
    penalty: Penalty | None

    @property
    def entropic(self) -> bool:
        return self.domain._entropic

    @property
    def separable(self) -> bool:
        """Whether the block may be stepped entry by entry."""
        return self.domain._separable and (self.penalty is None or self.penalty.block_ndim == 0)

    @property
    def unconstrained(self) -> bool:
        return self.domain._unconstrained

    @property
    def bounded(self) -> bool:
        """Whether the kind of the domain makes it so."""
        return self.is_simplex or isinstance(self.domain, Ball | L1Ball)

    @property
    def has_metric(self) -> bool:
        """Whether the norm is that of a user's B."""
        return getattr(self.domain, "metric", None) is not None and self.unconstrained

    @property
    def penalized(self) -> bool:
        """Whether there is a penalty, be its weight 0."""
        return self.penalty is not None

    @property
    def is_simplex(self) -> bool:
        return self.domain._is_simplex

    def euclidean(self) -> "BlockProx":
        """Returns the same set and penalty with the plain Euclidean norm: no entropy, no metric."""
        if self.entropic:
            return self._replace(domain=self.domain._replace(geometry="euclidean"))
        return self._replace(domain=Reals()) if self.unconstrained else self

    def project(self, v: Array) -> Array:
        """Returns the nearest feasible point: `v` itself if it is feasible up to rounding."""
        return self.domain._enter(v if self.penalty is None else self.penalty._pin(v))

    def inward(self, x: Array) -> Array:
        """Moves a feasible point a little away from the boundary, if the domain knows how."""
        return self.domain._inward(x, 1e-3)

    def bounding_box(self, x: Array) -> tuple[Array, Array]:
        """Returns the domain if it is a box, the box around a simplex, or else huge bounds."""
        return self.domain._box(x)

    def to_mirror(self, x: Array) -> Array:
        """Returns the coordinates that u is kept in: x itself, or log(x/total) for entropy."""
        return self.domain._to_mirror(x)

    def from_mirror(self, m: Array) -> Array:
        """Returns the point with the mirror coordinates `m`."""
        return self.domain._from_mirror(m)

    def step(self, m: Array, g: Array, step: Numeric) -> Array:
        """The prox-mapping: minimizes V[u](x) + step·(⟨g, x⟩ + h(x)) over the domain.

        V is the Bregman divergence. u is given as `m`, and x returned, in mirror coordinates.
        """
        return self.domain._prox(m, g, jnp.asarray(step, m.dtype), self.penalty)

    @property
    def polyhedral(self) -> bool:
        """Whether the block is a box or a simplex, with no penalties but L1 and ridge."""
        linear_sides = self.euclidean().domain._separable or self.is_simplex
        return linear_sides and (self.penalty is None or self.penalty._elastic_net is not None)

    @property
    def pieces(self) -> PiecewiseLinear | None:
        """A box or an `L1` penalty alone in that form, with the shapes of the parameters."""
        if self.penalty is None and isinstance(self.domain, Intervals):
            lower, upper = self.domain._bounds
            ends = -np.inf if lower is None else lower, np.inf if upper is None else upper
            return PiecewiseLinear(*ends, -np.inf, np.inf)
        if type(self.penalty) is PenaltySum and self.penalty._name == "L1" and self.unconstrained:
            weight = namespace(self.penalty.l1).where(self.penalty._pinned, np.inf, self.penalty.l1)
            return PiecewiseLinear(0.0, 0.0, -weight, weight)
        return None

    def as_polyhedral(self, x: Array, g: Array) -> tuple[Array, ...]:
        """Returns the bounds, the slope of f + h but for its kink, and the L1 and ridge weights."""
        penalty = self.penalty or PenaltySum()
        (lower, upper), far = self.bounding_box(x), jnp.finfo(x.dtype).max
        lower, upper = penalty._pin(lower), penalty._pin(upper)
        l1, l2 = (penalty._pin(jnp.zeros_like(x) + weight) for weight in penalty._elastic_net or ())
        side = jnp.where(lower >= 0, 1, jnp.where(upper <= 0, -1, 0)).astype(x.dtype)
        g = g + l2 * x + side * l1
        if self.is_simplex:  # Its sum absorbs a common slope, and implies bounds of its total.
            implied = (lower < upper) & (upper >= self.domain.total)  # type: ignore[attr-defined]
            g, upper = g - g[jnp.argmax(x)], jnp.where(implied, far, upper)
        lower = jnp.where(lower > -far, lower, -jnp.inf)
        upper = jnp.where(upper < far, upper, jnp.inf)
        return lower, upper, g, jnp.where(side == 0, l1, 0), l2

    def renormalize(self, x: Array) -> Array:
        """Restores a simplex's total, within its caps. Tiny entries keep their digits."""
        return self.domain._renormalize(x)

    def restore(self, x: Array) -> Array:
        """Removes the rounding from a point of a polyhedral block, at less cost than `project`."""
        x = jnp.clip(x, *(box := self.bounding_box(x)))
        if self.is_simplex:  # No factor would bring zeros to its total.
            x = jnp.where(x.any(), x, box[1])
        return self.renormalize(x if self.penalty is None else self.penalty._pin(x))

    def truncate(self, x: Array, to: Array) -> Array:
        """Projects the end of a move from x, and stops it at the kinks of the L1 penalty."""
        l1 = None if self.is_simplex or self.penalty is None else self.penalty._l1
        return self.project(
            to if l1 is None else jnp.where((l1 > 0) & (x * jnp.sign(to) < 0), 0, to)
        )

    def perturb(self, x: Array, scale: Array, direction: Array) -> Array:
        """Moves into the domain by a few last digits of max(|x|, scale), in a generic direction."""
        unit = _PERTURBATION * jnp.finfo(x.dtype).eps
        move = 3 * unit * jnp.maximum(jnp.abs(x), scale) * direction
        ahead, behind = self.domain.project(x + move), self.domain.project(x - move)
        moved = behind + (ahead - behind) * (2 / 3)
        return self.domain._inward(moved, unit) if self.is_simplex else moved

    def unrestricted(self, x: Array) -> Array:
        """Marks the entries that neither the domain nor the penalty depends on."""
        far = jnp.finfo(x.dtype).max
        lower, upper = self.bounding_box(x)
        unbounded = (
            (lower == -far) & (upper == far) & (self.domain._separable or self.unconstrained)
        )
        return unbounded if self.penalty is None else unbounded & self.penalty._absent(x)

    def value(self, x: Array) -> Array:
        """Returns h(x)."""
        return jnp.zeros((), x.dtype) if self.penalty is None else self.penalty.value(x)

    def magnitude(self, x: Array) -> Array:
        """Returns the size of the terms that add up to h(x)."""
        return jnp.zeros((), x.dtype) if self.penalty is None else self.penalty._magnitude(x)

    def norm_sq(self, d: Array) -> Array:
        return self.domain._norm_sq(d)

    def dual_norm_sq(self, g: Array) -> Array:
        return self.domain._dual_norm_sq(g)

    def tangent(self, d: Array) -> Array:
        """Projects onto the directions in which the block can move at all."""
        return self.domain._tangent(d)

    def gap(self, x: Array, g: Array) -> Array:
        """The block's duality gap: the maximum over s of ⟨g, x − s⟩ + h(x) − h(s), or `inf`."""
        gap = self.domain._gap(x, g, self.penalty)
        return jnp.where(jnp.isnan(gap), jnp.inf, jnp.maximum(gap, 0))

    def dual_scale(self, base: Array, slope: Array) -> Array:
        """Returns the largest t in [0, 1] for which `gap(x, base + t·slope)` is finite, or 0."""
        return self.domain._dual_scale(base, slope, self.penalty)

    def free(self, x: Array) -> Array:
        """Marks unpenalized entries that have an open side and do not sit on a bound."""
        return self.domain._free(x, self.penalty)


def build_prox(domain: Domain, penalty: Penalty | None, layout: Layout) -> BlockProx:
    """Lays out a domain and a penalty over a leaf, or refuses them if they have no exact prox."""
    domain = lay_out_domain(domain, layout)
    if penalty is None:
        return BlockProx(domain, None)
    # Laid out, a penalty no longer knows how many axes the user gave it.
    spanned = penalty.block_ndim if any(part._axes for part in penalty._parts()) else None
    penalty = lay_out_penalty(penalty, layout)
    refusal = domain._refusal(penalty)
    if isinstance(domain, Box) and not refusal:
        message = "An infinite weight of the `penalty` pins an entry at 0, outside its `Box`."
        ends = domain.lower, domain.upper, penalty._pinned
        layout.checks.require(
            lambda a, b, pinned: ~pinned | ((a <= 0) & (b >= 0)), *ends, message=message
        )
    if 0 < (spanned or penalty.block_ndim) < len(layout.block) and not refusal:
        refusal = "their blocks differ; lower the domain's `block_ndim`"
    if isinstance(penalty, PenaltySum):
        refusal = refusal or penalty._conflict()
        if penalty.entropy is not None and isinstance(domain, Box):
            message = "Entropy needs x ≥ 0, but `Box.lower` is negative."
            layout.checks.require(lambda lower: lower >= 0, domain.lower, message=message)
        elif penalty.entropy is not None and not refusal:
            if isinstance(domain, Reals) and domain.metric is None:
                domain = NonNegative(domain.block_ndim)
            elif not isinstance(domain, NonNegative | Simplex):
                refusal = "Entropy needs NonNegative, Box or Simplex"
    if refusal:
        raise ValueError(
            f"The `penalty` {penalty._name} has no exact prox on the `domain` {domain._name} "
            f"of {layout.where}: {refusal}."
        )
    return BlockProx(domain, penalty)
