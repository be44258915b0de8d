"""`regularization_path`: one problem, solved for many multiples of its penalty."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from chex import ArrayTree, Numeric
from jax import Array, lax
from jax.typing import ArrayLike

from uarm_jax._certificate.tolerances import default_tolerance
from uarm_jax._constraints.terms import separate
from uarm_jax._derivatives.implicit import stop_gradients
from uarm_jax._linalg.packing import for_many_solves
from uarm_jax._loop.progress import announcing_compilation
from uarm_jax._loop.result import Result, register_serialization
from uarm_jax._minimize.minimize import minimize
from uarm_jax._objectives.black_box import BlackBox
from uarm_jax._objectives.composite import LinearComposite
from uarm_jax._objectives.matrix_tree import is_converted, members
from uarm_jax._oracles.binding import bind_problem
from uarm_jax._paths.first_scale import search_first_scale
from uarm_jax._paths.loop import in_python, in_scan
from uarm_jax._paths.scaling import huge_scale, least_zeroing_scale, times
from uarm_jax._prox.base import Penalty
from uarm_jax._prox.space import pieces_for
from uarm_jax._sharding.meshes import mesh_of
from uarm_jax._tracing.boundary import solver_settings, unguarded
from uarm_jax._utils.arguments import as_integer
from uarm_jax._utils.profiles import profile_for, using
from uarm_jax._utils.validation import AnyArray, Checks, as_array, is_eager, is_traced

# The last of a number of scales, over the first. With more columns than rows, the fit soon
# interpolates, and smaller scales add work but nothing else.
_SPAN, _WIDE_SPAN = 1e-3, 1e-2
_FINEST_TOLERANCE = 100  # In last digits: what a run can still prove.
_NO_FIRST_SCALE = "No scale of this `penalty` makes every penalized entry zero. List the `scales`."


class PathResult(Result):
    """A `Result` with a leading axis for the members of a path.

    Attributes:
        scales: The multiple of the penalty that each member was solved with.
    """

    scales: Array
    __repr__ = Result.__repr__


register_serialization(PathResult)


@unguarded()
def regularization_path(
    fun: Callable[..., Numeric],
    x0: ArrayTree,
    args: Any = (),
    *,
    penalty: Any,
    scales: int | ArrayLike = 100,
    **options: Any,
) -> PathResult:
    """Minimizes f(x) + scale·h(x) for each of `scales` in order, each from the last solution.

    The problem is compiled once, and every member has its own status and its own gap. It works
    under `jit`, `vmap`, `grad` and `jvp`.

    Args:
        fun: f, as for `minimize`, like `x0` and `args`.
        penalty: h: one penalty for all leaves, a pytree of them, or a function of `x0` to one.
        scales: A vector of numbers ≥ 0, best falling. An integer asks for that many, falling
            geometrically from the least scale that makes every penalized entry zero to a thousandth
            of it, or to a hundredth if the matrix has more columns than rows. Beside constraints
            or kinks, the first is where the penalty becomes as small as they allow, and is found to
            1% by a dozen more solves. Derivatives hold such scales fixed.
        **options: Those of `minimize`. Tolerances and budgets hold for each member.

    Returns:
        A `Result` stacked as by `vmap`, which also has `scales`.

    Raises:
        ValueError: As `minimize` does; and if `scales` is an integer, but no scale makes the
            penalized entries zero, as with `SquaredL2` alone.

    Examples:
        >>> import numpy as np, uarm_jax as uarm
        >>> objective = uarm.LinearComposite(np.eye(2), uarm.losses.Squared([4.0, 1.0]))
        >>> path = uarm.regularization_path(objective, np.zeros(2), penalty=uarm.L1(1.0), scales=4)
        >>> print(path.scales.round(3), path.x[1].round(2))
        [4.    0.4   0.04  0.004] [3.6 0.6]
    """
    defaults = minimize.__kwdefaults__ or {}
    if unknown := sorted(options.keys() - defaults.keys()):
        raise TypeError(f"`regularization_path` got an unexpected keyword argument `{unknown[0]}`.")
    penalty = pieces_for(x0, penalty)
    if "domain" in options:
        options["domain"] = pieces_for(x0, options["domain"])
    if not jax.tree.leaves(penalty, lambda node: isinstance(node, Penalty)):
        raise ValueError("A path needs a `penalty` to scale.")
    options = {name: value for name, value in options.items() if value is not defaults[name]}
    progress, options["penalty"] = options.pop("progress", False), penalty
    with announcing_compilation(progress):
        return _solve_members(fun, x0, args, options, scales, progress)


def _solve_members(
    fun: Callable[..., Any],
    x0: ArrayTree,
    args: Any,
    options: dict[str, Any],
    scales: Any,
    progress: bool,
) -> PathResult:
    """Calls `minimize` for each member, so that whatever it takes, a path takes too."""
    penalty = options["penalty"]
    traced = is_traced(fun, x0, args, options, scales) or not is_eager()
    if not traced and isinstance(fun, LinearComposite) and mesh_of((fun, x0)) is None:
        with using(profile_for((fun, x0))):
            fun = fun._replace(A=jax.tree.map(for_many_solves, fun.A, is_leaf=is_converted))

    def solve(x: ArrayTree, scale: AnyArray, **changes: Any) -> Result:
        return minimize(fun, x, args, **options | changes | {"penalty": times(scale, penalty)})

    def member(x: ArrayTree, scale: AnyArray) -> tuple[ArrayTree, Result]:
        return (result := solve(x, scale)).x, result

    # A solve without steps shows the type of x, and whether a piece closes over a traced value.
    like_x = (
        jax.eval_shape(lambda: solve(x0, np.float32(1)).x)
        if traced
        else solve(x0, np.float32(1), max_steps=0).x
    )
    traced = traced or is_traced(like_x)
    x0 = jax.tree.map(lambda like, leaf: jnp.asarray(leaf, like.dtype), like_x, x0)
    if _is_count(scales):
        count = as_integer(scales, "scales", 1)
        first, x0 = _first_scale(fun, solve, x0, args, options, traced)
        values = first * np.geomspace(1, _span(fun), count, dtype=first.dtype)
    else:
        values = _checked_scales(scales, None, Checks())  # `minimize` checks traced ones again.
    if traced:
        return _with_scales(in_scan(member, x0, values, progress), values)
    return _with_scales(in_python(member, x0, np.asarray(values), progress), values)


def _first_scale(
    fun: Callable[..., Any],
    solve: Callable[..., Result],
    x0: ArrayTree,
    args: Any,
    options: dict[str, Any],
    traced: bool,
) -> tuple[Array, ArrayTree]:
    """Returns the least scale at which the penalty is as small as it can be, and the solution."""
    if isinstance(fun, BlackBox) or getattr(options.get("oracle"), "derivative", None) is not None:
        raise ValueError("List the `scales`: with inexact derivatives, the first is not found.")
    penalty, x = options["penalty"], optax.tree.zeros_like(x0)
    dtype = jax.tree.leaves(x0)[0].dtype
    tol = options.get("tol", default_tolerance(dtype))
    if "constraints" in options or separate(fun, penalty).terms:
        feasible = {k: v for k, v in options.items() if k in ("domain", "penalty", "constraints")}
        least = lax.stop_gradient(minimize(_nothing, x, **feasible).x)
        first, x = search_first_scale(solve, penalty, least, tol, traced)
    else:
        # The gradient there tells the scale, and its error is about the root of that of the value.
        finest = jnp.maximum(tol**2, _FINEST_TOLERANCE * jnp.finfo(dtype).eps)
        x = lax.stop_gradient(solve(x, huge_scale(dtype), tol=jnp.minimum(finest, tol)).x)
        with solver_settings(), using(profile_for((fun, x0, args))):
            problem, _, blocks = bind_problem(
                fun, x, args, options.get("domain"), penalty, None, Checks()
            )
            first = least_zeroing_scale(stop_gradients(problem, problem), blocks)
    Checks().require(lambda v: v > 0, first, message=_NO_FIRST_SCALE)
    return first, x


def _nothing(x: ArrayTree) -> Array:
    return 0 * optax.tree.sum(x)


def _is_count(scales: object) -> bool:
    return isinstance(scales, int | np.integer)


def _checked_scales(scales: object, dtype: jnp.dtype | None, checks: Checks) -> AnyArray:
    values = as_array(scales, "scales", dtype)
    if values.ndim != 1 or not values.size:
        raise ValueError(
            f"`scales` must be a Python integer or a vector, but has shape {values.shape}."
        )
    checks.nonnegative(values, "scales")
    return values


def _span(fun: Callable[..., Any]) -> float:
    shapes = [np.shape(v) for v in members(fun.A)] if isinstance(fun, LinearComposite) else []
    columns = sum(shape[1] if len(shape) == 2 else 1 for shape in shapes)
    return _WIDE_SPAN if any(columns > shape[0] for shape in shapes if shape) else _SPAN


def _with_scales(result: Result, scales: AnyArray) -> PathResult:
    return PathResult(**vars(result), scales=jnp.asarray(scales, result.value.dtype))
