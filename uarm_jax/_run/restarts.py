"""When Algorithm 1 starts again from its own output."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from uarm_jax._base.checks import as_parameter
from uarm_jax._base.module import Module
from uarm_jax._pieces.bounds import stage_length


class Adaptive(Module):
    """Restarts when the residual has fallen enough since the last restart, or the value rose.

    It needs no constant, and gives linear convergence wherever the objective grows quadratically
    about its solutions. Each restart also refreshes the local constants L_i, and leaves out the
    blocks that are at rest.

    Examples:
        >>> import uarm_jax as uarm
        >>> uarm.restarts.Adaptive()
        Adaptive()
    """


class StronglyConvex(Module):
    """Algorithm 2: restarts every ⌈ρ√(16(1 − 1/ρ + max L_i/μ)) + 1 − 2ρ⌉ steps.

    Each such stage at least halves the expected error. No rate is promised for entropy blocks.

    Args:
        mu: μ > 0, the objective's modulus of strong convexity in the Euclidean norm.

    Examples:
        >>> import jax.numpy as jnp, uarm_jax as uarm
        >>> restart = uarm.restarts.StronglyConvex(mu=2.0)
        >>> bool(uarm.minimize(lambda x: 1 + jnp.sum(x**2), [1.0, 2.0], restart=restart).success)
        True
    """

    mu: Any

    def __init__(self, mu: Any) -> None:
        self._set(mu=as_parameter(mu, "StronglyConvex.mu"))

    def _stage_steps(self, rho: Array, largest_constant: Array) -> Array:
        return stage_length(rho, jnp.asarray(self.mu, rho.dtype) / largest_constant)
