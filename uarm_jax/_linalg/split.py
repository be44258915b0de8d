"""How the rows and the blocks of a matrix are divided over a mesh of devices."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

Axes = tuple[str, ...]


class Split(NamedTuple):
    """The default stands for one device, where nothing is divided and nothing is exchanged.

    Attributes:
        mesh: Its axes are all automatic.
        rows: The mesh axes that divide the rows of the matrix.
        blocks: Those that divide its columns, and with them the blocks of x.
    """

    mesh: Any = None
    rows: Axes = ()
    blocks: Axes = ()

    @classmethod
    def of(cls, sharding: NamedSharding) -> "Split":
        """Reads the sharding of a matrix."""
        mesh, entries = sharding.mesh, (*sharding.spec, None, None)[:2]
        names = ((entry,) if isinstance(entry, str) else entry or () for entry in entries)
        rows, blocks = (tuple(name for name in own if mesh.shape[name] > 1) for own in names)
        return cls(automatic(mesh), rows, blocks)

    @property
    def axes(self) -> Axes:
        """All that divide anything."""
        return self.rows + self.blocks

    @property
    def by_block(self) -> PartitionSpec:
        """For an array whose first axis runs over the blocks."""
        return PartitionSpec(self.blocks or None)

    @property
    def by_row(self) -> PartitionSpec:
        """For an image, whose second axis runs over the rows."""
        return PartitionSpec(None, self.rows or None)

    def parts(self, axes: Axes) -> int:
        """The number of parts that `axes` cut an array into."""
        return math.prod(self.mesh.shape[name] for name in axes)

    def map(self, fn: Callable[..., Any], in_specs: Any, out_specs: Any) -> Callable[..., Any]:
        """Makes `fn` run on each device, on that device's part of the arguments."""
        if not self.axes:
            return fn
        specs = {"in_specs": in_specs, "out_specs": out_specs}
        return jax.shard_map(fn, mesh=self.mesh, check_vma=False, **specs)


def automatic(mesh: Any) -> Any:
    """Returns the same mesh, with the placement of intermediate arrays left to the compiler."""
    return mesh.update(axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def psum(value: Any, axes: Axes) -> Any:
    """Inside `Split.map`, adds up `value` over the devices along `axes`."""
    return lax.psum(value, axes) if axes else value


def axis_index(axes: Axes) -> Array:
    """Inside `Split.map`, the number of this device's part."""
    return lax.axis_index(axes) if axes else jnp.int32(0)
