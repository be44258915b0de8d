"""A loss behind a linear function. Steps keep its products, and so take half as many."""

import jax.numpy as jnp
from chex import ArrayDType, ArrayTree
from jax import Array
from jax.flatten_util import ravel_pytree

from uarm_jax._linalg.operators import FunctionOperator
from uarm_jax._objectives.loss import Loss
from uarm_jax._objectives.problem import Objective, Problem
from uarm_jax._objectives.structured import of_column
from uarm_jax._prox.space import Space
from uarm_jax._tracing.function import Function
from uarm_jax._utils.tree import Blocks
from uarm_jax._utils.validation import AnyArray


class MatrixFree(Objective):
    """loss(Ax) + ⟨linear, x⟩, bound. Checks analyse it as one `function`."""

    function: Function
    A: FunctionOperator
    loss: Loss
    linear: AnyArray

    @classmethod
    def of(cls, A: FunctionOperator, loss: Loss, linear: AnyArray, x0: ArrayTree) -> "MatrixFree":
        """Traces the function."""
        function = of_column(lambda x: jnp.sum(loss.value(A.matvec(x))) + jnp.sum(linear * x), x0)
        return cls(function, A, loss, linear)

    def _problem(self, space: Space, dtype: ArrayDType) -> Problem:
        return _MatrixFreeProblem(space, self.function, dtype, self.A, self.loss, self.linear)


class _MatrixFreeProblem(Problem):
    A: FunctionOperator
    loss: Loss
    linear: AnyArray

    @property
    def convex(self) -> bool:
        return self.loss._built_in

    def matvec(self, x: Blocks) -> Array:
        return self.A.matvec(ravel_pytree(self.space.join(x))[0][:, None])

    def evaluate(self, x: Blocks, Ax: Array) -> tuple[Array, Blocks]:
        flat, unravel = ravel_pytree(self.space.join(x))
        value = jnp.sum(self.loss.value(Ax)) + jnp.sum(self.linear * flat[:, None])
        gradient = self.A.rmatvec(self.loss._slope(Ax)) + self.linear
        return value, self.space.split(unravel(gradient[:, 0]))

    def secant_curvature(
        self, x: Blocks, Ax: Array, gradient: Blocks, to: Blocks, to_Ax: Array
    ) -> Array:
        return self.loss._secant(Ax, to_Ax)
