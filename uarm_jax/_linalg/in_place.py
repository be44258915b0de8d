"""A dense matrix that is read as its user stores it, so that a device holds it only once."""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from uarm_jax._linalg.columns import DenseColumns, einsum_highest, over_slices
from uarm_jax._utils.module import static


class InPlaceColumns(DenseColumns):
    """Its `values` keep their two axes. It serves whole products, but no steps on single blocks.

    Attributes:
        axis: The axis of `values` that runs over the columns: 1, or 0 if they are its transpose.
        block_size: The number of columns in a block.
        entrywise: If set, the matrix is this function of the entries, applied as they are read.
    """

    axis: int = static()
    block_size: int = static()
    entrywise: Callable[[Array], Array] | None = static(default=None)

    @property
    def width(self) -> int:
        return self.block_size

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[1 - self.axis], self.values.shape[self.axis]

    @property
    def by_block(self) -> Array:
        m, size = self.shape
        return (self.values.T if self.axis else self.values).reshape(
            size // self.width, self.width, m
        )

    @property
    def stored(self) -> tuple[Array, str]:
        return self.values, "mn" if self.axis else "nm"

    def absolute(self) -> Self:
        return self._replace(entrywise=self.entrywise or jnp.abs)

    def squared(self) -> Self:
        return self._replace(entrywise=jnp.square)

    def read(self, select: Callable[[Array], Array], dtype: jnp.dtype) -> Array:
        entries = super().read(select, dtype)
        return entries if self.entrywise is None else self.entrywise(entries)

    def diagonal(self, weights: Array) -> Array:
        return self.squared().rmatvec(weights)

    def matvec(self, x: Array) -> Array:
        if (entrywise := self.entrywise) is None:
            return super().matvec(x)

        def enter(total: Array, first: Array, fresh: Array) -> Array:
            entries = entrywise(self.read_rows(first, fresh.size, x.dtype))
            product = einsum_highest("nk,nm->km", x, entries)
            return lax.dynamic_update_slice_in_dim(total, product, first, 1)

        return self._over_rows(enter, jnp.zeros((x.shape[1], self.shape[0]), x.dtype))

    def rmatvec(self, z: Array) -> Array:
        if (entrywise := self.entrywise) is None:
            return super().rmatvec(z)

        def add(total: Array, first: Array, fresh: Array) -> Array:
            entries = entrywise(self.read_rows(first, fresh.size, z.dtype))
            factors = jnp.where(fresh, lax.dynamic_slice_in_dim(z, first, fresh.size, 1), 0)
            return total + einsum_highest("nm,km->nk", entries, factors)

        return self._over_rows(add, jnp.zeros((self.shape[1], len(z)), z.dtype))

    def _over_rows(self, visit: Callable[[Array, Array, Array], Array], total: Array) -> Array:
        m, n = self.shape
        length = max(self.slice_size // n, 1) if self.exceeds_cache else m
        return over_slices(m, length, visit, total)
