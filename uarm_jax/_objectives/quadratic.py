"""The objective ½xᵀPx + qᵀx."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayDType, ArrayTree
from jax import Array

from uarm_jax._linalg.column_batch import ColumnBatch
from uarm_jax._linalg.columns import Columns
from uarm_jax._linalg.krylov import Operator
from uarm_jax._linalg.operators import (
    FunctionOperator,
    LinearFunction,
    as_linear_function,
    identity,
)
from uarm_jax._linalg.packing import checked, symmetric_part, transpose_of
from uarm_jax._linalg.sparse import as_matrix, refuse_triangle
from uarm_jax._objectives.kernel import Kernel
from uarm_jax._objectives.kernel_quadratic import KernelQuadratic
from uarm_jax._objectives.local_problem import diagonal_offset
from uarm_jax._objectives.problem import Evaluation
from uarm_jax._objectives.structured import (
    Mix,
    StructuredObjective,
    StructuredProblem,
    arrange,
    linear_term,
    of_column,
)
from uarm_jax._prox.space import Space, is_array_literal
from uarm_jax._sharding.sharded_columns import is_symmetric
from uarm_jax._tracing.function import Function
from uarm_jax._utils.module import Module
from uarm_jax._utils.profiles import profile
from uarm_jax._utils.tree import Blocks
from uarm_jax._utils.validation import Checks, as_parameter


class Quadratic(StructuredObjective):
    """The objective f(x) = ½xᵀPx + qᵀx, whose steps cost one block's nonzeros.

    Args:
        P: A positive semidefinite matrix that acts on `x.ravel()`: a NumPy or JAX array, any SciPy
            sparse format, or a BCOO. Only its symmetric part counts. Or a linear JAX function of
            x, or a scalar for a multiple of the identity. Or a symmetric `Kernel` of n points,
            which acts on each column of an x of shape `(n, targets)`.
        q: A scalar, or an array shaped like x or like `x.ravel()`.

    Raises:
        ValueError: If `P` is triangular and not diagonal, since it may then be meant as one stored
            half of a symmetric matrix, as in OSQP. A traced one sets the status `INVALID_INPUT`.

    Examples:
        >>> import numpy as np, uarm_jax as uarm
        >>> objective = uarm.Quadratic(np.eye(2), [-3.0, 1.0])
        >>> uarm.minimize(objective, np.zeros(2), domain=uarm.Box(0, 2)).x.tolist()
        [2.0, 0.0]
    """

    P: Any
    q: Any

    def __init__(self, P: Any, q: Any) -> None:
        q = jax.tree.map(
            lambda v: as_parameter(v, "q"), 0 if q is None else q, is_leaf=is_array_literal
        )
        if np.isscalar(P) or getattr(P, "shape", None) == ():
            P = as_parameter(P, "P")
        else:
            P = as_linear_function(P, "P") or as_matrix(P, "P", symmetric=True)
        self._set(P=P, q=q)

    @property
    def _matrix(self) -> Any:
        return self.P

    def _bind(
        self, x0: ArrayTree, args: tuple[Any, ...], dtype: ArrayDType, checks: Checks
    ) -> Self | Function | KernelQuadratic:
        self._refuse_args(args)
        if isinstance(self.P, Kernel):
            return KernelQuadratic.of(self.P, self.q, x0, dtype, checks)
        size = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(x0))
        P, q = self.P, linear_term(self.q, "q", x0, 1, dtype, checks)
        P = P.bind("P", x0, dtype, checks) if isinstance(P, LinearFunction) else P
        if isinstance(P, FunctionOperator):
            if math.prod(P.product_shape) != size:
                raise ValueError(
                    f"`P` returns shape {P.product_shape}, but `x0` has {size} entries."
                )
            return of_column(lambda x: jnp.sum(x * (P.matvec(x).T.reshape(-1, 1) / 2 + q)), x0)
        P = P if np.shape(P) else identity(size, P, "P", dtype)
        if np.shape(P) != (size, size):
            raise ValueError(f"`P` has shape {np.shape(P)}, but `x0` has {size} entries.")
        matrix = checked(P, "P", dtype, checks)
        if not isinstance(matrix, Module):  # Sparse matrices are symmetric from the start.
            refuse_triangle(matrix, "P", checks)
            matrix = symmetric_part(matrix)
            if profile().whole_products:  # Its rows are its columns, and lie together in memory.
                matrix = transpose_of(matrix)
        elif isinstance(matrix, Columns):
            message = "`P` comes from `shard_sparse`, so it must be symmetric."
            checks.require(lambda holds: holds, is_symmetric(matrix), message=message)
        return self._replace(P=matrix, q=q)

    def _problem(self, space: Space, dtype: ArrayDType) -> "QuadraticProblem":
        return QuadraticProblem(space, None, dtype, arrange((self.P,), space), self.q)


class QuadraticProblem(StructuredProblem):
    """The problem of a `Quadratic`. Its product Px is the gradient, but for the linear term."""

    @property
    def quadratic(self) -> bool:
        return True

    def matvec(self, x: Blocks) -> Array:
        if not self.columns.steppable:
            return super().matvec(x)
        return self.columns.rmatvec(self.flatten(x).T).T  # Gathers beat scatters.

    def evaluate(self, x: Blocks, Ax: Array) -> tuple[Array, Blocks]:
        value = jnp.sum(self.flatten(x) * (Ax.T / 2 + self.linear))
        return value, self.unflatten(Ax.T + self.linear)

    def secant_curvature(
        self, x: Blocks, Ax: Array, gradient: Blocks, to: Blocks, to_Ax: Array
    ) -> Array:
        return jnp.sum((self.flatten(to) - self.flatten(x)) * (to_Ax - Ax).T)

    def hvp(self, x: Blocks, Ax: Array) -> Operator:
        return lambda v: self.unflatten(self.matvec(v).T)

    def hessian(self, x: Blocks, Ax: Array) -> Array:
        return self.columns.to_dense().explicit(self.dtype).values.reshape(self.columns.shape)

    def check(self, x: Blocks) -> Evaluation:
        value, gradient = self.evaluate(x, Px := self.matvec(x))
        size = jnp.sum(jnp.abs(self.flatten(x)) * (jnp.abs(Px.T) + jnp.abs(self.linear)))
        return Evaluation(value, gradient, Px, size)

    def hidden_magnitude(self, size: Array, x_norm_sq: Array) -> Array:
        return x_norm_sq

    def batch_gradient(self, batch: ColumnBatch, Ax: Callable[[Array | None], Array]) -> Array:
        width, m = batch.columns.width, batch.columns.shape[0]
        rows = batch.blocks[:, None] * width + jnp.arange(width, dtype=jnp.int32)[None]
        rows = rows.ravel() + diagonal_offset(self, batch.split)
        return jnp.where((rows >= 0) & (rows < m), Ax(jnp.clip(rows, 0, m - 1))[0], 0)

    def _column_gradient_at(self, flat: Array, group: Array) -> Array:
        return self.columns.block_rmatvec(self.columns.pack(flat.T, flat.T), group, lambda x, *_: x)

    def _column_gradient(self, products: Any, group: Array, mix: Mix) -> Array:
        width = self.columns.width
        rows = group * width + jnp.arange(width, dtype=jnp.int32)
        return mix(*self.columns.unpack(products, rows)).T
