"""Running code that knows nothing of meshes on arrays that are sharded over one.

On explicit mesh axes every operation must say where its result goes. So a solve runs on automatic
axes, and only its arguments and results have the caller's.
"""

from collections.abc import Callable
from typing import Any

import jax
from chex import ArrayTree
from jax.sharding import NamedSharding, PartitionSpec

from uarm_jax._linalg.split import automatic
from uarm_jax._sharding.sharded_columns import ShardedColumns
from uarm_jax._utils.validation import AnyArray, is_eager, is_traced


def sharding_of(array: AnyArray) -> NamedSharding | None:
    """Returns how an array lies on a mesh, if it shows: under `jit`, only on explicit axes."""
    if not isinstance(array, jax.Array):
        return None
    traced = isinstance(array, jax.core.Tracer)
    sharding = jax.typeof(array).sharding if traced else array.sharding
    if not isinstance(sharding, NamedSharding) or sharding.mesh.empty or sharding.mesh.manual_axes:
        return None
    return sharding if sharding.mesh.explicit_axes or not traced else None


def mesh_of(tree: ArrayTree) -> Any:
    """Returns the mesh that divides some array of `tree`, with the caller's axis types; or None."""
    meshes = []
    for leaf in jax.tree.leaves(tree, lambda node: isinstance(node, ShardedColumns)):
        if isinstance(leaf, ShardedColumns):
            meshes.append(leaf.mesh)
        elif (sharding := sharding_of(leaf)) is not None and any(sharding.spec):
            meshes.append(sharding.mesh)
    current = jax.sharding.get_abstract_mesh()
    if meshes and current.explicit_axes:
        return meshes[0].update(axis_types=current.axis_types)
    return max(meshes, key=lambda mesh: len(mesh.explicit_axes), default=None)


def on_automatic_axes(fn: Callable[..., Any], mesh: Any, out_specs: Any, *args: Any) -> Any:
    """Returns `fn(*args)`, sharded over `mesh` by `out_specs`, a prefix of the result."""
    leaves = jax.tree.leaves(args)
    arrays = {k: leaf for k, leaf in enumerate(leaves) if _is_explicit(leaf)}
    shardings = jax.tree.map(lambda spec: NamedSharding(mesh, spec), out_specs)

    def call(arrays: dict[int, Any]) -> Any:
        return fn(*_with_leaves(args, arrays))

    if is_traced(leaves) or not is_eager():
        if mesh.explicit_axes:
            return jax.sharding.auto_axes(call, out_sharding=shardings)(arrays)
        return jax.lax.with_sharding_constraint(call(arrays), shardings)
    # Eagerly, `auto_axes` would copy the matrix. This only gives the same buffers a new label.
    auto = automatic(mesh)
    with jax.set_mesh(auto):
        moved = {k: jax.device_put(v, v.sharding.update(mesh=auto)) for k, v in arrays.items()}
        result = call(moved)
    return jax.device_put(result, shardings)


def relabelled(tree: Any) -> Any:
    """Gives arrays automatic axes inside `on_automatic_axes`.

    In JAX 0.10, the results of a program get explicit ones if any of its operands has them.
    """
    if not jax.sharding.get_abstract_mesh().auto_axes:
        return tree

    def relabel(v: Any) -> Any:
        return jax.device_put(v, v.sharding.update(mesh=automatic(v.sharding.mesh)))

    return jax.tree.map(lambda v: relabel(v) if _is_explicit(v) else v, tree)


def on_explicit_axes(fn: Callable[..., Any], mesh: Any, *like: Any) -> Callable[..., Any]:
    """Lets a user's `fn` see arguments that are sharded `like` these, as it would outside."""
    if not mesh.explicit_axes:
        return fn
    given = jax.tree.leaves(like)
    specs = [jax.typeof(v).sharding.spec if _is_explicit(v) else None for v in given]

    def wrapped(*args: Any, **keywords: Any) -> Any:
        leaves = jax.tree.leaves(args)
        arrays = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
        known = specs if len(specs) == len(leaves) else [None] * len(leaves)
        wanted = {k: known[k] or PartitionSpec() for k in arrays}

        def call(arrays: dict[int, Any]) -> Any:
            return fn(*_with_leaves(args, arrays), **keywords)

        explicit = jax.sharding.explicit_axes(call, axes=mesh.explicit_axes, in_sharding=(wanted,))
        return explicit(arrays)

    return wrapped


def _with_leaves(tree: ArrayTree, some: dict[int, Any]) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [some.get(*pair) for pair in enumerate(leaves)])


def _is_explicit(leaf: Any) -> bool:
    sharding = sharding_of(leaf)
    return sharding is not None and bool(sharding.mesh.explicit_axes)
