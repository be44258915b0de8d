"""A user's domain or penalty, reduced to its public methods as they are now.

The private methods of a built-in piece are shortcuts for its own formulas. A subclass that changes
a formula must not reach them, so it is laid out as any other piece of the user's is.
"""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from uarm_jax._prox.base import Domain, Penalty
from uarm_jax._prox.layout import BlockModule, Layout
from uarm_jax._tracing.method import Method, placeholder, trace_method
from uarm_jax._utils.module import static
from uarm_jax._utils.subclasses import field_names, is_ours, overridden, owner, parent

Piece = TypeVar("Piece", bound=BlockModule)


class UserDomain(Domain):
    """The leaves of a user's `Domain`, and its methods. A method of None gives no bound."""

    fields: list[Array]
    projection: Method
    support_function: Method | None
    block_ndim: int = static(default=1)
    _name: str = static(default="")

    def project(self, v: Array) -> Array:
        return self.projection(self.fields, v)

    def support(self, g: Array) -> Array:
        if self.support_function is None:
            return super().support(g)
        return self.support_function(self.fields, g)


class UserPenalty(Penalty):
    """The same for a user's `Penalty`."""

    fields: list[Array]
    function: Method
    prox_mapping: Method
    conjugate_function: Method | None
    step_shape: tuple[int, ...] = static()
    block_ndim: int = static(default=0)
    _name: str = static(default="")

    def value(self, x: Array) -> Array:
        return self.function(self.fields, x)

    def prox(self, v: Array, step: Array) -> Array:
        step = jnp.broadcast_to(jnp.squeeze(jnp.asarray(step, v.dtype)), self.step_shape)
        return self.prox_mapping(self.fields, v, step)

    def conjugate(self, g: Array) -> Array:
        if self.conjugate_function is None:
            return super().conjugate(g)
        return self.conjugate_function(self.fields, g)


def with_own_blocks(domain: Domain) -> Domain:
    """Withdraws a box's claim to be an interval for each entry from a subclass that changes it."""
    if "block_ndim" not in field_names(parent(domain)) or not overridden(domain) - {"support"}:
        return domain
    declared = not is_ours(owner(domain, "block_ndim"))
    block_ndim = type(domain).block_ndim if declared else max(domain.block_ndim, 1)
    return domain._replace(block_ndim=block_ndim)


def lay_out_domain(domain: Domain, layout: Layout) -> Domain:
    """Lays out any domain: ours with its shortcuts, and the user's as it is written."""
    if not (changed := overridden(domain)):
        return _without_added_fields(domain)._lay_out(layout)
    domain, v = domain._spread(layout), placeholder((math.prod(layout.block),), layout.dtype)
    return UserDomain(
        jax.tree.leaves(domain),
        _for_one_block(domain, "project", v),
        _for_one_block(domain, "support", v) if "support" in changed else None,
        domain.block_ndim,
        type(domain).__name__,
    )


def lay_out_penalty(penalty: Penalty, layout: Layout) -> Penalty:
    """Does the same for a penalty."""
    if not (changed := overridden(penalty)):
        return _without_added_fields(penalty)._lay_out(layout)
    _refuse_half_a_penalty(penalty, changed - {"conjugate"})
    penalty, x = penalty._spread(layout), placeholder((math.prod(layout.block),), layout.dtype)
    step = placeholder(() if penalty.block_ndim or x.size == 1 else x.shape, layout.dtype)
    return UserPenalty(
        jax.tree.leaves(penalty),
        _for_one_block(penalty, "value", x),
        _for_one_block(penalty, "prox", x, step),
        _for_one_block(penalty, "conjugate", x) if "conjugate" in changed else None,
        step.shape,
        penalty.block_ndim,
        type(penalty).__name__,
    )


def _refuse_half_a_penalty(penalty: Penalty, changed: frozenset[str]) -> None:
    kept = sorted({"value", "prox"} - changed)
    if changed and kept and parent(penalty) is not Penalty:
        raise TypeError(
            f"The penalty {type(penalty).__name__} overrides `{min(changed)}`, so the `{kept[0]}` "
            f"that it inherits from {parent(penalty).__name__} may not match. Define both `value` "
            "and `prox`."
        )


def _without_added_fields(piece: Piece) -> Piece:
    """No method of ours reads them, and they would not be laid out."""
    added = field_names(type(piece)) - field_names(parent(piece)) - {"block_ndim"}
    return piece._replace(**dict.fromkeys(added)) if added else piece


def _for_one_block(piece: BlockModule, name: str, *inputs: jax.typing.ArrayLike) -> Method:
    rows = [placeholder(leaf.shape[1:], leaf.dtype) for leaf in jax.tree.leaves(piece)]
    method = trace_method(piece, name, rows, *inputs)
    return jax.tree.map(lambda constant: constant[None], method)  # All blocks share what it reads.
