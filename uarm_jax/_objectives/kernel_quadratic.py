"""The `Quadratic` of a `Kernel`, and the columns that wide steps read from it or from a matrix."""

import jax
import jax.numpy as jnp
from chex import ArrayDType, ArrayTree
from jax import Array
from jax.flatten_util import ravel_pytree

from uarm_jax._linalg.columns import DenseColumns, at_rows, einsum_highest
from uarm_jax._linalg.krylov import Operator
from uarm_jax._objectives.kernel import Kernel, KernelMatrix
from uarm_jax._objectives.problem import Evaluation, Objective, Problem
from uarm_jax._objectives.structured import linear_term
from uarm_jax._prox.space import Space
from uarm_jax._utils.module import Module
from uarm_jax._utils.tree import Blocks, ravel
from uarm_jax._utils.validation import AnyArray, Checks


class KernelQuadratic(Objective):
    """½⟨x, Kx⟩ + ⟨q, x⟩, bound. x has a column for each target, as has q unless it is a scalar."""

    matrix: KernelMatrix
    q: AnyArray

    @classmethod
    def of(
        cls, kernel: Kernel, q: ArrayTree, x0: ArrayTree, dtype: ArrayDType, checks: Checks
    ) -> "KernelQuadratic":
        """Checks the kernel and q against x."""
        matrix = kernel._traced(dtype, checks)
        matrix.require_symmetry("P", checks)
        matrix.operand_shape([leaf.shape for leaf in jax.tree.leaves(x0)], "P")
        q = linear_term(q, "q", x0, 1, dtype, checks)
        return cls(matrix, q.reshape(matrix.shape[0], -1) if q.ndim else q)

    def __call__(self, x: ArrayTree) -> Array:
        columns = ravel_pytree(x)[0].reshape(self.matrix.shape[0], -1)
        return jnp.sum(columns * (self.matrix.matvec(columns) / 2 + self.q))

    def _problem(self, space: Space, dtype: ArrayDType) -> "KernelProblem":
        return KernelProblem(space, self, dtype)


class KernelProblem(Problem):
    """Its Ax is Kx, with a row for each target."""

    objective: KernelQuadratic

    has_hessian, has_kinks = True, False

    def _columns(self, x: Blocks) -> Array:
        return ravel_pytree(self.space.join(x))[0].reshape(self.objective.matrix.shape[0], -1)

    def _blocks(self, columns: Array) -> Blocks:
        unravel = ravel_pytree(self.space.placeholder(self.dtype))[1]
        return self.space.split(unravel(columns.ravel()))

    def matvec(self, x: Blocks) -> Array:
        return self.objective.matrix.matvec(self._columns(x)).T

    def evaluate(self, x: Blocks, Ax: Array) -> tuple[Array, Blocks]:
        q = self.objective.q
        return jnp.sum(self._columns(x) * (Ax.T / 2 + q)), self._blocks(Ax.T + q)

    def value_and_grad(self, x: Blocks) -> tuple[Array, Blocks]:
        return self.evaluate(x, self.matvec(x))

    def hvp(self, x: Blocks, Ax: Array) -> Operator:
        return lambda v: self._blocks(self.matvec(v).T)

    def check(self, x: Blocks) -> Evaluation:
        return with_magnitude(self, x, self.matvec(x))

    def hidden_magnitude(self, size: Array, x_norm_sq: Array) -> Array:
        return x_norm_sq

    def diagonal(self) -> Blocks:
        """That of the Hessian."""
        entries = self.objective.matrix.diagonal(self.dtype)
        return self._blocks(jnp.repeat(entries, self.space.size // len(entries)))


def with_magnitude(problem: Problem, x: Blocks, Px: Array) -> Evaluation:
    """Evaluates ½⟨x, Px⟩ + ⟨q, x⟩ from the product."""
    value, gradient = problem.evaluate(x, Px)
    product = Px.T.ravel()
    size = jnp.abs(ravel(x)) @ (jnp.abs(product) + jnp.abs(ravel(gradient) - product))
    return Evaluation(value, gradient, Px, size)


class StoredMatrix(Module):
    """A dense symmetric matrix, with the methods that wide steps call on a `KernelMatrix`."""

    columns: DenseColumns

    @property
    def shape(self) -> tuple[int, int]:
        return self.columns.shape

    def matvec(self, v: Array) -> Array:
        return self.columns.rmatvec(v.T)

    def combine(self, columns: Array, v: Array) -> Array:
        return einsum_highest(
            "jk,ji->ki", v, at_rows(self.columns.by_column, columns).astype(v.dtype)
        ).T

    def principal(self, block: Array, dtype: jnp.dtype) -> Array:
        return jnp.asarray(self.columns.by_column)[block[:, None], block[None]].astype(dtype)

    def diagonal(self, dtype: jnp.dtype) -> Array:
        return jnp.diagonal(self.columns.by_column).astype(dtype)


SquareMatrix = KernelMatrix | StoredMatrix
