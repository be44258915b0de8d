"""What the inexact run remembers between two rounds."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from uarm_jax._algorithms import uarm
from uarm_jax._inexact.point_estimate import PointEstimate
from uarm_jax._loop.run import Report
from uarm_jax._utils.tree import Blocks, PerBlock

CHECK, ACCELERATE, CLOSE = range(3)

# A round that shows the scale too small by `SHORTFALL` raises it to `_HEADROOM` times the need.
SHORTFALL, _HEADROOM = 1.25, 1.5
_MAX_RATIO = 16  # One round's curvature ratio is believed up to this.
_FAILURE_RATIO = 0.7  # k failures in a row count as a curvature ratio of this times 2ᵏ.
_DECAY = 0.8  # What an improving check leaves of the scale that was needed.
_SETTLED_WAIT = 0.4  # Once the value has settled, checks are this share of the run apart.
_MAX_DELAY = 1.2  # A check may wait until this multiple of its time for the value to settle.


class Stage(NamedTuple):
    """Algorithm 1 since its last restart."""

    iterate: uarm.Iterate
    lipschitz: PerBlock
    steps: Array  # A float.
    first_value: Array
    lowest_value: Array


class LipschitzScale(NamedTuple):
    """The common factor on all L_i, as in backtracking."""

    value: Array
    needed: Array  # The largest that recent steps were seen to need; 0 before any was.

    def after_round(self, curvature_ratio: Array, failures: Array, least: Array) -> Self:
        """Raises the scale if a round showed it too small, and lowers it if 4 times too large."""
        assumed = jnp.where(failures > 0, _FAILURE_RATIO * 2 ** failures.astype(least.dtype), 0)
        seen = self.value * jnp.maximum(jnp.minimum(curvature_ratio, _MAX_RATIO), assumed)
        needed = jnp.maximum(self.needed, seen)
        lowered = jnp.maximum(2 * needed, jnp.minimum(least, self.value))
        value = jnp.where((needed > 0) & (needed < self.value / 4), lowered, self.value)
        value = jnp.where(seen > SHORTFALL * self.value, _HEADROOM * seen, value)
        return self._replace(value=value, needed=needed)

    def after_improvement(self) -> Self:
        """Caps the scale at 1, which newly measured L_i need at most."""
        needed = _DECAY * jnp.minimum(self.needed, 1)
        return self._replace(value=jnp.minimum(self.value, 1), needed=needed)


class Schedule(NamedTuple):
    """When checks happen, in epochs."""

    last_check: Array  # Negative before the first.
    next_check: Array
    last_fall: Array  # When the value last fell by the tolerance.
    last_fall_value: Array

    def after_check(self, now: Array, min_wait: float, hurry: Array) -> Self:
        """Doubles the run's length; or adds less, once the value has settled or in a `hurry`."""
        wait = jnp.where(now >= settling_time(self.last_fall), _SETTLED_WAIT, 1) * now
        wait = jnp.where(hurry, jnp.minimum(now - self.last_check, wait), wait)
        return self._replace(last_check=now, next_check=now + jnp.maximum(wait, min_wait))

    def is_due(self, now: Array, can_succeed: Array) -> Array:
        """Success needs a check just after the value settles, so one due soon waits for that."""
        settles = settling_time(self.last_fall)
        soon = (self.last_check < settles) & (settles <= _MAX_DELAY * self.next_check)
        return now >= jnp.where(can_succeed & soon, settles, self.next_check)


class State(NamedTuple):
    """The state between two rounds.

    Attributes:
        phase: What the next round does.
        best: The best point that was checked.
        mean: An average of the iterates since the value last fell, which favours the later ones.
        failures: Rounds in a row that rose above their stage's start.
        lowest_value: The lowest value since the last check.
        peak_norm_sq: The largest `x_norm_sq` at a check; negated once x = 0 has been tried.
        saw_nonfinite: Whether a value was not finite since the last progress.
        in_valley: Whether a search along conjugate directions is due, as after one that gained.
        report: Its x is the latest point that was not clearly worse than an earlier one.
    """

    phase: Array
    stage: Stage
    best: PointEstimate
    mean: Blocks
    scale: LipschitzScale
    schedule: Schedule
    checks_without_improvement: Array
    failures: Array
    lowest_value: Array
    peak_norm_sq: Array
    saw_nonfinite: Array
    saw_concave: Array
    in_valley: Array
    key: Array
    report: Report


def settling_time(last_fall: Array) -> Array:
    """Returns the epoch from which a value that last fell at `last_fall` counts as settled.

    It must stand still for the last third of the run, and a short run for ten epochs.
    """
    return 1.5 * last_fall + 10
