"""When Algorithm 1 starts again from its own output."""

from typing import ClassVar

import jax.numpy as jnp
from chex import Numeric
from jax import Array

from uarm_jax._utils.module import Module
from uarm_jax._utils.validation import Checks, as_array, as_parameter
from uarm_jax.theory import stage_length


class Restart(Module):
    """A restart rule. This base class is the rule of `restart=None`, which never restarts."""

    _adaptive: ClassVar[bool] = False

    def _stage_steps(self, rho: Array, max_lipschitz: Array) -> Array:
        """Returns the most steps that a stage may take, as a float."""
        return jnp.full_like(rho, jnp.inf)

    def _check(self, checks: Checks) -> None:
        """Requires that the rule's numbers are valid."""


class Adaptive(Restart):
    """Restarts when the residual has fallen enough since the last restart, or the value rose.

    It needs no constant, and gives linear convergence wherever the objective grows quadratically
    about its solutions. Each restart also refreshes the local constants L_i, and leaves out the
    blocks that are at rest.

    Examples:
        >>> import uarm_jax as uarm
        >>> uarm.restarts.Adaptive()
        Adaptive()
    """

    _adaptive = True


class StronglyConvex(Restart):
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

    mu: Numeric

    def __init__(self, mu: Numeric) -> None:
        self._set(mu=as_parameter(mu, "StronglyConvex.mu"))

    def _stage_steps(self, rho: Array, max_lipschitz: Array) -> Array:
        return stage_length(rho, jnp.asarray(self.mu, rho.dtype) / max_lipschitz)

    def _check(self, checks: Checks) -> None:
        message = "`StronglyConvex.mu` must be positive, and one number."
        mu = as_array(self.mu, "StronglyConvex.mu")
        checks.require(lambda mu: (mu > 0) & (mu.size == 1), mu, message=message)


def as_restart(restart: object, checks: Checks) -> Restart:
    """Checks the `restart` argument of an entry point."""
    if restart is None:
        return Restart()
    if not isinstance(restart, Restart):
        raise TypeError(
            "`restart` must be `uarm.restarts.Adaptive()`, `uarm.restarts.StronglyConvex(mu)` or "
            f"None, not {restart!r}."
        )
    restart._check(checks)
    return restart
