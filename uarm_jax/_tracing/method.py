"""The methods of a user's loss, domain or penalty, traced as plain functions are.

JAX's caches know a piece by its class, and would go on using the settings that its methods read
when they were first compiled.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import numpy as np
from chex import Array, ArrayTree

from uarm_jax._tracing.function import Function, trace
from uarm_jax._tracing.varying import in_shard_map
from uarm_jax._utils.module import Module, static


@dataclasses.dataclass(frozen=True)
class _Failure:
    """An error that is equal to the same error of another call, so that both share compilations."""

    text: str
    error: Exception = dataclasses.field(compare=False)


class Untraceable(Module):
    """A method that raised. That is an error only if it is called: optax needs no `support`."""

    failure: _Failure = static()

    def __call__(self, *inputs: ArrayTree) -> jax.Array:
        raise self.failure.error


# Takes the leaves of the piece, and then the method's own arguments.
Method = Function | Untraceable


def trace_method(piece: Module, name: str, leaves: Sequence[Array], *inputs: Array) -> Method:
    """Traces a method as it is now, for arrays like `inputs` and a piece with these `leaves`."""
    structure = jax.tree.structure(piece)

    def call(leaves: list[jax.Array], *inputs: jax.Array) -> jax.Array:
        # Unflattening alone would drop the attributes that are not fields.
        rebuilt = piece._replace(**vars(jax.tree.unflatten(structure, leaves)))
        return jax.numpy.asarray(getattr(rebuilt, name)(*inputs))

    try:
        return trace_off_mesh(call, (list(leaves), *inputs))
    except Exception as error:
        return untraceable(error)


def trace_off_mesh(fn: Callable[..., object], inputs: tuple[object, ...]) -> Function:
    """Traces code that will see one device's part. Tied to the mesh, it could not enter a shard."""
    if in_shard_map():
        return trace(fn, inputs)
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        return trace(fn, inputs)


def untraceable(error: Exception) -> Untraceable:
    return Untraceable(_Failure(repr(error), error))


def placeholder(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Returns an array to trace with, which takes no memory."""
    return np.broadcast_to(np.zeros((), dtype), shape)


def holds_user_code(tree: ArrayTree) -> bool:
    """Whether some traced function or method lies in `tree`."""
    nodes = jax.tree.leaves(tree, lambda node: isinstance(node, Method))
    return any(isinstance(node, Method) for node in nodes)
