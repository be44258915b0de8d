"""The arguments of an inexact run, and the numbers that its steps derive from them."""

import jax.numpy as jnp
from jax import Array

from uarm_jax._estimation.calibration import error_level
from uarm_jax._inexact.costs import Costs
from uarm_jax._inexact.point_estimate import PointEstimate
from uarm_jax._inexact.state import Factor, Stage, State
from uarm_jax._loop.restarts import Adaptive, StronglyConvex
from uarm_jax._loop.run import Run
from uarm_jax._oracles.derivatives import Calibration
from uarm_jax._oracles.differences import FiniteDifference
from uarm_jax._oracles.oracles import Oracle
from uarm_jax._utils.tree import PerBlock


class Config(Run):
    """Attributes: `lipschitz` holds the user's L_i for each leaf, or None to find them."""

    oracle: Oracle
    lipschitz: PerBlock | None
    restart: Adaptive | StronglyConvex | None

    @property
    def costs(self) -> Costs:
        """See `Costs`."""
        return Costs.of(self.problem, self.oracle)

    @property
    def from_values(self) -> bool:
        """Whether steps take differences, so that a stated error is that of the values."""
        return isinstance(self.oracle.derivative, FiniteDifference)

    def constants(self, best: PointEstimate, factor: Factor) -> PerBlock:
        """The L_i to step with. On τ blocks the Hessian is at most τ times its block diagonal."""
        width = self.oracle._width(self.problem.space)
        if self.lipschitz is not None:
            return tuple((1 if self.oracle._whole else width) * own for own in self.lipschitz)
        pairs = zip(best.survey.least, best.survey.most, strict=True)
        return tuple(jnp.maximum(least, factor.value * width * most) for least, most in pairs)

    def least_factor(self, best: PointEstimate) -> Array:
        """The factor below which `constants` no longer change."""
        pairs = zip(best.survey.least, best.survey.most, strict=True)
        shares = jnp.concatenate([least / most for least, most in pairs])
        return shares.min() / self.oracle._width(self.problem.space)

    def level(self, state: State) -> Array:
        """The error level that the user stated, or that a controlled function is asked for."""
        return error_level(self.oracle, self.problem.space, state.stage.lipschitz)

    def calibration(self, state: State) -> Calibration:
        """What the next steps use."""
        source, found = self.oracle.derivative, state.best.survey
        if self.from_values and (not source.central or source.step is not None):
            steps = source._steps(state.best.noise, self.lipschitz or found.most)
        else:
            # Over N sweeps noise averages out and the bias does not: the best step is ∝ N^(−1/6).
            shrink = jnp.maximum((1 + state.report.epochs) ** (-1 / 6), 1 / 3)
            steps = tuple(shrink * own for own in found.steps)
        return Calibration(state.stage.lipschitz, self.level(state), steps)

    def bias(self, state: State) -> Array:
        """What the stated error of a derivative can add to the value in one sweep."""
        if self.from_values:
            return jnp.zeros_like(state.lowest)
        typical = jnp.concatenate(state.best.survey.most).mean()
        return self.costs.rho * self.level(state) ** 2 / typical

    def is_noisy(self, state: State) -> Array:
        """Whether there is any error beyond rounding."""
        return (self.level(state) > 0) | ~state.best.only_rounding

    def averages(self, state: State) -> Array:
        """Whether noise leads, so that the mean of the iterates beats the last of them."""
        near_floor = state.best.residual_sq <= 40 * state.best.floor_sq
        return (near_floor | (state.checks_without_improvement > 0)) & self.is_noisy(state)

    def left_in_stage(self, stage: Stage) -> Array:
        """The steps until Algorithm 2 restarts, as a float."""
        if not isinstance(self.restart, StronglyConvex):
            return jnp.full_like(stage.steps, jnp.inf)
        rho = jnp.full_like(stage.steps, self.costs.rho)
        return self.restart._stage_steps(rho, jnp.concatenate(stage.lipschitz).max()) - stage.steps
