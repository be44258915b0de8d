"""The size of the terms that a function adds up, which sets the rounding error of its value.

This is a running error bound over the function's last sums and products. It finds a constant that
cancels, or the terms of an expanded square. It does not look behind any other operation.
"""

import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Var

from uarm_jax._tracing import operations
from uarm_jax._tracing.function import Function
from uarm_jax._tracing.jaxprs import Atom, assemble, propagate

_LINEAR = frozenset(
    ("broadcast_in_dim", "convert_element_type", "reduce_sum", "reshape", "squeeze")
)
_PRODUCTS = operations.CONTRACTIONS | {"mul"}


def magnitude(function: Function, x: object) -> Array:
    """Returns that size for `function(x)`."""
    jaxpr = function.program.jaxpr
    varying = propagate(jaxpr, function.is_input, lambda eqn, operands: 1)
    (output,), chain = jaxpr.outvars, []
    needed: dict[Var, None] = {} if isinstance(output, Literal) else {output: None}
    for eqn in reversed(jaxpr.eqns):
        if _is_arithmetic(eqn) and eqn.outvars[0] in needed and eqn.outvars[0] in varying:
            chain.append(eqn)
            needed.update({atom: None for atom in eqn.invars if not isinstance(atom, Literal)})
    exposed = assemble(jaxpr.invars, jaxpr.eqns, list(needed), like=jaxpr)
    values = dict(zip(needed, function.evaluate(exposed, x), strict=True))
    sizes: dict[Var, Array] = {}

    def absolute(atom: Atom) -> Array:
        literal = isinstance(atom, Literal)
        return jnp.abs(jnp.asarray(atom.val, atom.aval.dtype) if literal else values[atom])  # type: ignore[index, attr-defined, union-attr]

    def size(atom: Atom) -> Array:
        return absolute(atom) if isinstance(atom, Literal) or atom not in sizes else sizes[atom]

    for eqn in reversed(chain):
        name, (a, *rest), bind = eqn.primitive.name, eqn.invars, eqn.primitive.bind
        if name in operations.ADDITIONS or name == "neg":
            found = sum(map(size, rest), size(a))
        else:
            found = bind(size(a), *map(absolute, rest), **eqn.params)
            if name in _PRODUCTS and not isinstance(rest[0], Literal) and rest[0] in sizes:
                found = jnp.maximum(found, bind(absolute(a), size(rest[0]), **eqn.params))
        sizes[eqn.outvars[0]] = found
    return size(output)


def _is_arithmetic(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    if name in _PRODUCTS:  # The terms of a square have one sign.
        known = len(eqn.invars) == 2 and eqn.invars[0] is not eqn.invars[1]
    else:
        known = name in _LINEAR or name in operations.ADDITIONS or name in ("div", "neg")
    return known and all(atom.aval.dtype.kind == "f" for atom in (*eqn.invars, *eqn.outvars))  # type: ignore[attr-defined]
