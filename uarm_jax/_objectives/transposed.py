"""Matrices beside leaves whose blocks do not lie along their last axes.

A matrix reads the entries of x in the user's order, and such a leaf holds them in another. So it
cannot be arranged by blocks, and acts through a traced function instead.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from uarm_jax._linalg.columns import Columns
from uarm_jax._linalg.operators import FunctionOperator
from uarm_jax._prox.space import Leaf
from uarm_jax._tracing.function import trace
from uarm_jax._tracing.method import placeholder


def on_blocks(
    matrix: Columns | FunctionOperator, leaves: Sequence[Leaf], dtype: jnp.dtype
) -> Columns | FunctionOperator:
    """Returns the same linear map of these leaves, for entries in the order of their blocks."""
    if not any(leaf.order for leaf in leaves):
        return matrix

    def product(blocks: list[Array]) -> Array:
        entries = [leaf.join(rows).ravel() for leaf, rows in zip(leaves, blocks, strict=True)]
        return matrix.matvec(jnp.concatenate(entries).reshape(matrix.shape[1], -1)).T

    shapes = tuple((leaf.n, leaf.p) for leaf in leaves)
    return FunctionOperator(trace(product, ([placeholder(v, dtype) for v in shapes],)), shapes)
