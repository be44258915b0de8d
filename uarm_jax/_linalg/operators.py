"""Linear maps that are given without a matrix: a JAX function, or a multiple of the identity."""

import math
from collections.abc import Callable
from typing import Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array

from uarm_jax._linalg.columns import LinearOperator
from uarm_jax._linalg.sparse import Pattern, Sparse
from uarm_jax._tracing.function import Function, trace
from uarm_jax._tracing.method import placeholder
from uarm_jax._utils.module import Module, static
from uarm_jax._utils.shuffle import hash_uint32
from uarm_jax._utils.validation import AnyArray, Checks, as_array, concretely, namespace

_PROBES = 4  # They give the size of a row within a factor of two or so.
_FACTOR = -(2.0**20)  # Scales a linear function without rounding, and any other past its corners.


class LinearFunction(Module):
    """A user's linear function, before it is traced."""

    fn: Callable[[ArrayTree], Array] = static()

    def bind(
        self, name: str, x0: ArrayTree, dtype: jnp.dtype, checks: Checks
    ) -> "FunctionOperator | float":
        """Traces it as it is now. The identity becomes the number 1."""
        like = jax.tree.map(lambda leaf: placeholder(leaf.shape, dtype), x0)
        try:
            function = trace(self.fn, (like,))
        except Exception as error:
            shapes = jax.tree.map(lambda leaf: str(leaf.shape), x0)
            raise ValueError(
                f"`{name}` must be a JAX function of an x of shape {shapes}, but raised: {error}"
            ) from error
        output, program = function.output, function.program.jaxpr
        if not isinstance(output, jax.ShapeDtypeStruct) or output.dtype.kind != "f":
            raise TypeError(f"`{name}` must return one array of real numbers. Stack several.")
        if not program.eqns and program.outvars == program.invars:
            return 1.0
        operator = FunctionOperator(function, tuple(leaf.shape for leaf in jax.tree.leaves(x0)))
        message = f"`{name}` is not linear, or not finite. Pass a constant term as `offset`."
        with concretely(operator):
            linear = _is_linear(operator, np.zeros((), dtype))
        checks.require(lambda holds: holds, linear, message=message)
        return operator


def as_linear_function(A: object, name: str) -> LinearFunction | None:
    """Wraps a function, and refuses the operators of other libraries. None for anything else."""
    if isinstance(A, LinearFunction):
        return A
    if not isinstance(A, LinearOperator) and hasattr(A, "matvec"):
        raise TypeError(
            f"JAX cannot trace the `matvec` of `{name}`, a {type(A).__name__}. Write it with "
            "`jax.numpy` and pass that function, or pass the matrix."
        )
    if hasattr(A, "mv") and hasattr(A, "in_structure"):
        raise TypeError(f"`{name}` is a lineax operator. Pass its method `operator.mv`.")
    return LinearFunction(A) if callable(A) and not hasattr(A, "shape") else None


class FunctionOperator(LinearOperator):
    """A traced linear function. It takes x as one column, and gives Ax as losses see it.

    Attributes:
        shapes: Those of the leaves of x.
        entrywise: If set, products are estimates of those with |A| or with A's squared entries.
    """

    function: Function
    shapes: tuple[tuple[int, ...], ...] = static()
    entrywise: Literal["absolute", "squared"] | None = static(default=None)

    steppable = False

    @property
    def product_shape(self) -> tuple[int, ...]:
        """That of the function's value."""
        return self.function.output.shape

    @property
    def shape(self) -> tuple[int, int]:
        return (*self.product_shape, 1)[0], sum(map(math.prod, self.shapes))

    def matvec(self, x: Array) -> Array:
        return self._estimated(self._apply, x)

    def rmatvec(self, z: Array) -> Array:
        pullback = jax.vjp(self._apply, jnp.zeros((self.shape[1], 1), z.dtype))[1]
        return self._estimated(lambda z: pullback(z)[0], z)

    def _apply(self, x: Array) -> Array:
        parts = jnp.split(x.ravel(), np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
        leaves = [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]
        rows = self.shape[0], math.prod(self.product_shape[1:])
        return self.function(leaves).astype(x.dtype).reshape(rows).T

    def _estimated(self, product: Callable[[Array], Array], v: Array) -> Array:
        """With random signs r, the mean of (A·(r·v))² is A²·v². Its root stands for |A|·|v|."""
        if self.entrywise is None:
            return product(v)
        probes, squared = _random(_PROBES, v), self.entrywise == "squared"
        probes *= (jnp.sqrt(v) if squared else v)[None]
        means = jnp.square(jax.lax.map(product, probes)).mean(axis=0)
        # These set penalties, for which a row that the probes happen to miss must not look small.
        return jnp.maximum(means, means.mean()) if squared else jnp.sqrt(means)

    def absolute(self) -> Self:
        return self._replace(entrywise="absolute")

    def squared(self) -> Self:
        return self._replace(entrywise="squared")


def identity(n: int, scale: AnyArray, name: str, dtype: jnp.dtype) -> Sparse:
    """Returns `scale` times the identity."""
    scale, places = as_array(scale, name, dtype), np.arange(n + 1)
    return Sparse(namespace(scale).full(n, scale, dtype), Pattern(places[:-1], places, (n, n)))


def _random(count: int, like: Array) -> Array:
    """Returns random signs with sizes from ½ to 1, so that equal entries cannot cancel."""
    bits = hash_uint32(jnp.arange(1, count * like.size + 1, dtype=jnp.uint32))
    sizes = 0.5 + (bits >> 8).astype(like.dtype) / 2**25
    return jnp.where(bits & 1 == 1, sizes, -sizes).reshape(count, *like.shape)


@jax.jit
def _is_linear(operator: FunctionOperator, zero: Array) -> Array:
    u, v = _random(2, jnp.broadcast_to(zero, (operator.shape[1], 1)))
    Au, Av, of_sum, scaled = jax.lax.map(operator.matvec, jnp.stack([u, v, u + v, _FACTOR * u]))
    errors = jnp.abs(jnp.stack([Au + Av - of_sum, Au - scaled / _FACTOR]))
    return errors.max(initial=0) <= jnp.finfo(jnp.float32).eps ** 0.5 * jnp.abs(Au).max(initial=0)
