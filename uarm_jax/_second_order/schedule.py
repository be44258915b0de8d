"""When to take Newton steps: while they beat the accelerated ones, and else ever more rarely."""

from typing import NamedTuple

from jax import Array

from uarm_jax._judge.evidence import Outcome
from uarm_jax._judge.point import Measures
from uarm_jax._utils.host import xp

BACKOFF = 8  # After a poor Newton step, accelerated ones get this many times its cost.
_SETBACK = 0.25  # Of what accelerated steps would have gained for the same work.
_MANY_STEPS = 200  # Beyond these, Newton steps get no more work than the others, however they pay.
_MANY_TRIALS = 3  # A line search that needs more has a poor model: try the other steps.


class NewtonSchedule(NamedTuple):
    """The work and the gain of both kinds of step, in arithmetic operations.

    Attributes:
        work: That of the accelerated steps and their checks.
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

    def after_steps(self, old: Measures, best: Measures, cost: Array) -> "NewtonSchedule":
        """Enters an accelerated round."""
        return self._replace(
            work=self.work + cost,
            fall_rate=xp.maximum(old.value - best.value, 0) / cost,
            log_fall=xp.maximum(self.log_fall + _log_fall(old, best), 0),
        )

    def is_setback(self, old: Measures, new: Measures, step: Outcome) -> Array:
        """Whether a Newton step gained too little to make up for ending the stage."""
        fall = old.value - new.value
        slow = (fall > old.noise) & (fall < _SETBACK * self.fall_rate * step.cost)
        return slow & (new.residual_sq > old.residual_sq)

    def after_newton(self, old: Measures, best: Measures, step: Outcome) -> "NewtonSchedule":
        """Enters a Newton step, and puts off the next unless this one paid."""
        fall, log_fall = old.value - best.value, _log_fall(old, best)
        by_value = (fall > best.rounding) & (fall >= self.fall_rate * step.cost)
        by_value &= (step.trials <= _MANY_TRIALS) | (self.work > 0)
        by_residual = (log_fall > 1) & (log_fall * self.work >= self.log_fall * step.cost)
        later = self.work + xp.maximum(self.work / 2, BACKOFF * step.cost)
        crawling = self.newton_work > self.work + _MANY_STEPS * step.cost
        due = xp.where((by_value | by_residual) & ~crawling, 0, later)
        return self._replace(newton_work=self.newton_work + step.cost, due=due)


def _log_fall(old: Measures, best: Measures) -> Array:
    before, after = (xp.log(m.residual_sq + m.floor_sq) for m in (old, best))
    return xp.where(xp.isfinite(before - after), before - after, 0)
