"""A matrix of which each device holds one part."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from uarm_jax._linalg.columns import Columns, DenseColumns
from uarm_jax._linalg.split import Split, psum
from uarm_jax._utils.draws import draw
from uarm_jax._utils.module import static
from uarm_jax._utils.validation import AnyArray, is_eager


class ShardedColumns(Columns):
    """Joins the `Columns` of all devices. Products move vectors between them, never entries.

    Attributes:
        values: Those of all parts, laid end to end.
        layout: One part without its values; its index arrays are laid end to end too.
        split: Which part lies where.
        shape: That of the whole matrix.
        longest: The most chunks that a block has on one device.
        mesh: The caller's, whose axes may be explicit. Results go there.
    """

    layout: Columns
    split: Split = static()
    shape: tuple[int, int] = static()
    longest: int = static()
    mesh: Any = static()

    @property
    def part(self) -> Columns:
        """Inside `Split.map` with `specs`, this device's part."""
        return self.layout._replace(values=self.values)

    @property
    def specs(self) -> "ShardedColumns":
        """How each array is divided."""
        split = self.split
        if isinstance(self.layout, DenseColumns):
            return self._replace(values=_dense_spec(split))
        return jax.tree.map(lambda _: PartitionSpec(split.axes), self)

    def matvec(self, x: Array) -> Array:
        split = self.split

        def on_device(columns: ShardedColumns, x: Array) -> Array:
            return psum(columns.part.matvec(x), split.blocks)

        return split.map(on_device, (self.specs, split.by_block), split.by_row)(self, x)

    def rmatvec(self, z: Array) -> Array:
        split = self.split

        def on_device(columns: ShardedColumns, z: Array) -> Array:
            return psum(columns.part.rmatvec(z), split.rows)

        return split.map(on_device, (self.specs, split.by_row), split.by_block)(self, z)

    def spread(self, z: Array) -> Array:
        split = self.split

        def on_device(columns: ShardedColumns, z: Array) -> Array:
            return columns.part.spread(z[0])

        return split.map(on_device, (self.specs, split.by_row), self.specs.values)(self, z[None])


@jax.jit
def is_symmetric(columns: Any) -> Array:
    """Compares the products with a random vector from both sides, which moves no entry."""
    dtype = columns.values.dtype
    z = 1 + draw(jax.random.uniform, jax.random.key(0), (columns.shape[0], 1), dtype)
    size = columns._replace(values=jnp.abs(columns.values)).matvec(z)
    error = columns.matvec(z) - columns.rmatvec(z.T).T
    return jnp.all(jnp.abs(error) <= 100 * jnp.finfo(dtype).eps * size)


def split_of(columns: Columns | None) -> Split:
    """Returns how any `Columns` are divided."""
    return columns.split if isinstance(columns, ShardedColumns) else Split()


def shard_dense(columns: DenseColumns, split: Split) -> ShardedColumns:
    """Places a dense matrix as `split` says. That moves nothing if it lies there already."""
    values = shard_array(columns.by_block, split, _dense_spec(split))
    layout = DenseColumns(None)
    return ShardedColumns(values, layout, split, columns.shape, 1, split.mesh)


def shard_array(array: AnyArray, split: Split, spec: PartitionSpec) -> Array:
    """Shards an array, whether or not it is traced."""
    sharding = NamedSharding(split.mesh, spec)
    if isinstance(array, jax.core.Tracer):
        return lax.with_sharding_constraint(array, sharding)
    if not isinstance(split.mesh, Mesh) or not is_eager():
        return array  # A constant of a traced program, which the compiler places.
    if isinstance(array, jax.Array):
        return jax.device_put(array, sharding)
    return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)


def _dense_spec(split: Split) -> PartitionSpec:
    return PartitionSpec(split.blocks or None, None, split.rows or None)
