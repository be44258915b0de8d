"""Converting the float types of a pytree."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayDType

Tree = TypeVar("Tree")

WIDER = {np.dtype(np.float32): np.dtype(np.float64), np.dtype(np.complex64): np.dtype(complex)}


def is_x64_enabled() -> bool:
    """Whether JAX keeps 64-bit types here."""
    return jax.dtypes.canonicalize_dtype(float) == jnp.float64


def widened(tree: Tree) -> Tree:
    """Returns the pytree in float64, which x64 must allow. Modules convert themselves."""

    def convert(node: Any) -> Any:
        if hasattr(node, "_widened"):
            return node._widened()
        dtype = WIDER.get(getattr(node, "dtype", None))  # type: ignore[arg-type]
        return node if dtype is None else node.astype(dtype)

    return jax.tree.map(convert, tree, is_leaf=lambda node: hasattr(node, "_widened"))


def cast(tree: Tree, dtype: ArrayDType) -> Tree:
    """Converts all floats of a pytree of plain arrays."""
    return jax.tree.map(
        lambda v: v.astype(dtype) if jnp.issubdtype(v.dtype, np.floating) else v, tree
    )
