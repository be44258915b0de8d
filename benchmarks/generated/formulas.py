"""Objectives in plain `jax.numpy`, with the guards and constants that users write."""

import jax
import jax.numpy as jnp
from jax import Array

from benchmarks.generated.instances import Kind


def formula(kind: Kind, x: Array, data: dict[str, Array]) -> Array:
    """The smooth part of F at x/`units`, times `scale`. No guard changes a value in the domain."""
    x = x / data["units"]
    if kind.hazard == "relu":
        x = jax.nn.relu(x)
    if kind.hazard == "clip":
        x = jnp.clip(x, data["lower"], data["upper"])
    if kind.hazard == "expanded square":
        terms = x.ravel() @ (data["A"].T @ data["A"]) @ x.ravel() / 2
    else:
        terms = _losses(kind, data["A"] @ (x if kind.by_rows else x.ravel()), data.get("target"))
    if kind.hazard == "cancelling constant":
        value = jnp.sum(terms + data["constant"]) - terms.size * data["constant"]
    else:
        value = jnp.sum(terms)
    if kind.hazard == "x log x":
        value += data["weight"] * jnp.sum(x * jnp.log(jnp.where(x > 0, x, 1)))
    return data["scale"] * (value + jnp.sum(data["linear"] * x) + data.get("offset", 0))


def _losses(kind: Kind, z: Array, target: Array) -> Array:
    if kind.hazard == "cross-entropy":
        return jnp.maximum(z, 0) - z * (target > 0) + jnp.log1p(jnp.exp(-jnp.abs(z)))
    return {
        "quadratic": lambda: z**2 / 2,
        "squared": lambda: (z - target) ** 2 / 2,
        "logistic": lambda: jax.nn.softplus(-target * z),
        "huber": lambda: _huber(z - target),
        "poisson": lambda: jnp.exp(z) - target * z,
        "multinomial": lambda: -jax.nn.log_softmax(z)[jnp.arange(len(z)), target.astype(int)],
        "separable": lambda: jnp.sqrt(1 + (z - target) ** 2),
        "mixture": lambda: -jnp.log(z),
    }[kind.loss]()


def _huber(error: Array) -> Array:
    return jnp.where(jnp.abs(error) <= 0.5, error**2 / 2, jnp.abs(error) / 2 - 1 / 8)
