"""What depends on where a solve runs: the width of its steps, and the sharding of its state."""

from typing import Any

import jax
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from uarm_jax._loop.run import Report, Run
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.structured import StructuredProblem
from uarm_jax._oracles.oracles import Block, Full
from uarm_jax._sharding.sharded_columns import split_of
from uarm_jax._utils.tree import Blocks

# The multiplications that a step should give each device, so that they outweigh what any step
# costs: launching kernels, or one collective. Estimated from typical latencies; not tuned.
_CPU_STEP = 2**18
_ACCELERATOR_STEP = 2**24
# With fewer batches than this in an epoch, whole gradients with backtracking gain more.
_FEWEST_BATCHES = 4


def wide_oracle(problem: Problem, start: Blocks, lipschitz: Any) -> Block | Full | None:
    """Returns the oracle for a structured objective on an accelerator or on several devices.

    None leaves the choice to `choose_run`, whose steps suit one CPU.
    """
    if not isinstance(problem, StructuredProblem) or not problem.steppable:
        return None
    split, arrays = split_of(problem.columns), (problem.columns.values, *start)
    on_cpu = platform_of(*arrays) == "cpu"
    if not split.axes and any(map(_may_be_divided, arrays)):
        batch = n = problem.space.n_blocks  # Any other step would fetch columns from afar.
    elif on_cpu and not split.axes:
        return None
    else:
        n = problem.space.n_blocks
        work = problem.columns.values.size * problem.n_rhs * problem._blocks_in_a_column
        step = (_CPU_STEP if on_cpu else _ACCELERATOR_STEP) * split.parts(split.axes)
        batch = min(max(n * step // work, 1), n)
    # A user's constants are those of single blocks, which `Full` would misread.
    return Full() if batch * _FEWEST_BATCHES > n and lipschitz is None else Block(batch)


def platform_of(*arrays: Any) -> str:
    """Where a computation on `arrays` would run. A tracer does not say, so JAX's default does."""
    for array in arrays:
        if _is_concrete(array) and array.committed:
            return next(iter(array.devices())).platform
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device) or jax.default_backend()


def _is_concrete(array: Any) -> bool:
    return isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer)


def _may_be_divided(array: Any) -> bool:
    if isinstance(array, jax.core.Tracer):
        mesh = jax.typeof(array).sharding.mesh
        return any(mesh.shape[name] > 1 for name in mesh.auto_axes)
    return _is_concrete(array) and not array.is_fully_replicated


class ShardedRun(Run):
    """Another run, with its state divided as the matrix is.

    Left to itself, the compiler keeps a whole copy of some arrays on each device.
    """

    inner: Run

    def start(self, x: Blocks, key: Array) -> Any:
        return jax.tree.map(self._pinned, self._joined.start(x, key))

    def advance(self, state: Any) -> Any:
        return jax.tree.map(self._pinned, self._joined.advance(state))

    def report(self, state: Any) -> Report:
        return self._joined.report(state)

    @property
    def _joined(self) -> Run:
        return self.inner._replace(problem=self.problem, limits=self.limits)

    def _pinned(self, array: Array) -> Array:
        """Tells the axes by their length. A wrong guess costs a transfer, and changes no value."""
        problem: Any = self.problem
        split, m = problem.columns.split, problem.columns.shape[0]
        spec, lengths = PartitionSpec(), [(problem.space.n_blocks,), (split.parts(split.blocks),)]
        if split.blocks and array.shape[:1] in lengths:
            spec = split.by_block
        elif array.shape == (problem.n_rhs, m):
            spec = split.by_row
        elif array.shape == (m, 2, problem.n_rhs):
            spec = PartitionSpec(split.rows or None)
        return lax.with_sharding_constraint(array, NamedSharding(split.mesh, spec))


def on_its_devices(run: Run) -> Run:
    """Returns `run`, made to keep its state divided if its matrix is."""
    if not split_of(getattr(run.problem, "columns", None)).axes:
        return run
    return ShardedRun(run.problem, run.limits, run._replace(problem=None, limits=None))
