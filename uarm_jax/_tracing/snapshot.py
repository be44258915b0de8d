"""Copies of jaxprs that refer to nothing of the user's, with keys that are equal for equal code.

JAX's caches keep a jaxpr for as long as its compilation. One that held a NumPy array would keep it
alive, and JAX would go on using that array's converted copy after the array had changed.
"""

import hashlib
from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from uarm_jax._tracing.custom_rules import has_custom_rule, params_with_rules, trace_rules
from uarm_jax._tracing.jaxprs import Atom, Params, is_jaxpr, rebuild, unwrap
from uarm_jax._utils.validation import is_traced

# Most chains of rules end or repeat at once. This cuts off those that do neither, such as sinc's.
_DEEPEST_RULE = 4


class _Caller(NamedTuple):
    """A custom call whose rules are being copied. `outline` is its key without deeper rules."""

    outline: Hashable
    params: Params


# The custom calls around the present one. None asks for an outline.
_Callers = tuple[_Caller, ...] | None


class Equation(NamedTuple):
    """An equation whose parameters are copies, and their key."""

    eqn: JaxprEqn
    key: Hashable


def copy_equation(eqn: JaxprEqn, callers: _Callers = ()) -> Equation:
    """Copies the parameters and literals of `eqn`. The copy uses the same variables."""
    params, key = (_copy_call if has_custom_rule(eqn) else _copy_params)(eqn, callers)
    return Equation(eqn.replace(invars=list(map(_copy_atom, eqn.invars)), params=params), key)


def key_of(
    inputs: Sequence[Var], equations: Sequence[Equation], outputs: Sequence[Atom]
) -> Hashable:
    """Describes a computation whatever the names of its variables."""
    numbers = {var: k for k, var in enumerate(inputs)}

    def name(atom: Atom) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, _digest(atom.val)
        return numbers.setdefault(atom, len(numbers))

    lines = tuple(
        (eqn.primitive, eqn.ctx, key, tuple(map(name, (*eqn.invars, *eqn.outvars))))
        for eqn, key in equations
    )
    return tuple(var.aval for var in inputs), lines, tuple(map(name, outputs))


def _copy_params(eqn: JaxprEqn, callers: _Callers) -> tuple[Params, Hashable]:
    copies = {name: _copy(value, callers) for name, value in eqn.params.items()}
    params = {name: copy for name, (copy, _) in copies.items()}
    return params, tuple((name, key) for name, (_, key) in copies.items())


def _copy_call(eqn: JaxprEqn, callers: _Callers) -> tuple[Params, Hashable]:
    """Copies a custom call with its rules. If they cannot be read, it equals only itself."""
    if callers is None:
        return eqn.params, _copy_jaxpr(eqn.params["call_jaxpr"], None)[1]
    traced = _readable_rules(eqn) if len(callers) < _DEEPEST_RULE else None
    if traced is None:
        return _copy_params(eqn, callers)
    body, body_key = _copy_jaxpr(eqn.params["call_jaxpr"], callers)
    parts = eqn.params["call_jaxpr"], *traced
    outline = eqn.params["num_consts"], *(_copy_jaxpr(part, None)[1] for part in parts)
    for depth, caller in enumerate(callers):
        if caller.outline == outline:  # A rule usually calls its own function.
            return caller.params, depth
    rules: list[Jaxpr] = []
    params = params_with_rules(eqn, body, rules)
    copies = [_copy_jaxpr(rule, (*callers, _Caller(outline, params))) for rule in traced]
    rules.extend(rule for rule, _ in copies)
    return params, (eqn.params["num_consts"], body_key, *(key for _, key in copies))


def _readable_rules(eqn: JaxprEqn) -> list[Jaxpr] | None:
    if eqn.params.get("symbolic_zeros", True):  # It has a rule for each subset of its operands.
        return None
    try:
        rules = trace_rules(eqn)
    except Exception:  # A rule may refuse. That is an error only if a derivative is taken.
        return None
    return None if is_traced([unwrap(rule)[1] for rule in rules]) else rules


def _copy_jaxpr(source: Jaxpr, callers: _Callers) -> tuple[Jaxpr, Hashable]:
    jaxpr, given = unwrap(source)
    equations = [copy_equation(eqn, callers) for eqn in jaxpr.eqns]
    outputs = list(map(_copy_atom, jaxpr.outvars))
    key = key_of([*jaxpr.constvars, *jaxpr.invars], equations, outputs)
    consts = [_copy(const, callers) for const in given]
    copy = rebuild(source, [eqn for eqn, _ in equations], outputs, [const for const, _ in consts])
    return copy, (key, *(own for _, own in consts))


def _copy(value: object, callers: _Callers) -> tuple[object, Hashable]:
    """Copies a parameter or a constant."""
    if is_jaxpr(value):
        return _copy_jaxpr(value, callers)
    if isinstance(value, tuple | list):
        copies = [_copy(member, callers) for member in value]
        members, keys = [copy for copy, _ in copies], tuple(key for _, key in copies)
        if all(copy is member for copy, member in zip(members, value, strict=True)):
            return value, (type(value), keys)
        return getattr(value, "_make", type(value))(members), (type(value), keys)
    if _is_readable(value) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            return value, (value.dtype, _digest(jax.random.key_data(value)))
    if isinstance(value, np.ndarray) or _is_readable(value):
        return np.array(value, subok=True), _digest(value)
    try:
        hash(value)
    except TypeError:
        return value, id(value)  # The copy keeps it alive, so nothing else takes its id.
    return value, (type(value), value)


def _copy_atom(atom: Atom) -> Atom:
    if isinstance(atom, Literal) and isinstance(atom.val, np.ndarray):
        return Literal(atom.val.copy(), atom.aval)
    return atom


def _is_readable(value: object) -> TypeGuard[jax.Array]:
    """Whether `value` is a JAX array whose numbers are at hand."""
    return isinstance(value, jax.Array) and not is_traced(value) and value.is_fully_addressable


def _digest(value: object) -> Hashable:
    array = np.asarray(value)
    content = array.tobytes()
    return array.dtype, array.shape, hashlib.sha256(content).digest() if array.ndim else content
