"""What the inexact run remembers between two rounds."""

from typing import NamedTuple

from jax import Array

from uarm_jax._pieces.space import Blocks
from uarm_jax._pieces.subspace import Constants
from uarm_jax._run.inexact.checkpoint import Checkpoint
from uarm_jax._run.inexact.descent import Factor
from uarm_jax._run.protocol import Report
from uarm_jax._steps import general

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

    iterate: general.Iterate
    lipschitz: Constants
    steps: Array
    first: Array
    lowest: Array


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


class State(NamedTuple):
    """The state between two rounds.

    Attributes:
        phase: What the next round does.
        stage: See `Stage`.
        best: The best checkpoint.
        mean: An average of the iterates since the value last fell, which favours the later ones.
        factor: See `Factor`.
        clock: See `Clock`.
        strikes: Checkpoints in a row that found nothing better.
        failures: Stages in a row that rose above their start.
        lowest: The lowest value since the last checkpoint.
        peak: The largest `energy` of a checkpoint; negated once x = 0 has been tried.
        undefined: Whether a value was not finite since the last progress.
        concave: Whether negative curvature was seen.
        key: Advances every round.
        report: Its x is the latest point that was not clearly worse than an earlier one.
    """

    phase: Array
    stage: Stage
    best: Checkpoint
    mean: Blocks
    factor: Factor
    clock: Clock
    strikes: Array
    failures: Array
    lowest: Array
    peak: Array
    undefined: Array
    concave: Array
    key: Array
    report: Report
