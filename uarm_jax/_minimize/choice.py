"""Chooses the accelerated steps, for a problem and the devices that it lies on."""

import jax

from uarm_jax._estimation.matrix_norms import WIDEST_GRAM
from uarm_jax._loop import cost
from uarm_jax._loop.cost import ACCELERATOR_STEP, CPU_STEP
from uarm_jax._loop.restarts import Restart
from uarm_jax._methods.accelerated import Accelerated
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.structured import StructuredProblem, is_steppable
from uarm_jax._oracles.oracles import Block, Full, Oracle
from uarm_jax._steppers.batch_stepper import BatchStepper
from uarm_jax._steppers.block_stepper import BlockStepper
from uarm_jax._steppers.full_stepper import FullStepper
from uarm_jax._steppers.oracle_stepper import OracleStepper
from uarm_jax._steppers.stepper import Stepper
from uarm_jax._utils.tree import Blocks, PerBlock
from uarm_jax._utils.validation import is_traced

_MIN_BATCHES = 4  # With fewer batches in an epoch, whole gradients with backtracking gain more.
# What an epoch is worth in gradients. Where Newton steps need no face to be found, it is little.
_EPOCH_GAIN, _WORKING_SET_GAIN = 0.5, 8


def default_oracle(
    problem: Problem, start: Blocks, lipschitz: PerBlock | None, platform: str | None = None
) -> Oracle:
    """Returns the steps of `oracle=None`. A user's `lipschitz` are those of single blocks."""
    if not is_steppable(problem):
        return Full()
    arrays = *(part.values for part in problem.columns.parts), *start
    split, n = problem.split, problem.space.n_blocks
    on_cpu = (platform or _platform(*arrays)) == "cpu"
    if not split.axes and any(map(_may_be_sharded, arrays)):
        batch = n  # Any other step would fetch columns from afar.
    elif len(start) > 1 and not on_cpu:
        batch = n  # Batches that cost only their columns need one matrix.
    elif on_cpu and not split.axes:
        # One block, or blocks too wide for a sharp constant, gain more from backtracking.
        sharp = problem.columns.width <= WIDEST_GRAM and n > 1
        return Block() if lipschitz is not None or (sharp and _blocks_pay(problem)) else Full()
    else:
        work = problem.columns.n_stored * problem.n_rhs * problem._blocks_in_a_column
        step = (CPU_STEP if on_cpu else ACCELERATOR_STEP) * split.parts(split.axes)
        batch = min(max(n * step // max(work, 1), 1), n)
    return Full() if batch * _MIN_BATCHES > n and lipschitz is None else Block(batch)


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
    platform: str | None,
) -> Accelerated:
    """Returns the method that takes the steps of `oracle` at the least cost."""
    # Whoever names the steps, their constants or their restarts gets those and nothing else.
    newton = oracle is None and lipschitz is None and restart._adaptive
    oracle = oracle or default_oracle(problem, start, lipschitz, platform)
    stepper = _stepper(problem, oracle, lipschitz is None, restart._adaptive)
    return Accelerated(stepper, lipschitz, restart, newton)


def takes_many_products(problem: Problem, method: Accelerated) -> bool:
    """Whether whole gradients or Newton steps do the work. Else only checks multiply with x."""
    by_newton = method.newton and (problem.space.smooth or not problem.quadratic)
    return by_newton or not method.stepper.finds_faces


def has_sharded_columns(problem: Problem) -> bool:
    """Whether forming the Hessian could gather the matrix on each device."""
    parts = problem.columns.parts if is_steppable(problem) else ()
    return bool(problem.split.axes) or any(_may_be_sharded(part.values) for part in parts)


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


def _platform(*arrays: object) -> str:
    """Where a computation on `arrays` would run. A tracer does not say, so JAX's default does."""
    for array in arrays:
        if isinstance(array, jax.Array) and not is_traced(array) and array.committed:
            return next(iter(array.devices())).platform
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device) or jax.default_backend()


def _may_be_sharded(array: object) -> bool:
    if is_traced(array):
        mesh = jax.typeof(array).sharding.mesh
        return any(mesh.shape[name] > 1 for name in mesh.auto_axes)
    return isinstance(array, jax.Array) and not array.is_fully_replicated
