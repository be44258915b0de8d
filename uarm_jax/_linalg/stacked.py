"""Matrices side by side, [A₁ … A_K], each in the storage that suits it."""

import functools
import operator
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from uarm_jax._linalg.columns import (
    Columns,
    DenseColumns,
    LinearOperator,
    RowWeights,
    deinterleave,
    interleave,
    row,
    small_product,
)
from uarm_jax._utils.validation import AnyArray
from uarm_jax._utils.xla import LARGEST_REDUCTION, kernel_loop

# Takes the first row of a tile, all its rows, their entries, and what is carried.
Visit = Callable[[Array, Array, Array, Array], Array]


class InterleavedColumns(DenseColumns):
    """Dense columns whose products have the layout of sparse ones, so that both can share them.

    A step goes through the rows in tiles. One long sum would keep all leaves out of the kernel.
    """

    def pack(self, first: Array, second: Array) -> Array:
        return interleave(first, second)

    def unpack(self, products: Array, rows: Array | None = None) -> tuple[Array, Array]:
        return deinterleave(products, rows)

    def _fold(self, block: Array, n_rhs: int, visit: Visit, carry: Array) -> Array:
        m, width = self.shape[0], self.width
        # XLA would inline a lone tile, and then run that of an intercept in every other step too.
        tiles = max(-(-m // max(LARGEST_REDUCTION // (width * n_rhs), 1)), 2)
        size = -(-m // tiles)

        def body(tile: Array, carry: Array) -> Array:
            first = jnp.minimum(tile * size, m - size)  # The last tile overlaps the one before.
            rows = first + jnp.arange(size, dtype=jnp.int32)
            entries = lax.dynamic_slice(self.values, (block, 0 * block, first), (1, width, size))
            entries = entries[0].astype(carry.dtype)
            entries = entries if self.shifts is None else entries - row(self.shifts, block)
            return visit(first, rows, jnp.where(rows[None] >= tile * size, entries, 0), carry)

        return kernel_loop(0, tiles, body, carry)

    def block_rmatvec(self, products: Array, block: Array, weigh: RowWeights) -> Array:
        def visit(first: Array, rows: Array, entries: Array, total: Array) -> Array:
            tile = lax.dynamic_slice_in_dim(products, first, len(rows))
            return total + small_product(entries, weigh(*self.unpack(tile), rows).T)

        n_rhs = products.shape[2]
        return self._fold(block, n_rhs, visit, jnp.zeros((self.width, n_rhs), products.dtype))

    def block_axpy(
        self, products: Array, block: Array, move: Array, factor: Array, serial: bool
    ) -> Array:
        factors = jnp.stack([jnp.ones_like(factor), factor])[None, :, None]

        def visit(first: Array, rows: Array, entries: Array, products: Array) -> Array:
            change = entries.T * move if self.width == 1 else small_product(entries.T, move)
            tile = lax.dynamic_slice_in_dim(products, first, len(rows)) + change[:, None] * factors
            return lax.dynamic_update_slice_in_dim(products, tile, first, 0)

        return self._fold(block, products.shape[2], visit, products)


class StackedColumns(LinearOperator):
    """One `Columns` for each leaf of x. All keep the products of steps in one layout."""

    matrices: tuple[Columns, ...]

    @property
    def parts(self) -> tuple[Columns, ...]:
        return self.matrices

    def with_parts(self, parts: Sequence[Columns]) -> "StackedColumns":
        """Returns the stack of other parts, which are stored as these are."""
        return StackedColumns(tuple(parts))

    @property
    def shape(self) -> tuple[int, int]:
        return self.parts[0].shape[0], sum(part.shape[1] for part in self.parts)

    @property
    def dense(self) -> bool:
        """Whether all parts are."""
        return all(part.dense for part in self.parts)

    @property
    def width(self) -> int:
        """The most columns in a block."""
        return max(part.width for part in self.parts)

    @property
    def n_stored(self) -> int:
        """The number of entries that a product reads."""
        return sum(part.n_stored for part in self.parts)

    @property
    def steppable(self) -> bool:
        """Whether steps can find the chunks of a block in every part."""
        return all(part.shape[1] and part.steppable for part in self.parts)

    def matvec(self, x: Array) -> Array:
        return functools.reduce(operator.add, (part.matvec(v) for part, v in by_part(self, x)))

    def rmatvec(self, z: Array) -> Array:
        return jnp.concatenate([part.rmatvec(z) for part in self.parts])

    def diagonal(self, weights: Array) -> Array:
        """See `Columns.diagonal`."""
        return jnp.concatenate([part.diagonal(weights) for part in self.parts])


def stack(parts: Sequence[Columns]) -> Columns | StackedColumns:
    """Joins matrices with the same number of rows."""
    if len(parts) == 1:
        return parts[0]
    if parts[0].shape[0] > LARGEST_REDUCTION or not all(part.dense for part in parts):
        parts = [InterleavedColumns(v.values) if type(v) is DenseColumns else v for v in parts]
    return StackedColumns(tuple(parts))


def by_part(columns: Columns | StackedColumns, x: AnyArray) -> list[tuple[Columns, AnyArray]]:
    """Pairs each part with its rows of an array that has a row for each column."""
    ends = np.cumsum([part.shape[1] for part in columns.parts]).tolist()
    pairs = zip(columns.parts, ends, strict=True)
    return [(part, x[end - part.shape[1] : end]) for part, end in pairs]
