"""Exponentials and logarithms in float32 from plain arithmetic, right to a few last digits.

A duality gap is a small difference of such terms, and its allowance for rounding assumes that
accuracy. JAX's own tests allow a TPU's `log` an error of thousands of last digits.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Primitive
from jax.interpreters import batching, mlir

from uarm_jax._tracing.jaxprs import evaluate, is_jaxpr, rebuild, unwrap

Output = TypeVar("Output")

# The first part of log 2 has so few digits that its product with any exponent is exact.
_LOG_2 = round(math.log(2) * 2**12) / 2**12
_REST_OF_LOG_2 = math.log(2) - _LOG_2


def with_accurate_functions(fn: Callable[..., Output], *args: object) -> Output:
    """Returns `fn(*args)`, with these functions for JAX's at any depth. It has no derivative."""
    jaxpr, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    outputs = evaluate(_replaced(jaxpr), *jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _replaced(source: Jaxpr) -> Jaxpr:
    def in_parameter(value: Any) -> Any:
        if isinstance(value, tuple) and any(map(is_jaxpr, value)):
            return getattr(value, "_make", tuple)(map(in_parameter, value))
        return _replaced(value) if is_jaxpr(value) else value

    def in_equation(eqn: JaxprEqn) -> JaxprEqn:
        fn = _FUNCTIONS.get(eqn.primitive.name)
        if fn is not None and getattr(eqn.outvars[0].aval, "dtype", None) == np.float32:
            return eqn.replace(primitive=_accurate, params={"fn": fn})
        return eqn.replace(params={name: in_parameter(v) for name, v in eqn.params.items()})

    jaxpr, constants = unwrap(source)
    return rebuild(source, list(map(in_equation, jaxpr.eqns)), jaxpr.outvars, constants)


def _polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Horner's rule. The coefficients begin with the constant."""
    return functools.reduce(lambda total, c: total * x + c, coefficients[::-1], jnp.zeros_like(x))


def _small_expm1(x: Array) -> Array:
    """Taylor's series, for |x| ≤ ½."""
    return x * _polynomial(x, [1 / math.factorial(k) for k in range(1, 10)])


def _small_log1p(x: Array) -> Array:
    """The series of 2·artanh(x/(2 + x)), for 1 + x between 1/√2 and √2."""
    s = x / (2 + x)
    return s * _polynomial(s * s, [2 / k for k in range(1, 11, 2)])


def _exp(x: Array) -> Array:
    x = jnp.clip(x, -104, 89)  # Beyond these it underflows and overflows.
    n = jnp.round(x / math.log(2))
    result, whole = 1 + _small_expm1(x - n * _LOG_2 - n * _REST_OF_LOG_2), n.astype(np.int32)
    for half in whole // 2, whole - whole // 2:  # 2ⁿ itself may be out of range.
        result *= lax.bitcast_convert_type((half + 127) << 23, np.float32)
    return result


def _log(x: Array) -> Array:
    mantissa, exponent = jnp.frexp(x)
    low = mantissa < 0.5**0.5
    n = exponent.astype(x.dtype) - low.astype(x.dtype)
    rest = _small_log1p(jnp.where(low, 2 * mantissa, mantissa) - 1) + n * _REST_OF_LOG_2
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), n * _LOG_2 + rest, special)


_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "exp": _exp,
    "expm1": lambda x: jnp.where(jnp.abs(x) <= 0.5, _small_expm1(x), _exp(x) - 1),
    "log": _log,
    "log1p": lambda x: jnp.where((x > -0.29) & (x < 0.41), _small_log1p(x), _log(1 + x)),
    "logistic": lambda x: 1 / (1 + _exp(-x)),
}


def _call(x: Array, *, fn: Callable[[Array], Array]) -> Array:
    return fn(x)


def _batch(_: object, operands: Sequence[Array], axes: Sequence[int], **params: Any) -> tuple:
    return _accurate.bind(*operands, **params), axes[0]


_accurate = Primitive("uarm_accurate")
_accurate.def_impl(_call)
_accurate.def_abstract_eval(lambda x, fn: x)
mlir.register_lowering(_accurate, mlir.lower_fun(_call, multiple_results=False))
batching.fancy_primitive_batchers[_accurate] = _batch
