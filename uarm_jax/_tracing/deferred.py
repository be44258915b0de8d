"""A choice by platform whose unlikely branch costs nothing until it is lowered.

`lax.platform_dependent` traces all its branches, and a solver takes seconds to trace.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import AbstractValue
from jax.extend.core import Primitive, jaxpr_as_fun, unmapped_aval
from jax.interpreters import batching, mlir

from uarm_jax._utils.tree import partition

Output = TypeVar("Output")
Flat: TypeAlias = Callable[..., Sequence[Array]]


def cpu_or_deferred(
    cpu: Callable[..., Output], default: Callable[..., Output], *args: object
) -> Output:
    """Returns `cpu(*args)` on a CPU and `default(*args)` elsewhere, which must have equal types.

    `default` is traced only when it is lowered. It may close over no tracer, and has no derivative.
    """
    tracers, combine = partition(args, lambda leaf: isinstance(leaf, jax.core.Tracer))
    closed, shapes = jax.make_jaxpr(lambda *v: cpu(*combine(v)), return_shape=True)(*tracers)
    x64 = jax.dtypes.canonicalize_dtype(float) == jnp.float64

    def flat(*operands: Array) -> list[Array]:
        with jax.enable_x64(x64):  # The caller's context may have ended by now.
            return jax.tree.leaves(default(*combine(operands)))

    def deferred(*operands: Array) -> list[Array]:
        return _deferred_p.bind(*operands, fn=flat, avals=tuple(closed.out_avals))

    if closed.effects:  # They would have to be declared for a branch that is not yet known.
        outputs = jaxpr_as_fun(closed)(*tracers)
    else:
        outputs = lax.platform_dependent(*tracers, cpu=jaxpr_as_fun(closed), default=deferred)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _batched(
    operands: Sequence[Array],
    axes: Sequence[int | None],
    *,
    fn: Flat,
    avals: Sequence[AbstractValue],
) -> tuple[list[Array], list[int]]:
    size = next(v.shape[axis] for v, axis in zip(operands, axes, strict=True) if axis is not None)
    avals = tuple(unmapped_aval(size, 0, aval) for aval in avals)
    return _deferred_p.bind(*operands, fn=jax.vmap(fn, tuple(axes)), avals=avals), [0] * len(avals)


def _call(*operands: Array, fn: Flat, avals: Sequence[AbstractValue]) -> Sequence[Array]:
    return fn(*operands)


_deferred_p = Primitive("uarm_deferred")
_deferred_p.multiple_results = True
_deferred_p.def_impl(_call)
_deferred_p.def_abstract_eval(lambda *operands, fn, avals: avals)
mlir.register_lowering(_deferred_p, mlir.lower_fun(_call, multiple_results=True))
batching.primitive_batchers[_deferred_p] = _batched
