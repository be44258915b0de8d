"""Solves under `jax.jit`, with one compilation for all problems of a kind."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

import uarm_jax as uarm
from uarm_jax._minimize import routes

Pose = Callable[..., dict[str, Any]]


def solve(pose: Pose, *inputs: Any, compute_dtype: str | None = None) -> uarm.Result:
    """Returns `minimize(**pose(*inputs))`, with the arrays and floats in `inputs` traced.

    `pose` and all other leaves select the compilation, so they must not be made anew for each
    problem: pass `jax.tree_util.Partial` in place of `functools.partial` or a closure.
    """
    leaves, structure = jax.tree.flatten(inputs)
    is_data = [isinstance(leaf, float | np.generic | np.ndarray | jax.Array) for leaf in leaves]
    data = [leaf if traced else None for leaf, traced in zip(leaves, is_data, strict=True)]
    fixed = tuple(None if traced else leaf for leaf, traced in zip(leaves, is_data, strict=True))
    return _solve(data, pose, structure, fixed, compute_dtype, routes._LARGEST_MATRIX)


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4, 5))
def _solve(
    data: list[Any],
    pose: Pose,
    structure: PyTreeDef,
    fixed: tuple[Any, ...],
    compute_dtype: str | None,
    largest_matrix: int,
) -> uarm.Result:
    del largest_matrix  # Tracing reads this limit, so a patched one needs its own compilation.
    leaves = [other if leaf is None else leaf for leaf, other in zip(data, fixed, strict=True)]
    options = {} if jax.config.jax_enable_x64 else {"compute_dtype": compute_dtype}
    return uarm.minimize(**pose(*structure.unflatten(leaves)), **options)
