"""Chooses the accelerated steps, for a problem and the devices that it lies on."""

import math

import jax

from uarm_jax._estimation.matrix_norms import WIDEST_GRAM
from uarm_jax._loop import cost
from uarm_jax._loop.restarts import Restart
from uarm_jax._methods.accelerated import Accelerated
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.structured import StructuredProblem, is_steppable, is_structured
from uarm_jax._oracles.oracles import Block, Full, Oracle
from uarm_jax._steppers.batch_stepper import BatchStepper
from uarm_jax._steppers.block_stepper import BlockStepper
from uarm_jax._steppers.full_stepper import FullStepper
from uarm_jax._steppers.oracle_stepper import OracleStepper
from uarm_jax._steppers.stepper import Stepper
from uarm_jax._steppers.wide_stepper import WideStepper
from uarm_jax._utils.profiles import profile
from uarm_jax._utils.tree import Blocks, PerBlock
from uarm_jax._utils.validation import is_traced

# What an epoch is worth in gradients. Where Newton steps need no face to be found, it is little.
_EPOCH_GAIN, _WORKING_SET_GAIN = 0.5, 8


def default_oracle(problem: Problem, start: Blocks, lipschitz: PerBlock | None) -> Oracle:
    """Returns the steps of `oracle=None`. A user's `lipschitz` are those of single blocks."""
    if not is_steppable(problem):
        return Full()
    split, n = problem.split, problem.space.n_blocks
    if not profile().wide_steps and _devices(problem, start) == 1:
        # One block, or blocks too wide for a sharp constant, gain more from backtracking.
        sharp = problem.columns.width <= WIDEST_GRAM and n > 1
        return Block() if lipschitz is not None or (sharp and _blocks_pay(problem)) else Full()
    if lipschitz is None:
        return Full()
    # A smaller batch would fetch columns from afar, or need all leaves in one matrix.
    if len(start) > 1 or (not split.axes and _devices(problem, start) > 1):
        return Block(n)
    work = cost.ENTRY_COST * problem.columns.n_stored * problem.n_rhs * problem._blocks_in_a_column
    step = int(profile().step_overhead) * split.parts(split.axes)
    return Block(min(max(n * step // max(work, 1), 1), n))


def _blocks_pay(problem: StructuredProblem) -> bool:
    """Whether an epoch of block steps is worth its cost in whole gradients."""
    if problem.quadratic and problem._blocks_in_a_column == 1:
        return True
    gain = _EPOCH_GAIN if problem.space.smooth else _WORKING_SET_GAIN
    return problem.space.n_blocks * cost.block_step(problem) <= gain * cost.hvp(problem)


def accelerated(
    problem: Problem,
    oracle: Oracle | None,
    start: Blocks,
    lipschitz: PerBlock | None,
    restart: Restart,
) -> Accelerated:
    """Returns the method that takes the steps of `oracle` at the least cost."""
    # Whoever names the steps, their constants or their restarts gets those and nothing else.
    newton = oracle is None and lipschitz is None and restart._adaptive
    gathers, devices = oracle is None and restart._adaptive, _devices(problem, start)
    oracle = oracle or default_oracle(problem, start, lipschitz)
    stepper = _stepper(problem, oracle, lipschitz is None, restart._adaptive)
    if oracle._full_gradient and (profile().wide_steps or (gathers and devices > 1)):
        split = problem.split
        shares = split.parts(split.blocks) if split.axes else devices
        stepper = WideStepper(
            lipschitz is None, restarts=restart._adaptive, gathers=gathers, devices=shares
        )
    return Accelerated(stepper, lipschitz, restart, newton)


def takes_many_products(problem: Problem, method: Accelerated) -> bool:
    """Whether whole gradients or Newton steps do the work. Else only checks multiply with x."""
    by_newton = method.newton and (problem.space.smooth or not problem.quadratic)
    return by_newton or not method.stepper.plan(problem).finds_faces


def has_sharded_columns(problem: Problem) -> bool:
    """Whether forming the Hessian could gather the matrix on each device."""
    return bool(problem.split.axes) or (is_steppable(problem) and _devices(problem) > 1)


def _stepper(problem: Problem, oracle: Oracle, estimated: bool, working_sets: bool) -> Stepper:
    if oracle._full_gradient:
        return FullStepper(estimated)
    if not (oracle._uniform_blocks and is_steppable(problem)):
        return OracleStepper(oracle, estimated)
    batch, split = oracle._batch_size(problem.space), problem.split
    if batch == 1 and not split.axes:
        return BlockStepper(working_sets)
    if len(problem.space.leaves) > 1:
        return OracleStepper(oracle, estimated)
    return BatchStepper(working_sets, -(-batch // split.parts(split.blocks)), estimated)


def _devices(problem: Problem, start: Blocks = ()) -> int:
    """Returns over how many devices the matrix or the start may be divided."""
    if problem.split.axes:
        return problem.split.parts(problem.split.axes)
    parts = problem.columns.parts if is_structured(problem) else ()
    return max(map(_devices_of, (*(part.values for part in parts), *start)), default=1)


def _devices_of(array: object) -> int:
    if is_traced(array):
        mesh = jax.typeof(array).sharding.mesh
        return math.prod(mesh.shape[name] for name in mesh.auto_axes)
    divided = isinstance(array, jax.Array) and not array.is_fully_replicated
    return len(array.devices()) if divided else 1  # type: ignore[attr-defined]
