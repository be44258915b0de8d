"""A stage of Algorithm 1 between two restarts, and the rounds of steps that it is cut into."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from uarm_jax._certificate.point import Point, Scaling
from uarm_jax._loop.restarts import Restart
from uarm_jax._objectives.problem import Problem
from uarm_jax._steppers.stepper import Stepper
from uarm_jax._utils.count import BASE
from uarm_jax._utils.shuffle import hash_uint32
from uarm_jax._utils.tree import Blocks, PerBlock


class Stage(NamedTuple):
    """The steps since the last restart.

    Attributes:
        state: The stepper's own.
        value: With `residual_sq`, that of the point where the stage began.
        steps: The accelerated steps so far, as a float.
        latest: Those of the last round.
    """

    state: Any
    value: Array
    residual_sq: Array
    steps: Array
    latest: Array

    @classmethod
    def begin(
        cls,
        problem: Problem,
        stepper: Stepper,
        point: Point,
        scaling: Scaling,
        lipschitz: PerBlock,
        factor: Array,
    ) -> "Stage":
        """Starts at the point with these constants. `factor` is the last common one, or 0."""
        state = stepper.begin(problem, point, scaling, lipschitz, factor)
        zero = jnp.zeros_like(factor)
        return cls(state, point.value, scaling.residual_sq, zero, zero)

    def length(self, problem: Problem, stepper: Stepper, restart: Restart) -> Array:
        """The steps after which Algorithm 2 restarts, or `inf`."""
        largest = jnp.max(jnp.concatenate(stepper.lipschitz(problem, self.state)))
        rho = stepper.rho(problem, self.state)
        return restart._stage_steps(rho, largest * stepper.common_factor(self.state))

    def has_paid_off(self, before: Array, value: Array, residual_sq: Array, noise: Array) -> Array:
        """Whether the error has fallen 16-fold, so that starting afresh is faster than going on.

        Within a stage the error falls like 1/k², so the gain of the last round, from the value
        `before` it, tells how much is left. The residual is noisier under random steps, but still
        tells where values no longer resolve.
        """
        gained, share = self.value - value, self.latest / jnp.maximum(self.steps, 1)
        left = (before - value) * (1 - share) ** 2 / (share * (2 - share))
        by_value = (share < 0.6) & (gained > 10 * noise) & (gained > 16 * left)
        return by_value | (self.residual_sq > 300 * residual_sq)


def round_length(
    problem: Problem, stepper: Stepper, restart: Restart, stage: Stage, sweeps: Array, budget: Array
) -> tuple[Array, Array]:
    """Returns the numbers of accelerated and of unaccelerated steps in the next round.

    A round is a share of its stage and of the `sweeps` so far, so checks thin out on hard problems.
    The square root balances the cost of checks against that of overshooting the end.
    """
    (shortest, longest), rho = stepper.round_steps(problem), stepper.rho(problem, stage.state)
    relative_cost = jnp.fmax(stepper.relative_cost(problem, stage.state), 1)
    wanted = jnp.maximum(stage.steps / 4, sweeps * jnp.maximum(rho, 1) / 50)
    wanted = jnp.maximum(wanted, jnp.sqrt(shortest / 2 * sweeps))
    wanted = jnp.ceil(
        jnp.clip(wanted * relative_cost, shortest, min(longest, BASE // 4)) / relative_cost
    )
    if not restart._adaptive:
        wanted = jnp.clip(stage.length(problem, stepper, restart) - stage.steps, 1, wanted)
    unaccelerated = jnp.minimum(stepper.unaccelerated_steps(problem, stage.state), budget)
    return jnp.minimum(wanted.astype(jnp.int32), budget - unaccelerated), unaccelerated


def take_round(
    problem: Problem,
    stepper: Stepper,
    stage: Stage,
    accelerated: Array,
    unaccelerated: Array,
    seed: Array,
) -> tuple[Stage, Blocks]:
    """Takes accelerated steps, and then unaccelerated ones on a copy for the next candidate."""

    def leg(index: Array, states: tuple[Any, Any]) -> tuple[Any, Any]:
        # A loop over the two legs compiles the steps once.
        closing, (_, state) = index == 1, states
        start = lax.cond(closing, lambda: stepper.reset_momentum(problem, state), lambda: state)
        steps = jnp.where(closing, unaccelerated, accelerated)
        own_seed = hash_uint32(seed + index.astype(jnp.uint32))
        return state, stepper.advance(problem, start, steps, closing, own_seed)

    swept = unaccelerated == stepper.unaccelerated_steps(problem, stage.state)
    state, closed = lax.fori_loop(jnp.int32(0), jnp.int32(2), leg, (stage.state, stage.state))
    latest = accelerated.astype(problem.dtype)
    stage = stage._replace(state=state, steps=stage.steps + latest, latest=latest)
    return stage, stepper.candidate(problem, closed, swept)
