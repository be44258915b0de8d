"""The one XLA workaround: compiling a loop of tiny steps as a single CPU kernel.

Left alone, XLA calls each operation of a loop body separately, which costs several times the step
itself. The switch that prevents this is internal to XLA, and it fails or aborts on operations that
it does not expect. So it is used only on known versions, and only around known operations.
"""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxprs_in_params

try:
    from jax.experimental.xla_metadata import xla_metadata_call  # type: ignore[attr-defined]
except ImportError:
    try:
        from jax.experimental.scheduling_groups import xla_metadata_call  # type: ignore
    except ImportError:
        xla_metadata_call = None  # type: ignore[assignment]

# Names the scope of a loop that is known to compile inside the kernel. Any other loop rules it out.
OWN_LOOP = "uarm_loop"

_KNOWN_VERSION = (0, 10, 2) <= jax.__version_info__ < (0, 13)
_REDUCTIONS = {"dot_general", "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"}
# XLA hands larger reductions to a library, which cannot be called from inside a kernel.
_LARGEST_REDUCTION = 4000
_PLAIN = frozenset(
    """abs add add_any and broadcast_in_dim clamp concatenate convert_element_type copy
    custom_jvp_call div dynamic_slice dynamic_update_slice eq exp expm1 gather ge gt integer_pow
    iota is_finite jit le log log1p logistic lt max min mul ne neg not or pad pow rem reshape rsqrt
    select_n sign slice split sqrt square squeeze stack stop_gradient sub tanh transpose
    unstack""".split()  # noqa: SIM905
)


def one_kernel_enabled() -> bool:
    """Whether the switch may be used. `UARM_ONE_KERNEL=0` in the environment turns it off."""
    wanted = os.environ.get("UARM_ONE_KERNEL") != "0"
    return wanted and _KNOWN_VERSION and xla_metadata_call is not None


def as_one_kernel(loop: Callable[..., Any], *operands: Any) -> Any:
    """Calls `loop(*operands, serial=True)` as one kernel where that is safe; else `serial=False`.

    `loop` must close over no traced value.
    """
    portable = functools.partial(loop, serial=False)
    serial = jax.jit(functools.partial(loop, serial=True), inline=True)
    if not _is_known(serial.trace(*operands).jaxpr):
        return portable(*operands)
    kernel = custom_vmap(xla_metadata_call(serial, xla_cpu_small_call="true", inlineable="false"))

    @kernel.def_vmap
    def _(size: int, batched: list[Any], *operands: Any) -> tuple[Any, Any]:
        # Batching turns updates into scatters, which the kernel cannot hold.
        axes = tuple(jax.tree.map(lambda is_batched: 0 if is_batched else None, batched))
        result = jax.vmap(portable, axes, axis_size=size)(*operands)
        return result, jax.tree.map(lambda _: True, result)

    return lax.platform_dependent(*operands, cpu=kernel, default=portable)


def _is_known(jaxpr: Any) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name in _REDUCTIONS:
            known = all(atom.aval.size <= _LARGEST_REDUCTION for atom in equation.invars)
        elif name == "while":
            known = str(equation.source_info.name_stack).endswith(OWN_LOOP)
        else:
            known = name in _PLAIN
        if not known or not all(map(_is_known, jaxprs_in_params(equation.params))):
            return False
    return True
