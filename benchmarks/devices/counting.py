"""Counts what a compiled function does that costs time on any accelerator.

Its jaxpr is replayed with counters, which its own loops and branches carry. So the counts are those
of a real run, of any solver that is written in JAX, and do not depend on the device.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from uarm_jax._tracing.jaxprs import bodies, is_jaxpr, unwrap

_CALLS = {
    *("jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"),
    *("uarm_region", "xla_metadata_call"),
}
# Their results are still entries of the matrix. Whatever uses those counts as reading them.
_KEEP_ENTRIES = {
    *("abs", "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "device_put"),
    *("dynamic_slice", "gather", "integer_pow", "optimization_barrier", "reshape", "scatter"),
    *("select_n", "slice", "split", "square", "squeeze", "stop_gradient", "sub", "transpose"),
    "unstack",
}
_READ, _TEST, _IN_NEWTON = np.eye(3)


class Counts(NamedTuple):
    """What a call did.

    Attributes:
        reads: The entries of the matrix that it read, over those that there are.
        tests: The tests of a branch, or of a loop whose length is not fixed. A GPU waits at each.
        newton_tests: Further ones, in the rounds of `minimize` that took a Newton step.
    """

    reads: float
    tests: int
    newton_tests: int


def counting(fn: Callable[..., Any], matrix: Any, *like: Any) -> Callable[..., tuple[Any, Counts]]:
    """Returns a function of `args` that gives `fn(matrix, *args)` and its counts.

    The `args` are shaped `like` these. The floats in the pytree `matrix` are the entries.
    """
    jaxpr, shapes = jax.make_jaxpr(fn, return_shape=True)(matrix, *like)
    own = list(map(jnp.asarray, jax.tree.leaves(matrix)))
    marks = [v.dtype.kind == "f" for v in own] + [False] * len(jax.tree.leaves(like))
    entries = sum(v.size for v in own if v.dtype.kind == "f")
    replay = jax.jit(lambda operands: _replay(jaxpr, operands, marks)[::2])

    def call(*args: Any) -> tuple[Any, Counts]:
        operands = [*own, *map(jnp.asarray, jax.tree.leaves(args))]
        with jax.enable_x64():
            outputs, counts = replay(operands)
        reads, tests, newton_tests = np.asarray(counts)
        result = jax.tree.unflatten(jax.tree.structure(shapes), outputs)
        return result, Counts(float(reads / entries), int(tests), int(newton_tests))

    return call


def _replay(source: Any, operands: Sequence[Any], marks: Sequence[bool]) -> tuple[list, list, Any]:
    """Returns the results, which of them are entries, and the counts."""
    jaxpr, constants = unwrap(source)
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *operands), strict=True))
    entries = {var for var, marked in zip(jaxpr.invars, marks, strict=True) if marked}

    def read(atoms: Sequence[Any]) -> tuple[list, list]:
        pairs = [
            (v.val, False) if isinstance(v, Literal) else (values[v], v in entries) for v in atoms
        ]
        return [value for value, _ in pairs], [marked for _, marked in pairs]

    total = np.zeros(3)
    for eqn in jaxpr.eqns:
        with eqn.ctx.manager:
            outputs, marked, counts = _apply(eqn, *read(eqn.invars))
        if counts is not None:
            in_newton = "newton_step" in str(eqn.source_info.name_stack)
            total = total + (_set_aside(counts) if in_newton else counts)
        values.update(zip(eqn.outvars, outputs, strict=True))
        entries.update(var for var, own in zip(eqn.outvars, marked, strict=True) if own)
    return *read(jaxpr.outvars), total


def _set_aside(counts: Array) -> Array:
    return counts + counts[1] * (_IN_NEWTON - _TEST)


def _apply(eqn: JaxprEqn, operands: list, marks: list) -> tuple[list, list, Any]:
    name = eqn.primitive.name
    if name in _CALLS:
        return _replay(next(filter(is_jaxpr, eqn.params.values())), operands, marks)
    if name in _CONTROL_FLOW:
        outputs, counts = _CONTROL_FLOW[name](operands, marks, **eqn.params)
        return outputs, [False] * len(outputs), counts
    if any(marks) and name not in _KEEP_ENTRIES and any(len(v.eqns) > 1 for v in bodies(eqn)):
        raise NotImplementedError(f"Reads inside `{name}` cannot be counted.")
    outputs = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    outputs = outputs if eqn.primitive.multiple_results else [outputs]
    if not any(marks):
        return outputs, [False] * len(outputs), None
    if name in _KEEP_ENTRIES or (name == "mul" and all(marks)):
        # What is gathered may be stored, and is then read twice.
        kept = marks if name == "optimization_barrier" else [True] * len(outputs)
        return outputs, kept, _READ * outputs[0].size if name == "gather" else None
    size = max(np.size(v) for v, marked in zip(operands, marks, strict=True) if marked)
    return outputs, [False] * len(outputs), _READ * size


def _while(operands: list, marks: list, **params: Any) -> tuple[list, Array]:
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def going(carry: tuple[list, Array]) -> Array:
        inputs = [*operands[:first], *carry[0]]
        return _replay(params["cond_jaxpr"], inputs, [False] * len(inputs))[0][0]

    def turn(carry: tuple[list, Array]) -> tuple[list, Array]:
        inputs = [*operands[first:second], *carry[0]]
        outputs, _, counts = _replay(params["body_jaxpr"], inputs, marks[first:])
        counts = counts + _TEST
        # Under `vmap`, the members that have ended keep their state.
        if (members := going(carry)).ndim:
            outputs = [
                jnp.where(
                    members.reshape(members.shape + (1,) * (new.ndim - members.ndim)), new, old
                )
                for new, old in zip(map(jnp.asarray, outputs), carry[0], strict=True)
            ]
        return outputs, carry[1] + jnp.where(counts[2] > 0, _set_aside(counts), counts)

    return lax.while_loop(lambda carry: going(carry).any(), turn, (operands[second:], _TEST))


def _scan(operands: list, marks: list, **params: Any) -> tuple[list, Array]:
    if "ft_in" in params:  # Newer versions of JAX describe the operands by a tree.
        first, size, _ = map(len, params["ft_in"].unpack())
    else:
        first, size = params["num_consts"], params["num_carry"]

    def turn(carry: tuple[list, Array], slices: list) -> tuple[tuple[list, Array], list]:
        inputs = [*operands[:first], *carry[0], *slices]
        outputs, _, counts = _replay(params["jaxpr"], inputs, marks)
        return (outputs[:size], carry[1] + counts), outputs[size:]

    start, sliced = (operands[first : first + size], np.zeros(3)), operands[first + size :]
    (carry, counts), stacked = lax.scan(turn, start, sliced, params["length"], params["reverse"])
    return [*carry, *stacked], counts


def _cond(operands: list, marks: list, **params: Any) -> tuple[list, Array]:
    def branch(jaxpr: Any) -> Callable[[], tuple]:
        return lambda: _replay(jaxpr, operands[1:], marks[1:])[::2]

    outputs, counts = lax.switch(operands[0], list(map(branch, params["branches"])))
    # A choice by platform is made before the program runs.
    return outputs, counts if params.get("branches_platforms") else counts + _TEST


_CONTROL_FLOW = {"while": _while, "scan": _scan, "cond": _cond}
