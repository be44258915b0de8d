"""Branches and loops that are Python's `on_host`, and else those of `lax`."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import optax
from chex import Numeric
from jax import Array, lax

from uarm_jax._utils.host import is_numpy

State = TypeVar("State")


def select(condition: Numeric, if_true: State, if_false: State) -> State:
    """Chooses between two pytrees by one flag."""
    if is_numpy():
        return if_true if condition else if_false
    return optax.tree.where(condition, if_true, if_false)  # type: ignore[return-value]


def cond(condition: Numeric, if_true: Callable[[], State], if_false: Callable[[], State]) -> State:
    """Takes one branch. Under `vmap` it takes both."""
    if is_numpy():
        return if_true() if condition else if_false()
    return lax.cond(condition, if_true, if_false)


def both(condition: Numeric, further: Callable[[], Array]) -> Array:
    """Python's `and`. It is traced without a branch, so that scalars can stay in one kernel."""
    return condition and further() if is_numpy() else condition & further()  # type: ignore[return-value]


def either(condition: Numeric, update: Callable[[], State], otherwise: State) -> State:
    """A `cond` that is likewise traced without a branch."""
    if is_numpy():
        return update() if condition else otherwise
    return select(condition, update(), otherwise)


def when(condition: Numeric, update: Callable[[State], State], state: State) -> State:
    """Updates the state if `condition`. Under `vmap`, unlike `cond`, only if a member asks."""
    if is_numpy():
        return update(state) if condition else state
    return lax.while_loop(
        lambda c: c[0], lambda c: (jnp.bool_(False), update(c[1])), (condition, state)
    )[1]


def while_loop(
    going: Callable[[State], Array], body: Callable[[State], State], state: State
) -> State:
    """See `lax.while_loop`."""
    if not is_numpy():
        return lax.while_loop(going, body, state)
    while going(state):
        state = body(state)
    return state


def fori_loop(count: int, body: Callable[[Numeric, State], State], state: State) -> State:
    """See `lax.fori_loop`. It counts from 0."""
    if not is_numpy():
        return lax.fori_loop(jnp.int32(0), jnp.int32(count), body, state)
    for index in range(count):
        state = body(index, state)
    return state
