"""Rewrites powers that are polynomials in disguise: x**2.0, abs(x)**2 and norm(x)**2.

As written they have no evident degree, and autodiff gives the last a gradient of NaN at 0.
"""

from collections.abc import Mapping

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal, Var

from uarm_jax._tracing.jaxprs import Atom

# They hand a number on unchanged, but for its type or shape.
PASS_ON = ("convert_element_type", "broadcast_in_dim")
_HIGHEST = 4  # Of the exponents that become integers. Long chains of products lose digits.

# The equation that makes each variable.
Origins = Mapping[Var, JaxprEqn]


def simplified(eqn: JaxprEqn, origins: Origins) -> JaxprEqn:
    """Returns an equation with the same result. It may leave earlier ones unused."""
    if (power := _as_power(eqn, origins)) is None:
        return eqn
    base, exponent = power
    inner = _origin(base, origins)
    if inner is not None and exponent % 2 == 0:
        name, operand = inner.primitive.name, inner.invars[0]
        if name == "abs" and operand.aval == base.aval:  # That of a complex number is not.
            return _power(eqn, operand, exponent)
        if name == "sqrt" and _is_sum_of_squares(operand, origins):
            return _power(eqn, operand, exponent // 2)
    return _power(eqn, base, exponent) if eqn.primitive.name == "pow" else eqn


def _as_power(eqn: JaxprEqn, origins: Origins) -> tuple[Atom, int] | None:
    """Returns the base and the exponent, if `eqn` is a positive whole power of a real array."""
    name = eqn.primitive.name
    exponent: float | None = None
    if name == "square" or (name == "mul" and eqn.invars[0] is eqn.invars[1]):
        exponent = 2
    elif name == "integer_pow":
        exponent = eqn.params["y"]
    elif name == "pow":
        exponent = _literal(eqn.invars[1], origins)
    if exponent is None or exponent not in range(1, _HIGHEST + 1):
        return None
    base, result = eqn.invars[0].aval, eqn.outvars[0].aval
    is_plain = base == result and result.dtype.kind == "f"  # type: ignore[attr-defined]
    return (eqn.invars[0], int(exponent)) if is_plain else None


def _power(eqn: JaxprEqn, base: Atom, exponent: int) -> JaxprEqn:
    if exponent == 1:
        return eqn.replace(primitive=lax.copy_p, invars=[base], params={})
    return eqn.replace(primitive=lax.integer_pow_p, invars=[base], params={"y": exponent})


def _origin(atom: Atom, origins: Origins) -> JaxprEqn | None:
    return None if isinstance(atom, Literal) else origins.get(atom)


def _literal(atom: Atom, origins: Origins) -> float | None:
    """Returns the one number that `atom` holds, if the program fixes it."""
    while (eqn := _origin(atom, origins)) is not None and eqn.primitive.name in PASS_ON:
        atom = eqn.invars[0]
    is_number = isinstance(atom, Literal) and not np.ndim(atom.val) and np.isrealobj(atom.val)
    return float(atom.val) if is_number else None  # type: ignore[union-attr]


def _is_sum_of_squares(atom: Atom, origins: Origins) -> bool:
    terms, seen = [atom], set()
    while terms:
        if (eqn := _origin(terms.pop(), origins)) is None:
            return False
        if eqn.primitive.name not in ("add", "broadcast_in_dim", "reduce_sum", "reshape"):
            if (power := _as_power(eqn, origins)) is None or power[1] % 2:
                return False
        elif eqn.outvars[0] not in seen:
            seen.add(eqn.outvars[0])
            terms.extend(eqn.invars)
    return True
