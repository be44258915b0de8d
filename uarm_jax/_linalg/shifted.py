"""A sparse matrix with a constant taken from each column, whose zeros are never filled in."""

import jax.numpy as jnp
from jax import Array

from uarm_jax._linalg.columns import Columns


class ShiftedColumns(Columns):
    """A − 1·sᵀ. It serves whole products: a step on one block would now meet every row.

    Attributes:
        values: The `Columns` of A, in blocks of one.
        shifts: s, as `(N, 1)`.
    """

    shifts: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape

    @property
    def width(self) -> int:
        return 1

    @property
    def n_stored(self) -> int:
        return self.values.n_stored

    def matvec(self, x: Array) -> Array:
        return self.values.matvec(x) - jnp.sum(self.shifts * x, axis=0)[:, None]

    def rmatvec(self, z: Array) -> Array:
        return self.values.rmatvec(z) - self.shifts * jnp.sum(z, axis=1)[None]

    def diagonal(self, weights: Array) -> Array:
        squares, sums = self.values.diagonal(weights), self.values.rmatvec(weights)
        cross = self.shifts * (2 * sums - self.shifts * jnp.sum(weights, axis=1)[None])
        # For a column that is nearly constant the terms cancel, and leave only their rounding.
        return jnp.maximum(squares - cross, jnp.finfo(squares.dtype).eps * squares)
