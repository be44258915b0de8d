"""`has_aux`: the solve sees the value alone, and the rest is taken once, at the solution."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from chex import ArrayTree, Numeric

from uarm_jax._objectives.arguments import _as_argument, as_arguments
from uarm_jax._objectives.problem import Objective
from uarm_jax._oracles.oracles import Oracle
from uarm_jax._utils.arguments import check_callable


def without_aux(fun: Callable[..., Any], oracle: Oracle | None) -> Callable[..., Numeric]:
    """Returns the function whose value is the first member of `fun`'s."""
    check_callable(fun, "fun", "a function or an objective")
    if isinstance(fun, Objective):
        raise TypeError(f"`has_aux` needs a JAX function, but `fun` is a {type(fun).__name__}.")
    source = getattr(oracle, "derivative", None)
    if getattr(source, "_from_values", False) and getattr(source, "_keywords", ()):
        raise TypeError("`has_aux` needs a `fun` that takes neither `key=` nor `accuracy=`.")

    @functools.wraps(fun, updated=())
    def value(*arguments: object) -> Numeric:
        output = fun(*arguments)
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError("With `has_aux=True`, `fun` must return a pair `(value, aux)`.")
        return output[0]

    return value


def aux_at(fun: Callable[..., Any], x: ArrayTree, args: object) -> ArrayTree:
    """Returns the second member of `fun`'s value. It has derivatives, through x and `args`."""
    with jax.default_matmul_precision("highest"):
        return fun(x, *jax.tree.map(_as_argument, as_arguments(args)))[1]
