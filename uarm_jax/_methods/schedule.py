"""When to take Newton steps: while they beat accelerated ones, and else ever more rarely."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

BACKOFF = 8  # After a poor Newton step, accelerated ones get this many times its cost.


class Gain(NamedTuple):
    """The fall of the value in a round, that of the logarithm of the residual, and the cost."""

    fall: Array
    log_fall: Array
    cost: Array


class NewtonSchedule(NamedTuple):
    """The work and the gain of both kinds of step, in arithmetic operations.

    Attributes:
        work: That of the accelerated steps.
        newton_work: That of the Newton steps.
        due: The `work` from which the next Newton step may be taken.
        fall_rate: The fall of the value for each operation, in the last accelerated round.
        log_fall: By how much accelerated steps have lowered the logarithm of the residual.
    """

    work: Array
    newton_work: Array
    due: Array
    fall_rate: Array
    log_fall: Array

    def after_steps(self, gain: Gain) -> "NewtonSchedule":
        """Enters an accelerated round."""
        return self._replace(
            work=self.work + gain.cost,
            fall_rate=gain.fall / gain.cost,
            log_fall=jnp.maximum(self.log_fall + gain.log_fall, 0),
        )

    def is_setback(self, gain: Gain) -> Array:
        """Whether a Newton step gained too little to make up for ending the stage."""
        return (gain.fall > 0) & (4 * gain.fall < self.fall_rate * gain.cost) & (gain.log_fall < 0)

    def after_newton(self, gain: Gain) -> "NewtonSchedule":
        """Enters a Newton step, and puts off the next unless this one paid."""
        by_value = (gain.fall > 0) & (gain.fall >= self.fall_rate * gain.cost)
        by_residual = (gain.log_fall > 1) & (gain.log_fall * self.work >= self.log_fall * gain.cost)
        later = self.work + jnp.maximum(self.work / 2, BACKOFF * gain.cost)
        # However well they seem to pay, a long series of them gives way to the other steps.
        crawling = self.newton_work > self.work + 200 * gain.cost
        due = jnp.where((by_value | by_residual) & ~crawling, 0, later)
        return self._replace(newton_work=self.newton_work + gain.cost, due=due)
