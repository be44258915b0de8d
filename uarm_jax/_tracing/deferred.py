"""A choice by platform whose unlikely branch costs nothing until it is lowered.

`lax.platform_dependent` traces all its branches, and a solver takes seconds to trace.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import jax
from jax import Array, lax
from jax.extend.core import Primitive, unmapped_aval
from jax.interpreters import batching, mlir

from uarm_jax._tracing.jaxprs import evaluate
from uarm_jax._utils.tree import partition
from uarm_jax._utils.widening import is_x64_enabled

Output = TypeVar("Output")
Flat: TypeAlias = Callable[..., Sequence[Array]]
Avals: TypeAlias = "Sequence[jax.core.AbstractValue]"


def cpu_or_deferred(
    cpu: Callable[..., Output], default: Callable[..., Output], *args: object
) -> Output:
    """Returns `cpu(*args)` on a CPU and `default(*args)` elsewhere, which must have equal types.

    `default` is traced only when it is lowered. It may close over no tracer, and has no derivative.
    If `cpu` has effects it serves every platform, so that must give right answers on all.
    """
    tracers, combine = partition(args, lambda leaf: isinstance(leaf, jax.core.Tracer))
    closed, shapes = jax.make_jaxpr(lambda *v: cpu(*combine(v)), return_shape=True)(*tracers)
    x64 = is_x64_enabled()

    def flat(*operands: Array) -> list[Array]:
        with jax.enable_x64(x64):  # The caller's context may have ended by now.
            return jax.tree.leaves(default(*combine(operands)))

    def deferred(*operands: Array) -> list[Array]:
        return _deferred.bind(*operands, fn=flat, avals=tuple(closed.out_avals))

    if closed.effects:  # They would have to be declared for a branch that is not yet known.
        outputs = evaluate(closed, *tracers)
    else:
        traced = functools.partial(evaluate, closed)
        outputs = lax.platform_dependent(*tracers, cpu=traced, default=deferred)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _call(*operands: Array, fn: Flat, avals: Avals) -> Sequence[Array]:
    return fn(*operands)


def _batch(
    _: object, operands: Sequence[Array], axes: Sequence[int | None], *, fn: Flat, avals: Avals
) -> tuple[list[Array], list[int | None]]:
    sizes = [v.shape[axis] for v, axis in zip(operands, axes, strict=True) if axis is not None]
    if sizes:
        fn = jax.vmap(fn, tuple(axes))
        avals = tuple(unmapped_aval(sizes[0], 0, aval) for aval in avals)
    return _deferred.bind(*operands, fn=fn, avals=avals), [0 if sizes else None] * len(avals)


_deferred = Primitive("uarm_deferred")
_deferred.multiple_results = True
_deferred.def_impl(_call)
_deferred.def_abstract_eval(lambda *operands, fn, avals: avals)
mlir.register_lowering(_deferred, mlir.lower_fun(_call))
batching.fancy_primitive_batchers[_deferred] = _batch
