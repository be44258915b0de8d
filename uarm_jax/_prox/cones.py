"""The semidefinite cone and the second-order cone. Each is its own dual."""

import math
from typing import Self

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from uarm_jax._prox.axes import AlongAxes, Axis, as_axis
from uarm_jax._prox.base import Domain
from uarm_jax._prox.batches import is_batch, project_blocks, total_support
from uarm_jax._prox.layout import Layout
from uarm_jax._prox.spectral import nearest_semidefinite, symmetric
from uarm_jax._utils.numerics import as_floats, norm, safe_divide
from uarm_jax._utils.validation import as_parameter

_ROUNDING = 8  # In last digits of a norm or of the largest eigenvalue.


class PSD(Domain):
    """The symmetric positive semidefinite matrices, on the last two axes.

    Args:
        trace: If given, the trace that each matrix must have: a scalar ≥ 0, or one value for each
            matrix. The set is then bounded, and every problem on it has a finite gap.

    Examples:
        >>> import jax.numpy as jnp, uarm_jax as uarm
        >>> uarm.PSD().project(jnp.array([[1.0, 3.0], [3.0, 1.0]])).round(4).tolist()
        [[2.0, 2.0], [2.0, 2.0]]
    """

    trace: Array | None
    _per_block = ("trace",)

    def __init__(self, trace: ArrayLike | None = None) -> None:
        self._set(trace=None if trace is None else as_parameter(trace, "PSD.trace"))

    @property
    def block_ndim(self) -> int:
        return 2

    def project(self, v: Array) -> Array:
        """Projects each matrix on the last two axes. A vector is read as one raveled matrix."""
        if is_batch(self, v, 2):
            return project_blocks(self, v)
        v = as_floats(v)
        trace = None if self.trace is None else jnp.asarray(self.trace, v.dtype)
        return nearest_semidefinite(_symmetric_part(v), trace).reshape(v.shape)

    def support(self, g: Array) -> Array:
        """Returns the maximum of ⟨g, s⟩ over the set, rounded up and summed over the matrices."""
        if is_batch(self, g, 2):
            return total_support(self, g)
        values = jnp.linalg.eigvalsh(_symmetric_part(as_floats(g)))
        largest = values[-1] + _ROUNDING * jnp.finfo(values.dtype).eps * jnp.max(jnp.abs(values))
        return _of_a_cone(largest <= 0, values) if self.trace is None else self.trace * largest

    def _lay_out(self, layout: Layout) -> Self:
        if len(layout.block) != 2 or layout.block[0] != layout.block[1]:
            raise ValueError(
                f"`PSD` needs square matrices on the last two axes, but {layout.where} has shape "
                f"{layout.grid + layout.block}."
            )
        domain = self._spread(layout)
        if domain.trace is not None:
            layout.checks.nonnegative(domain.trace, "PSD.trace")
        return domain

    def _inward(self, x: Array, share: float) -> Array:
        n = math.isqrt(len(x))
        identity = jnp.eye(n, dtype=x.dtype).ravel()
        if self.trace is not None:
            return x + share * (self.trace / n * identity - x)
        # Each variable has its own scale, which its diagonal entry shows.
        return x + share * identity * jnp.where(x > 0, x, 1)

    def _tangent(self, d: Array) -> Array:
        return _symmetric_part(d).ravel()


class SecondOrderCone(AlongAxes, Domain):
    """The set ‖x_i[1:]‖ ≤ x_i[0], for each x_i along `axis`.

    Args:
        axis: The axis that one cone spans, or a tuple of them, over which x_i is raveled.

    Examples:
        >>> import jax.numpy as jnp, uarm_jax as uarm
        >>> uarm.SecondOrderCone().project(jnp.array([0.0, 6.0, 8.0])).round(4).tolist()
        [5.0, 3.0, 4.0]
    """

    def __init__(self, *, axis: Axis = -1) -> None:
        self._set(axis=as_axis(axis, "SecondOrderCone"))

    def project(self, v: Array) -> Array:
        """Projects each block onto the cone."""
        if is_batch(self, v):
            return project_blocks(self, v)
        v = as_floats(v)
        height, length = v[0], norm(v[1:])
        ray = jnp.concatenate([jnp.ones(1, v.dtype), safe_divide(v[1:], length)])
        on_boundary = jnp.where(length <= -height, 0, (height / 2 + length / 2) * ray)
        return jnp.where(length < height, v, on_boundary)

    def support(self, g: Array) -> Array:
        """Returns the maximum of ⟨g, s⟩ over the cone, summed over the blocks."""
        if is_batch(self, g):
            return total_support(self, g)
        g = as_floats(g)
        return _of_a_cone(norm(g[1:]) <= -g[0], g)

    def _enter(self, v: Array) -> Array:
        inside = norm(v[1:]) < v[0] * (1 + _ROUNDING * jnp.finfo(v.dtype).eps)
        return jnp.where(inside, v, self.project(v))

    def _inward(self, x: Array, share: float) -> Array:
        return x.at[0].add(share * jnp.maximum(x[0], 1))


def _symmetric_part(v: Array) -> Array:
    n = math.isqrt(v.size)
    if v.shape not in ((n, n), (n * n,)):
        raise ValueError(f"`PSD` acts on square matrices, not on an array of shape {v.shape}.")
    return symmetric(v.reshape(n, n))


def _of_a_cone(in_polar: Array, like: Array) -> Array:
    """The support function of a cone, which is 0 on its polar cone."""
    return jnp.where(in_polar, 0, jnp.inf).astype(like.dtype)
