"""The base classes of domains and penalties.

Public methods are what a new class implements. Private ones are what `BlockProx` calls; their
defaults are built from the public ones, and the built-in classes have sharper forms.
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from uarm_jax._prox.layout import BlockModule
from uarm_jax._utils.numerics import Bound, clip, largest_where, safe_divide
from uarm_jax._utils.xla import block_sum


class Penalty(BlockModule):
    """A convex function h of one block. Subclass it to add a penalty.

    Annotated attributes become the constructor's arguments and the pytree's leaves. Implement
    `value` and `prox`, and `conjugate` if you want a duality gap. They see one block, as a
    vector. The penalty then works on `Reals` and `Ball`; if it is separable, on boxes too.

    Attributes:
        block_ndim: How many trailing axes of x make one block. With 0, the default, h is
            separable: it is a sum over entries, and `prox` must accept a step for each entry.
        per_entry: Names of fields that broadcast against x. Methods see the block's own entries.
        per_block: Names of fields with one number for each block. Other fields are shared.

    Examples:
        >>> import jax.numpy as jnp, uarm_jax as uarm
        >>> class Hinge(uarm.Penalty):
        ...     weight: float
        ...     def value(self, x):
        ...         return jnp.sum(self.weight * jnp.maximum(x, 0))
        ...     def prox(self, v, step):
        ...         return v - jnp.clip(v, 0, step * self.weight)
        >>> Hinge(1.0).prox(jnp.array([3.0, -2.0]), 1.0).tolist()
        [2.0, -2.0]
    """

    _adds_to_any: ClassVar[bool] = False

    @property
    def block_ndim(self) -> int:
        return 0

    def value(self, x: Array) -> Array:
        """Returns h(x)."""
        raise NotImplementedError(f"The penalty {self._name} must define `value`.")

    def prox(self, v: Array, step: Array) -> Array:
        """Returns the minimizer of ½‖x − v‖² + step·h(x)."""
        raise NotImplementedError(f"The penalty {self._name} must define `prox`.")

    def conjugate(self, g: Array) -> Array:
        """Returns the maximum over x of ⟨g, x⟩ − h(x), or any upper bound: `inf` by default."""
        return jnp.full((), jnp.inf, g.dtype)

    def __add__(self, other: "Penalty") -> "Penalty":
        if getattr(other, "_adds_to_any", False):
            return NotImplemented
        raise TypeError(
            f"The prox of {self._name} + {type(other).__name__} is not known. Only built-in "
            "penalties can be added; write the sum as one `Penalty`, or wrap one term in "
            "`Composed(term, 1)`."
        )

    @property
    def _ridge(self) -> Array | None:
        """The scalar w if h is ½w‖x‖² in every block."""
        return None

    def _magnitude(self, x: Array) -> Array:
        """The size of the terms that add up to `value`."""
        return jnp.abs(self.value(x))

    def _step(
        self, m: Array, g: Array, step: Array, lower: Bound = None, upper: Bound = None
    ) -> Array:
        """Minimizes ½‖x − m‖² + step·(⟨g, x⟩ + h(x)) between bounds, if h is separable."""
        return clip(self.prox(m - step * g, step), lower, upper)

    def _gap(self, x: Array, g: Array, lower: Bound = None, upper: Bound = None) -> Array:
        """Bounds the maximum of ⟨g, x − s⟩ + h(x) − h(s) over s between the bounds."""
        if lower is not None or upper is not None:
            return jnp.full((), jnp.inf, x.dtype)
        return rounded_up(jnp.sum(g * x), self.value(x), self.conjugate(-g))

    def _dual_scale(self, base: Array, slope: Array, lower: Bound, upper: Bound) -> Array:
        margin = 1 - 8 * float(jnp.finfo(base.dtype).eps)
        scale = largest_where(lambda t: self.conjugate(-base - t * slope) < jnp.inf, base.dtype)
        return jnp.where(scale == 1, 1, scale * margin)

    @property
    def _smooth(self) -> bool:
        """Whether h is known to be twice differentiable."""
        return False

    @property
    def _pinned(self) -> Array | np.bool_:
        """Marks the entries that an infinite weight holds at 0."""
        return np.False_

    def _pin(self, x: Array) -> Array:
        return jnp.where(self._pinned, 0, x)

    @property
    def _l1(self) -> Array | None:
        """The weight of h's L1 term, if it has one."""
        return None

    @property
    def _elastic_net(self) -> tuple[Array, Array] | None:
        """The L1 and ridge weights, if h has no other terms."""
        return None

    @property
    def _uneven(self) -> bool:
        """Whether h may leave some entries of a block free, although all blocks share it."""
        return False

    def _absent(self, x: Array) -> Array:
        """Marks the entries on which h is known not to depend."""
        return jnp.zeros(x.shape, bool)


