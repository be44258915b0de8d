"""What the program of a user's function tells about its rounding error and its derivatives.

To first order, an error δ in an intermediate v changes f by δ·∂f/∂v. So one backward pass finds the
size of the terms that cancel within f. This is Linnainmaa's analysis of accumulated rounding error.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from uarm_jax._tracing.function import trace
from uarm_jax._utils.forward_mode import forward_gradient, needs_forward_mode
from uarm_jax._utils.numerics import SHORT_SUM, norm

# At a tie, autodiff gives these one of several slopes. Custom rules are found inside as well.
_KINKS = frozenset(
    """abs argmax argmin clamp cond cummax cummin max min reduce_max reduce_min reduce_window_max
    reduce_window_min scatter-max scatter-min select_n sign sort top_k""".split()  # noqa: SIM905
)
# Only these turn a small relative error of an operand into a large one of the result.
_CANCELLING = frozenset({"add", "add_any", "sub", "log", "reduce_sum"})
# Sums of terms that are linear in the operands at these positions.
_SUMS = {
    "conv_general_dilated": (0,),
    "cumsum": (0,),
    "dot_general": (0,),
    "reduce_sum": (0,),
    "scatter-add": (0, 2),
    "bcoo_dot_general": (0,),
}
# Scaled by these, a sum is rounded anew. They are far from every power of two, and each other.
_RESCALINGS = (0.7310586, 1.2247449)


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def has_kinks(fn: Callable[[Any], Array], x: Any) -> bool:
    """Whether `fn` chooses between branches, so that autodiff may be wrong where they meet."""
    return any(e.primitive.name in _KINKS for e in _equations(jax.make_jaxpr(fn)(x).jaxpr))


def hides_sums(fn: Callable[[Any], Array], x: Any) -> bool:
    """Whether `fn` holds loops, custom rules or explicit axes, which `with_magnitude` skips."""
    equations = trace(fn, (x,)).program.jaxpr.eqns
    opaque = any(e.primitive.name == "fft" or list(jaxprs_in_params(e.params)) for e in equations)
    return opaque or any(_on_other_axes(v) for e in equations for v in e.outvars)


def with_magnitude(fn: Callable[[Any], Array], x: Any) -> tuple[Array, Any, Array]:
    """Returns fn(x), its gradient, and a size of which 4ε covers the rounding error in fn(x).

    The errors of one array's entries are taken to be independent, but for a part common to all.
    """
    traced = trace(fn, (x,))
    jaxpr = traced.program.jaxpr
    cancelling = {
        atom
        for equation in jaxpr.eqns
        for atom in equation.invars
        if equation.primitive.name in _CANCELLING and not isinstance(atom, Literal)
    }
    sources = [
        variable
        for equation in jaxpr.eqns
        for variable in equation.outvars
        if variable in cancelling or equation.primitive.name in _SUMS
        if jnp.issubdtype(variable.aval.dtype, jnp.floating)  # type: ignore[attr-defined]
        if not _on_other_axes(variable)
    ]

    def perturbed(x: Any, errors: list[Array]) -> tuple[Array, list[tuple[Array, Array]]]:
        inputs = *traced.closure, *jax.tree.leaves(x)
        values: dict[Any, Any] = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))
        error_of, sizes = dict(zip(sources, errors, strict=True)), []
        for equation in jaxpr.eqns:
            operands = [v.val if isinstance(v, Literal) else values[v] for v in equation.invars]
            outputs = _apply(equation, operands)
            for variable, output in zip(equation.outvars, outputs, strict=True):
                values[variable] = output
                if variable in error_of:
                    values[variable] = output + error_of[variable]
                    sizes.append(_sizes(equation, *jax.lax.stop_gradient((operands, output))))
        (result,) = jaxpr.outvars
        return jnp.asarray(result.val if isinstance(result, Literal) else values[result]), sizes

    # Adding −0 changes no number, not even the sign of a zero.
    avals: list[Any] = [variable.aval for variable in sources]
    errors = [-jnp.zeros(aval.shape, aval.dtype, out_sharding=aval.sharding) for aval in avals]
    try:
        (value, sizes), (gradient, slopes) = jax.value_and_grad(perturbed, (0, 1), True)(x, errors)
    except ValueError as error:
        if not needs_forward_mode(error):
            raise
        value, gradient, sizes, slopes = fn(x), forward_gradient(fn, x), [], []
    by_source = [jnp.zeros((), value.dtype)]
    for (size, measured), slope in zip(sizes, slopes, strict=True):
        effects = jnp.stack([(size * slope).ravel(), (measured * slope).ravel()])
        effects = jnp.where(jnp.isfinite(effects), effects, 0)  # On a branch that is not taken.
        effect = norm(effects) / 2 + jnp.abs(effects.sum(axis=1)).sum() / 4
        coarseness = float(jnp.finfo(effect.dtype).eps / jnp.finfo(value.dtype).eps)
        by_source.append(coarseness * effect.astype(value.dtype))
    return value, gradient, jnp.abs(value) + norm(jnp.stack(by_source))


def _on_other_axes(variable: Any) -> bool:
    """Whether `variable` has explicit axes where the solver sees automatic ones."""
    mesh = getattr(getattr(variable.aval, "sharding", None), "mesh", None)  # A token has none.
    return (
        mesh is not None and bool(mesh.explicit_axes) and mesh != jax.sharding.get_abstract_mesh()
    )


def _apply(equation: JaxprEqn, operands: list[Any]) -> list[Array]:
    """Evaluates one equation."""
    inputs = [Var(atom.aval) for atom in equation.invars]
    alone = equation.replace(invars=[*inputs])
    names = jax.api_util.debug_info("equation", _apply, (), {}).with_unknown_names()
    return jax.core.eval_jaxpr(
        Jaxpr([], inputs, alone.outvars, [alone], alone.effects, names), [], *operands
    )


def _length(equation: JaxprEqn) -> int:
    """The most terms that one sum of the equation may have."""
    shapes = [atom.aval.shape for atom in equation.invars]  # type: ignore[attr-defined]
    if "dot_general" in equation.primitive.name and len(shapes) == 2:
        return math.prod(shapes[0][axis] for axis in equation.params["dimension_numbers"][0][0])
    if "axes" in equation.params:
        return math.prod(shapes[0][axis] for axis in equation.params["axes"])
    return math.prod(shapes[-1])


def _sizes(equation: JaxprEqn, operands: list[Any], output: Array) -> tuple[Array, Array]:
    """Returns the size of an output's terms, and the measured error of long sums over ε."""
    linear, measured = _SUMS.get(equation.primitive.name), jnp.zeros_like(output)
    if linear is None:
        return jnp.abs(output), measured
    sizes = [
        jnp.abs(v) if jnp.issubdtype(jnp.result_type(v), jnp.floating) else v for v in operands
    ]
    if _length(equation) > SHORT_SUM:
        for factor in _RESCALINGS:
            scaled = [factor * v if k in linear else v for k, v in enumerate(operands)]
            measured += jnp.abs(_apply(equation, scaled)[0] / factor - output)
    return _apply(equation, sizes)[0], 4 * measured / jnp.finfo(output.dtype).eps
