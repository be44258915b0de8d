"""A user's loss, reduced to its public methods as they are now.

The private methods of a built-in loss are shortcuts for its own formula. A subclass that changes
the formula must not reach them, nor its parent's conjugate.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from uarm_jax._linalg.columns import at_rows
from uarm_jax._objectives.loss import Loss, as_rhs_rows
from uarm_jax._tracing.function import Function
from uarm_jax._tracing.method import Method, placeholder, trace_method, untraceable
from uarm_jax._utils.module import Module, static
from uarm_jax._utils.subclasses import overridden
from uarm_jax._utils.validation import Checks


class _Traced(Module):
    """A method for the whole of z, and for one row of `A @ x`, which serves any part of z."""

    whole: Method
    one_row: Method


class UserLoss(Loss):
    """The leaves of a user's bound `Loss`, and its methods.

    Attributes:
        by_row: For each of `fields`, whether it has a value for each row of `A @ x`.
        shape: That of the whole of z, as losses see it.
    """

    fields: list[Array]
    function: _Traced
    conjugate_function: _Traced | None
    prox_mapping: Method | None
    by_row: tuple[bool, ...] = static()
    shape: tuple[int, ...] = static()
    _couples_rows: bool = static(default=False)

    def value(self, z: Array) -> Array:
        return self._call(self.function, z)

    def conjugate(self, theta: Array) -> Array:
        if self.conjugate_function is None:
            return super().conjugate(theta)
        return self._call(self.conjugate_function, theta)

    def prox(self, v: Array, step: Array) -> Array:
        assert self.prox_mapping is not None
        return self.prox_mapping(self.fields, v, jnp.asarray(step, v.dtype))

    @property
    def _has_prox(self) -> bool:
        return self.prox_mapping is not None

    def _call(self, method: _Traced, z: Array) -> Array:
        if z.shape == self.shape:
            return method.whole(self.fields, z)

        def as_columns(array: Array) -> Array:
            return jnp.reshape(array, (len(array), -1, 1))

        pairs = zip(self.fields, self.by_row, strict=True)
        fields = [as_columns(field) if by_row else field for field, by_row in pairs]
        axes = [1 if by_row else None for by_row in self.by_row]
        values = jax.vmap(lambda *row: method.one_row(*row).ravel(), (axes, 1), 1)
        return values(fields, as_columns(z)).reshape(-1, *z.shape[1:])

    def _on_rows(self, rows: Array | None) -> Self:
        if rows is None:
            return self
        pairs = zip(self.fields, self.by_row, strict=True)
        return self._replace(fields=[at_rows(v, rows, 1) if by_row else v for v, by_row in pairs])


def bind_loss(loss: Loss, shape: tuple[int, ...], dtype: jnp.dtype, checks: Checks) -> Loss:
    """Binds any loss to z of this `shape`: ours with its shortcuts, the user's as it is written."""
    bound, changed, name = loss._bind(shape, dtype, checks), overridden(loss), type(loss).__name__
    if not changed:
        return bound
    if "__call__" in changed and "value" not in changed:
        raise TypeError(f"The loss {name} overrides `__call__`, but solvers read its `value`.")
    fields, z = jax.tree.leaves(bound), as_rhs_rows(placeholder(shape, dtype))
    row = jax.tree.leaves(jax.eval_shape(lambda v: v._on_rows(np.zeros(1, np.int32)), bound))
    by_row = tuple(np.shape(field) != part.shape for field, part in zip(fields, row, strict=True))
    row = [placeholder(part.shape, part.dtype) for part in row]

    def traced(method: str) -> _Traced:
        one_row = trace_method(bound, method, row, z[:, :1])
        if isinstance(one_row, Function) and one_row.output.size not in (1, len(z)):
            message = (
                f"`{name}.{method}` must work on any part of z. Make arrays with a value for each "
                "entry fields of the loss, rather than closing over them."
            )
            one_row = untraceable(ValueError(message))
        return _Traced(trace_method(bound, method, fields, z), one_row)

    conjugate = traced("conjugate") if "conjugate" in changed else None
    if loss._has_prox and (kept := {"value", "prox"} - changed):
        raise TypeError(
            f"The loss {name} overrides `{min(changed)}`, so it must define `{min(kept)}` too."
        )
    prox = (
        trace_method(bound, "prox", fields, z, placeholder((), dtype)) if loss._has_prox else None
    )
    return UserLoss(fields, traced("value"), conjugate, prox, by_row, z.shape, loss._couples_rows)
