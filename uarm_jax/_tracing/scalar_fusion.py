"""Merging the scalar arithmetic of a jaxpr into few kernels, so that a CPU compiles it sooner.

XLA compiles one kernel for each result, and a solver's loop has dozens of scalar results. Only a
variadic reduction can have several. So each run of scalar operations becomes the combining function
of such a reduction. That relies on the order in which XLA reduces, so it is only for known
versions.
"""

import collections
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Primitive, Var, new_jaxpr_eqn, no_effects
from jax.interpreters import mlir

from uarm_jax._tracing.jaxprs import Atom, evaluate, is_jaxpr, rebuild, unwrap

_ELEMENTWISE = frozenset(
    """abs add and ceil clamp convert_element_type div eq exp floor ge gt integer_pow is_finite le
    log log1p lt max min mul ne neg not or pow rem rsqrt select_n shift_right_logical sign sqrt
    square stop_gradient sub xor""".split()  # noqa: SIM905
)
_INLINED = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_WITH_BODIES = frozenset(("cond", "jit", "scan", "while"))


def with_fused_scalars(source: Jaxpr, dtype: np.dtype) -> Jaxpr:
    """Returns an equivalent jaxpr, for lowering only. A reduction holds one float type, `dtype`."""
    jaxpr, constants = unwrap(source)
    eqns: list[JaxprEqn] = []
    outputs = _inline(jaxpr, list(jaxpr.invars), eqns)

    # Each equation goes to the earliest level that its operands allow. Even levels hold scalars.
    levels, level_of, last_effect = collections.defaultdict(list), dict[Var, int](), -1
    for eqn in eqns:
        level = max((level_of.get(v, 0) for v in _variables(eqn.invars)), default=-1)
        if eqn.effects:
            level = last_effect = max(level, last_effect) | 1
        elif level >= 0:
            level += (level + (not _is_scalar(eqn, dtype))) % 2
        level_of.update(dict.fromkeys(eqn.outvars, level))
        levels[level].append(eqn)

    needed, merged = set(_variables(outputs)), list[JaxprEqn]()
    for level in sorted(levels, reverse=True):
        results = [v for eqn in levels[level] for v in eqn.outvars if v in needed]
        live: list[JaxprEqn] = []
        for eqn in reversed(levels[level]):
            if eqn.effects or not needed.isdisjoint(eqn.outvars):
                needed.update(_variables(eqn.invars))
                live.append(_with_fused_bodies(eqn, dtype))
        merged += [_fusion(live[::-1], results, jaxpr)] if level % 2 == 0 and results[1:] else live
    return rebuild(source, merged[::-1], outputs, constants)


def _variables(atoms: Any) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var)]


def _inline(jaxpr: Jaxpr, operands: list[Atom], eqns: list[JaxprEqn]) -> list[Atom]:
    """Appends the equations, and those of the calls among them, and returns the results."""
    renamed = dict(zip(jaxpr.invars, operands, strict=True))

    def read(atoms: Any) -> list[Atom]:
        return [renamed.get(atom, atom) if isinstance(atom, Var) else atom for atom in atoms]

    for eqn in jaxpr.eqns:
        body = eqn.params.get(_INLINED.get(eqn.primitive.name, ""))
        if body is not None and not eqn.effects and not unwrap(body)[1]:
            results = _inline(unwrap(body)[0], read(eqn.invars), eqns)
        else:
            eqns.append(
                eqn.replace(invars=read(eqn.invars), outvars=[Var(v.aval) for v in eqn.outvars])
            )
            results = list(eqns[-1].outvars)
        renamed.update(zip(eqn.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _is_scalar(eqn: JaxprEqn, dtype: np.dtype) -> bool:
    avals: list[Any] = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    return eqn.primitive.name in _ELEMENTWISE and all(
        aval.shape == () and aval.dtype in (dtype, np.int32, np.uint32, np.bool_) for aval in avals
    )


def _with_fused_bodies(eqn: JaxprEqn, dtype: np.dtype) -> JaxprEqn:
    def fused(value: Any) -> Any:
        return with_fused_scalars(value, dtype) if is_jaxpr(value) else value

    if eqn.primitive.name not in _WITH_BODIES:
        return eqn
    params = {
        k: tuple(map(fused, v)) if k == "branches" else fused(v) for k, v in eqn.params.items()
    }
    return eqn.replace(params=params)


def _fusion(eqns: list[JaxprEqn], results: list[Var], like: Jaxpr) -> JaxprEqn:
    made = {v for eqn in eqns for v in eqn.outvars}
    read = dict.fromkeys(v for eqn in eqns for v in _variables(eqn.invars) if v not in made)
    body = Jaxpr([], list(read), results, eqns, no_effects, like.debug_info.with_unknown_names())
    return new_jaxpr_eqn(list(read), results, _scalars, {"body": body}, no_effects)


def _as_reduction(*operands: Array, body: Jaxpr) -> list[Array]:
    """The operands are the initial values, which XLA passes as the left side of `combine`."""
    outputs: list[Any] = [v.aval for v in body.outvars]
    first, count = (*operands, *(jnp.zeros((), aval.dtype) for aval in outputs)), len(operands)

    def combine(left: tuple[Array, ...], _: object) -> tuple[Array, ...]:
        return *left[:count], *evaluate(body, *left[:count])

    # XLA would skip the function for a single element.
    elements = {dtype: jnp.zeros(2, dtype) for dtype in dict.fromkeys(v.dtype for v in first)}
    found = lax.reduce(tuple(elements[v.dtype] for v in first), first, combine, (0,))
    # StableHLO mixes up the types of a reduction from which it removes unused results.
    return lax.optimization_barrier(found)[count:]


_scalars = Primitive("uarm_scalars")
_scalars.multiple_results = True
_scalars.def_abstract_eval(lambda *_, body: [v.aval for v in body.outvars])
mlir.register_lowering(_scalars, mlir.lower_fun(_as_reduction))
