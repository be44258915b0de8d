"""Domains that are an interval for each entry: `Reals`, `Box` and `NonNegative`."""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from uarm_jax._prox.base import Domain, Penalty
from uarm_jax._prox.layout import Layout, broadcasts
from uarm_jax._prox.penalty_sum import PenaltySum
from uarm_jax._utils.arguments import as_integer
from uarm_jax._utils.module import static
from uarm_jax._utils.numerics import Bound, clip
from uarm_jax._utils.validation import AnyArray, as_array, as_parameter, namespace
from uarm_jax._utils.xla import block_sum

_NO_PENALTY = PenaltySum()


class Intervals(Domain):
    """A product of intervals. The prox of a separable penalty on it is the clipped prox."""

    @property
    def _bounds(self) -> tuple[Bound, Bound]:
        """The lower and upper bounds; None for a side that is known to be open."""
        return None, None

    @property
    def _separable(self) -> bool:
        return True

    def project(self, v: Array) -> Array:
        """Clips each entry to its interval."""
        return clip(v, *self._bounds)

    def support(self, g: Array) -> Array:
        """Returns the maximum of ⟨g, s⟩ over the set, summed over the entries."""
        return jnp.sum(jnp.where(g == 0, 0, g * self.project(jnp.where(g > 0, jnp.inf, -jnp.inf))))

    def _inward(self, x: Array, share: float) -> Array:
        size = jnp.maximum(jnp.abs(x), 1)
        return x + share * (self.project(x + size) + self.project(x - size) - 2 * x)

    def _refusal(self, penalty: Penalty) -> str | None:
        return "bounds need a penalty that is a sum over entries" if penalty.block_ndim else None

    def _prox(self, m: Array, g: Array, step: Array, penalty: Penalty | None) -> Array:
        return (penalty or _NO_PENALTY)._step(m, g, step, *self._bounds)

    def _gap(self, x: Array, g: Array, penalty: Penalty | None) -> Array:
        return (penalty or _NO_PENALTY)._gap(x, g, *self._bounds)

    def _dual_scale(self, base: Array, slope: Array, penalty: Penalty | None) -> Array:
        return (penalty or _NO_PENALTY)._dual_scale(base, slope, *self._bounds)

    def _free(self, x: Array, penalty: Penalty | None) -> Array:
        lower, upper = self._bounds
        lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
        is_open = jnp.isinf(lower) | jnp.isinf(upper)
        return (penalty or _NO_PENALTY)._absent(x) & is_open & (x > lower) & (x < upper)


class Reals(Intervals):
    """No constraint. A block is measured in the norm √⟨B x, x⟩.

    Args:
        metric: The paper's B_i; None is the identity. Positive numbers that broadcast against x
            are its diagonal. For blocks of p entries, an array that ends in the axes `(p, p)` is a
            symmetric positive definite matrix, shared or one for each block. Where both readings
            fit, it is a matrix.
        block_ndim: How many trailing axes make one block. With 0 each entry is a block.

    Examples:
        >>> import uarm_jax as uarm
        >>> uarm.Reals(metric=[[2.0, 1.0], [1.0, 2.0]], block_ndim=1).metric.shape
        (2, 2)
    """

    metric: AnyArray
    block_ndim: int = static(default=0)
    _unconstrained = True

    def __init__(self, metric: Any = None, block_ndim: int = 0) -> None:
        metric = None if metric is None else as_parameter(metric, "Reals.metric")
        self._set(metric=metric, block_ndim=as_integer(block_ndim, "block_ndim", 0))

    def _lay_out(self, layout: Layout) -> Any:
        if self.metric is None:
            return self
        metric, p = as_array(self.metric, "Reals.metric", layout.dtype), math.prod(layout.block)
        layout.checks.finite(metric, "Reals.metric")
        if p > 1 and metric.shape[-2:] == (p, p) and broadcasts(metric.shape[:-2], layout.grid):
            return MatrixMetric.of(metric, layout)
        if metric.ndim > len(layout.grid + layout.block) and not self.block_ndim:
            raise ValueError(
                f"`Reals.metric` has more axes than {layout.where}. A matrix needs `block_ndim=1`."
            )
        metric = layout.entries(metric, "Reals.metric")
        message = "`Reals.metric` must be positive definite."
        layout.checks.require(lambda b: b > 0, metric, message=message)
        return self._replace(metric=metric)

    def _refusal(self, penalty: Penalty) -> str | None:
        if penalty.block_ndim and self.metric is not None and self.metric.shape[-1] > 1:
            return "with this penalty, the `metric` must be one number for each block"
        return None

    def _prox(self, m: Array, g: Array, step: Array, penalty: Penalty | None) -> Array:
        if self.metric is not None:
            step = step / (self.metric[0] if len(self.metric) == 1 else self.metric)
        return super()._prox(m, g, step, penalty)

    def _mirror_move(self, g: Array) -> Array:
        return g if self.metric is None else g / self.metric

    def _apply_metric(self, d: Array) -> Array:
        return d if self.metric is None else d * self.metric

    def _unwhiten(self, s: Array) -> Array:
        return s if self.metric is None else s * lax.rsqrt(self.metric)

    def _norm_sq(self, d: Array) -> Array:
        return block_sum(d * d if self.metric is None else self.metric * d * d)

    def _dual_norm_sq(self, g: Array) -> Array:
        return block_sum(g * g if self.metric is None else g * g / self.metric)


