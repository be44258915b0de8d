"""Every spelling of a PRNG key."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def as_key(key: Any) -> Array:
    """Returns a typed key for an integer, a typed key or a legacy key."""
    dtype, shape = getattr(key, "dtype", None), np.shape(key)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and not shape:
        return key
    if not shape and (
        type(key) is int or (dtype is not None and jnp.issubdtype(dtype, np.integer))
    ):
        return jax.random.key(key)
    if dtype == np.uint32 and len(shape) == 1:
        return jax.random.wrap_key_data(jnp.asarray(key))
    raise TypeError(f"`key` must be an integer or one PRNG key, not {key!r}.")
