"""How `vmap` maps a solve. On a CPU, members that gain nothing from a batch are solved in turn.

A batch repeats every loop until its slowest member ends, and compiles half as many kernels again.
That pays where members share products with a matrix. But LAPACK factors one matrix at a time, and
the steps of one kernel cannot be batched.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn

from uarm_jax._tracing.deferred import cpu_or_deferred
from uarm_jax._tracing.jaxprs import equations, evaluate

Axes = tuple[int | None, ...]

# So many factorizations of so few rows take less time than calling their kernels one by one.
_MANY, _TINY = 1024, 24


def mapped_solve(jaxpr: Jaxpr, axes: Axes, operands: Sequence[Array]) -> Callable[..., list[Array]]:
    """Returns the `vmap` of a jaxpr that is one call of `jit`, for operands like these."""
    size = next(v.shape[axis] for v, axis in zip(operands, axes, strict=True) if axis is not None)
    unsharded = all(jax.typeof(v).sharding.mesh.empty for v in operands)
    call, *others = jaxpr.eqns
    whole = not others and (call.invars, call.outvars) == (jaxpr.invars, jaxpr.outvars)
    if whole and unsharded and not jaxpr.effects and _gains_nothing(jaxpr, size):
        return functools.partial(_in_turn_on_cpu, call.params["jaxpr"], axes)
    return jax.vmap(functools.partial(evaluate, jaxpr), axes)


def _is_one_kernel(eqn: JaxprEqn) -> bool:
    """Whether `eqn` is a loop with a rule of its own for batches, as `as_one_kernel` makes."""
    if eqn.primitive.name != "custom_vmap_call":
        return False
    return any(inner.primitive.name == "while" for inner in equations(eqn.params["call"]))


def _gains_nothing(jaxpr: Jaxpr, size: int) -> bool:
    sides = [0]
    for eqn in equations(jaxpr):
        if _is_one_kernel(eqn):
            return True
        if eqn.primitive.name in ("cholesky", "lu"):
            sides.append(eqn.invars[0].aval.shape[-1])  # type: ignore[attr-defined]
    return max(sides) > (_TINY if size >= _MANY else 0)


@jax.jit(static_argnums=(0, 1))  # JAX keeps one jaxpr for each solve, so this is traced once too.
def _in_turn_on_cpu(jaxpr: Jaxpr, axes: Axes, *operands: Array) -> list[Array]:
    def in_turn(*operands: Array) -> list[Array]:
        pairs = enumerate(zip(operands, axes, strict=True))
        members = {k: jnp.moveaxis(v, axis, 0) for k, (v, axis) in pairs if axis is not None}
        return lax.map(
            lambda own: evaluate(jaxpr, *map(own.get, range(len(axes)), operands)), members
        )

    return cpu_or_deferred(in_turn, jax.vmap(functools.partial(evaluate, jaxpr), axes), *operands)
