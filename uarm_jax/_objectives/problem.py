"""A `Problem`: an objective on a space of blocks, built from the arguments of a solve."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from chex import ArrayDType, ArrayTree
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.tree_util import PyTreeDef

from uarm_jax._linalg.krylov import Operator
from uarm_jax._linalg.sparse import MAX_INDEX
from uarm_jax._linalg.split import Split
from uarm_jax._objectives.arguments import as_arguments, check_arguments, trace_with_arguments
from uarm_jax._prox.space import Space, build_space, is_array_literal
from uarm_jax._tracing.degree import polynomial_degree
from uarm_jax._tracing.function import Function, is_numeric
from uarm_jax._tracing.kinks import has_kinks
from uarm_jax._tracing.magnitude import magnitude
from uarm_jax._utils.arguments import check_callable, working_dtype
from uarm_jax._utils.forward_mode import forward_gradient, needs_forward_mode
from uarm_jax._utils.module import Module, static
from uarm_jax._utils.tree import Blocks, inner
from uarm_jax._utils.validation import Checks, as_array

_PRODUCTS_AT_ONCE = 48  # More would gain little speed, and take that many times f's memory.
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Objective(Module):
    """An objective that is more than a function to trace. Calling it on x gives its value."""

    def __call__(self, x: ArrayTree) -> Array:
        raise NotImplementedError

    def _bind(
        self, x0: ArrayTree, args: tuple[Any, ...], dtype: ArrayDType, checks: Checks
    ) -> "Objective | Function":
        """Returns a copy that is checked against `x0`, is cast to `dtype`, and takes x alone."""
        raise NotImplementedError

    @property
    def _refusal(self) -> str | None:
        """Says why no gradient step can be taken on it, if none can."""
        return None

    def _problem(self, space: Space, dtype: ArrayDType) -> "Problem":
        """Joins a bound objective to its space."""
        return Problem(space, self, dtype)

    def _as_function(self, x0: ArrayTree, dtype: ArrayDType) -> "Objective | Function":
        """Returns a bound objective in a form that does not mind the order of the blocks."""
        return self


class Evaluation(NamedTuple):
    """f at one point.

    Attributes:
        value: f(x).
        gradient: ∇f(x).
        Ax: See `Problem.matvec`.
        magnitude: The size of the terms that add up to `value`.
    """

    value: Array
    gradient: Blocks
    Ax: Any
    magnitude: Array


class Problem(Module):
    """Minimize f + h over a domain: `objective` is f, and `space` holds the rest."""

    space: Space
    objective: Any
    dtype: ArrayDType = static()

    structured: ClassVar[bool] = False  # Whether f is built on a matrix.

    @property
    def steppable(self) -> bool:
        """Whether a step on one block can read that block's columns alone."""
        return False

    @property
    def split(self) -> Split:
        """How the matrix is divided over devices."""
        return Split()

    def value(self, x: Blocks) -> Array:
        """Returns f(x), without the penalty."""
        return self.objective(self.space.join(x)).astype(self.dtype)

    def value_and_grad(self, x: Blocks) -> tuple[Array, Blocks]:
        """Returns f(x) and ∇f(x)."""
        try:
            return jax.value_and_grad(self.value)(x)
        except ValueError as error:
            if not needs_forward_mode(error):
                raise
        return self.value(x), forward_gradient(self.value, x)

    @property
    def quadratic(self) -> bool:
        """Whether the Hessian is known to be constant."""
        return False

    def matvec(self, x: Blocks) -> Any:
        """Returns Ax, the costly linear part of f; `()` if it has none."""
        return ()

    def evaluate(self, x: Blocks, Ax: Any) -> tuple[Array, Blocks]:
        """Returns f(x) and ∇f(x), given Ax."""
        return self.value_and_grad(x)

    def secant_curvature(
        self, x: Blocks, Ax: Any, gradient: Blocks, to: Blocks, to_Ax: Any
    ) -> Array:
        """Returns ⟨∇f(to) − ∇f(x), to − x⟩, or NaN if f is not finite at `to`."""
        value, to_gradient = self.evaluate(to, to_Ax)
        secant = inner(optax.tree.sub(to_gradient, gradient), optax.tree.sub(to, x))
        return jnp.where(jnp.isfinite(value), secant, jnp.nan)

    def hvp(self, x: Blocks, Ax: Any) -> Operator:
        """Returns v ↦ ∇²f(x)·v."""
        return jax.linearize(lambda x: self.value_and_grad(x)[1], x)[1]

    def hvp_bound(self, x: Blocks, Ax: Any, *, local: bool) -> Operator:
        """Like `hvp`, for a matrix that bounds the Hessian: near x if `local`, else everywhere."""
        return self.hvp(x, Ax)

    def hessian(self, x: Blocks, Ax: Any) -> Array:
        """Returns ∇²f(x) as a matrix over the entries of x."""
        hvp, unravel = self.hvp(x, Ax), ravel_pytree(x)[1]

        def row(v: Array) -> Array:
            return ravel_pytree(hvp(unravel(v)))[0]

        # Batches of one size, so that the product is compiled once.
        n, batches = self.space.size, -(-self.space.size // _PRODUCTS_AT_ONCE)
        vectors = jnp.eye(batches * -(-n // batches), n, dtype=self.dtype)
        try:
            return lax.map(jax.vmap(row), vectors.reshape(batches, -1, n)).reshape(-1, n)[:n]
        except (AssertionError, NotImplementedError):  # Not all functions can be mapped.
            return lax.map(row, vectors[:n])

    @functools.cached_property
    def has_hessian(self) -> bool:
        """False for a function whose custom gradient has no derivative."""
        return self._can_differentiate_twice()

    def _can_differentiate_twice(self) -> bool:
        try:
            jax.eval_shape(lambda x: self.hvp(x, self.matvec(x))(x), self._like_x)
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True

    @functools.cached_property
    def has_kinks(self) -> bool:
        """Whether autodiff may be wrong at special points, as where branches meet."""
        return has_kinks(self.value, self._like_x)

    @property
    def _like_x(self) -> tuple[jax.ShapeDtypeStruct, ...]:
        return tuple(jax.ShapeDtypeStruct((v.n, v.p), self.dtype) for v in self.space.leaves)

    @property
    def convex(self) -> bool:
        """Whether f is known to be."""
        return degree(self) <= 1

    def check(self, x: Blocks) -> Evaluation:
        """Evaluates f for the certificate."""
        value, gradient = self.evaluate(x, Ax := self.matvec(x))
        size = jnp.abs(value)
        if isinstance(self.objective, Function):
            size = jnp.fmax(magnitude(self.objective, self.space.join(x)).astype(self.dtype), size)
        return Evaluation(value, gradient, Ax, size)

    def hidden_magnitude(self, size: Array, x_norm_sq: Array) -> Array:
        """Estimates the terms that cancel out of sight of `check`, as in a sum of squares."""
        return jnp.sqrt(size) * jnp.sqrt(x_norm_sq)

    @property
    def eps(self) -> float:
        """The machine epsilon of f. A callback may keep a function in a narrower type."""
        own = self.objective.program.eps if isinstance(self.objective, Function) else 0
        return max(float(jnp.finfo(self.dtype).eps), own)

    def _widened(self) -> Self:
        return super()._widened()._replace(dtype=np.dtype(np.float64))

    def rescaled_gap(self, x: Blocks, Ax: Any, gradient: Blocks) -> Array | None:
        """Returns a duality gap from a better dual point than the gradient, if f offers one."""
        return None

    def penalty(self, x: Blocks) -> Array:
        """Returns h(x)."""
        return self.space.sum(lambda prox, x: prox.value(x), x)

    def project(self, x: Blocks) -> Blocks:
        """Returns the nearest point of the domain."""
        return self.space.map(lambda prox, x: prox.project(x), x)


def degree(problem: Problem) -> float:
    """Returns a bound on the degree of f as a polynomial in x, or `inf` if none is evident."""
    if problem.quadratic:
        return 2
    is_plain = isinstance(problem.objective, Function)
    return polynomial_degree(problem.objective) if is_plain else math.inf


def build_problem(
    fun: Callable[..., Any],
    x0: ArrayTree,
    args: Any,
    domain: Any,
    penalty: Any,
    checks: Checks,
    *,
    coordinates: bool = False,
) -> tuple[Problem, Blocks]:
    """Checks and converts a user's arguments. Also returns the start, not yet projected."""
    check_callable(fun, "fun", "a function or an objective")
    args = as_arguments(args)
    data = jax.tree.leaves(fun) if isinstance(fun, Objective) else []
    structure: PyTreeDef
    start, structure = jax.tree.flatten(x0, is_array_literal)
    dtype = _working_dtype([*start, *data, *jax.tree.leaves(args)])
    arrays = [as_array(leaf, "x0") for leaf in start]
    size = sum(array.size for array in arrays)
    if not size:
        raise ValueError("`x0` holds no variable.")
    if size > MAX_INDEX:
        raise ValueError("`x0` is too large: it must have fewer than 2³¹ entries.")

    def cast(dtype: ArrayDType) -> Any:
        return structure.unflatten([as_array(array, "x0", dtype) for array in arrays])

    x0 = cast(dtype)
    objective: Any
    if isinstance(fun, Objective):
        objective = fun._bind(x0, args, dtype, checks)
    else:
        objective = _trace_objective(fun, x0, args)
        # The data may be in the closure, and then only the value shows its type.
        if (wider := _working_dtype([objective.output, *jax.tree.leaves(x0)])) != dtype:
            dtype, x0 = wider, cast(wider)
            objective = _trace_objective(fun, x0, args)
    for array in jax.tree.leaves(x0):
        checks.finite(array, "x0")
    if not isinstance(fun, Objective):
        check_arguments(fun, objective, x0, args)
    space = build_space(x0, domain, penalty, dtype, checks, coordinates=coordinates)
    if isinstance(objective, Objective) and space.transposed:
        objective = objective._as_function(x0, dtype)
    if isinstance(objective, Objective):
        return objective._problem(space, dtype), space.split(x0)
    return Problem(space, objective, dtype), space.split(x0)


def _working_dtype(leaves: list[Any]) -> Any:
    """The widest float type among `leaves`, float32 at least. Python numbers have no say."""
    arrays = (np.asarray(v) if not is_numeric(v) and hasattr(v, "__array__") else v for v in leaves)
    dtypes = (getattr(v, "dtype", None) for v in arrays if not getattr(v, "weak_type", False))
    return working_dtype(dtype for dtype in dtypes if isinstance(dtype, np.dtype))


def _trace_objective(fun: Callable[..., Any], x0: ArrayTree, args: tuple[Any, ...]) -> Function:
    try:
        function = trace_with_arguments(fun, (x0,), args)
    except _UNTRACEABLE as error:
        raise TypeError(
            "JAX cannot trace `fun`. Write it with `jax.numpy` and without Python branches on "
            "numbers, or wrap it in `uarm.black_box` to minimize it from values alone."
        ) from error
    output = function.output
    if not isinstance(output, jax.ShapeDtypeStruct) or output.shape != ():
        shapes = jax.tree.map(lambda leaf: leaf.shape, output)
        raise ValueError(f"`fun` must return one scalar, but what it returns has shape {shapes}.")
    if output.dtype.kind == "c":
        raise TypeError("`fun` returns a complex number; only real numbers are supported.")
    return function
