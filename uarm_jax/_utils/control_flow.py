"""Branches on pytrees that also behave well under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from chex import Numeric
from jax import Array, lax

State = TypeVar("State")


def select(condition: Numeric, if_true: State, if_false: State) -> State:
    """Chooses between two pytrees by one flag."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def when(condition: Numeric, update: Callable[[State], State], state: State) -> State:
    """Updates the state if `condition` holds.

    Under `vmap` a `cond` always runs its branches. This loop runs only if some member needs it.
    """
    return lax.while_loop(
        lambda c: c[0], lambda c: (jnp.bool_(False), update(c[1])), (condition, state)
    )[1]


def regardless(condition: Numeric, update: Callable[[State], State], state: State) -> State:
    """Returns what `when` does, without a branch: it computes the update in any case."""
    return select(condition, update(state), state)


def repeated(count: int, update: Callable[[Array, State], State], state: State) -> State:
    """A `fori_loop` from 0 with an int32 index, whose length the compiler knows."""
    indices = jnp.arange(count, dtype=jnp.int32)
    return lax.scan(lambda state, index: (update(index, state), None), state, indices)[0]
