"""The default tolerance, and the allowance for rounding."""

import jax.numpy as jnp
from chex import ArrayDType
from jax import Array

from uarm_jax._objectives.problem import Problem

ULPS = 4  # Units in the last place that a short sum is taken to lose.


def default_tolerance(dtype: ArrayDType) -> float:
    """Returns the relative tolerance for an answer of that type."""
    return 1e-6 if jnp.finfo(dtype).bits == 64 else 1e-4


def rounding_unit(problem: Problem) -> float:
    """Returns the error that a value or a slope is allowed, relative to the size of its terms."""
    return (8 * ULPS + problem.space.size**0.5 / 2) * problem.eps


def has_escaped(largest: Array, value: Array) -> Array:
    """Whether the value is negative at an x whose `largest` entry nearly overflows when squared."""
    return (largest > end_of_range(value.dtype)) & (value < 0)


def end_of_range(dtype: ArrayDType) -> float:
    """Returns the size beyond which x is taken to have gone to infinity."""
    return min(0.01 * float(jnp.finfo(dtype).max) ** 0.5, 1e100)


def is_heading_for_zero(value: Array, x_norm_sq: Array, peak_norm_sq: Array) -> Array:
    """Whether x and the value vanish together. No relative test would be met on that way."""
    vanishing = x_norm_sq < jnp.finfo(value.dtype).eps * peak_norm_sq
    return vanishing & (jnp.abs(value) < 1e3 * x_norm_sq)
