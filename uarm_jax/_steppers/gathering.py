"""The columns of a working set, gathered into a smaller matrix of a size that is fixed in advance.

Each device takes the same number of its own blocks, so gathering moves no entry between devices.
Blocks are therefore named by a `(devices, count)` array of places within each device's share.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from uarm_jax._linalg.column_batch import ColumnBatch
from uarm_jax._linalg.columns import Columns, DenseColumns, SparseColumns, at_rows
from uarm_jax._linalg.in_place import InPlaceColumns
from uarm_jax._linalg.shifted import ShiftedColumns
from uarm_jax._linalg.split import Split
from uarm_jax._sharding.sharded_columns import ShardedColumns
from uarm_jax._utils.module import static


class Capacity(NamedTuple):
    """The room for a working set: so many `blocks` and `chunks` on each of the `devices`."""

    devices: int
    blocks: int
    chunks: int


class GatheredColumns(Columns):
    """A matrix that is zero outside some blocks.

    Attributes:
        values: The `Columns` of those blocks alone.
        blocks: Their places.
        shape: That of the whole matrix.
    """

    blocks: Array
    shape: tuple[int, int] = static()

    steppable = False

    def matvec(self, x: Array) -> Array:
        by_block = x.reshape(-1, self.values.width, x.shape[1])
        return self.values.matvec(_take(by_block, self.blocks).reshape(-1, x.shape[1]))

    def rmatvec(self, z: Array) -> Array:
        product = self.values.rmatvec(z).reshape(*self.blocks.shape, -1)
        whole = _spread(product, self.blocks, self.shape[1] // self.values.width)
        return whole.reshape(-1, len(z))


def capacity_of(columns: Columns, devices: int, share: float) -> Capacity | None:
    """Returns the room for that `share` of a matrix, or None if its blocks cannot be found."""
    if isinstance(columns, ShiftedColumns):
        columns = columns.values
    blocks, chunks = columns.shape[1] // columns.width, None
    part = columns.layout if isinstance(columns, ShardedColumns) else columns
    if isinstance(columns, ShardedColumns) and not part.dense:
        chunks = len(columns.values) // columns.split.parts(columns.split.axes)
    elif not part.dense:
        devices, chunks = 1, len(columns.values)
    if blocks % devices or not part.steppable:
        return None
    count = int(share * blocks / devices)
    return Capacity(devices, count, count if chunks is None else int(share * chunks))


def choose(columns: Columns, capacity: Capacity, priority: Array) -> tuple[Array, Array]:
    """Returns the blocks of the highest `priority`, and where each of all blocks would end.

    That is a share of the room: over 1 for a block that does not fit.
    """
    by_device = priority.astype(jnp.float32).reshape(capacity.devices, -1)
    # XLA would collect the shares of all devices for `top_k`, but it sorts each where it lies.
    order = jnp.argsort(-by_device, axis=1, dtype=jnp.int32)
    blocks = order[:, : capacity.blocks]
    lengths = _take(_chunk_counts(columns), blocks).reshape(blocks.shape)
    chunks = jnp.cumsum(lengths, axis=1, dtype=jnp.int32)
    slots = jnp.arange(1, capacity.blocks + 1, dtype=jnp.float32)[None] / capacity.blocks
    ends = jnp.maximum(chunks.astype(jnp.float32) / capacity.chunks, slots)
    ends = _spread(
        jnp.where(chunks <= capacity.chunks, jnp.minimum(ends, 1), 2), blocks, len(priority)
    )
    return blocks, jnp.where(ends > 0, ends, 2)


def gathered(columns: Columns, capacity: Capacity, blocks: Array) -> GatheredColumns:
    """Gathers the `blocks`. Those that do not fit lose entries, and so must not move."""
    if not isinstance(columns, ShardedColumns):
        return GatheredColumns(_gather(columns, capacity, blocks), blocks, columns.shape)
    split, specs = columns.split, columns.specs

    def on_device(columns: ShardedColumns, blocks: Array) -> Columns:
        return _gather(columns.part, capacity, blocks)

    out_specs = specs.values if columns.layout.dense else PartitionSpec(split.axes)
    part = split.map(on_device, (specs, split.by_block), out_specs)(columns, blocks)
    shape = columns.shape[0], blocks.size * columns.width
    fewer = columns._replace(values=part.values, layout=part._replace(values=None), shape=shape)
    return GatheredColumns(fewer, blocks, columns.shape)


def _gather(columns: Columns, capacity: Capacity, blocks: Array) -> Columns:
    if isinstance(columns, ShiftedColumns):
        return ShiftedColumns(
            _gather(columns.values, capacity, blocks), _take(columns.shifts, blocks)
        )
    if isinstance(columns, DenseColumns):
        shifts = None if columns.shifts is None else _take(columns.shifts, blocks)
        if not isinstance(columns, InPlaceColumns):
            return DenseColumns(_take(columns.values, blocks), shifts=shifts)
        places = columns.width * blocks[:, :, None] + jnp.arange(columns.width, dtype=jnp.int32)
        values = _take(columns.values, places.reshape(len(blocks), -1), columns.axis)
        return columns._replace(values=values, shifts=shifts)
    assert isinstance(columns, SparseColumns)
    batch = ColumnBatch(columns, blocks[0], jnp.ones_like(blocks[0], bool), Split(), 1)
    slots, rows, entries = batch.tile(jnp.int32(0), capacity.chunks)
    owner, shape = None if columns.owner is None else slots, columns.shape
    return SparseColumns(entries, rows, owner, None, (shape[0], blocks.size * columns.width))


def _chunk_counts(columns: Columns) -> Array:
    """For each block, the most chunks that it has on one device."""
    if isinstance(columns, ShardedColumns):
        split = columns.split

        def on_device(columns: ShardedColumns) -> Array:
            counts = _chunk_counts(columns.part)
            return lax.pmax(counts, split.rows) if split.rows else counts

        return split.map(on_device, (columns.specs,), split.by_block)(columns)
    if isinstance(columns, ShiftedColumns):
        return _chunk_counts(columns.values)
    if (first := getattr(columns, "first", None)) is None:
        return jnp.ones(columns.shape[1] // columns.width, jnp.int32)
    return jnp.diff(first)


def _take(array: Array, places: Array, axis: int = 0) -> Array:
    """Gathers along `axis`, within the share of each device."""
    if len(places) == 1:
        return at_rows(array, places[0], axis)
    before, after = array.shape[:axis], array.shape[axis + 1 :]
    shares = array.reshape(*before, len(places), -1, *after)
    taken = jax.vmap(lambda share, own: at_rows(share, own, axis), (axis, 0), axis)(shares, places)
    return taken.reshape(*before, -1, *after)


def _spread(values: Array, places: Array, size: int) -> Array:
    """Undoes `_take` for `values` that are shaped like the `places`, with zeros elsewhere."""

    def of_device(values: Array, places: Array) -> Array:
        zeros = jnp.zeros_like(values, shape=(size // devices, *values.shape[1:]))
        return zeros.at[places].set(values, mode="promise_in_bounds", unique_indices=True)

    devices = len(places)
    return jax.vmap(of_device)(values, places).reshape(size, *values.shape[2:])
