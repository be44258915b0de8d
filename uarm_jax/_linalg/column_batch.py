"""Products with the columns of several blocks at once, at a cost that follows their nonzeros."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from uarm_jax._linalg.columns import add_at, at_rows, einsum_highest
from uarm_jax._linalg.split import Split, psum
from uarm_jax._utils.module import Module, static

# Takes the slot in the batch, the rows and the entries of some chunks, and what is carried.
Visit = Callable[[Array, Array, Array, Any], Any]
# A tile holds this many times the chunks of an average batch, so that most batches need only one.
_SLACK = 1.25


class ColumnBatch(Module):
    """Some blocks of the part of a matrix that one device holds.

    Attributes:
        columns: That part, dense or sparse.
        blocks: `(τ,)`. They may repeat.
        live: Which slots count. The others get an arbitrary product, and must not move.
        split: How the matrix is divided.
        longest: For a divided matrix, the most chunks that a block has.
    """

    columns: Any
    blocks: Array
    live: Array
    split: Split = static()
    longest: int = static()

    def block_rmatvec(self, weigh: Callable[[Array | None], Array], n_rhs: int) -> Array:
        """Returns the `(τ, q, n_rhs)` products of the blocks with this device's rows.

        `weigh(rows)` gives the `(n_rhs, len(rows))` weights of some rows, or of all for None.
        """
        columns = self.columns
        if columns.dense:
            weights = weigh(None)
            return einsum_highest("tqm,km->tqk", self._entries(weights.dtype), weights)
        everywhere = weigh(None) if self._meets_most_rows else None

        def visit(slots: Array, rows: Array, entries: Array, sums: Array) -> Array:
            rows = rows.ravel()
            weights = weigh(rows) if everywhere is None else at_rows(everywhere, rows, 1)
            terms = einsum_highest("cqw,kcw->cqk", entries, weights.reshape(n_rhs, len(slots), -1))
            return terms if columns.owner is None else add_at(sums, slots, terms)

        shape = len(self.blocks), columns.width, n_rhs
        return self._fold(visit, jnp.zeros(shape, jax.eval_shape(lambda: weigh(None)).dtype))

    def block_axpy(self, products: Array, moves: Array, factor: Array) -> Array:
        """Applies the `(τ, q, n_rhs)` moves of all devices to the `(m, 2, n_rhs)` products.

        Au gets the product, and Aw `factor` times it.
        """
        columns, axes = self.columns, self.split.blocks

        def both(change: Array) -> Array:
            return jnp.stack([change, factor * change], axis=1)

        if columns.dense:
            change = einsum_highest("tqm,tqk->mk", self._entries(moves.dtype), moves)
            return products + both(psum(change, axes))

        def terms(slots: Array, entries: Array) -> Array:
            of_slots = moves if columns.owner is None else at_rows(moves, slots)
            return einsum_highest("cqw,cqk->cwk", entries, of_slots).reshape(-1, moves.shape[2])

        def add_terms(slots: Array, rows: Array, entries: Array, change: Array) -> Array:
            return add_at(change, rows.ravel(), terms(slots, entries))

        def add_both(slots: Array, rows: Array, entries: Array, products: Array) -> Array:
            return add_at(products, rows.ravel(), both(terms(slots, entries)))

        if not axes and not self._meets_most_rows:
            return self._fold(add_both, products)
        most = len(self.blocks) * self.longest
        if axes and 2 * self.split.parts(axes) * most * columns.rows.shape[1] < len(products):
            # Sending the changed rows is cheaper than adding up whole products.
            slots, rows, entries = self.tile(jnp.int32(0), most)
            rows, change = _from_all(rows.ravel(), terms(slots, entries), axes)
            return add_at(products, rows, both(change))
        return products + both(psum(self._fold(add_terms, jnp.zeros_like(products[:, 0])), axes))

    def _entries(self, dtype: jnp.dtype) -> Array:
        return self.columns.read(lambda v: at_rows(v, self.blocks), dtype)

    @property
    def _tile_size(self) -> int:
        chunks, size = len(self.columns.rows), len(self.blocks)
        if self.columns.owner is None:
            return size
        return min(math.ceil(_SLACK * size * chunks / (len(self.columns.first) - 1)), chunks)

    @property
    def _meets_most_rows(self) -> bool:
        return self._tile_size * self.columns.rows.shape[1] >= self.columns.shape[0]

    def _extents(self) -> tuple[Array, Array]:
        """With the chunks of the batch in one list: where each block ends, and its shift."""
        begin, end = (at_rows(self.columns.first, self.blocks + k) for k in (0, 1))
        ends = jnp.cumsum(jnp.where(self.live, end - begin, 0), dtype=jnp.int32)
        return ends, end - ends

    def tile(self, number: Array, size: int) -> tuple[Array, Array, Array]:
        """Returns the arguments of a `Visit` for one stretch of that list, padded with zeros."""
        columns, places = self.columns, number * size + jnp.arange(size, dtype=jnp.int32)
        if columns.owner is None:
            return places, at_rows(columns.rows, self.blocks), at_rows(columns.values, self.blocks)
        ends, shifts = self._extents()
        passed = jnp.zeros_like(places).at[jnp.maximum(ends - places[0], 0)].add(1, mode="drop")
        slots = jnp.minimum(jnp.cumsum(passed, dtype=jnp.int32), len(ends) - 1)
        inside = places < ends[-1]
        chunks = jnp.where(inside, places + at_rows(shifts, slots), columns.first[self.blocks[-1]])
        entries = jnp.where(inside[:, None, None], at_rows(columns.values, chunks), 0)
        return slots, at_rows(columns.rows, chunks), entries

    def _fold(self, visit: Visit, carry: Any) -> Any:
        size = self._tile_size

        def body(number: Array, carry: Any) -> Any:
            return visit(*self.tile(number, size), carry)

        if self.columns.owner is None:
            return body(jnp.int32(0), carry)
        tiles = (self._extents()[0][-1] + size - 1) // size
        return lax.fori_loop(jnp.int32(0), tiles, body, carry)


def _from_all(rows: Array, values: Array, axes: tuple[str, ...]) -> tuple[Array, Array]:
    """Gathers the rows and values of all devices, in one message."""
    if values.dtype.itemsize == 8:  # It holds any row's number, and a TPU cannot bitcast it.
        message = jnp.hstack([rows[:, None].astype(values.dtype), values])
        message = lax.all_gather(message, axes, tiled=True)
        return message[:, 0].astype(rows.dtype), message[:, 1:]
    words = jnp.dtype(f"int{8 * values.dtype.itemsize}")
    message = jnp.hstack([rows[:, None].astype(words), lax.bitcast_convert_type(values, words)])
    message = lax.all_gather(message, axes, tiled=True)
    return message[:, 0].astype(rows.dtype), lax.bitcast_convert_type(message[:, 1:], values.dtype)
