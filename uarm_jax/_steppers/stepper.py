"""What the accelerated method asks of its steps. The method decides; a stepper only moves."""

from typing import Generic, Self, TypeVar

import jax.numpy as jnp
from chex import Numeric
from jax import Array

from uarm_jax._certificate.point import Point, Scaling
from uarm_jax._objectives.problem import Problem
from uarm_jax._utils.module import Module
from uarm_jax._utils.tree import Blocks, PerBlock

P = TypeVar("P", bound=Problem)
Stage = TypeVar("Stage")


class Stepper(Module, Generic[P, Stage]):
    """Runs Algorithm 1 through one stage: the steps between two restarts.

    After each round the method takes unaccelerated steps from x on a copy of the stage. They
    give the point to check, with the exact zeros that an average never has.
    """

    def prepared(self, problem: P) -> Self:
        """Returns the stepper with what it computes once for a problem."""
        return self

    def begin(
        self, problem: P, point: Point, scaling: Scaling, lipschitz: PerBlock, factor: Array
    ) -> Stage:
        """Returns a stage that starts at `point`. `factor` is the last `common_factor`, or 0."""
        raise NotImplementedError

    def advance(
        self, problem: P, stage: Stage, steps: Array, unaccelerated: Array, seed: Array
    ) -> Stage:
        """Takes `steps` steps, without momentum if `unaccelerated`. `seed` is a fresh uint32."""
        raise NotImplementedError

    def reset_momentum(self, problem: P, stage: Stage) -> Stage:
        """Returns the stage with u moved to x."""
        raise NotImplementedError

    def candidate(self, problem: P, stage: Stage, swept: Array) -> Blocks:
        """Returns a feasible point after the unaccelerated steps; all of them, if `swept`."""
        raise NotImplementedError

    def rho(self, problem: P, stage: Stage) -> Array:
        """The stage's ρ, which is the number of steps in a sweep, as a float."""
        raise NotImplementedError

    def lipschitz(self, problem: P, stage: Stage) -> PerBlock:
        """The L_i of the stage: `inf` for a block that it never draws."""
        raise NotImplementedError

    def round_steps(self, problem: P) -> tuple[int, int]:
        """The fewest steps that are worth a check, and the most that a round may take."""
        raise NotImplementedError

    def step_cost(self, problem: P) -> float:
        """The operations of one step."""
        raise NotImplementedError

    def relative_cost(self, problem: P, stage: Stage) -> Array:
        """The cost of a step of this stage, over `step_cost`."""
        return jnp.ones((), problem.dtype)

    def width(self, problem: P) -> int:
        """The number of blocks that one step moves."""
        raise NotImplementedError

    @property
    def finds_faces(self) -> bool:
        """Whether its steps get cheaper as the face settles, which Krylov steps do not."""
        return False

    def calls(self, problem: P) -> int:
        """The number of calls of the objective in one step."""
        return 1

    def unaccelerated_steps(self, problem: P, stage: Stage) -> Array:
        """How many unaccelerated steps follow a round."""
        return jnp.ceil(self.rho(problem, stage)).astype(jnp.int32)

    def common_factor(self, stage: Stage) -> Numeric:
        """What the stepper has found that all `lipschitz` must be multiplied by."""
        return 1.0

    def least_moving(self, stage: Stage) -> Numeric:
        """With fewer blocks that move, a new stage would have much less to do."""
        return 0.0

    def met_undefined(self, stage: Stage) -> Array:
        """Whether steps of this stage were dropped for a value that is not finite."""
        return jnp.bool_(False)
