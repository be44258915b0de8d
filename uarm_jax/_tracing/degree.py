"""Whether a function is linear or quadratic, as its program shows."""

import math
import weakref

from jax.extend.core import JaxprEqn

from uarm_jax._tracing import operations
from uarm_jax._tracing.function import Function, Program
from uarm_jax._tracing.jaxprs import bodies, output_level

# An index or a condition that depends on x has no degree, and passes that on.
_LINEAR = operations.COPIES | operations.ADDITIONS | operations.SUMS | {"neg", "select_n"}
_BILINEAR = operations.CONTRACTIONS | {"mul"}

_degrees: weakref.WeakKeyDictionary[Program, float] = weakref.WeakKeyDictionary()


def polynomial_degree(function: Function) -> float:
    """Returns a bound on the degree of `function` in its inputs, or `inf` if none is evident."""
    if (program := function.program) not in _degrees:
        _degrees[program] = output_level(program.jaxpr, function.is_input, _degree)
    return _degrees[program]


def _degree(eqn: JaxprEqn, operands: list[float]) -> float:
    name = eqn.primitive.name
    if name in operations.CALLS:
        return output_level(next(bodies(eqn)), operands, _degree)
    if name in _BILINEAR:
        return sum(operands)
    if name in ("square", "integer_pow") and (power := eqn.params.get("y", 2)) > 0:
        return power * operands[0]
    linear = name in _LINEAR or operations.is_float_cast(eqn) or (name == "div" and not operands[1])
    return max(operands) if linear else math.inf
