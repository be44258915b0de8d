"""Whether a plain function is linear or quadratic, as its program shows."""

import math

from jax.extend.core import JaxprEqn, Literal, Var

from uarm_jax._tracing.function import Function

_LINEAR = frozenset(
    """add add_any broadcast_in_dim concatenate copy cumsum neg pad reduce_sum reshape rev slice
    split squeeze stack sub transpose unstack""".split()  # noqa: SIM905
)
_BILINEAR = frozenset({"bcoo_dot_general", "conv_general_dilated", "dot_general", "mul"})
# These are linear in the operands at these positions, if the others are constant.
_LINEAR_IN = {"div": (0,), "dynamic_slice": (0,), "gather": (0,), "scatter-add": (0, 2)}


def polynomial_degree(function: Function) -> float:
    """Returns a bound on the degree of `function` in its inputs, or `inf` if none is evident."""
    jaxpr = function.program.jaxpr
    variables = (*jaxpr.constvars, *jaxpr.invars)[len(function.closure) :]
    degrees: dict[Var, float] = dict.fromkeys(variables[: len(variables) - len(function.args)], 1)

    def of(atom: Var | Literal) -> float:
        return 0 if isinstance(atom, Literal) else degrees.get(atom, 0)

    for equation in jaxpr.eqns:
        if any(operands := list(map(of, equation.invars))):
            degrees.update(dict.fromkeys(equation.outvars, _degree_of(equation, operands)))
    return of(jaxpr.outvars[0])


def _degree_of(equation: JaxprEqn, operands: list[float]) -> float:
    name = equation.primitive.name
    if name in _BILINEAR:
        return sum(operands)
    if name in ("square", "integer_pow") and (power := equation.params.get("y", 2)) > 0:
        return power * operands[0]
    linear = name in _LINEAR
    if name in _LINEAR_IN:
        linear = not any(d for k, d in enumerate(operands) if k not in _LINEAR_IN[name])
    elif name == "convert_element_type":
        linear = equation.params["new_dtype"].kind == "f"
    return max(operands) if linear else math.inf
