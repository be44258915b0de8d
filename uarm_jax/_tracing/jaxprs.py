"""Jaxprs in one form, whichever JAX made them.

JAX 0.10 wraps a `Jaxpr` and its constants in a `ClosedJaxpr`. Later versions keep the constants in
the `Jaxpr`, and mean to drop the wrapper. Only this file knows of both.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias, TypeGuard

import jax
from jax import Array
from jax.extend import core
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

Atom: TypeAlias = Var | Literal
Params: TypeAlias = dict[str, Any]
# Gives the level of an equation's results from those of its operands. See `propagate`.
Rule: TypeAlias = Callable[[JaxprEqn, list[float]], float]

_WRAPPER: type = vars(core).get("ClosedJaxpr", Jaxpr)


def is_jaxpr(value: object) -> TypeGuard[Jaxpr]:
    """Whether `value` is a jaxpr, wrapped or not."""
    return isinstance(value, (Jaxpr, _WRAPPER))


def unwrap(source: Jaxpr) -> tuple[Jaxpr, list[Array]]:
    """Returns the `Jaxpr` itself, and the values of its `constvars` if it has them."""
    return source if isinstance(source, Jaxpr) else source.jaxpr, getattr(source, "consts", [])


def rebuild(
    source: Jaxpr, eqns: list[JaxprEqn], outvars: list[Atom], consts: Sequence[object]
) -> Jaxpr:
    """Returns a jaxpr of the same form and inputs as `source`."""
    if not isinstance(source, Jaxpr):
        return _WRAPPER(source.jaxpr.replace(eqns=eqns, outvars=outvars), consts)
    return source.replace(eqns=eqns, outvars=outvars, **{"consts": consts} if consts else {})


def assemble(inputs: list[Var], eqns: list[JaxprEqn], outputs: list[Atom], like: Jaxpr) -> Jaxpr:
    """Returns a jaxpr without constants, with the effects of `like` and its name in messages."""
    like = unwrap(like)[0]
    return Jaxpr([], inputs, outputs, eqns, like.effects, like.debug_info.with_unknown_names())


def evaluate(source: Jaxpr, *operands: Array) -> list[Array]:
    """Calls a jaxpr."""
    return jax.core.eval_jaxpr(*unwrap(source), *operands)


def bodies(eqn: JaxprEqn) -> Iterator[Jaxpr]:
    """Yields the jaxprs among the parameters of `eqn`. A primitive may have others out of sight."""
    for value in eqn.params.values():
        members = value if isinstance(value, tuple | list) else (value,)
        yield from (unwrap(member)[0] for member in members if is_jaxpr(member))


def equations(source: Jaxpr) -> Iterator[JaxprEqn]:
    """Yields the equations of a jaxpr, and of all that are in sight within it."""
    for eqn in unwrap(source)[0].eqns:
        yield eqn
        for body in bodies(eqn):
            yield from equations(body)


class Levels(dict[Var, float]):
    """A number for each variable that says how it depends on x. It is 0 if it does not."""

    def of(self, atoms: Sequence[Atom]) -> list[float]:
        return [0 if isinstance(atom, Literal) else self.get(atom, 0) for atom in atoms]


def propagate(jaxpr: Jaxpr, inputs: Sequence[float], rule: Rule) -> Levels:
    """Carries levels from the `invars` to all variables: abstract interpretation.

    An equation with effects goes to `rule` even if its operands are constant, since it may read x
    from a `Ref`.
    """
    jaxpr = unwrap(jaxpr)[0]
    levels = Levels(zip(jaxpr.invars, inputs, strict=True))
    for eqn in jaxpr.eqns:
        if any(operands := levels.of(eqn.invars)) or eqn.effects:
            levels.update(dict.fromkeys(eqn.outvars, rule(eqn, operands)))
    return levels


def output_level(jaxpr: Jaxpr, inputs: Sequence[float], rule: Rule) -> float:
    """Returns the highest level among the results of `jaxpr`."""
    return max(propagate(jaxpr, inputs, rule).of(jaxpr.outvars), default=0)
