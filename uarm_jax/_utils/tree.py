"""The operations on pytrees that `optax.tree` lacks, and the names of our tuples of arrays."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from chex import ArrayTree, Numeric
from jax import Array

from uarm_jax._utils.xla import before_reduction

# A point or a gradient: an `(n, p)` array of blocks for each leaf of x.
Blocks = tuple[Array, ...]
# One number for each block: an `(n,)` array for each leaf of x.
PerBlock = tuple[Array, ...]
Tree = TypeVar("Tree")


def partition(
    tree: Tree, chosen: Callable[[object], bool]
) -> tuple[list[Array], Callable[[Sequence[Array]], Tree]]:
    """Returns the `chosen` leaves, and a function that puts others in their place."""
    leaves, structure = jax.tree.flatten(tree)
    places = [k for k, leaf in enumerate(leaves) if chosen(leaf)]
    rest = {k: leaf for k, leaf in enumerate(leaves) if not chosen(leaf)}

    def combine(new: Sequence[Array]) -> Tree:
        merged = rest | dict(zip(places, new, strict=True))
        return jax.tree.unflatten(structure, [merged[k] for k in sorted(merged)])

    return [leaves[k] for k in places], combine


def ravel(blocks: Sequence[Array]) -> Array:
    """Returns all entries as one vector."""
    return jnp.concatenate([rows.ravel() for rows in blocks])


def inner(a: ArrayTree, b: ArrayTree) -> Array:
    """Returns ⟨a, b⟩. Unlike the product in `optax.tree.vdot`, a sum fuses with its terms."""
    sums = jax.tree.map(lambda a, b: before_reduction(a * b).sum(), a, b)
    return jax.tree.reduce(jnp.add, sums)


def abs_inner(a: ArrayTree, b: ArrayTree) -> Array:
    """Returns ⟨|a|, |b|⟩, the scale of the rounding error in ⟨a, b⟩."""
    return inner(*jax.tree.map(abs, (a, b)))


def lerp(a: Tree, b: Tree, t: Numeric) -> Tree:
    """Returns the linear interpolation a + t·(b − a)."""
    return jax.tree.map(lambda a, b: a + t * (b - a), a, b)


def max_abs(tree: ArrayTree) -> Array:
    """Returns ‖tree‖∞. Leaves may be empty."""
    sizes = (before_reduction(jnp.abs(leaf)) for leaf in jax.tree.leaves(tree))
    return jnp.stack([size.max(initial=0) for size in sizes]).max()


def all_finite(tree: ArrayTree) -> Array:
    """Whether no entry is NaN or infinite."""
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


def sums(*terms: Array) -> Array:
    """Adds up arrays of one size together, since each sum alone compiles into several kernels."""
    return jnp.sum(before_reduction(jnp.stack([term.ravel() for term in terms])), axis=1)
