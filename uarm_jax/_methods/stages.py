"""A stage of Algorithm 1 between two restarts, and the rounds of steps that it is cut into."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from uarm_jax._certificate.point import Point, Scaling
from uarm_jax._loop.restarts import Restart
from uarm_jax._objectives.problem import Problem
from uarm_jax._steppers.stepper import Plan, Stepper, Traits
from uarm_jax._utils.count import BASE
from uarm_jax._utils.tree import PerBlock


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

    def after_round(self, state: Any, accelerated: Array) -> "Stage":
        """Enters a round of that many steps, which has led to this `state` of the stepper."""
        latest = accelerated.astype(self.steps.dtype)
        return self._replace(state=state, steps=self.steps + latest, latest=latest)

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


def stage_length(traits: Traits, restart: Restart) -> Array:
    """Returns the steps after which Algorithm 2 restarts, or `inf`."""
    largest = jnp.max(jnp.concatenate(traits.lipschitz))
    return restart._stage_steps(traits.rho, largest * traits.factor)


def round_length(
    plan: Plan, traits: Traits, restart: Restart, stage: Stage, sweeps: Array, budget: Array
) -> tuple[Array, Array]:
    """Returns the numbers of accelerated and of unaccelerated steps in the next round.

    A round is a share of its stage and of the `sweeps` so far, so checks thin out on hard problems.
    The square root balances the cost of checks against that of overshooting the end.
    """
    cost, longest = traits.relative_cost, min(plan.longest, BASE // 4)
    wanted = jnp.maximum(stage.steps / 4, sweeps * jnp.maximum(traits.rho, 1) / 50)
    wanted = jnp.maximum(wanted, jnp.sqrt(plan.shortest / 2 * sweeps))
    wanted = jnp.ceil(jnp.clip(wanted * cost, plan.shortest, longest) / cost)
    if plan.first_sweeps is not None:
        wanted = jnp.minimum(wanted, traits.rho * (plan.first_sweeps + 4 * sweeps))
    if traits.least_steps is not None:
        wanted = jnp.maximum(wanted, traits.least_steps)
    if plan.chunk > 1:
        wanted = plan.chunk * jnp.ceil(wanted / plan.chunk) - traits.unaccelerated
    if not restart._adaptive:
        wanted = jnp.clip(stage_length(traits, restart) - stage.steps, 1, wanted)
    unaccelerated = jnp.minimum(traits.unaccelerated, budget)
    return jnp.minimum(wanted.astype(jnp.int32), budget - unaccelerated), unaccelerated
