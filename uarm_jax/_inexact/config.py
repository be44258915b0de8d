"""What follows from the arguments of an inexact run: its costs, budgets and step sizes."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from uarm_jax._estimation.calibration import error_level
from uarm_jax._estimation.local_model import LocalModel
from uarm_jax._estimation.noise import NOISE_VALUES
from uarm_jax._estimation.stencil import STENCIL_VALUES
from uarm_jax._inexact.state import LipschitzScale, Stage, State
from uarm_jax._loop.cost import CALL_OVERHEAD, HOST_OVERHEAD, ROUND_BUDGET, operand_size
from uarm_jax._loop.restarts import Restart
from uarm_jax._loop.run import DEFAULT_EPOCHS, Report, Run
from uarm_jax._objectives.black_box import BlackBox
from uarm_jax._objectives.problem import Problem
from uarm_jax._oracles.derivatives import Calibration
from uarm_jax._oracles.oracles import Oracle
from uarm_jax._utils.count import BASE, Count
from uarm_jax._utils.tree import PerBlock

CURVATURE_VALUES = 3  # The values with which each round ends.
_MIN_STAGE = 6.0  # In epochs.
_BLACK_BOX_EPOCHS = 1e4  # Replaces `DEFAULT_EPOCHS` where each value is a callback.
_AMPLE_BUDGET = 8  # A budget of this many reserves for a check can spare one.
_NOISE_DOMINATES = 40  # A squared residual within this factor of its floor is mostly noise.


class Costs(NamedTuple):
    """What the parts of a run cost, for one problem and oracle."""

    rho: float  # The steps in an epoch.
    step_values: int  # The values of f in a step, at most.
    check_values: int  # The values of f in a check, if every search ends at once.
    min_stage: float  # The epochs that cost twice as much as a check.
    max_round: int  # The steps after which a round must end, for Ctrl-C.
    max_epochs: float  # Where a run without a budget ends.

    @classmethod
    def of(cls, problem: Problem, oracle: Oracle) -> "Costs":
        space, source = problem.space, oracle.derivative
        rho, calls = oracle._rho(space), source._calls(oracle, space)
        check = 1 + NOISE_VALUES + STENCIL_VALUES * space.size
        on_host = any(isinstance(f, BlackBox) for f in (problem.objective, vars(source).get("fn")))
        call = operand_size(problem) + (HOST_OVERHEAD if on_host else CALL_OVERHEAD)
        min_stage = max(2 * check / (calls * rho), _MIN_STAGE)
        max_round = max(ROUND_BUDGET // (calls * call), 1)
        max_epochs = _BLACK_BOX_EPOCHS if on_host else DEFAULT_EPOCHS
        # They are compared with what a budget leaves, which is counted up to `BASE`.
        step, check = min(calls, BASE) if source._from_values else 0, min(check, BASE)
        return cls(rho, step, check, min_stage, max_round, max_epochs)


class Config(Run):
    """The arguments of an inexact run. `lipschitz` is the user's L_i, or None to find them."""

    oracle: Oracle
    lipschitz: PerBlock | None
    restart: Restart

    @property
    def costs(self) -> Costs:
        return Costs.of(self.problem, self.oracle)

    def values_left(self, report: Report) -> Array:
        """The values that rounds may take. An ample budget reserves some for a last check."""
        budget, check = self.limits.max_evaluations, self.costs.check_values
        reserve = check + check // 4
        ample = Count.of(0).until(budget) // _AMPLE_BUDGET >= reserve
        return jnp.maximum(report.evaluations.until(budget) - jnp.where(ample, reserve, 0), 0)

    def steps_left(self, report: Report) -> Array:
        """The steps that both budgets leave room for."""
        spare = self.values_left(report) - 2 * CURVATURE_VALUES  # This round's, and the last's.
        per_step = self.costs.step_values
        affordable = spare // per_step if per_step else jnp.where(spare >= 0, BASE, 0)
        return jnp.clip(affordable, 0, report.steps.until(self.limits.max_steps)).astype(jnp.int32)

    def is_out_of_epochs(self, report: Report) -> Array:
        """Whether a run without a budget has gone on long enough."""
        return (report.epochs >= self.costs.max_epochs) & ~self.limits.budgeted

    def step_lipschitz(self, model: LocalModel, scale: LipschitzScale) -> PerBlock:
        """The L_i to step with. On τ blocks the Hessian is at most τ times its block diagonal."""
        width = self.oracle._batch_size(self.problem.space)
        if self.lipschitz is not None:
            return tuple(
                (1 if self.oracle._moves_all_blocks else width) * L for L in self.lipschitz
            )
        pairs = zip(model.lipschitz_lower, model.lipschitz_upper, strict=True)
        return tuple(jnp.maximum(lower, scale.value * width * upper) for lower, upper in pairs)

    def min_scale(self, model: LocalModel) -> Array:
        """The scale below which `step_lipschitz` no longer changes."""
        ratios = jnp.concatenate(optax.tree.div(model.lipschitz_lower, model.lipschitz_upper))
        return ratios.min() / self.oracle._batch_size(self.problem.space)

    def level(self, state: State) -> Array:
        """The error level that the user stated, or that a controlled function is asked for."""
        return error_level(self.oracle, self.problem.space, state.stage.lipschitz)

    def calibration(self, state: State) -> Calibration:
        """The L_i, the error level and the difference steps of the next round."""
        source, model = self.oracle.derivative, state.best.model
        if source._from_values and (not source.central or source.step is not None):
            steps = source._steps(state.best.noise, self.lipschitz or model.lipschitz_upper)
        else:
            # Over N sweeps noise averages out and the bias does not: the best step is ∝ N^(−1/6).
            shrink = jnp.maximum((1 + state.report.epochs) ** (-1 / 6), 1 / 3)
            steps = tuple(shrink * step for step in model.steps)
        return Calibration(state.stage.lipschitz, self.level(state), steps)

    def bias(self, state: State) -> Array:
        """What the stated error of a derivative can add to the value in one sweep."""
        if self.oracle.derivative._from_values:
            return jnp.zeros_like(state.lowest_value)
        typical = jnp.concatenate(state.best.model.lipschitz_upper).mean()
        return self.costs.rho * self.level(state) ** 2 / typical

    def is_noisy(self, state: State) -> Array:
        """Whether there is any error beyond rounding."""
        return (self.level(state) > 0) | ~state.best.only_rounding

    def prefers_mean(self, state: State) -> Array:
        """Whether noise dominates, so that the mean of the iterates beats the last of them."""
        near_floor = state.best.residual_sq <= _NOISE_DOMINATES * state.best.floor_sq
        return (near_floor | (state.checks_without_improvement > 0)) & self.is_noisy(state)

    def steps_to_restart(self, stage: Stage) -> Array:
        """The steps until Algorithm 2 restarts, as a float."""
        rho = jnp.full_like(stage.steps, self.costs.rho)
        return self.restart._stage_steps(rho, jnp.concatenate(stage.lipschitz).max()) - stage.steps
