"""Compiling many tiny operations as a single kernel, on a CPU.

Left alone, XLA compiles and calls each operation of a loop body separately, which costs several
times the step itself. The switch that prevents this is internal to XLA, and it fails or aborts on
operations that it does not expect. So it is used only on known versions, and only around known
operations. `UARM_ONE_KERNEL=0` in the environment turns it off for all that compiles afterwards.
"""

import functools
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Jaxpr, JaxprEqn

from uarm_jax._tracing.jaxprs import equations, evaluate, is_jaxpr, rebuild, unwrap
from uarm_jax._utils.xla import LARGEST_REDUCTION, OWN_LOOP

try:
    from jax.experimental.xla_metadata import xla_metadata_call  # type: ignore[attr-defined]
except ImportError:
    try:
        from jax.experimental.scheduling_groups import xla_metadata_call  # type: ignore
    except ImportError:
        xla_metadata_call = None  # type: ignore[assignment]

_VERSION = jaxlib.version.__version_info__[:3]
_KNOWN_VERSION = (0, 10, 2) <= _VERSION < (0, 13) and xla_metadata_call is not None
_SWITCH = {"xla_cpu_small_call": "true", "inlineable": "false"}
# From here on XLA ignores the switch around a loop whose body could use several threads, unless
# that body is a kernel itself.
_MARKS_BODIES = _VERSION >= (0, 12, 2)

_REDUCTIONS = {"dot_general", "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"}
_PLAIN = frozenset(
    """abs add add_any and broadcast_in_dim clamp concatenate convert_element_type copy
    custom_jvp_call div dynamic_slice dynamic_update_slice eq exp expm1 gather ge gt integer_pow
    iota is_finite jit le log log1p logistic lt max min mul ne neg not or pad platform_index pow rem
    reshape rsqrt select_n shift_right_arithmetic sign slice split sqrt square squeeze stack
    stop_gradient sub tanh transpose unstack""".split()  # noqa: SIM905
)


def may_merge_kernels() -> bool:
    """Whether this XLA is known to allow it, and the user has not turned it off."""
    wanted = os.environ.get("UARM_ONE_KERNEL") != "0"
    if wanted and not _KNOWN_VERSION:
        _warn_once()
    return wanted and _KNOWN_VERSION


@functools.cache
def _warn_once() -> None:
    warnings.warn(
        f"uarm_jax does not know how jaxlib {jaxlib.version.__version__} merges kernels. Answers "
        "are as accurate, but block steps on a CPU run several times slower. Upgrade uarm-jax or "
        "install jaxlib below 0.13. `UARM_ONE_KERNEL=0` in the environment silences this warning.",
        RuntimeWarning,
        stacklevel=1,
    )


def as_one_kernel(loop: Callable[..., Any], carry: Any, *operands: Any) -> Any:
    """Returns `loop(carry, *operands, serial=True)` from one kernel, where that is safe.

    Elsewhere it passes `serial=False`. `loop` must close over no traced value, and must pass
    `carry` through a `kernel_loop` whose length is traced.
    """
    serial = jax.jit(functools.partial(loop, serial=True), inline=True)
    portable, operands = functools.partial(loop, serial=False), (carry, *operands)
    if not may_merge_kernels() or not _is_known(serial.trace(*operands).jaxpr):
        return portable(*operands)

    @custom_vmap
    def kernel(*operands: Any) -> Any:
        # An operand that a kernel leaves unused aborts the process in 0.10.2. Handing operands back
        # is a use that XLA cannot simplify away, once a barrier hides those that are constants.
        operands = lax.optimization_barrier(operands)
        run = _with_marked_bodies(serial) if _MARKS_BODIES else serial
        call = xla_metadata_call(lambda *given: (run(*given), given[1:]), **_SWITCH)
        return call(*operands)[0]

    @kernel.def_vmap
    def _(size: int, batched: list[Any], *operands: Any) -> tuple[Any, Any]:
        # Batching turns updates into scatters, which the kernel cannot hold.
        axes = tuple(jax.tree.map(lambda is_batched: 0 if is_batched else None, batched))
        result = jax.vmap(portable, axes, axis_size=size)(*operands)
        return result, jax.tree.map(lambda _: True, result)

    return lax.platform_dependent(*operands, cpu=kernel, default=portable)


def _with_marked_bodies(fn: Any) -> Callable[..., Any]:
    def run(*operands: Any) -> Any:
        traced = fn.trace(*operands)
        results = evaluate(_mark_bodies(traced.jaxpr), *jax.tree.leaves(operands))
        return jax.tree.unflatten(jax.tree.structure(traced.out_info), results)

    return run


def _mark_bodies(source: Jaxpr) -> Jaxpr:
    """Returns `source` with the switch around the body of each loop, at any depth."""
    if not any(equation.primitive.name == "while" for equation in equations(source)):
        return source

    def marked(equation: JaxprEqn) -> JaxprEqn:
        params = dict(equation.params)
        for name, value in params.items():
            if is_jaxpr(value):
                params[name] = _mark_bodies(value)
            elif name == "branches":
                params[name] = tuple(map(_mark_bodies, value))
        if equation.primitive.name == "while":
            body = params["body_jaxpr"]
            call = xla_metadata_call(functools.partial(evaluate, body), **_SWITCH)
            params["body_jaxpr"] = jax.make_jaxpr(call)(*body.in_avals)
        return equation.replace(params=params)

    jaxpr, consts = unwrap(source)
    return rebuild(source, list(map(marked, jaxpr.eqns)), jaxpr.outvars, consts)


def _is_known(jaxpr: Jaxpr) -> bool:
    for equation in equations(jaxpr):
        name = equation.primitive.name
        if name == "while":
            known = str(equation.source_info.name_stack).endswith(OWN_LOOP)
        elif name == "cond":  # A choice by platform is gone before XLA sees it.
            known = equation.params.get("branches_platforms") is not None
        elif name in _REDUCTIONS:
            known = all(atom.aval.size <= LARGEST_REDUCTION for atom in equation.invars)  # type: ignore[attr-defined]
            known &= name != "dot_general" or _has_a_vector(equation)
        else:
            known = name in _PLAIN
        if not known:
            return False
    return True


def _has_a_vector(dot: Any) -> bool:
    (contracted, _), (batch, _) = dot.params["dimension_numbers"]
    left, right = (atom.aval for atom in dot.invars)
    length = np.prod([left.shape[axis] for axis in contracted])
    return not batch and length in (left.size, right.size)
