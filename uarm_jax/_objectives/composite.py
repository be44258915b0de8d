"""The objective loss(Ax + offset) + ⟨linear, x⟩."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayDType, ArrayTree
from jax import Array, lax

from uarm_jax._linalg.column_batch import ColumnBatch
from uarm_jax._linalg.columns import Columns, DenseColumns, small_product
from uarm_jax._linalg.gram import coupled_gram, dense_gram, sparse_gram, sparse_products
from uarm_jax._linalg.krylov import Operator
from uarm_jax._linalg.operators import FunctionOperator
from uarm_jax._linalg.two_way import TwoWayColumns
from uarm_jax._objectives.duality_gap import rescaled_dual_gap
from uarm_jax._objectives.loss import Loss
from uarm_jax._objectives.losses import Squared
from uarm_jax._objectives.matrix_free import MatrixFree
from uarm_jax._objectives.matrix_tree import (
    LinearMap,
    as_matrix_tree,
    bind_matrices,
    expanded,
    members,
)
from uarm_jax._objectives.offset import OffsetLoss, lay_out_offset, without_offset
from uarm_jax._objectives.problem import Evaluation
from uarm_jax._objectives.structured import (
    Mix,
    StructuredObjective,
    StructuredProblem,
    arrange,
    linear_term,
)
from uarm_jax._objectives.zero_weights import (
    bind_padded_loss,
    clear_matrices,
    clear_parameter,
    weights_of,
    zero_weights,
)
from uarm_jax._prox.space import Space, is_array_literal
from uarm_jax._tracing.kinks import has_kinks
from uarm_jax._utils.tree import Blocks, abs_inner
from uarm_jax._utils.validation import AnyArray, Checks, as_parameter

_TALL = 4  # Rows for each column, from which steps on the Gram matrix pay.
_LARGEST_GRAM = 512  # Forming it costs an epoch for about every 30 columns.
# A sparse matrix is made dense if that takes this many times its entries, or is small anyway.
_DENSIFIED, _SMALL = 12, 2**20


class LinearComposite(StructuredObjective):
    """The objective loss(A @ x + offset) + sum(linear * x), whose steps cost one block's nonzeros.

    Args:
        A: A NumPy or JAX array, any SciPy sparse format, a BCOO, or the result of `shard_sparse`.
            For x of shape `(n, p)` it is `(m, n)`, or `(m, n·p)` to act on `x.ravel()`. A pytree x
            is raveled leaf by leaf. Or a dict or tuple like x, with a matrix A_k for each leaf:
            `A @ x` is then Σ A_k @ x_k. A scalar A_k makes its leaf an intercept, of shape `()`, or
            `(p,)` for p outputs. Or a linear JAX function of x, or a scalar for a multiple of x.
        loss: One of `uarm.losses`, or your own `Loss`.
        linear: A scalar, or an array shaped like x.
        offset: A scalar, or an array shaped like `A @ x`, in which an axis may have length 1.

    Examples:
        >>> import numpy as np, uarm_jax as uarm
        >>> objective = uarm.LinearComposite(np.eye(2), uarm.losses.Squared([3.0, 0.5]))
        >>> uarm.minimize(objective, np.zeros(2), penalty=uarm.L1(1.0)).x.round(4).tolist()
        [2.0, 0.0]

        A line with an intercept:

        >>> A = {"slope": [[0.0], [1.0], [2.0]], "intercept": 1}
        >>> objective = uarm.LinearComposite(A, uarm.losses.Squared([1.0, 3.0, 5.0]))
        >>> float(objective({"slope": [2.0], "intercept": 1.0}))
        0.0
    """

    A: Any
    loss: Loss
    linear: AnyArray
    offset: AnyArray | None

    def __init__(self, A: Any, loss: Loss, linear: Any = None, offset: Any = None) -> None:
        if not isinstance(loss, Loss):
            raise TypeError(
                f"`loss` must be an instance from `uarm.losses`, not {loss!r}. Wrap a function "
                "that works entry by entry in `uarm.losses.Separable`."
            )
        linear = jax.tree.map(lambda v: as_parameter(v, "linear"), linear, is_leaf=is_array_literal)
        offset = None if offset is None else as_parameter(offset, "offset")
        self._set(A=as_matrix_tree(A, "A"), loss=loss, linear=linear, offset=offset)

    def __setstate__(self, fields: dict[str, object]) -> None:
        self._set(**{"offset": None, **fields})  # Version 1 stored none.

    @property
    def _matrix(self) -> Any:
        return self.A

    def _bind(
        self, x0: ArrayTree, args: tuple[Any, ...], dtype: ArrayDType, checks: Checks
    ) -> Self | MatrixFree:
        self._refuse_args(args)
        A = expanded(self.A, "A", x0, dtype, checks)
        if not any(map(np.shape, members(A))):
            raise ValueError("`A` holds no matrix, so the number of rows is not known.")
        (matrices, shape), loss, offset = bind_loss_of(
            self.loss, A, self.offset, "A", x0, dtype, checks
        )
        if any(matrix is None for matrix in matrices):
            raise ValueError("`A` holds None, but needs a matrix or a scalar for each leaf.")
        offset = None if offset is None else lay_out_offset(offset, shape, dtype, checks)
        linear, n_rhs = 0.0 if self.linear is None else self.linear, math.prod(shape[1:])
        if not isinstance(A, FunctionOperator):
            linear = linear_term(linear, "linear", x0, n_rhs, dtype, checks)
            return self._replace(A=matrices, loss=loss, linear=linear, offset=offset)
        linear = linear_term(linear, "linear", x0, 1, dtype, checks)
        return MatrixFree.of(A, loss if offset is None else OffsetLoss(loss, offset), linear, x0)

    @property
    def _refusal(self) -> str | None:
        if not self.loss._has_prox:
            return None
        return (
            f"The loss {type(self.loss).__name__} has kinks, so only `minimize` and "
            "`regularization_path` take it, with exact gradients."
        )

    def _problem(self, space: Space, dtype: ArrayDType) -> "CompositeProblem":
        loss = self.loss if self.offset is None else OffsetLoss(self.loss, self.offset)
        problem = CompositeProblem(space, loss, dtype, arrange(self.A, space), self.linear)
        if loss._couples_rows and problem.split.rows:
            raise ValueError(
                f"The loss {type(self.loss).__name__} couples all rows, so `shard_sparse` may "
                "divide only the columns of `A`."
            )
        return problem


def bind_loss_of(
    loss: Loss,
    A: ArrayTree,
    offset: AnyArray | None,
    name: str,
    x0: ArrayTree,
    dtype: jnp.dtype,
    checks: Checks,
) -> tuple[LinearMap, Loss, AnyArray | None]:
    """Binds a loss and its `expanded` map, without the filler in rows of weight 0."""
    if (zeros := zero_weights(loss)) is not None:
        A = A if isinstance(A, FunctionOperator) else clear_matrices(A, zeros, dtype, checks)
        offset = clear_parameter(offset, zeros, dtype)
    bound = bind_matrices(A, name, x0, dtype, checks)
    return bound, bind_padded_loss(loss, zeros, bound.shape, dtype, checks), offset


class _Centred(Squared):
    """A squared loss whose target is 0, so that its slope is linear in z."""


class CompositeProblem(StructuredProblem):
    """The problem of a `LinearComposite`. Its `objective` is the loss."""

    @property
    def quadratic(self) -> bool:
        return type(without_offset(self.objective)[0]) in (Squared, _Centred)

    @property
    def steppable(self) -> bool:
        return super().steppable and not self.objective._couples_rows

    @property
    def _weight(self) -> AnyArray:
        """That of the loss, if the problem is `quadratic`."""
        return self.objective._max_curvature()

    @property
    def weighted_rows(self) -> AnyArray | None:
        weights = weights_of(without_offset(self.objective)[0])
        return None if weights is None else (weights > 0).any(axis=0, keepdims=True)

    def _part(self, space: Space, columns: Columns, linear: AnyArray) -> "CompositeProblem":
        return CompositeProblem(space, self.objective, self.dtype, columns, linear)

    def evaluate(self, x: Blocks, Ax: Array) -> tuple[Array, Blocks]:
        value = jnp.sum(self.objective.value(Ax)) + jnp.sum(self.linear * self.flatten(x))
        gradient = self.columns.rmatvec(self.objective._slope(Ax)) + self.linear
        return value, self.unflatten(gradient)

    def secant_curvature(
        self, x: Blocks, Ax: Any, gradient: Blocks, to: Blocks, to_Ax: Any
    ) -> Array:
        return self.objective._secant(Ax, to_Ax)

    def hvp(self, x: Blocks, Ax: Array) -> Operator:
        loss_hvp = jax.linearize(self.objective._slope, Ax)[1]
        return lambda v: self.unflatten(self.columns.rmatvec(loss_hvp(self.matvec(v))))

    def hvp_bound(self, x: Blocks, Ax: Array, *, local: bool) -> Operator:
        weights = self.row_curvature(Ax, local=local)[0]
        return lambda v: self.unflatten(self.columns.rmatvec(weights * self.matvec(v)))

    def row_curvature(self, Ax: Array, *, local: bool) -> tuple[Array, Array]:
        loss, slopes = self.objective, jnp.zeros((), self.dtype)
        weights = None if local else loss._max_curvature()
        if weights is None:
            # Where a loss is nearly straight, autodiff gives a curvature of either sign.
            weights = loss._curvature(Ax)
            slopes = jnp.abs(loss._slope(Ax)) / jnp.maximum(jnp.abs(Ax), 1)
        weights = jnp.atleast_2d(jnp.where(jnp.isfinite(weights), weights, 0))
        rounding = jnp.finfo(self.dtype).eps ** 0.5 * (jnp.max(weights, initial=0) + slopes)
        shape = len(weights), Ax.shape[1]
        return jnp.broadcast_to(jnp.maximum(weights, 0), shape), jnp.any(weights < -rounding)

    def gram(self) -> DenseColumns | None:
        columns: Any = self.columns
        m, n = columns.shape
        tall = len(columns.parts) == 1 and columns.dense and m >= _TALL * n and n <= _LARGEST_GRAM
        # On a simplex, what the columns share would drown their differences in rounding.
        if not tall or not self.quadratic or self.space.leaves[0].prox.is_simplex:
            return None
        if self._weight.ndim and len(self._weight) > 1:
            return None
        gram = dense_gram([columns], jnp.broadcast_to(self._weight, (1, m)))
        return DenseColumns(gram.reshape(-1, columns.width, n))

    def rescaled_gap(self, x: Blocks, Ax: Array, gradient: Blocks) -> Array | None:
        return rescaled_dual_gap(self, x, Ax, gradient)

    def hessian(self, x: Blocks, Ax: Array) -> Array:
        if not self.factors_by_gram:
            return super().hessian(x, Ax)
        parts = self.columns.parts
        if self.n_rhs > 1:
            weigh = functools.partial(self._row_hessians, Ax)
            return coupled_gram([part.to_dense() for part in parts], weigh, self.n_rhs, self.dtype)
        weights = jax.jvp(self.objective._slope, (Ax,), (jnp.ones_like(Ax),))[1]
        weights = jnp.where(weights > 0, weights, 0)
        if sparse_products(parts):
            return sparse_gram(parts, weights)
        return dense_gram([part.to_dense() for part in parts], weights)

    def _row_hessians(self, Ax: Array, rows: Array) -> Array:
        """Returns those of the loss on consecutive `rows`, as `(k, k, rows)`."""
        z = lax.dynamic_slice_in_dim(Ax, rows[0], len(rows), 1)
        change = jax.linearize(self.objective._on_rows(rows)._slope, z)[1]
        units = jnp.eye(len(z), dtype=z.dtype)[:, :, None]
        return jax.vmap(change)(jnp.broadcast_to(units, (len(z), *z.shape)))

    @property
    def factors_by_gram(self) -> bool:
        """From dense rows if zeros are few, or else from pairs of nonzeros."""
        few_zeros = math.prod(self.columns.shape) <= max(_DENSIFIED * self.columns.n_stored, _SMALL)
        by_pairs = self.n_rhs == 1 and bool(sparse_products(self.columns.parts))
        return (few_zeros or by_pairs) and not self.objective._couples_rows

    @functools.cached_property
    def has_hessian(self) -> bool:  # type: ignore[override]
        return self.convex or self._can_differentiate_twice()

    @functools.cached_property
    def has_kinks(self) -> bool:  # type: ignore[override]
        like_Ax = jax.ShapeDtypeStruct((self.n_rhs, self.columns.shape[0]), self.dtype)
        return not self.convex and has_kinks(self.objective.value, like_Ax)

    @property
    def convex(self) -> bool:
        return self.objective._built_in

    def check(self, x: Blocks) -> Evaluation:
        value, gradient = self.evaluate(x, Ax := self.matvec(x))
        size = jnp.abs(self.objective.value(Ax)).sum() + abs_inner(self.objective._slope(Ax), Ax)
        return Evaluation(value, gradient, Ax, size + abs_inner(self.linear, self.flatten(x)))

    def expanded(self, gradient: Blocks) -> Self:
        loss = _Centred(jnp.zeros((), self.dtype), self._weight)
        return super().expanded(gradient)._replace(objective=loss)

    def batch_gradient(self, batch: ColumnBatch, Ax: Callable[[Array | None], Array]) -> Array:
        def slope(rows: Array | None) -> Array:
            return self.objective._on_rows(rows)._slope(Ax(rows))

        return batch.block_rmatvec(slope, self.n_rhs)

    def _column_gradient_at(self, flat: Array, group: Array) -> Array:
        columns = self.columns
        if not isinstance(columns, TwoWayColumns):
            Ax = columns.matvec(flat)
            return self._column_gradient(columns.pack(Ax, Ax), group, lambda Ax, _: Ax)

        def visit(rows: Array, entries: Array, total: Array) -> Array:
            slope = self.objective._on_rows(rows)._slope(columns.matvec_on(rows, flat))
            return total + small_product(entries, slope.T)

        return columns.fold(group, visit, jnp.zeros((1, self.n_rhs), self.dtype))

    def _column_gradient(self, products: Any, group: Array, mix: Mix) -> Array:
        loss, dense = self.objective, self.columns.dense
        if isinstance(loss, _Centred) and dense and self.n_rhs > 1 and not jnp.ndim(loss.weight):
            # Two products with a vector cost less than mixing two matrices first.
            of_u = self.columns.block_rmatvec(products, group, lambda u, w, rows: u)
            of_w = self.columns.block_rmatvec(products, group, lambda u, w, rows: w)
            return loss.weight * mix(of_u, of_w)

        def slope(u: Array, w: Array, rows: Array | None) -> Array:
            return self.objective._on_rows(rows)._slope(mix(u, w))

        return self.columns.block_rmatvec(products, group, slope)
