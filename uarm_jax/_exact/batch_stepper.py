"""Stages of steps that move many blocks of a structured objective, on any number of devices."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.sharding import PartitionSpec

from uarm_jax._algorithms import uarm_minibatch
from uarm_jax._algorithms.recursion import first_weights, next_weights
from uarm_jax._estimation.overapproximation import coupling, enlargement
from uarm_jax._exact import working_set
from uarm_jax._exact.point import Point
from uarm_jax._exact.stepper import Stepper
from uarm_jax._linalg.column_batch import ColumnBatch
from uarm_jax._linalg.columns import at_rows, row
from uarm_jax._linalg.split import Split, axis_index
from uarm_jax._loop.cost import ROUND_BUDGET
from uarm_jax._oracles.oracles import _SHUFFLE_ROUNDS
from uarm_jax._sharding.local_problem import on_shards
from uarm_jax._sharding.sharded_columns import split_of
from uarm_jax._utils.module import static
from uarm_jax._utils.shuffle import hash_uint32, shuffled
from uarm_jax._utils.tree import Blocks, PerBlock

_DRAWS = 32  # Batches are drawn this many at a time, outside the loop of steps.
_STEP_OVERHEAD = 20_000  # What a step costs whatever its size, in arithmetic operations.


class BatchStage(NamedTuple):
    """A stage of `BatchStepper`.

    Attributes:
        state: The iteration.
        lipschitz: Each block's own L_i; `inf` outside the working set.
        factor: What the batch multiplies them by.
        order: Each device's working set, at the front of its part.
        counts: The size of each.
        largest: Smaller sets are padded to this size, so all blocks are drawn equally often.
        moving: How many blocks were moving when the stage began.
        gradient: Where the stage began, if the problem is quadratic and is expanded there.
    """

    state: uarm_minibatch.MinibatchIterate
    lipschitz: Array
    factor: Array
    order: Array
    counts: Array
    largest: Array
    moving: Array
    gradient: Blocks | None


class BatchStepper(Stepper):
    """Accelerated parallel block descent. Each sweep cuts a new shuffle into batches.

    Attributes:
        size: The number of blocks that a step moves on each device that has blocks of its own.
        working_sets: Whether to leave out the blocks that are at rest when a stage begins.
        found: Whether the constants are the run's own, not the user's.
    """

    size: int = static()
    working_sets: bool = static()
    found: bool = static()

    def begin(self, problem: Any, point: Point, lipschitz: PerBlock, previous: Any) -> BatchStage:
        split = split_of(problem.columns)
        members = working_set.members(problem.space.leaves[0], point, self.working_sets)

        def compact(members: Array) -> tuple[Array, Array]:
            order, count = working_set.compact(members)
            return order, count[None]

        order, counts = split.map(compact, split.by_block, split.by_block)(members)
        count = jnp.max(counts)
        # The run raises its constants after a failure. Measured against those, σ would undo that.
        measured = jnp.where(members, (point.lipschitz if self.found else lipschitz)[0], jnp.inf)
        sigma = coupling(problem, point.Ax, (measured,), local=self.found)
        Ax = jnp.zeros_like(point.Ax) if problem.quadratic else point.Ax
        return BatchStage(
            uarm_minibatch.start(problem, point.x[0], Ax, self._rho(count, problem.dtype)),
            jnp.where(members, lipschitz[0], jnp.inf),
            enlargement(sigma, self.size, count, len(counts)),
            order,
            counts,
            count,
            working_set.moving_blocks(point),
            point.gradient if problem.quadratic else None,
        )

    def advance(
        self, problem: Any, stage: BatchStage, steps: Array, unaccelerated: Array, seed: Array
    ) -> BatchStage:
        split, longest = split_of(problem.columns), getattr(problem.columns, "longest", 1)
        ahead = min(_DRAWS, self._epoch(problem))

        def on_device(
            part: Any, stage: BatchStage, steps: Array, unaccelerated: Array, seed: Array
        ) -> Any:
            if stage.gradient is not None:
                part = part.expanded(stage.gradient)
            rho, lipschitz = self.rho(part, stage), stage.factor * stage.lipschitz
            seed = hash_uint32(seed + axis_index(split.blocks).astype(jnp.uint32))
            # The first step of Algorithm 1 is a plain one: its weights turn acceleration off.
            first = next_weights(first_weights(rho, rho.dtype), rho)

            def group(
                number: Array, state: uarm_minibatch.MinibatchIterate
            ) -> uarm_minibatch.MinibatchIterate:
                indices = number * ahead + jnp.arange(ahead, dtype=jnp.int32)
                blocks, live = jax.vmap(lambda index: self.draw(stage, seed, index))(indices)

                def step(
                    k: Array, state: uarm_minibatch.MinibatchIterate
                ) -> uarm_minibatch.MinibatchIterate:
                    weights = optax.tree.where(
                        unaccelerated, first, next_weights(state.weights, rho)
                    )
                    batch = ColumnBatch(part.columns, row(blocks, k), row(live, k), split, longest)
                    return uarm_minibatch.step(part, lipschitz, rho, weights, state, batch)

                count = jnp.minimum(steps - indices[0], ahead)
                return lax.fori_loop(jnp.int32(0), count, step, state)

            return lax.fori_loop(jnp.int32(0), (steps + ahead - 1) // ahead, group, stage.state)

        specs, whole = stage_specs(split), PartitionSpec()
        run = on_shards(on_device, problem, (specs, whole, whole, whole), specs.state)
        return stage._replace(state=run(stage, steps, unaccelerated, seed))

    def draw(self, stage: BatchStage, seed: Array, index: Array) -> tuple[Array, Array]:
        """Returns a device's blocks for one step, and which of them count. It takes time O(τ)."""
        count, slots = stage.largest.astype(jnp.uint32), jnp.arange(self.size, dtype=jnp.uint32)
        sweep, turn = jnp.divmod(index.astype(jnp.uint32), self._sweep(count))
        # The last batch of a sweep is filled up from the start of the shuffle.
        places = turn * self.size + jnp.minimum(slots, count - 1)
        places = jnp.where(places < count, places, places - count)
        places = shuffled(hash_uint32(seed + sweep), places, count, _SHUFFLE_ROUNDS)
        return at_rows(stage.order, places), (slots < count) & (places < stage.counts[0])

    def reset_momentum(self, problem: Any, stage: BatchStage) -> BatchStage:
        x, Ax = uarm_minibatch.points(problem, stage.state)[0], uarm_minibatch.matvec(stage.state)
        return stage._replace(state=uarm_minibatch.start(problem, x, Ax, self.rho(problem, stage)))

    def candidate(self, problem: Any, stage: BatchStage, swept: Array) -> Blocks:
        u = (uarm_minibatch.points(problem, stage.state)[1],)
        return lax.cond(swept, lambda: u, lambda: problem.project(u))

    def rho(self, problem: Any, stage: BatchStage) -> Array:
        return self._rho(stage.largest, problem.dtype)

    def _rho(self, count: Array, dtype: Any) -> Array:
        return jnp.maximum(count.astype(dtype) / self.size, 1)

    def _sweep(self, count: Array) -> Array:
        return (jnp.maximum(count, 1) - 1) // self.size + 1

    def unaccelerated_steps(self, problem: Any, stage: BatchStage) -> Array:
        return self._sweep(stage.largest)

    def lipschitz(self, problem: Any, stage: BatchStage) -> PerBlock:
        return (stage.lipschitz,)

    def common_factor(self, stage: BatchStage) -> Array:
        return stage.factor

    def round_steps(self, problem: Any) -> tuple[int, int]:
        epoch = self._epoch(problem)
        cost = _STEP_OVERHEAD + 4 * problem.n_rhs * problem.columns.values.size // epoch
        longest = max(ROUND_BUDGET // cost, 4 * epoch, 32)
        return min(2 * epoch + 10, longest), longest

    def _epoch(self, problem: Any) -> int:
        return -(-problem.space.n_blocks // self.width(problem))

    def width(self, problem: Any) -> int:
        split = split_of(problem.columns)
        return self.size * split.parts(split.blocks)

    def calls(self, problem: Any) -> int:
        return 0

    def is_wasteful(self, problem: Any, stage: BatchStage, point: Point) -> Array:
        return working_set.has_shrunk(point, stage.moving)


def stage_specs(split: Split) -> Any:
    """Returns how the arrays of a `BatchStage` are divided."""
    whole: Any = PartitionSpec()
    blocks: Any = split.by_block
    rows: Any = PartitionSpec(split.rows or None)
    state = uarm_minibatch.MinibatchIterate(whole, blocks, rows)
    return BatchStage(state, blocks, whole, blocks, blocks, whole, whole, blocks)
