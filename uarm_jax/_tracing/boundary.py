"""The boundary between a caller's JAX context and the solver's compiled code."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax
from jax import Array

from uarm_jax._tracing.function import Function
from uarm_jax._tracing.memory_maps import watch_memory_maps
from uarm_jax._tracing.varying import (
    Axes,
    in_shard_map,
    refuse_collectives,
    retype,
    vary,
    varying_axes,
)
from uarm_jax._utils.tree import partition

P = ParamSpec("P")
Output = TypeVar("Output")


@contextlib.contextmanager
def solver_settings() -> Iterator[None]:
    """Gives products the highest precision, also those in users' domains and penalties.

    It also keeps `jit` on. Users' functions are traced in any case, so running the solver one
    operation at a time would show them nothing.
    """
    watch_memory_maps()
    with jax.default_matmul_precision("highest"), jax.disable_jit(False), unguarded():
        yield


@contextlib.contextmanager
def unguarded() -> Iterator[None]:
    """Lifts the checks that a healthy solve would trip.

    Open bounds and unproved gaps are infinite, and arguments are prepared on the host.
    """
    with jax.debug_infs(False), jax.transfer_guard("allow"):
        yield


def boundary(fn: Callable[P, Output]) -> Callable[P, Output]:
    """Runs `fn` with `solver_settings`, and lets it stand inside `jax.shard_map`.

    There each device has a problem of its own along `problem_axes`, and all results vary over
    those. Its arguments are positional, and it must not call another such function.
    """

    @functools.wraps(fn)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> Output:
        with solver_settings():
            if in_shard_map() and (varying_axes(args) or problem_axes(args)):
                return _on_each_device(functools.partial(fn, **kwargs), args)
            return fn(*args, **kwargs)

    return wrapped


def _is_function(node: object) -> bool:
    return isinstance(node, Function)


def problem_axes(tree: object) -> Axes:
    """Returns the axes of a `shard_map` along which the devices' problems differ.

    A function counts by its value: one that sums over the devices' data is the same on all.
    """
    if not in_shard_map():
        return frozenset()
    nodes = jax.tree.leaves(tree, _is_function)
    return varying_axes([v.program.jaxpr.outvars[0].aval if _is_function(v) else v for v in nodes])


def _on_each_device(fn: Callable[..., Output], args: tuple[object, ...]) -> Output:
    axes = problem_axes(args)
    tracers, combine = partition(args, lambda leaf: isinstance(leaf, jax.core.Tracer))

    def spread(node: object) -> object:
        # A function's program already holds the casts of what the devices share.
        return vary(node, axes) if isinstance(node, jax.core.Tracer) else node

    @jax.jit  # An eager `shard_map` would take a hidden value for a replicated one.
    def call(tracers: list[Array]) -> Output:
        shown = jax.tree.map(spread, combine(tracers), is_leaf=_is_function)
        output = fn(*jax.tree.map(lambda leaf: retype(leaf, frozenset()), shown))
        return jax.tree.map(lambda leaf: retype(leaf, axes), output)

    refuse_collectives(call.trace(tracers).jaxpr, axes)
    return call(tracers)
