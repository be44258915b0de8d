"""What the inexact run remembers between two rounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from uarm_jax._algorithms import uarm
from uarm_jax._inexact.point_estimate import PointEstimate
from uarm_jax._loop.run import Report
from uarm_jax._utils.tree import Blocks, PerBlock

CHECK, ACCELERATE, CLOSE = range(3)


class Stage(NamedTuple):
    """Algorithm 1 since its last restart.

    Attributes:
        iterate: The iteration.
        lipschitz: Its constants.
        steps: Its length so far, as a float.
        first: The value at its start.
        lowest: The lowest value since then.
    """

    iterate: uarm.Iterate
    lipschitz: PerBlock
    steps: Array
    first: Array
    lowest: Array


class Factor(NamedTuple):
    """The common factor on the constants.

    Attributes:
        value: The factor in use.
        needed: The largest that recent steps were seen to need; 0 before any was.
    """

    value: Array
    needed: Array

    def after(self, stiffness: Array, failures: Array, least: Array) -> "Factor":
        """Raises the factor if a round showed it too small, and lowers it if it is far too large.

        `failures` counts the rounds in a row, up to this one, that undid their whole stage.
        """
        blamed = jnp.where(failures > 0, 0.7 * 2 ** failures.astype(stiffness.dtype), 0)
        seen = self.value * jnp.maximum(jnp.minimum(stiffness, 16), blamed)
        needed = jnp.maximum(self.needed, seen)
        too_small, too_large = seen > 1.25 * self.value, (needed > 0) & (needed < self.value / 4)
        lowered = jnp.maximum(2 * needed, jnp.minimum(least, self.value))
        value = jnp.where(too_small, 1.5 * seen, jnp.where(too_large, lowered, self.value))
        return Factor(value, needed)

    def relaxed(self) -> "Factor":
        """For newly measured constants, which need no factor above 1. Old needs slowly fade."""
        return Factor(jnp.minimum(self.value, 1), 0.8 * jnp.minimum(self.needed, 1))


class Clock(NamedTuple):
    """Times in epochs.

    Attributes:
        checked: The last checkpoint; negative before the first.
        due: The next one.
        fell: When the value last fell by the tolerance.
        fell_to: The value then.
    """

    checked: Array
    due: Array
    fell: Array
    fell_to: Array

    @property
    def settles(self) -> Array:
        """When the value will have stood still for a third of the run."""
        return 1.5 * self.fell + 10

    def after_checkpoint(self, now: Array, shortest: float, hurried: Array) -> "Clock":
        """Doubles the run; or adds less, once the value has settled or while `hurried`."""
        wait = jnp.where(now >= self.settles, 0.4, 1) * now
        wait = jnp.where(hurried, jnp.minimum(now - self.checked, wait), wait)
        return self._replace(checked=now, due=now + jnp.maximum(wait, shortest))

    def is_due(self, now: Array, can_succeed: Array) -> Array:
        """Success needs a checkpoint just after the value settles: one due soon waits for it."""
        awaited = can_succeed & (self.checked < self.settles) & (self.settles <= 1.2 * self.due)
        return now >= jnp.where(awaited, self.settles, self.due)


class State(NamedTuple):
    """The state between two rounds.

    Attributes:
        phase: What the next round does.
        stage: See `Stage`.
        best: The best checkpoint.
        mean: An average of the iterates since the value last fell, which favours the later ones.
        factor: See `Factor`.
        clock: See `Clock`.
        checks_without_improvement: Checkpoints in a row that found nothing better.
        failures: Stages in a row that rose above their start.
        lowest: The lowest value since the last checkpoint.
        peak: The largest `x_norm_sq` of a checkpoint; negated once x = 0 has been tried.
        undefined: Whether a value was not finite since the last progress.
        concave: Whether negative curvature was seen.
        key: Advances every round.
        report: Its x is the latest point that was not clearly worse than an earlier one.
    """

    phase: Array
    stage: Stage
    best: PointEstimate
    mean: Blocks
    factor: Factor
    clock: Clock
    checks_without_improvement: Array
    failures: Array
    lowest: Array
    peak: Array
    undefined: Array
    concave: Array
    key: Array
    report: Report