class MatrixMetric(Intervals):
    """What `Reals` becomes with a full matrix B. Its inverse is kept, so a step solves nothing."""

    metric: Array
    inverse: Array
    _unconstrained = True

    @classmethod
    def of(cls, metric: AnyArray, layout: Layout) -> Self:
        """Checks and inverts matrices whose leading axes broadcast against the blocks."""
        xp, p = namespace(metric), metric.shape[-1]
        if metric.size != p * p:
            metric = xp.broadcast_to(metric, (*layout.grid, p, p))
        metric = metric.reshape(-1, p, p)
        message = "`Reals.metric` must be symmetric and positive definite."
        layout.checks.require(_is_definite, metric, message=message)
        metric = (metric + metric.mT) / 2
        return cls(metric, xp.linalg.inv(metric))

    @property
    def _name(self) -> str:
        return "Reals"

    @property
    def _separable(self) -> bool:
        return False

    def _refusal(self, penalty: Penalty) -> str | None:
        return None if penalty._name == "SquaredL2" else "a matrix `metric` takes only SquaredL2"

    def _prox(self, m: Array, g: Array, step: Array, penalty: Any) -> Array:
        if penalty is None:
            return m - step * _apply(self.inverse, g)
        hessian = self.metric + jnp.diag(jnp.broadcast_to(step * penalty.l2, m.shape))
        return jnp.linalg.solve(hessian, _apply(self.metric, m) - step * g)

    def _mirror_move(self, g: Array) -> Array:
        return _apply(self.inverse, g)

    def _apply_metric(self, d: Array) -> Array:
        return _apply(self.metric, d)

    def _unwhiten(self, s: Array) -> Array:
        return _apply(jnp.linalg.cholesky(self.inverse), s)

    def _norm_sq(self, d: Array) -> Array:
        return jnp.sum(d * _apply(self.metric, d))

    def _dual_norm_sq(self, g: Array) -> Array:
        return jnp.sum(g * _apply(self.inverse, g))


def _apply(matrix: Array, vector: Array) -> Array:
    return jnp.dot(matrix, vector, precision=lax.Precision.HIGHEST)


def _is_definite(matrices: AnyArray) -> AnyArray:
    """Judges at a unit diagonal, so that the scales of the variables do not matter."""
    xp = namespace(matrices)
    roots = xp.sqrt(xp.abs(xp.diagonal(matrices, axis1=1, axis2=2)))
    roots = xp.where(roots > 0, roots, 1)
    scaled, eps = matrices / roots[:, :, None] / roots[:, None, :], xp.finfo(matrices.dtype).eps
    symmetric = xp.all(xp.abs(scaled - scaled.mT) <= eps**0.5)
    return symmetric & xp.all(xp.linalg.eigvalsh(scaled) > matrices.shape[-1] * eps)


class Box(Intervals):
    """The set lower ≤ x ≤ upper.

    Args:
        lower: Broadcasts against x. It may be `-inf`, and may equal `upper` to fix a variable.
        upper: Broadcasts against x. It may be `inf`.
        block_ndim: How many trailing axes make one block. With 0 each entry is a block.

    Examples:
        >>> import jax.numpy as jnp, uarm_jax as uarm
        >>> uarm.Box(0.0, [1.0, jnp.inf]).project(jnp.array([2.0, 2.0])).tolist()
        [1.0, 2.0]
    """

    lower: Array
    upper: Array
    block_ndim: int = static(default=0)
    _per_entry = "lower", "upper"

    def __init__(self, lower: ArrayLike, upper: ArrayLike, block_ndim: int = 0) -> None:
        if lower is None or upper is None:
            raise TypeError("`Box.lower` and `Box.upper` must be numbers; use ±inf for no bound.")
        lower, upper = as_parameter(lower, "Box.lower"), as_parameter(upper, "Box.upper")
        self._set(lower=lower, upper=upper, block_ndim=as_integer(block_ndim, "block_ndim", 0))

    @property
    def _bounds(self) -> tuple[Bound, Bound]:
        return self.lower, self.upper

    def _lay_out(self, layout: Layout) -> Self:
        lower = layout.entries(self.lower, "Box.lower")
        upper = layout.entries(self.upper, "Box.upper")
        require = layout.checks.require
        require(lambda v: v < np.inf, lower, message="`Box.lower` holds NaN or +inf.")
        require(lambda v: v > -np.inf, upper, message="`Box.upper` holds NaN or -inf.")
        require(lambda a, b: a <= b, lower, upper, message="`Box.lower` exceeds `Box.upper`.")
        return self._replace(lower=lower, upper=upper)

    def _tangent(self, d: Array) -> Array:
        return jnp.where(self.lower == self.upper, 0, d)


class NonNegative(Intervals):
    """The set x ≥ 0.

    Args:
        block_ndim: How many trailing axes make one block. With 0 each entry is a block.

    Examples:
        >>> import jax.numpy as jnp, uarm_jax as uarm
        >>> uarm.NonNegative().project(jnp.array([-1.0, 2.0])).tolist()
        [0.0, 2.0]
    """

    block_ndim: int = static(default=0)

    def __init__(self, block_ndim: int = 0) -> None:
        self._set(block_ndim=as_integer(block_ndim, "block_ndim", 0))

    @property
    def _bounds(self) -> tuple[Bound, Bound]:
        return 0.0, None

    def _refusal(self, penalty: Penalty) -> str | None:
        # On this cone, shrinking a clipped group is exact.
        by_groups = isinstance(penalty, PenaltySum) and penalty.block_ndim == 1
        return None if by_groups else super()._refusal(penalty)
