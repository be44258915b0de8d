"""The rules of a `custom_jvp` or `custom_vjp` call as jaxprs, and a call that is made of them.

JAX keeps such rules as Python functions and traces them when a derivative is first taken. Until
then nothing can compare them, and they may read data that has since changed.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn

from uarm_jax._tracing.jaxprs import Params, evaluate

if TYPE_CHECKING:
    from jax.core import ShapedArray
    from jax.custom_derivatives import CustomVJPPrimal, SymbolicZero


# Returns the result of `trace_rules`. It is called only when a derivative is taken.
Rules = Callable[[], list[Jaxpr]]


class Signature(NamedTuple):
    """The types of a call. Its first `n_closed` operands are what its function closes over."""

    operands: list[ShapedArray]
    results: list[ShapedArray]
    n_closed: int

    @classmethod
    def of(cls, eqn: JaxprEqn) -> Signature:
        body = eqn.params["call_jaxpr"]
        return cls(body.in_avals, body.out_avals, eqn.params["num_consts"])

    @property
    def moving(self) -> list[int]:
        """The operands that the rules differentiate."""
        return [k for k in _inexact(self.operands) if k >= self.n_closed]


def has_custom_rule(eqn: JaxprEqn) -> bool:
    """Whether `eqn` calls a `custom_jvp` or a `custom_vjp` function."""
    return eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call")


def trace_rules(eqn: JaxprEqn) -> list[Jaxpr]:
    """Returns the jvp rule of `eqn`, or its forward and its backward rule."""
    signature = Signature.of(eqn)
    moving, outputs = signature.moving, _inexact(signature.results)

    def call(operands: list[Array], *moved: Array) -> list[Array]:
        replaced = dict(zip(moving, moved, strict=True))
        operands = [replaced.get(k, operand) for k, operand in enumerate(operands)]
        return eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))

    def jvp(operands: list[Array], tangents: list[Array]) -> list[Array]:
        primals = [operands[k] for k in moving]
        results, changes = jax.jvp(functools.partial(call, operands), primals, tangents)
        return [*results, *(changes[k] for k in outputs)]

    if eqn.primitive.name == "custom_jvp_call":
        return [jax.make_jaxpr(jvp)(signature.operands, [signature.operands[k] for k in moving])]

    def forward(operands: list[Array]) -> tuple[list[Array], Callable[..., tuple[Array, ...]]]:
        return jax.vjp(functools.partial(call, operands), *(operands[k] for k in moving))

    # A pullback is a pytree whose leaves are the residuals.
    forward_jaxpr, (_, pullback) = jax.make_jaxpr(forward, return_shape=True)(signature.operands)

    def backward(residuals: list[Array], cotangents: list[Array]) -> tuple[Array, ...]:
        pull = jax.tree.unflatten(jax.tree.structure(pullback), residuals)
        return pull(_with_float0(signature.results, cotangents))

    residuals = forward_jaxpr.out_avals[len(signature.results) :]
    cotangents = [signature.results[k] for k in outputs]
    return [forward_jaxpr, jax.make_jaxpr(backward)(residuals, cotangents)]


def params_with_rules(eqn: JaxprEqn, body: Jaxpr, rules: list[Jaxpr]) -> Params:
    """Parameters for `eqn` that refer to `body` and `rules` alone.

    `rules` is read when a derivative is taken, so a rule that calls its own function can be
    added afterwards.
    """
    signature = Signature.of(eqn)
    function = with_rules(eqn, signature, body, lambda: rules)
    (call,) = jax.make_jaxpr(function)(*signature.operands).eqns
    return call.params


def with_rules(
    eqn: JaxprEqn, signature: Signature, body: Jaxpr, rules: Rules
) -> Callable[..., list[Array]]:
    """Returns a function with the same kind of rule as `eqn` calls."""
    define = _with_jvp if eqn.primitive.name == "custom_jvp_call" else _with_vjp
    return define(signature, body, rules)


def _with_jvp(signature: Signature, body: Jaxpr, rules: Rules) -> Callable[..., list[Array]]:
    function, n = jax.custom_jvp(_as_function(body)), len(signature.results)

    @function.defjvp
    def jvp(operands: Sequence[Array], tangents: Sequence[Array]) -> tuple[list[Array], list]:
        outputs = evaluate(rules()[0], *operands, *(tangents[k] for k in signature.moving))
        return outputs[:n], _with_float0(signature.results, outputs[n:])

    return function


def _with_vjp(signature: Signature, body: Jaxpr, rules: Rules) -> Callable[..., list[Array]]:
    function, n = jax.custom_vjp(_as_function(body)), len(signature.results)

    def forward(*operands: CustomVJPPrimal) -> tuple[list[Array], list[Array]]:
        if any(operand.perturbed for operand in operands[: signature.n_closed]):
            raise TypeError(
                "A `custom_vjp` function cannot be differentiated with respect to a value that it "
                "closes over. Pass the value as an argument."
            )
        outputs = evaluate(rules()[0], *(operand.value for operand in operands))
        return outputs[:n], outputs[n:]

    def backward(residuals: list[Array], cotangents: list[Array]) -> tuple[Array | None, ...]:
        given = [_instantiated(cotangents[k]) for k in _inexact(signature.results)]
        found = dict(zip(signature.moving, evaluate(rules()[1], *residuals, *given), strict=True))
        return tuple(map(found.get, range(len(signature.operands))))

    function.defvjp(forward, backward, symbolic_zeros=True)
    return function


def _as_function(jaxpr: Jaxpr) -> Callable[..., list[Array]]:
    return lambda *operands: evaluate(jaxpr, *operands)  # JAX needs a signature to inspect.


def _inexact(avals: Sequence[ShapedArray]) -> list[int]:
    return [k for k, aval in enumerate(avals) if jnp.issubdtype(aval.dtype, jnp.inexact)]


def _with_float0(avals: Sequence[ShapedArray], tangents: Sequence[Array]) -> list:
    """Adds the empty tangents of integers to those of the floats among `avals`."""
    given = dict(zip(_inexact(avals), tangents, strict=True))
    return [
        given[k] if k in given else np.zeros(aval.shape, jax.dtypes.float0)
        for k, aval in enumerate(avals)
    ]


def _instantiated(cotangent: Array | SymbolicZero) -> Array:
    is_zero = isinstance(cotangent, jax.custom_derivatives.SymbolicZero)
    return jnp.zeros(cotangent.shape, cotangent.dtype) if is_zero else cotangent  # type: ignore[return-value]
