"""What both transformations check of the parameters, and the pieces that they give them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from uarm_jax._optax.variables import unwrapped
from uarm_jax._prox.space import Space, build_space, pieces_for
from uarm_jax._utils.arguments import working_dtype
from uarm_jax._utils.validation import Checks, refuse_function


def as_arrays(params: ArrayTree) -> ArrayTree:
    for leaf in jax.tree.leaves(params):
        refuse_function(leaf, "params")
    return jax.tree.map(jnp.asarray, params)


def check_shapes(params: ArrayTree, tree: ArrayTree, name: str) -> None:
    expected, found = (jax.tree.map(np.shape, t) for t in (params, tree))
    if jax.tree.flatten(expected) != jax.tree.flatten(found):
        raise ValueError(f"{name} has the shapes {found}, but `params` has {expected}.")


def space_of(
    params: ArrayTree, domain: Any, penalty: Any, checks: Checks, *, coordinates: bool = False
) -> tuple[Space, np.dtype]:
    """Returns the blocks of `params`, and the widest of their types, float32 at least."""
    for path, leaf in jax.tree.leaves_with_path(params):
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            raise TypeError(
                f"`params{jax.tree_util.keystr(path)}` must hold real floats, not {leaf.dtype}. "
                "Convert it, or leave it out with `optax.masked`."
            )
    dtype = working_dtype(leaf.dtype for leaf in jax.tree.leaves(params))
    # A function sees bare arrays in `init` as it does in `update`.
    domain, penalty = (unwrapped(pieces_for(unwrapped(params), v)) for v in (domain, penalty))
    space = build_space(
        params, domain, penalty, dtype, checks, coordinates=coordinates, name="params"
    )
    return space, dtype
