"""The recursion of Algorithm 1 for α, A, y and x. Every method in the package runs on it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayDType, Numeric
from jax import Array

from uarm_jax._utils.tree import Tree, lerp


class Weights(NamedTuple):
    """The coefficients of step k.

    Attributes:
        alpha: α_k.
        total: A_k, the sum of all α so far.
        lost: The compensation of Kahan's summation for `total`. Without it, A + α stops growing in
            float32 once ρ nears a million.
    """

    alpha: Array
    total: Array
    lost: Array


def first_weights(rho: Numeric, dtype: ArrayDType) -> Weights:
    """Returns α_0 = A_0 = 1 − 1/ρ."""
    total = 1 - 1 / jnp.asarray(rho, dtype)
    return Weights(total, total, jnp.zeros_like(total))


def next_weights(weights: Weights, rho: Numeric, scale: Numeric = 1.0) -> Weights:
    """Solves A + α = scale·ρ²α² for α. A line search multiplies every L_i by `scale`."""
    curvature = scale * jnp.asarray(rho, weights.total.dtype) ** 2
    alpha = (1 + jnp.sqrt(1 + 4 * curvature * weights.total)) / (2 * curvature)
    increment = alpha + weights.lost
    total = weights.total + increment
    return Weights(alpha, total, increment - (total - weights.total))


def query_point(weights: Weights, x: Tree, u: Tree) -> Tree:
    """Returns y = (αu + Ax) / A⁺, for the `weights` of the new step."""
    return lerp(x, u, weights.alpha / weights.total)


def next_point(weights: Weights, rho: Numeric, y: Tree, u: Tree, u_next: Tree) -> Tree:
    """Returns x⁺ = y + ρ(α/A⁺)(u⁺ − u)."""
    share = rho * weights.alpha / weights.total
    return jax.tree.map(lambda y, u, u_next: y + share * (u_next - u), y, u, u_next)


def lag(weights: Weights, rho: Numeric) -> Array:
    """Returns ρα − A⁺, by which a move of u changes w in the form x = u + w/A."""
    return rho * weights.alpha - weights.total


def combine(weights: Weights, u: Array, w: Array) -> Array:
    """Returns u + w/A: x for the `weights` of the last step, and y for those of the next."""
    # With ρ = 1 the run starts at A = 0, where w = 0.
    return u + w * (1 / jnp.where(weights.total > 0, weights.total, 1))
