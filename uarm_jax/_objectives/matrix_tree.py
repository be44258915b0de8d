"""Reading `A`: one matrix, function or scalar for all of x, or a matrix or scalar for each leaf.

Objectives and constraints are read alike, except for a vector: only in a constraint is it one row.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from chex import ArrayTree
from jax import Array

from uarm_jax._linalg.operators import (
    FunctionOperator,
    LinearFunction,
    as_linear_function,
    identity,
)
from uarm_jax._linalg.packing import checked
from uarm_jax._linalg.sparse import Matrix, as_matrix
from uarm_jax._objectives.kernel import Kernel
from uarm_jax._sharding.sharded_columns import ShardedColumns
from uarm_jax._utils.validation import Checks, as_array, as_parameter, namespace

Shape = tuple[int, ...]


class LinearMap(NamedTuple):
    """x ↦ Σ A_k·x_k, checked against x.

    Attributes:
        matrices: One for all of x, or one for each leaf. A scalar has become a constant column, and
            None leaves its leaf out.
        shape: That of the product: its rows, and then the axes of x that the matrices leave.
    """

    matrices: tuple[Matrix | None, ...]
    shape: Shape


def as_matrix_tree(A: object, name: str, *, vectors: bool = False) -> ArrayTree:
    """Converts a matrix, or each member of a pytree of matrices and scalars.

    With `vectors`, a vector is a member too, so a tuple of such arrays is no longer one matrix.
    """

    if (function := as_linear_function(A, name)) is not None:
        return function

    def is_member(node: object) -> bool:
        if not isinstance(node, list | tuple):
            return hasattr(node, "shape")
        if vectors:
            return all(
                np.isscalar(v) or (isinstance(v, list | tuple) and is_member(v)) for v in node
            )
        return _is_vector(node) or all(map(_is_vector, node))

    def convert(path: jax.tree_util.KeyPath, member: Matrix) -> Matrix:
        label = name + jax.tree_util.keystr(path)
        if path and isinstance(member, ShardedColumns) and not vectors:
            raise TypeError(f"`{label}` comes from `shard_sparse`, so it must be all of `{name}`.")
        if callable(member) and not hasattr(member, "shape"):
            raise TypeError(f"`{label}` is a function. Make `{name}` one function of all of x.")
        if np.isscalar(member) or getattr(member, "shape", None) == ():
            return as_parameter(member, label)
        if vectors and _is_vector(member):
            return as_array(member.todense() if hasattr(member, "todense") else member, label)
        return as_matrix(member, label)

    if any(isinstance(member, Kernel) for member in jax.tree.leaves(A, is_member)):
        return LinearFunction(functools.partial(_sum_of_products, A, is_member))
    return convert((), A) if A is None else jax.tree.map_with_path(convert, A, is_leaf=is_member)


def _sum_of_products(A: ArrayTree, is_member: Callable[[object], bool], x: ArrayTree) -> Array:
    """Σ A_k·x_k, for a pytree that holds a `Kernel` and so has no columns to store."""

    def product(member: Matrix, leaf: Array) -> Array:
        if scipy.sparse.issparse(member):
            raise TypeError("Beside a `Kernel`, a sparse matrix must be a BCOO.")
        member = np.asarray(member) if isinstance(member, list | tuple) else member
        return member @ leaf if getattr(member, "shape", ()) else member * leaf

    terms = jax.tree.map(
        lambda a, v: a if a is None else product(a, v),
        A,
        x,
        is_leaf=lambda a: a is None or is_member(a),
    )
    return functools.reduce(
        lambda a, b: jnp.add(*jnp.broadcast_arrays(a, b)), jax.tree.leaves(terms)
    )


def members(A: ArrayTree) -> list[Matrix]:
    """Returns the matrices, vectors and scalars in the result of `as_matrix_tree`."""
    return jax.tree.leaves(A, is_converted)


def is_converted(node: object) -> bool:
    """Whether `node` is a member of such a result. JAX sees a pytree in a sparse one."""
    return isinstance(node, float) or hasattr(node, "shape")


def expanded(
    A: ArrayTree, name: str, x0: ArrayTree, dtype: jnp.dtype, checks: Checks
) -> ArrayTree | FunctionOperator:
    """Traces a function, and makes a matrix of a scalar. Leaves any other `A` as it is."""
    if isinstance(A, LinearFunction):
        A = A.bind(name, x0, dtype, checks)
    if not is_converted(A) or np.shape(A):
        return A
    shapes = [leaf.shape for leaf in jax.tree.leaves(x0)]
    rows = shapes[0][0] if len(shapes) == 1 and shapes[0] else sum(map(math.prod, shapes))
    return identity(rows, A, name, dtype)


def bind_matrices(
    A: ArrayTree, name: str, x0: ArrayTree, dtype: jnp.dtype, checks: Checks
) -> LinearMap:
    """Checks the result of `expanded` against the shapes of `x0`."""
    if isinstance(A, FunctionOperator):
        return LinearMap((A,), A.product_shape or (1,))
    terms = _terms(A, name, x0)
    shape = _product_shape(terms, name)
    m, outputs = shape[0], shape[1:]

    def bind(key: str, member: Matrix, shapes: list[Shape]) -> Matrix | None:
        if member is None:
            return None
        if np.shape(member)[-1:] == (0,):
            return np.zeros((m, 0), dtype)
        if np.shape(member):
            return checked(
                member[None] if _is_vector(member) else member, name + key, dtype, checks
            )
        if shapes[0] not in (outputs, (1, *outputs)) and math.prod((*shapes[0], *outputs)) != 1:
            raise ValueError(
                f"`{name}{key}` is a scalar, so `x0{key}` is an intercept and needs the shape "
                f"{outputs}, not {shapes[0]}."
            )
        scalar = as_array(member, name + key, dtype)
        checks.finite(scalar, name + key)
        return namespace(scalar).full((m, 1), scalar, dtype)

    return LinearMap(tuple(bind(*term) for term in terms), shape)


class _Term(NamedTuple):
    """A member of `A`, its place there, and the shapes of the leaves that it multiplies."""

    key: str
    member: Matrix  # Or None.
    shapes: list[Shape]


def _terms(A: ArrayTree, name: str, x0: ArrayTree) -> list[_Term]:
    leaves, structure = jax.tree.flatten_with_path(x0)
    if is_converted(A):
        return [_Term("", A, [leaf.shape for _, leaf in leaves])]
    try:
        by_leaf = structure.flatten_up_to(A)  # type: ignore[attr-defined]
    except ValueError:
        by_leaf = []
    if not by_leaf or not all(member is None or is_converted(member) for member in by_leaf):
        raise ValueError(
            f"`{name}` must be one matrix, or have one for each leaf of `x0`. It has the structure "
            f"{jax.tree.structure(A, is_converted)}, and `x0` has {structure}."
        )
    pairs = zip(leaves, by_leaf, strict=True)
    return [_Term(jax.tree_util.keystr(path), member, [x.shape]) for (path, x), member in pairs]


def _product_shape(terms: list[_Term], name: str) -> Shape:
    """The shape of A_k·x_k that all matrices agree on. Scalars alone make one row."""
    readings = {term.key: _readings(term, name) for term in terms if np.shape(term.member)}
    if not readings:
        return 1, *next((term.shapes[0] for term in terms if term.member is not None), ())
    for shape in next(iter(readings.values())):
        if all(shape in others for others in readings.values()):
            return shape
    found = ", ".join(f"`{name}{key} @ x{key}` has {v[0]}" for key, v in readings.items())
    raise ValueError(f"The products of all leaves must have one shape, but {found}.")


def _readings(term: _Term, name: str) -> list[Shape]:
    """The shapes that the product of a matrix or a vector can have. The first is preferred."""
    (m, n), shapes = (1, *np.shape(term.member))[-2:], term.shapes
    by_row = [(m, *shapes[0][1:])] if len(shapes) == 1 and shapes[0][:1] == (n,) else []
    raveled: list[Shape] = [(m,)] if n == sum(map(math.prod, shapes)) else []
    if not by_row + raveled:
        name, x_name = name + term.key, "x0" + term.key
        raise ValueError(
            f"`{name}` has {n} columns, but `{x_name}` has shape {', '.join(map(str, shapes))}. "
            f"`{name}` needs a column for each row of `{x_name}`, or one for each entry."
        )
    return by_row + raveled


def _is_vector(node: object) -> bool:
    if isinstance(node, list | tuple):
        return all(v is None or np.isscalar(v) or getattr(v, "shape", None) == () for v in node)
    return isinstance(node, range) or len(getattr(node, "shape", ())) == 1
