"""Replaying a jaxpr with float64 in the place of float32.

The user's code is traced as it is written, so its random bits and its rounded constants stay the
same. Custom derivative rules are traced in the narrow types too, and replayed when they are needed.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from uarm_jax._tracing.custom_rules import Signature, has_custom_rule, trace_rules, with_rules
from uarm_jax._tracing.jaxprs import Atom, is_jaxpr, unwrap
from uarm_jax._utils.widening import WIDER

_INLINED = {"jit": "jaxpr", "closed_call": "call_jaxpr"}
# These depend on the bits of their operands, or hand them to code that expects the narrow type.
_NARROW = frozenset(
    ("bitcast_convert_type", "ffi_call", "io_callback", "nextafter", "pallas_call", "pure_callback")
)


def widened_jaxpr(source: Jaxpr, x64: bool) -> Jaxpr:
    """Returns the replay of `source`, which was traced with that setting of x64."""
    types = [_wider_type(var.aval) for var in unwrap(source)[0].invars]
    return jax.make_jaxpr(lambda *operands: _replay(source, x64, *operands))(*types)


def _wider_type(aval: Any) -> Any:
    if hasattr(aval, "inner_aval"):  # A `Ref`.
        return aval.update(inner_aval=_wider_type(aval.inner_aval))
    dtype = WIDER.get(getattr(aval, "dtype", None))  # type: ignore[arg-type]
    return aval if dtype is None else aval.update(dtype=dtype)


def _wider(value: Any) -> Any:
    dtype = WIDER.get(getattr(value, "dtype", None))  # type: ignore[arg-type]
    return value if dtype is None else value.astype(dtype)


def _replay(source: Jaxpr, x64: bool, *operands: Array) -> list[Array]:
    jaxpr, constants = unwrap(source)
    values = dict(zip(jaxpr.invars, operands, strict=True))
    for var, constant in zip(jaxpr.constvars, constants, strict=True):
        values[var] = _wider(jnp.asarray(constant, var.aval.dtype))  # type: ignore[attr-defined]

    def read(atom: Atom) -> Array:
        if isinstance(atom, Literal):
            return _wider(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
        return values[atom]

    for eqn in jaxpr.eqns:
        with eqn.ctx.manager:
            outputs = _apply(eqn, x64, list(map(read, eqn.invars)))
        values.update(zip(eqn.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(eqn: JaxprEqn, x64: bool, operands: list[Array]) -> list[Array]:
    name = eqn.primitive.name
    if name in _INLINED:
        return _replay(eqn.params[_INLINED[name]], x64, *operands)
    if has_custom_rule(eqn):
        return _custom_call(eqn, x64, operands)
    if name not in _NARROW:
        try:
            params = {key: _wider_parameter(value, x64) for key, value in eqn.params.items()}
            return _bind(eqn, operands, params)
        except Exception:  # A primitive that refuses wider types costs only accuracy.
            pass
    pairs = zip(operands, eqn.invars, strict=True)
    narrow = [lax.convert_element_type(v, atom.aval.dtype) for v, atom in pairs]  # type: ignore[attr-defined]
    return _bind(eqn, narrow, eqn.params)


def _bind(eqn: JaxprEqn, operands: list[Array], params: dict[str, Any]) -> list[Array]:
    outputs = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(params))
    return list(map(_wider, outputs if eqn.primitive.multiple_results else [outputs]))


def _wider_parameter(value: Any, x64: bool) -> Any:
    if is_jaxpr(value):
        wide = widened_jaxpr(value, x64)
        return wide if type(wide) is type(value) else unwrap(wide)[0]
    if isinstance(value, tuple) and any(map(is_jaxpr, value)):
        return getattr(value, "_make", tuple)(_wider_parameter(member, x64) for member in value)
    return WIDER.get(value, value) if isinstance(value, np.dtype) else value


def _custom_call(eqn: JaxprEqn, x64: bool, operands: list[Array]) -> list[Array]:
    @functools.cache
    def rules() -> list[Jaxpr]:
        with jax.enable_x64(x64):
            narrow = trace_rules(eqn)
        return [widened_jaxpr(rule, x64) for rule in narrow]

    body = widened_jaxpr(eqn.params["call_jaxpr"], x64)
    signature = Signature(body.in_avals, body.out_avals, eqn.params["num_consts"])
    return with_rules(eqn, signature, body, rules)(*operands)
