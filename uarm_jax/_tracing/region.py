"""A region of a program with its own setting of x64. No global setting changes.

`jax.enable_x64` alone is not enough. Batching, differentiating and transposing trace a program
again after that context has ended, and would narrow its types. So the region is a primitive whose
rules enter the context again. On a CPU its lowering also merges scalar arithmetic.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.typing import DTypeLike

from uarm_jax._tracing.jaxprs import evaluate
from uarm_jax._tracing.mapping import mapped_solve
from uarm_jax._tracing.one_kernel import may_merge_kernels
from uarm_jax._tracing.scalar_fusion import with_fused_scalars
from uarm_jax._utils.widening import is_x64_enabled

Output = TypeVar("Output")


def in_region(
    dtype: DTypeLike, fn: Callable[..., Output], *args: object, linear: bool = False
) -> Output:
    """Returns `fn(*args)`, which computes in `dtype`, but takes and returns the caller's types.

    `fn` must close over no traced value. It should be jitted, so that JAX caches its transforms.
    One that is `linear` in some arguments keeps a form that can be transposed.
    """
    types, x64 = jax.tree.map(jax.typeof, args), is_x64_enabled() or dtype == np.float64
    with jax.enable_x64(x64):
        jaxpr, shapes = jax.make_jaxpr(fn, return_shape=True)(*types)
    operands = map(jnp.asarray, jax.tree.leaves(args))
    outputs = _region.bind(*operands, jaxpr=jaxpr, dtype=np.dtype(dtype), x64=x64, linear=linear)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _call(*operands: Array, jaxpr: Jaxpr, x64: bool, **_: object) -> list[Array]:
    """Outside `jit`, as for the derivative under an eager `grad`."""
    with jax.enable_x64(x64):
        return evaluate(jaxpr, *operands)


def _lower(context: Any, *operands: Any, jaxpr: Jaxpr, x64: bool, **_: object) -> Any:
    with jax.enable_x64(x64):
        return mlir.lower_fun(functools.partial(evaluate, jaxpr))(context, *operands)


def _lower_for_cpu(context: Any, *operands: Any, jaxpr: Jaxpr, **params: Any) -> Any:
    jaxpr = with_fused_scalars(jaxpr, params["dtype"]) if may_merge_kernels() else jaxpr
    return _lower(context, *operands, jaxpr=jaxpr, **params)


def _types(*_: object, jaxpr: Jaxpr, **params: object) -> tuple[Any, set[Any]]:
    """A `Ref` that is made inside is discharged by the lowering, and is no effect of the region."""
    effects = {v for v in jaxpr.effects if type(v).__name__ != "InternalMutableArrayEffect"}
    return jaxpr.out_avals, effects


def _batch(
    axis_data: Any, operands: Sequence[Array], axes: Sequence[int | None], **params: Any
) -> tuple[list[Array], list[int | None]]:
    if all(axis is None for axis in axes):
        outputs = _region.bind(*operands, **params)
        return outputs, [None] * len(outputs)
    batched: Callable[..., list[Array]]
    if params["linear"]:
        batched = jax.vmap(functools.partial(evaluate, params["jaxpr"]), tuple(axes))
    else:
        batched = mapped_solve(params["jaxpr"], tuple(axes), operands)
    outputs = in_region(params["dtype"], batched, *operands, linear=params["linear"])
    return outputs, [0] * len(outputs)


def _of_some(jaxpr: Jaxpr, fixed: dict[int, Array], varied: dict[int, Array]) -> dict[int, Array]:
    """Calls the jaxpr on operands that are given by position, and returns its float outputs."""
    operands = fixed | varied
    outputs = enumerate(evaluate(jaxpr, *(operands[k] for k in sorted(operands))))
    return {k: v for k, v in outputs if jnp.issubdtype(v.dtype, jnp.inexact)}


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> tuple[list, list]:
    def push(operands: dict[int, Array], moves: dict[int, Array]) -> dict[int, Array]:
        fn = functools.partial(_of_some, params["jaxpr"], operands)
        return jax.jvp(fn, ({k: operands[k] for k in moves},), (moves,))[1]

    moves = {k: v for k, v in enumerate(tangents) if type(v) is not ad.Zero}
    outputs = _region.bind(*primals, **params)
    changes = in_region(params["dtype"], push, dict(enumerate(primals)), moves, linear=True)
    zeros = (ad.Zero(jax.typeof(v).to_tangent_aval()) for v in outputs)
    return outputs, [changes.get(*pair) for pair in enumerate(zeros)]


def _transpose(
    cotangents: Sequence[Any], *operands: Any, jaxpr: Jaxpr, dtype: np.dtype, **_: object
) -> list[Array | None]:
    linear = {k: v.aval for k, v in enumerate(operands) if ad.is_undefined_primal(v)}

    def pull(fixed: dict[int, Array], given: dict[int, Array]) -> dict[int, Array]:
        return jax.linear_transpose(functools.partial(_of_some, jaxpr, fixed), linear)(given)[0]

    fixed = {k: v for k, v in enumerate(operands) if k not in linear}
    given = dict(enumerate(map(ad.instantiate_zeros, cotangents)))
    found = in_region(dtype, pull, fixed, given, linear=True)
    return [found.get(k) for k in range(len(operands))]


def _to_lojax(*operands: Array, jaxpr: Jaxpr, **params: Any) -> list[Array]:
    """Expands the high-level primitives inside, as which JAX defines some of its functions."""
    with jax.enable_x64(params["x64"]):
        jaxpr = partial_eval.lower_jaxpr2(jaxpr)
    return _region.bind(*operands, jaxpr=jaxpr, **params)


_region = Primitive("uarm_region")
_region.multiple_results = True
_region.def_impl(_call)
_region.to_lojax = _to_lojax  # type: ignore[method-assign]
_region.def_effectful_abstract_eval(_types)
mlir.register_lowering(_region, _lower)
mlir.register_lowering(_region, _lower_for_cpu, platform="cpu")
batching.fancy_primitive_batchers[_region] = _batch
ad.primitive_jvps[_region] = _jvp
ad.primitive_transposes[_region] = _transpose
