"""Running code that knows nothing of `shard_map` inside one, on a problem for each device.

There a value's type says over which mesh axes it varies, and a loop must keep the types of its
carry. So every constant that starts a loop would need a cast. Instead, the arguments hide that they
vary and the results show it again. That is sound for code that never communicates over those axes.
"""

import functools
from collections.abc import Hashable, Sequence
from typing import TypeAlias

import jax
from chex import ArrayTree
from jax import Array
from jax.extend.core import Jaxpr

from uarm_jax._tracing.jaxprs import equations, evaluate

Axes: TypeAlias = frozenset[Hashable]
_COLLECTIVES = "all_gather", "all_to_all", "pmax", "pmin", "ppermute", "psum", "reduce_scatter"


def in_shard_map() -> bool:
    """Whether some mesh axes are manual here."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(tree: ArrayTree) -> Axes:
    """Returns the axes over which some leaf varies. Leaves may be arrays or their types."""
    leaves = jax.tree.leaves(tree)
    types = (jax.typeof(leaf) if isinstance(leaf, jax.core.Tracer) else leaf for leaf in leaves)
    manual = (getattr(aval, "manual_axis_type", None) for aval in types)
    return frozenset().union(*(axes.varying for axes in manual if axes is not None))


def vary(x: Array, axes: Axes) -> Array:
    """Lets `x` vary over `axes` too. Its cotangent is summed over those that it gains."""
    missing = axes - varying_axes(x)
    return jax.lax.pcast(x, tuple(missing), to="varying") if missing else x


def varying_like(x: Array | jax.ShapeDtypeStruct, axes: Axes) -> jax.ShapeDtypeStruct:
    """Returns the type that `x` would have if it varied over `axes` too."""
    aval = _retyped(jax.typeof(x), axes=axes | varying_axes(x))
    return jax.ShapeDtypeStruct(
        aval.shape, aval.dtype, sharding=aval.sharding, manual_axis_type=aval.manual_axis_type
    )


def retype(x: Array, axes: Axes) -> Array:
    """Declares that `x` varies over exactly `axes`. Nothing is sent, in its derivatives either."""
    return x if varying_axes(x) == axes else _retype_primitive().bind(x, axes=axes)


def eval_retyped(jaxpr: Jaxpr, operands: Sequence[Array]) -> list[Array]:
    """Evaluates `jaxpr` on `operands`, which may hide axes. Its results then do."""
    if not in_shard_map():
        return evaluate(jaxpr, *operands)
    traced = [varying_axes(var.aval) for var in jaxpr.invars]
    hidden = frozenset[Hashable]().union(*traced) - varying_axes(operands)
    if not hidden:
        return evaluate(jaxpr, *operands)

    def shown(operands: Sequence[Array]) -> list[Array]:
        pairs = zip(operands, traced, strict=True)
        inputs = (retype(v, varying_axes(v) | (own & hidden)) for v, own in pairs)
        return [retype(v, varying_axes(v) - hidden) for v in evaluate(jaxpr, *inputs)]

    # Without a checkpoint, autodiff would hand out residuals that show the axes.
    return jax.checkpoint(shown, prevent_cse=False)(operands)


def refuse_collectives(jaxpr: Jaxpr, axes: Axes) -> None:
    """Devices whose problems differ take different numbers of steps, and would wait for ever."""
    for eqn in equations(jaxpr):
        if eqn.primitive.name.startswith(_COLLECTIVES):
            named = jax.tree.leaves(eqn.params.get("axes", eqn.params.get("axis_name")))
            if shared := axes.intersection(named):
                raise ValueError(
                    f"Inside `shard_map`, each device along {set(shared)} has a problem of its "
                    "own, so the function must not communicate along it. To spread one problem's "
                    "variables over devices, shard them and solve outside `shard_map`."
                )


def _retyped(aval: "jax.core.ShapedArray", *, axes: Axes) -> "jax.core.ShapedArray":
    return aval.update(
        sharding=aval.sharding.update(mesh=jax.sharding.get_abstract_mesh()),
        manual_axis_type=aval.manual_axis_type.update(varying=axes),
    )


@functools.cache
def _retype_primitive() -> "jax.extend.core.Primitive":
    """Made on first use, so that only a solve inside `shard_map` needs JAX's interpreters."""
    from jax.interpreters import ad, batching, mlir

    primitive = jax.extend.core.Primitive("uarm_retype")
    primitive.def_impl(lambda x, *, axes: x)
    primitive.def_abstract_eval(_retyped)
    mlir.register_lowering(primitive, lambda ctx, x, *, axes: [x])
    ad.deflinear2(primitive, lambda change, x, *, axes: [retype(change, varying_axes(x.aval))])
    batching.defvectorized(primitive)
    return primitive
