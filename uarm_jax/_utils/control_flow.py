"""Branches on pytrees that also behave well under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from chex import Numeric
from jax import lax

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
