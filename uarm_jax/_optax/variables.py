"""Flax NNX wraps each array in a `Variable`, of a kind that differs from one tree to the next.

Its optimizer passes wrapped parameters to `init`, bare ones to `update`, and wraps the state anew.
"""

import sys

import jax
from chex import ArrayTree


def is_variable(node: object) -> bool:
    """Whether `node` is an `nnx.Variable`. There can be none unless Flax has been imported."""
    nnx = sys.modules.get("flax.nnx")
    return nnx is not None and isinstance(node, nnx.Variable)


def unwrapped(tree: ArrayTree) -> ArrayTree:
    """Replaces each `nnx.Variable` by its value."""
    if not any(map(is_variable, jax.tree.leaves(tree, is_variable))):
        return tree
    return jax.tree.map(lambda v: v.get_value() if is_variable(v) else v, tree, is_leaf=is_variable)
