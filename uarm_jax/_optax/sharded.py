"""Blocks that keep the axes of their leaf. Merging axes would move a sharded array around."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from uarm_jax._prox.layout import from_block_order
from uarm_jax._prox.space import Leaf, Space
from uarm_jax._utils.tree import Blocks, Tree


class Unflattened(Space):
    """A `Space` in which `(n, p)` is the leaf's own shape, and `(n,)` is its `grid`.

    No axis is moved either: `map` finds the axes of the grid where the user has them.
    """

    def split(self, tree: ArrayTree) -> Blocks:
        pairs = zip(self.leaves, self.structure.flatten_up_to(tree), strict=True)
        return tuple(
            array[..., None] if leaf.grid == leaf.shape else array for leaf, array in pairs
        )

    def join(self, blocks: Blocks) -> ArrayTree:
        pairs = zip(self.leaves, blocks, strict=True)
        return self.structure.unflatten([rows.reshape(leaf.shape) for leaf, rows in pairs])

    def map(self, fn: Callable[..., Any], *tuples: Any) -> tuple[Any, ...]:
        """Applies `fn(prox, *rows)` to every block. The first of `rows` is a vector."""
        return tuple(
            _map(fn, leaf, *rows) for leaf, *rows in zip(self.leaves, *tuples, strict=True)
        )


def grids(space: Space) -> list[tuple[int, ...]]:
    """Returns, for each leaf, the shape in which `space.map` takes one number a block."""
    return [leaf.grid if isinstance(space, Unflattened) else (leaf.n,) for leaf in space.leaves]


def _map(fn: Callable[..., Any], leaf: Leaf, *arrays: Array) -> Any:
    mapped, sharding = functools.partial(map_over_grid, fn), jax.typeof(arrays[0]).sharding
    if not any(sharding.spec):
        return mapped(leaf, *arrays)

    def like_input(output: jax.ShapeDtypeStruct) -> NamedSharding:
        axes = leaf.grid_axes if output.ndim == len(leaf.grid) else range(output.ndim)
        return NamedSharding(sharding.mesh, PartitionSpec(*(sharding.spec[k] for k in axes)))

    # On explicit mesh axes, leave the inside of a block to the compiler.
    outputs = jax.eval_shape(mapped, leaf, *map(_without_sharding, arrays))
    shardings = jax.tree.map(like_input, outputs)
    return jax.sharding.auto_axes(mapped, out_sharding=shardings)(leaf, *arrays)


def _without_sharding(array: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def map_over_grid(fn: Callable[..., Any], leaf: Leaf, *arrays: Array) -> Any:
    """Does the work of `Unflattened.map` for one leaf, on automatic mesh axes or none."""
    parameters, structure = jax.tree.flatten(leaf.prox)
    parameters = [
        jnp.reshape(array, leaf.grid + array.shape[1:]) if varies else jnp.asarray(array)
        for array, varies in zip(parameters, leaf.varies, strict=True)
    ]

    def one_block(parameters: list[Array], *rows: Array) -> Any:
        vectors = (row.ravel() if row.ndim else row for row in rows)
        outputs = fn(jax.tree.unflatten(structure, parameters), *vectors)
        return jax.tree.map(lambda v: v.reshape(rows[0].shape) if v.ndim else v, outputs)

    def has_entries(array: Array) -> bool:
        return array.ndim > len(leaf.grid)

    mapped: Callable[..., Any] = one_block
    axes = [0 if varies else None for varies in leaf.varies]
    for outer, axis in reversed(list(enumerate(leaf.grid_axes))):
        # Each `vmap` around this one has taken away one axis in front of it.
        mapped = jax.vmap(mapped, (axes, *(axis - outer if has_entries(v) else 0 for v in arrays)))
    outputs = mapped(parameters, *arrays)
    return jax.tree.map(lambda v: from_block_order(v, leaf.order) if has_entries(v) else v, outputs)


def replicated(tree: Tree) -> Tree:
    """Gathers the arrays that are sharded over explicit mesh axes."""

    def gather(array: Array) -> Array:
        sharding = jax.typeof(array).sharding
        whole = NamedSharding(sharding.mesh, PartitionSpec())
        return jax.sharding.reshard(array, whole) if any(sharding.spec) else array

    return jax.tree.map(gather, tree)


def sharded_like(tree: Tree, model: ArrayTree) -> Tree:
    """Undoes `replicated(model)` on a pytree of the same shapes."""

    def scatter(array: Array, like: Array) -> Array:
        sharding = jax.typeof(like).sharding
        return jax.sharding.reshard(array, sharding) if any(sharding.spec) else array

    return jax.tree.map(scatter, tree, model)
