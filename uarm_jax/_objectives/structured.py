"""What objectives built on a matrix share: a step that reads only one block's columns."""

import functools
from collections.abc import Callable
from typing import Any, Self, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayDType, ArrayTree
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.sharding import PartitionSpec

from uarm_jax._linalg import two_way
from uarm_jax._linalg.column_batch import ColumnBatch
from uarm_jax._linalg.columns import Columns, DenseColumns, row
from uarm_jax._linalg.packing import as_columns
from uarm_jax._linalg.sparse import Matrix
from uarm_jax._linalg.split import Split
from uarm_jax._linalg.stacked import by_part, stack
from uarm_jax._objectives.problem import Objective, Problem, build_problem
from uarm_jax._prox.boxes import Reals
from uarm_jax._prox.space import Space, build_space
from uarm_jax._sharding.meshes import mesh_of, on_automatic_axes
from uarm_jax._sharding.sharded_columns import ShardedColumns, split_of
from uarm_jax._tracing.function import Function, trace
from uarm_jax._utils.tree import Blocks
from uarm_jax._utils.validation import AnyArray, Checks, as_array, namespace

# Turns Mu and Mw into My, for the query point y.
Mix = Callable[[Array, Array], Array]


class StructuredObjective(Objective):
    """The base of `LinearComposite` and `Quadratic`."""

    def __call__(self, x: ArrayTree) -> Array:
        """Returns the value at `x`, as a plain function would."""
        if (mesh := mesh_of((self, x))) is None:
            return _value(self, x)
        return on_automatic_axes(_value, mesh, PartitionSpec(), self, x)

    @property
    def _matrix(self) -> Any:
        raise NotImplementedError

    def _as_function(self, x0: ArrayTree, dtype: ArrayDType) -> Function:
        space = build_space(x0, _as_stored(self), None, dtype, Checks())
        problem = self._problem(space, dtype)
        return trace(lambda x: problem.value(space.split(x)), (x0,))

    def _refuse_args(self, args: tuple[Any, ...]) -> None:
        if args:
            raise TypeError(f"`args` must be empty: a {type(self).__name__} holds its own data.")


def of_column(fn: Callable[[Array], Array], x0: ArrayTree) -> Function:
    """Traces a function of all entries of x, as one column, into a plain objective."""
    return trace(lambda x: fn(ravel_pytree(x)[0][:, None]), (x0,))


def _as_stored(objective: StructuredObjective) -> Reals:
    """No constraint, in the blocks into which `shard_sparse` may have grouped the columns."""
    matrices = jax.tree.leaves(objective._matrix, lambda node: isinstance(node, Columns))
    return Reals(block_ndim=int(any(getattr(v, "width", 1) > 1 for v in matrices)))


def _value(objective: StructuredObjective, x: ArrayTree) -> Array:
    problem, blocks = build_problem(objective, x, (), _as_stored(objective), None, Checks())
    return problem.value(blocks)


