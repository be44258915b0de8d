"""What the program of a user's function tells about its rounding error.

To first order, an error δ in an intermediate v changes f by δ·∂f/∂v. So one backward pass finds the
size of the terms that cancel within f. This is Linnainmaa's analysis of accumulated rounding error.
Where an operation hides its terms, the error of f is measured as well.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from uarm_jax._tracing import operations
from uarm_jax._tracing.custom_rules import has_custom_rule
from uarm_jax._tracing.function import Function, trace
from uarm_jax._tracing.jaxprs import Atom, Levels, assemble, bodies, evaluate, propagate
from uarm_jax._utils.forward_mode import forward_gradient, needs_forward_mode
from uarm_jax._utils.numerics import SHORT_SUM, norm
from uarm_jax._utils.shuffle import hash_uint32
from uarm_jax._utils.tree import Tree, inner

_EXACT = operations.COPIES | operations.CHOICES
_SUMS = operations.SUMS | operations.CONTRACTIONS
# These hide no sum: their own error is a last place of their result.
_ACCURATE = _EXACT | operations.POWERS | operations.ADDITIONS | operations.FUNCTIONS
# These do not magnify the relative error of an operand, beyond what the size of their terms covers.
_STABLE = _EXACT | operations.POWERS | (_SUMS - {"reduce_sum"})
# Rounding in what does not depend on x only changes the data, unless these then cancel it.
_CANCELLING = operations.ADDITIONS | {"log", "reduce_sum"}

# How much of a variable's history the backward pass sees. The second is for functions such as
# softplus, whose bodies it does not enter, but which are known to hold no sum.
_SEEN, _ELEMENTWISE, _UNSEEN = 1, 2, 3

# Scaled by these, a sum is rounded anew. They are far from every power of two, and each other.
_RESCALINGS = (0.7310586, 1.2247449)
# A move of up to this many last places rounds all terms anew, and is too short to feel curvature.
_NUDGE = 8
_SAMPLES = 6  # That all have nearly the same error as the point itself is then very unlikely.


def hides_sums(fn: Callable[[Tree], Array], x: Tree) -> bool:
    """Whether `fn` holds operations or explicit axes that the backward pass does not look into."""
    return max(_visibility(trace(fn, (x,))).values(), default=0) > _SEEN


def with_magnitude(fn: Callable[[Tree], Array], x: Tree) -> tuple[Array, Tree, Array]:
    """Returns fn(x), its gradient, and a size of which 4ε covers the rounding error in fn(x).

    The errors of one array's entries are taken to be independent, but for a part common to all.
    """
    traced = trace(fn, (x,))
    levels = _visibility(traced)
    try:
        value, gradient, effects = _backward_pass(traced, x, _sources(traced.program.jaxpr, levels))
    except ValueError as error:
        if not needs_forward_mode(error):
            raise
        value, gradient, effects = fn(x), forward_gradient(fn, x), []
    if _UNSEEN in levels.values():
        effects.append(_noise(traced, x, value, gradient))
    return value, gradient, jnp.abs(value) + (norm(jnp.stack(effects)) if effects else 0)


def _visibility(traced: Function) -> Levels:
    def rule(eqn: JaxprEqn, operands: list[float]) -> float:
        if any(map(_on_other_axes, eqn.outvars)):
            return _UNSEEN
        return max([_SEEN if eqn.primitive.name in _SUMS else _opacity(eqn), *operands])

    return propagate(traced.program.jaxpr, traced.is_input, rule)


def _opacity(eqn: JaxprEqn) -> int:
    name = eqn.primitive.name
    if name in operations.CALLS or has_custom_rule(eqn):
        within = (_opacity(own) for body in bodies(eqn) for own in body.eqns)
        return max([_ELEMENTWISE, *within])
    rounds = any(jnp.issubdtype(getattr(v.aval, "dtype", bool), jnp.inexact) for v in eqn.outvars)
    return _SEEN if name in _ACCURATE or operations.is_float_cast(eqn) or not rounds else _UNSEEN


def _sources(jaxpr: Jaxpr, levels: Levels) -> list[Var]:
    """Returns the variables whose rounding may matter more than a last place of the value."""
    magnified = {
        atom
        for eqn in jaxpr.eqns
        for atom, level in zip(eqn.invars, levels.of(eqn.invars), strict=True)
        if not isinstance(atom, Literal)
        if eqn.primitive.name in _CANCELLING or (level and _may_magnify(eqn))
    }
    return [
        variable
        for eqn in jaxpr.eqns
        for variable in eqn.outvars
        if variable in magnified or eqn.primitive.name in _SUMS
        if isinstance(variable.aval, jax.core.ShapedArray) and not _on_other_axes(variable)
        if jnp.issubdtype(variable.aval.dtype, jnp.floating)
    ]


def _may_magnify(eqn: JaxprEqn) -> bool:
    if operations.is_float_cast(eqn):  # A last place of a narrow type is many of a wider one.
        return eqn.params["new_dtype"].itemsize > eqn.invars[0].aval.dtype.itemsize  # type: ignore[attr-defined]
    return eqn.primitive.name not in _STABLE


def _backward_pass(
    traced: Function, x: Tree, sources: list[Var]
) -> tuple[Array, Tree, list[Array]]:
    """Returns the value, the gradient, and what each source adds to the value's error over ε."""
    jaxpr = traced.program.jaxpr

    def perturbed(x: Tree, errors: list[Array]) -> tuple[Array, list[list[Array]]]:
        values = dict(zip(jaxpr.invars, (*traced.closure, *jax.tree.leaves(x)), strict=True))
        error_of, sizes = dict(zip(sources, errors, strict=True)), []

        def read(atom: Atom) -> Array:
            return atom.val if isinstance(atom, Literal) else values[atom]

        for eqn in jaxpr.eqns:
            operands, apply = list(map(read, eqn.invars)), _as_function(eqn, jaxpr)
            for variable, output in zip(eqn.outvars, apply(operands), strict=True):
                values[variable] = output
                if variable in error_of:
                    values[variable] = output + error_of[variable]
                    terms = operands if eqn.primitive.name in _SUMS else []
                    sizes.append(_sizes(eqn, apply, *lax.stop_gradient((terms, output))))
        return jnp.asarray(read(jaxpr.outvars[0])), sizes

    # Adding −0 changes no number, not even the sign of a zero.
    avals: list[jax.core.ShapedArray] = [variable.aval for variable in sources]  # type: ignore[misc]
    errors = [-jnp.zeros(aval.shape, aval.dtype, out_sharding=aval.sharding) for aval in avals]
    (value, sizes), (gradient, slopes) = jax.value_and_grad(perturbed, (0, 1), True)(x, errors)
    pairs = zip(sizes, slopes, strict=True)
    return value, gradient, [_effect(own, slope, value.dtype) for own, slope in pairs]


