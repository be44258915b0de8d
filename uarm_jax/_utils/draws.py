"""Random floats on every platform. JAX makes them by a bitcast, which a TPU lacks for 64 bits."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from chex import ArrayDType, PRNGKey, Shape
from jax import Array, lax


def draw(
    sampler: Callable[[PRNGKey, Shape, ArrayDType], Array],
    key: PRNGKey,
    shape: Shape,
    dtype: ArrayDType = float,
) -> Array:
    """Returns `sampler(key, shape, dtype)`. A TPU draws float64 numbers in float32."""
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if dtype != jnp.float64:
        return sampler(key, shape, dtype)
    return lax.platform_dependent(
        key,
        tpu=lambda key: sampler(key, shape, jnp.float32).astype(dtype),
        default=lambda key: sampler(key, shape, dtype),
    )
