"""A conditional update that stays conditional under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

State = TypeVar("State")


def when(condition: Array, update: Callable[[State], State], state: State) -> State:
    """Updates the state if `condition`. Under `vmap`, unlike `cond`, only if a member asks."""
    return lax.while_loop(
        lambda c: c[0], lambda c: (jnp.bool_(False), update(c[1])), (condition, state)
    )[1]