class StructuredProblem(Problem):
    """f(x) = φ(x, Mx) + ⟨linear, x⟩, where φ is cheap beside the product with M.

    Attributes:
        objective: Whatever else φ needs.
        columns: M. It acts on the entries of x, laid out as `(N, n_rhs)`. With a matrix for each
            leaf it is a `StackedColumns`, and blocks are reached through `parts`.
        linear: A scalar, or one value for each entry, as `(N, n_rhs)`.
    """

    columns: Columns
    linear: AnyArray
    structured = True

    @property
    def split(self) -> Split:
        return split_of(self.columns)

    @property
    def n_rhs(self) -> int:
        """How many vectors M multiplies at once."""
        return self.space.size // self.columns.shape[1]

    @property
    def steppable(self) -> bool:
        parts, leaves = self.columns.parts, self.space.leaves
        if not self.columns.steppable or len(parts) != len(leaves):
            return False
        return all(v.width * self.n_rhs >= leaf.p for v, leaf in zip(parts, leaves, strict=True))

    @property
    def parts(self) -> tuple["StructuredProblem", ...]:
        """For each matrix of a stack, the problem in its leaf alone. All share the whole's Mx."""
        if len(self.columns.parts) == 1:
            return (self,)
        linear = [self.linear] * len(self.columns.parts)
        if self.linear.ndim:
            linear = [rows for _, rows in by_part(self.columns, self.linear)]
        spaces = (Space((leaf,), jax.tree.structure(0)) for leaf in self.space.leaves)
        return tuple(map(self._part, spaces, self.columns.parts, linear))

    def _part(self, space: Space, columns: Columns, linear: AnyArray) -> "StructuredProblem":
        raise NotImplementedError

    def stored_both_ways(self) -> Self:
        """Adds the layout by rows to the sparse parts of M."""
        parts = list(map(two_way.stored_both_ways, self.columns.parts))
        return self._replace(columns=self.columns.with_parts(parts))

    def flatten(self, x: Blocks) -> Array:
        """Lays out blocks as M sees them."""
        flat = x[0] if len(x) == 1 else jnp.concatenate([jnp.ravel(rows) for rows in x])
        return flat.reshape(-1, self.n_rhs)

    def unflatten(self, flat: Array) -> Blocks:
        """Undoes `flatten`, after broadcasting."""
        flat = jnp.broadcast_to(flat, (self.space.size // self.n_rhs, self.n_rhs))
        leaves = self.space.leaves
        if len(leaves) == 1:
            return (flat.reshape(leaves[0].n, leaves[0].p),)
        parts = jnp.split(flat.ravel(), np.cumsum([leaf.n * leaf.p for leaf in leaves])[:-1])
        return tuple(part.reshape(v.n, v.p) for part, v in zip(parts, leaves, strict=True))

    def matvec(self, x: Blocks) -> Array:
        return self.columns.matvec(self.flatten(x))

    def value(self, x: Blocks) -> Array:
        return self.evaluate(x, self.matvec(x))[0]

    def value_and_grad(self, x: Blocks) -> tuple[Array, Blocks]:
        return self.evaluate(x, self.matvec(x))

    @property
    def has_hessian(self) -> bool:  # type: ignore[override]
        return True

    @property
    def has_kinks(self) -> bool:  # type: ignore[override]
        return False

    def row_curvature(self, Ax: Array, *, local: bool) -> tuple[Array, Array] | None:
        """Returns D ≥ 0 with ∇²f ⪯ MᵀDM, and whether it was negative. None if ∇²f is M itself."""
        return None

    @property
    def weighted_rows(self) -> AnyArray | None:
        """Marks the rows of M that φ depends on, as `(1, m)`. None is all."""
        return None

    @property
    def factors_by_gram(self) -> bool:
        """Whether the Hessian is formed from the rows of M."""
        return False

    def gram(self) -> DenseColumns | None:
        """Returns the constant Hessian, if steps on it are far cheaper than steps on M."""
        return None

    def expanded(self, gradient: Blocks) -> Self:
        """Returns a quadratic problem rewritten for the move from a point with this `gradient`.

        Its products start at 0 and stay small, so steps lose no digits to cancellation.
        """
        return self._replace(linear=self.flatten(gradient))

    def block_gradient(self, products: Any, block: Array, mix: Mix) -> Array:
        """Returns ∇_i f at the point y with My = `mix(*images)`."""
        return self._of_block(block, lambda group: self._column_gradient(products, group, mix))

    def block_gradient_at(self, x: Blocks, block: Array) -> Array:
        """Returns ∇_i f(x) from x alone. It takes only as much of Mx as the block meets."""
        return self._of_block(block, functools.partial(self._column_gradient_at, self.flatten(x)))

    def _column_gradient_at(self, flat: Array, group: Array) -> Array:
        raise NotImplementedError

    def _of_block(self, block: Array, of_group: Callable[[Array], Array]) -> Array:
        leaf, shared = self.space.leaves[0], self._blocks_in_a_column
        gradient = of_group(jax.lax.div(block, jnp.int32(shared)))
        if shared > 1:
            gradient = row(gradient.reshape(shared, leaf.p), jax.lax.rem(block, jnp.int32(shared)))
        linear = self.linear
        if linear.ndim:
            linear = row(linear.reshape(leaf.n, leaf.p), block)
        return gradient.reshape(leaf.p) + linear

    def block_axpy(
        self, products: Any, block: Array, move: Array, factor: Array, serial: bool
    ) -> Any:
        """Moves one block: u by `move`, and w by `factor` times that."""
        if (shared := self._blocks_in_a_column) > 1:
            block, place = (op(block, jnp.int32(shared)) for op in (jax.lax.div, jax.lax.rem))
            move = jnp.where(jnp.arange(shared, dtype=jnp.int32)[:, None] == place, move[None], 0)
        return self.columns.block_axpy(
            products, block, move.reshape(-1, self.n_rhs), factor, serial
        )

    def batch_gradient(self, batch: ColumnBatch, Ax: Callable[[Array | None], Array]) -> Array:
        """Returns the share of this device's rows in the gradient of φ for some groups of columns.

        `Ax(rows)` gives Mx on some rows, or on all for None.
        """
        raise NotImplementedError

    def batch_axpy(self, batch: ColumnBatch, products: Array, moves: Array, factor: Array) -> Array:
        """Moves some groups of columns, as `block_axpy` moves one block."""
        return batch.block_axpy(products, moves, factor)

    @property
    def _blocks_in_a_column(self) -> int:
        """More than 1 where x is a matrix, and blocks of its largest leaf are smaller than rows."""
        return max(self.n_rhs // max(self.space.leaves, key=lambda leaf: leaf.n).p, 1)

    def _column_gradient(self, products: Any, group: Array, mix: Mix) -> Array:
        """The gradient of φ for the entries that one group of columns multiplies."""
        raise NotImplementedError


def is_structured(problem: Problem) -> TypeGuard[StructuredProblem]:
    """Whether f is built on a matrix. The augmented Lagrangian of such an f offers the same."""
    return problem.structured


def is_steppable(problem: Problem) -> TypeGuard[StructuredProblem]:
    """Likewise, for `Problem.steppable`."""
    return problem.steppable


def arrange(matrices: tuple[Matrix, ...], space: Space) -> Columns:
    """Stores one matrix, or one for each leaf, by the blocks of `space`."""
    n_rhs = space.size // sum(matrix.shape[1] for matrix in matrices)
    if len(matrices) < len(space.leaves):
        if isinstance(matrices[0], ShardedColumns):
            raise ValueError("With a matrix from `shard_sparse`, `x0` must be one array.")
        return as_columns(matrices[0], 1)
    widths = (max(leaf.p // n_rhs, 1) for leaf in space.leaves)
    return stack(list(map(as_columns, matrices, widths)))  # type: ignore[return-value]


def linear_term(
    value: Any, name: str, x0: ArrayTree, n_rhs: int, dtype: ArrayDType, checks: Checks
) -> AnyArray:
    """Checks the coefficients of a linear term, and lays them out as `StructuredProblem` does."""
    shapes = [leaf.shape for leaf in jax.tree.leaves(x0)]
    arrays = [as_array(leaf, name, dtype) for leaf in jax.tree.leaves(value)]
    for array in arrays:
        checks.finite(array, name)
    given, size = [array.shape for array in arrays], sum(np.prod(s, dtype=int) for s in shapes)
    if given == [()]:
        return arrays[0]
    if len(given) == len(shapes) and () in given:
        pairs = zip(arrays, shapes, strict=True)
        arrays = [v if v.ndim else namespace(v).broadcast_to(v, shape) for v, shape in pairs]
        given = [array.shape for array in arrays]
    if given not in (shapes, [(size,)]):
        raise ValueError(
            f"`{name}` has shape {', '.join(map(str, given))}, but must be a scalar or be shaped "
            f"like `x0`: {', '.join(map(str, shapes))}."
        )
    if len(arrays) > 1:
        arrays = [namespace(*arrays).concatenate([array.ravel() for array in arrays])]
    return arrays[0].reshape(-1, n_rhs)