class Domain(BlockModule):
    """A closed convex set for one block. Subclass it to add a domain.

    Annotated attributes become the constructor's arguments and the pytree's leaves. Implement
    `project`, and `support` if you want a duality gap. They see one block, as a vector. The
    domain then works alone and with `SquaredL2`.

    Attributes:
        block_ndim: How many trailing axes of x make one block: 1 by default. With 0 the set is an
            interval for each entry, and takes every separable penalty.
        per_entry: Names of fields that broadcast against x. Methods see the block's own entries.
        per_block: Names of fields with one number for each block. Other fields are shared.

    Examples:
        >>> import jax.numpy as jnp, uarm_jax as uarm
        >>> class SumAtMost(uarm.Domain):
        ...     budget: float
        ...     per_block = ("budget",)
        ...     def project(self, v):
        ...         return v - jnp.maximum(v.sum() - self.budget, 0) / v.size
        >>> SumAtMost(1.0).project(jnp.array([2.0, 1.0])).tolist()
        [1.0, 0.0]
    """

    _unconstrained: ClassVar[bool] = False
    _is_simplex: ClassVar[bool] = False

    @property
    def block_ndim(self) -> int:
        return 1

    def project(self, v: Array) -> Array:
        """Returns the point of the set that is nearest to `v` in the Euclidean norm."""
        raise NotImplementedError(f"The domain {self._name} must define `project`.")

    def support(self, g: Array) -> Array:
        """Returns the maximum of ⟨g, s⟩ over the set, or any upper bound: `inf` by default."""
        return jnp.full((), jnp.inf, g.dtype)

    @property
    def _entropic(self) -> bool:
        return False

    @property
    def _separable(self) -> bool:
        return self.block_ndim == 0

    def _box(self, x: Array) -> tuple[Array, Array]:
        """Returns bounds on each entry that hold throughout the set; huge ones where unknown."""
        far = jnp.full_like(x, jnp.finfo(x.dtype).max)
        return (self.project(-far), self.project(far)) if self._separable else (-far, far)

    def _refusal(self, penalty: Penalty) -> str | None:
        """Says why the prox with a laid-out `penalty` is not known, if it is not."""
        if penalty._ridge is not None or (self._separable and penalty.block_ndim == 0):
            return None
        return "this domain takes only SquaredL2, with one weight for each block"

    def _enter(self, v: Array) -> Array:
        """Projects, but leaves alone a point that is feasible up to rounding."""
        return self.project(v)

    def _inward(self, x: Array, share: float) -> Array:
        return x

    def _renormalize(self, x: Array) -> Array:
        """Restores a simplex's total in a way that, unlike a projection, spares tiny entries."""
        return x

    def _prox(self, m: Array, g: Array, step: Array, penalty: Penalty | None) -> Array:
        return self.project(m - step * g if penalty is None else penalty._step(m, g, step))

    def _gap(self, x: Array, g: Array, penalty: Penalty | None) -> Array:
        if penalty is None:
            return rounded_up(jnp.sum(g * x), self.support(-g))
        weight = penalty._ridge
        if weight is None:
            return jnp.full((), jnp.inf, x.dtype)
        best = self.project(safe_divide(-g, weight))
        gap = rounded_up(jnp.sum(g * x), penalty.value(x), -jnp.sum(g * best), -penalty.value(best))
        return jnp.where(weight > 0, gap, self._gap(x, g, None))

    def _dual_scale(self, base: Array, slope: Array, penalty: Penalty | None) -> Array:
        return jnp.ones((), base.dtype)

    def _free(self, x: Array, penalty: Penalty | None) -> Array:
        return jnp.zeros(x.shape, bool)

    def _tangent(self, d: Array) -> Array:
        return d

    def _to_mirror(self, x: Array) -> Array:
        return x

    def _from_mirror(self, m: Array) -> Array:
        return m

    def _mirror_move(self, g: Array) -> Array:
        """Returns what a unit step along g adds to the mirror coordinates, before any prox."""
        return g

    def _apply_metric(self, d: Array) -> Array:
        """Returns B·d for the block's metric B."""
        return d

    def _unwhiten(self, s: Array) -> Array:
        """Maps the Euclidean unit sphere onto that of B, by a square root of B⁻¹."""
        return s

    def _norm_sq(self, d: Array) -> Array:
        return block_sum(d * d)

    def _dual_norm_sq(self, g: Array) -> Array:
        return block_sum(g * g)


def rounded_up(*terms: Array) -> Array:
    """Adds terms that cancel, with an allowance so that rounding does not understate the sum."""
    stacked = jnp.stack(terms)
    return jnp.maximum(stacked.sum(), 0) + jnp.finfo(stacked.dtype).eps * jnp.abs(stacked).sum()
