"""What the loop asks of a method with exact gradients: to propose points, and nothing more."""

from typing import Any, ClassVar, NamedTuple

from chex import Numeric
from jax import Array

from uarm_jax._certificate.certificate import Certificate, Multipliers
from uarm_jax._certificate.point import Point, Scaling
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.rows import Rows
from uarm_jax._utils.module import Module
from uarm_jax._utils.tree import Blocks


class Feedback(NamedTuple):
    """What a method is told before a step.

    Attributes:
        certificate: That of its last proposal; NaN before the first.
        target: The error in the value to aim at.
        steps: The most steps that it may take.
        evaluations: Likewise, calls of the objective.
    """

    certificate: Certificate
    target: Array
    steps: Array
    evaluations: Array


class Work(NamedTuple):
    """What a step of a method took. `time` is in the unit of its `patience`."""

    steps: Array
    evaluations: Array
    epochs: Array
    time: Array


class Symptoms(NamedTuple):
    """What a method met on the way. A Python False rules a symptom out before tracing.

    Attributes:
        concave: Curvature that is clearly negative.
        ray: A direction along which the objective provably falls without limit.
        undefined: Values that are not finite.
        diverging: A value that keeps rising under the user's constants.
        kink: Steps that must be far shorter than the curvature explains.
        conflict: Multipliers that grow while the rows stay broken.
    """

    concave: Numeric = False
    ray: Numeric = False
    undefined: Numeric = False
    diverging: Numeric = False
    kink: Numeric = False
    conflict: Numeric = False


class Proposal(NamedTuple):
    """A point, with what the method knows of it.

    Attributes:
        point: It lies in the domain.
        scaling: The curvature and the residual there.
        decrement: By how much a Newton model that the step has minimized puts the value above the
            optimum. It is `inf` if there was none, or if damping held it back.
        move_sq: The squared length of the last Newton or prox-gradient step, in the Hessian's norm.
        work: That of the step.
        symptoms: Those of the step.
        multipliers: None without rows.
        change: How those last changed, which tends to a proof if the rows conflict.
        modulus: A diagonal that a constant Hessian is known to exceed, if there is one.
        length_sq: ⟨x, Hx⟩, if it is known. With collinear columns, the diagonal overstates it.
    """

    point: Point
    scaling: Scaling
    decrement: Array
    move_sq: Array
    work: Work
    symptoms: Symptoms
    multipliers: Multipliers | None = None
    change: Array | None = None
    modulus: Blocks | None = None
    length_sq: Array | None = None


class Method(Module):
    """A method for f + g + h(C·). Its first step proposes the start itself."""

    # The time without improvement after which it is taken to have stalled.
    patience: ClassVar[float]
    # Whether its Newton models hold the rows themselves, and not a penalty for them.
    exact_models: ClassVar[bool] = False

    def init(
        self, problem: Problem, rows: Rows | None, x: Blocks, y: Array | None, seed: Array
    ) -> tuple[Any, Any]:
        """Returns what it computes once, and its state. x may lie outside the domain."""
        raise NotImplementedError

    def step(
        self, problem: Problem, rows: Rows | None, constants: Any, state: Any, feedback: Feedback
    ) -> tuple[Any, Proposal]:
        """Moves on, within the budgets."""
        raise NotImplementedError

    def restarted(self, state: Any) -> Any:
        """Returns a state that starts again from this one, after the objective has changed."""
        raise NotImplementedError

    def least_evaluations(self, problem: Problem) -> int:
        """The calls of the objective that a step needs to move at all."""
        raise NotImplementedError
