"""What the accelerated method asks of its steps. The method decides; a stepper only moves."""

from collections.abc import Callable
from typing import Generic, NamedTuple, Self, TypeVar

import jax.numpy as jnp
from chex import Numeric
from jax import Array, lax

from uarm_jax._certificate.point import Point, Scaling
from uarm_jax._objectives.problem import Problem
from uarm_jax._utils.module import Module
from uarm_jax._utils.shuffle import hash_uint32
from uarm_jax._utils.tree import Blocks, PerBlock

P = TypeVar("P", bound=Problem)
Stage = TypeVar("Stage")


class Plan(NamedTuple):
    """What is known of the steps before tracing.

    Attributes:
        shortest: The fewest steps that are worth a check.
        longest: The most that a round may take.
        step_cost: The operations of one step.
        calls: Those of the objective in one step.
        finds_faces: Whether the steps get cheaper as the face settles, which Krylov steps do not.
        chunk: A round is best a multiple of this many steps.
        first_sweeps: The most sweeps in an early round, if there is a limit. After a warm start the
            working set is so small that it is solved long before the `shortest` round has ended.
    """

    shortest: int
    longest: int
    step_cost: float
    calls: int
    finds_faces: bool = False
    chunk: int = 1
    first_sweeps: int | None = None


class Traits(NamedTuple):
    """What the method needs to know of a stage.

    Attributes:
        rho: Its ρ, which is the number of steps in a sweep, as a float.
        lipschitz: Its L_i: `inf` for a block that it never moves.
        factor: What the stepper has found that all of them must be multiplied by.
        unaccelerated: How many steps without momentum follow a round.
        epochs: Those of one step.
        relative_cost: The cost of a step, over the plan's `step_cost`.
        least_steps: The fewest in a round, however costly they are.
        least_moving: With fewer blocks that move, a new stage would have much less to do.
        undefined: Whether steps were dropped for a value that is not finite.
    """

    rho: Array
    lipschitz: PerBlock
    factor: Numeric
    unaccelerated: Numeric
    epochs: Numeric
    relative_cost: Numeric = 1.0
    least_steps: Numeric | None = None
    least_moving: Numeric = 0.0
    undefined: Numeric = False


class Stepper(Module, Generic[P, Stage]):
    """Runs Algorithm 1 through one stage: the steps between two restarts."""

    def prepared(self, problem: P) -> Self:
        """Returns the stepper with what it computes once for a problem."""
        return self

    def plan(self, problem: P) -> Plan:
        raise NotImplementedError

    def begin(
        self, problem: P, point: Point, scaling: Scaling, lipschitz: PerBlock, factor: Array
    ) -> Stage:
        """Returns a stage that starts at `point`. `factor` is that of the last stage, or 0."""
        raise NotImplementedError

    def traits(self, problem: P, stage: Stage) -> Traits:
        raise NotImplementedError

    def take_round(
        self, problem: P, stage: Stage, accelerated: Array, unaccelerated: Array, seed: Array
    ) -> tuple[Stage, Blocks]:
        """Takes accelerated steps, and then unaccelerated ones from x on a copy of the stage.

        The latter give the feasible point to check, with the exact zeros that an average never
        has. `seed` is a fresh uint32.
        """
        raise NotImplementedError


def in_two_legs(
    advance: Callable[[Stage, Array, Array, Array], Stage],
    reset_momentum: Callable[[Stage], Stage],
    stage: Stage,
    accelerated: Array,
    unaccelerated: Array,
    seed: Array,
) -> tuple[Stage, Stage]:
    """Returns the stage after the accelerated steps of a round, and its copy after the others.

    `advance(stage, steps, unaccelerated, seed)` takes either kind, and so is compiled once.
    """

    def leg(index: Array, stages: tuple[Stage, Stage]) -> tuple[Stage, Stage]:
        closing, (_, stage) = index == 1, stages
        start = lax.cond(closing, lambda: reset_momentum(stage), lambda: stage)
        steps = jnp.where(closing, unaccelerated, accelerated)
        return stage, advance(start, steps, closing, hash_uint32(seed + index.astype(jnp.uint32)))

    return lax.fori_loop(jnp.int32(0), jnp.int32(2), leg, (stage, stage))
