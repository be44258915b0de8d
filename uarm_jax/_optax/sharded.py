"""Blocks that keep the axes of their leaf. Merging axes would move a sharded array around."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from uarm_jax._prox.space import Leaf, Space
from uarm_jax._utils.tree import Blocks, Tree


class Unflattened(Space):
    """A `Space` in which `(n, p)` is the leaf's own shape, and `(n,)` is its `grid`."""

    def split(self, tree: ArrayTree) -> Blocks:
        pairs = zip(self.leaves, self.structure.flatten_up_to(tree), strict=True)
        return tuple(
            array[..., None] if leaf.grid == leaf.shape else array for leaf, array in pairs
        )

    def map(self, fn: Callable[..., Any], *tuples: Any) -> tuple[Any, ...]:
        """Applies `fn(prox, *rows)` to every block. The first of `rows` is a vector."""
        return tuple(
            _map(fn, leaf, *rows) for leaf, *rows in zip(self.leaves, *tuples, strict=True)
        )


def grids(space: Space) -> list[tuple[int, ...]]:
    """Returns, for each leaf, the shape in which `space.map` takes one number a block."""
    return [leaf.grid if isinstance(space, Unflattened) else (leaf.n,) for leaf in space.leaves]


def _map(fn: Callable[..., Any], leaf: Leaf, *arrays: Array) -> Array:
    mapped, sharding = functools.partial(_map_over_grid, fn), jax.typeof(arrays[0]).sharding
    if not any(sharding.spec):
        return mapped(leaf, *arrays)
    # On explicit mesh axes, leave the inside of a block to the compiler.
    ndim = jax.eval_shape(mapped, leaf, *map(_without_sharding, arrays)).ndim
    output = NamedSharding(sharding.mesh, PartitionSpec(*sharding.spec[:ndim]))
    return jax.sharding.auto_axes(mapped, out_sharding=output)(leaf, *arrays)


def _without_sharding(array: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def _map_over_grid(fn: Callable[..., Any], leaf: Leaf, *arrays: Array) -> Array:
    parameters, structure = jax.tree.flatten(leaf.prox)
    parameters = [
        jnp.reshape(array, leaf.grid + array.shape[1:]) if varies else jnp.asarray(array)
        for array, varies in zip(parameters, leaf.varies, strict=True)
    ]

    def one_block(parameters: list[Array], *rows: Array) -> Array:
        vectors = (row.ravel() if row.ndim else row for row in rows)
        output = fn(jax.tree.unflatten(structure, parameters), *vectors)
        return output.reshape(rows[0].shape) if output.ndim else output

    mapped: Callable[..., Array] = one_block
    axes = [0 if varies else None for varies in leaf.varies]
    for _ in leaf.grid:
        mapped = jax.vmap(mapped, (axes, *[0] * len(arrays)))
    return mapped(parameters, *arrays)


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
