"""A loss of z + offset, as a loss of z. Steps and duality gaps then need not know of offsets."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from uarm_jax._linalg.columns import at_rows
from uarm_jax._objectives.loss import Loss, as_rhs_rows
from uarm_jax._prox.layout import broadcasts
from uarm_jax._utils.validation import AnyArray, Checks, as_array, namespace


class OffsetLoss(Loss):
    """A bound `loss`, and an `offset` that is a scalar or is laid out like the loss's fields."""

    loss: Loss
    offset: AnyArray

    def value(self, z: Array) -> Array:
        return self.loss.value(z + self.offset)

    def conjugate(self, theta: Array) -> Array:
        return self.loss.conjugate(theta) - theta * self.offset

    def _slope(self, z: Array) -> Array:
        return self.loss._slope(z + self.offset)

    @property
    def _built_in(self) -> bool:
        return self.loss._built_in

    @property
    def _couples_rows(self) -> bool:
        return self.loss._couples_rows

    def _fenchel_young(self, z: Array, theta: Array) -> Array:
        return self.loss._fenchel_young(z + self.offset, theta)

    def _curvature(self, z: Array) -> Array:
        return self.loss._curvature(z + self.offset)

    def _max_curvature(self) -> AnyArray | None:
        return self.loss._max_curvature()

    def _on_rows(self, rows: Array | None) -> Self:
        shared = rows is None or not jnp.ndim(self.offset)
        offset = self.offset if shared else at_rows(self.offset, rows, 1)  # type: ignore[arg-type]
        return self._replace(loss=self.loss._on_rows(rows), offset=offset)


def lay_out_offset(
    offset: AnyArray, shape: tuple[int, ...], dtype: jnp.dtype, checks: Checks
) -> AnyArray:
    """Checks an offset against z of this `shape`, and lays it out as losses do their fields."""
    array = as_array(offset, "offset", dtype)
    checks.finite(array, "offset")
    if not array.ndim:
        return array
    # A vector beside several outputs could mean rows or outputs, so the axes must be spelled out.
    if array.ndim != len(shape) or not broadcasts(array.shape, shape):
        raise ValueError(
            f"`offset` has shape {array.shape}, but `A @ x` has shape {shape}. Give a scalar or "
            "that shape, in which an axis may have length 1."
        )
    return as_rhs_rows(namespace(array).broadcast_to(array, shape))


def without_offset(loss: Loss) -> tuple[Loss, AnyArray | None]:
    """Returns the user's loss, and the offset if there is one."""
    return (loss.loss, loss.offset) if isinstance(loss, OffsetLoss) else (loss, None)