def _effect(sizes: list[Array], slope: Array, dtype: jnp.dtype) -> Array:
    effects = jnp.stack([(size * slope).ravel() for size in sizes])
    effects = jnp.where(jnp.isfinite(effects), effects, 0)  # On a branch that is not taken.
    independent = norm(effects) if effects.size > 1 else jnp.abs(effects).sum()
    effect = independent / 2 + jnp.abs(effects.sum(axis=1)).sum() / 4
    return float(jnp.finfo(effect.dtype).eps / jnp.finfo(dtype).eps) * effect.astype(dtype)


def _sizes(
    eqn: JaxprEqn, apply: Callable[[list[Array]], list[Array]], terms: list[Array], output: Array
) -> list[Array]:
    """Returns the size of an output's terms and, for long sums, their measured error over ε."""
    if not terms:
        return [jnp.abs(output)]
    floats = [jnp.issubdtype(jnp.result_type(v), jnp.floating) for v in terms]
    size = apply([jnp.abs(v) if is_float else v for v, is_float in zip(terms, floats, strict=True)])
    if _length(eqn) <= SHORT_SUM:
        return size
    linear = floats if eqn.primitive.name in operations.SUMS else [True]
    measured = jnp.zeros_like(output)
    for factor in _RESCALINGS:
        scaled = [factor * v if scales else v for v, scales in zip(terms, linear, strict=False)]
        measured += jnp.abs(apply([*scaled, *terms[len(scaled) :]])[0] / factor - output)
    return [*size, 4 * measured / jnp.finfo(output.dtype).eps]


def _length(eqn: JaxprEqn) -> int:
    """The most terms that one sum of the equation may have."""
    shapes = [atom.aval.shape for atom in eqn.invars]  # type: ignore[attr-defined]
    if eqn.primitive.name == "dot_general":
        return math.prod(shapes[0][axis] for axis in eqn.params["dimension_numbers"][0][0])
    if "axes" in eqn.params:
        return math.prod(shapes[0][axis] for axis in eqn.params["axes"])
    return math.prod(shapes[-1])


def _noise(fn: Function, x: Tree, value: Array, gradient: Tree) -> Array:
    """Measures over ε how far `fn` strays from its tangent, a few last places away from x."""
    eps = float(jnp.finfo(value.dtype).eps)

    def deviation(seed: Array) -> Array:
        def nudged(leaf: Array) -> Array:
            bits = hash_uint32(lax.iota(jnp.uint32, leaf.size) + hash_uint32(seed))
            shares = bits.astype(leaf.dtype).reshape(leaf.shape) * 2.0**-31 - 1
            return leaf + _NUDGE * eps * shares * leaf

        near = jax.tree.map(nudged, x)
        return jnp.abs(fn(near) - value - inner(gradient, optax.tree.sub(near, x)))

    deviations = lax.map(deviation, jnp.arange(1, _SAMPLES + 1, dtype=jnp.uint32))
    return jnp.where(jnp.isfinite(deviations), deviations, 0).max() / eps


def _on_other_axes(variable: Var) -> bool:
    """Whether `variable` has explicit axes where the solver sees automatic ones."""
    mesh = getattr(getattr(variable.aval, "sharding", None), "mesh", None)  # A token has none.
    return (
        mesh is not None and bool(mesh.explicit_axes) and mesh != jax.sharding.get_abstract_mesh()
    )


def _as_function(eqn: JaxprEqn, parent: Jaxpr) -> Callable[[list[Array]], list[Array]]:
    inputs = [Var(atom.aval) for atom in eqn.invars]
    alone = assemble(inputs, [eqn.replace(invars=[*inputs])], [*eqn.outvars], parent)
    return lambda operands: evaluate(alone, *operands)
