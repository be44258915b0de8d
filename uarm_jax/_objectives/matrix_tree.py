"""Reading `A`: one matrix for all of x, or a pytree with a matrix or a scalar for each leaf."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from uarm_jax._linalg.packing import checked
from uarm_jax._linalg.sparse import Matrix, as_matrix
from uarm_jax._sharding.sharded_columns import ShardedColumns
from uarm_jax._utils.validation import Checks, as_array, as_parameter, namespace

Shape = tuple[int, ...]


def as_matrix_tree(A: object, name: str) -> ArrayTree:
    """Converts a matrix, or each member of a pytree of matrices and scalars."""
    if _is_one(A):
        return as_matrix(A, name)

    def convert(path: jax.tree_util.KeyPath, member: object) -> Matrix:
        label = name + jax.tree_util.keystr(path)
        if isinstance(member, ShardedColumns):
            raise TypeError(f"`{label}` comes from `shard_sparse`, so it must be all of `{name}`.")
        is_scalar = np.isscalar(member) or getattr(member, "shape", None) == ()
        return as_parameter(member, label) if is_scalar else as_matrix(member, label)

    return jax.tree.map_with_path(convert, A, is_leaf=_is_member)


def bind_matrices(
    A: ArrayTree, name: str, x0: ArrayTree, dtype: jnp.dtype, checks: Checks
) -> tuple[tuple[Matrix, ...], Shape]:
    """Checks the result of `as_matrix_tree` against `x0`.

    Returns:
        One matrix for all of x or one for each leaf, with scalars as constant columns; and the
        shape of the product.
    """
    shapes = [leaf.shape for leaf in jax.tree.leaves(x0)]
    if _is_one(A):
        outputs = _outputs(np.shape(A)[1], shapes, name, "x0")[0]
        return (checked(A, name, dtype, checks),), (np.shape(A)[0], *outputs)
    members, structure = jax.tree.flatten_with_path(A, _is_member)
    if structure != jax.tree.structure(x0):  # type: ignore[operator]
        raise ValueError(
            f"`{name}` must be one matrix, or have a matrix or a scalar for each leaf of `x0`. It "
            f"has the structure {structure}, and `x0` has {jax.tree.structure(x0)}."
        )
    keys = [jax.tree_util.keystr(path) for path, _ in members]
    leaves = list(zip(keys, (member for _, member in members), shapes, strict=True))
    product = _product_shape(leaves, name)
    m, outputs = product[0], product[1:]

    def bind(key: str, member: Matrix, shape: Shape) -> Matrix:
        if np.shape(member):
            return checked(member, name + key, dtype, checks) if shape[:1] != (0,) else empty
        if shape not in (outputs, (1, *outputs)) and math.prod((*shape, *outputs)) != 1:
            raise ValueError(
                f"`{name}{key}` is a scalar, so `x0{key}` is an intercept and needs the shape "
                f"{outputs}, not {shape}."
            )
        scalar = as_array(member, name + key, dtype)
        checks.finite(scalar, name + key)
        return namespace(scalar).full((m, 1), scalar, dtype)

    empty = np.zeros((m, 0), dtype)
    return tuple(bind(*leaf) for leaf in leaves), product


def _product_shape(leaves: list[tuple[str, Matrix, Shape]], name: str) -> Shape:
    """The shape of A_k·x_k that all matrices agree on."""
    readings = {
        key: [(matrix.shape[0], *v) for v in _outputs(matrix.shape[1], [x], name + key, "x0" + key)]
        for key, matrix, x in leaves
        if np.shape(matrix)
    }
    if not readings:
        raise ValueError(f"`{name}` holds no matrix, so the number of rows is not known.")
    for shape in next(iter(readings.values())):
        if all(shape in others for others in readings.values()):
            return shape
    found = ", ".join(f"`{name}{key} @ x{key}` has {v[0]}" for key, v in readings.items())
    raise ValueError(f"The products of all leaves must have one shape, but {found}.")


def _outputs(n: int, shapes: list[Shape], name: str, x_name: str) -> list[Shape]:
    """The shapes that a row of the product can have, for n columns. The first is preferred."""
    by_row = [shapes[0][1:]] if len(shapes) == 1 and shapes[0][:1] == (n,) else []
    raveled: list[Shape] = [()] if n == sum(map(math.prod, shapes)) else []
    if not by_row + raveled:
        raise ValueError(
            f"`{name}` has {n} columns, but `{x_name}` has shape {', '.join(map(str, shapes))}. "
            f"`{name}` needs a column for each row of `{x_name}`, or one for each entry."
        )
    return by_row + raveled


def _is_one(A: object) -> bool:
    return A is None or _is_member(A) or jax.tree_util.all_leaves([A])


def _is_member(node: object) -> bool:
    """Whether `node` is one array, though JAX may see a pytree in it."""
    if isinstance(node, list | tuple):
        return _is_vector(node) or all(map(_is_vector, node))
    return hasattr(node, "shape")


def _is_vector(node: object) -> bool:
    if isinstance(node, list | tuple):
        return all(v is None or np.isscalar(v) or getattr(v, "shape", None) == () for v in node)
    return isinstance(node, range) or len(getattr(node, "shape", ())) == 1
