"""Chooses the run and the steps for a problem and an oracle."""

from typing import Any

import numpy as np

from uarm_jax._estimation.matrix_norms import WIDEST_GRAM
from uarm_jax._exact.batch_stepper import BatchStepper
from uarm_jax._exact.block_stepper import BlockStepper
from uarm_jax._exact.full_stepper import FullStepper
from uarm_jax._exact.oracle_stepper import OracleStepper
from uarm_jax._exact.run import ExactRun
from uarm_jax._exact.stepper import Stepper
from uarm_jax._inexact.run import InexactRun
from uarm_jax._linalg.columns import DenseColumns, einsum_highest
from uarm_jax._loop.restarts import Adaptive
from uarm_jax._loop.run import Limits, Run
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.structured import StructuredProblem
from uarm_jax._oracles.oracles import Block, Coordinate, Full
from uarm_jax._sharding.sharded_columns import split_of
from uarm_jax._utils.tree import PerBlock
from uarm_jax._utils.validation import namespace

_TALL = 4  # Rows for each column.
_LARGEST_HESSIAN = 512  # Forming it costs an epoch for about every 30 columns.


def choose_run(
    problem: Problem, oracle: Any, lipschitz: PerBlock | None, restart: Any, limits: Limits
) -> Run:
    """Returns the run for `oracle`, or for the steps that suit the problem if it is None."""
    steppable = isinstance(problem, StructuredProblem) and problem.steppable
    if oracle is None:
        oracle = Block() if steppable and _suits_blocks(problem, lipschitz) else Full()
    if oracle.derivative is None and type(oracle) is Full:
        return ExactRun(problem, limits, FullStepper(lipschitz is None), lipschitz, restart)
    if oracle.derivative is None and type(oracle) in (Block, Coordinate) and steppable:
        stepper = _block_stepper(problem, oracle, lipschitz, isinstance(restart, Adaptive))
        return ExactRun(problem, limits, stepper, lipschitz, restart)
    if oracle.derivative is None:
        return ExactRun(
            problem, limits, OracleStepper(oracle, lipschitz is None), lipschitz, restart
        )
    return InexactRun(problem, limits, oracle, lipschitz, restart)


def _block_stepper(
    problem: Any, oracle: Any, lipschitz: PerBlock | None, working_sets: bool
) -> Stepper:
    batch, split = oracle._width(problem.space), split_of(problem.columns)
    if batch == 1 and not split.axes:
        return BlockStepper(working_sets, _gram(problem))
    return BatchStepper(-(-batch // split.parts(split.blocks)), working_sets, lipschitz is None)


def _gram(problem: Any) -> DenseColumns | None:
    """Returns the Hessian AᵀDA of a dense least-squares problem, if it is far smaller than A."""
    columns, (m, n) = problem.columns, problem.columns.shape
    tall = isinstance(columns, DenseColumns) and m >= _TALL * n and n <= _LARGEST_HESSIAN
    # On a simplex, what the columns share would drown their differences in rounding.
    if not tall or not problem.quadratic or problem.space.leaves[0].prox.is_simplex:
        return None
    weight, a = problem.objective.weight, columns.values.reshape(n, m)
    if weight.ndim and len(weight) > 1:
        return None
    left, factor = (a * weight, 1) if weight.ndim else (a, weight)
    with np.errstate(all="ignore"):
        gram = left @ a.T if namespace(left) is np else einsum_highest("im,jm->ij", left, a)
        return DenseColumns((factor * gram).reshape(-1, columns.width, n))


def _suits_blocks(problem: Any, lipschitz: PerBlock | None) -> bool:
    """One block, or blocks too wide for a sharp constant, gain more from backtracking."""
    sharp = problem.columns.width <= WIDEST_GRAM and problem.space.n_blocks > 1
    return sharp or lipschitz is not None
