"""Stages of steps that move many blocks of a structured objective, on any number of devices."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from uarm_jax._algorithms import uarm_minibatch
from uarm_jax._algorithms.uarm_minibatch import MinibatchIterate
from uarm_jax._certificate.point import Point, Scaling
from uarm_jax._estimation.overapproximation import coupling, enlargement
from uarm_jax._linalg.column_batch import ColumnBatch
from uarm_jax._linalg.columns import at_rows, row
from uarm_jax._linalg.split import Split, axis_index
from uarm_jax._loop.cost import BATCH_OVERHEAD, ENTRY_COST
from uarm_jax._objectives.local_problem import on_shards
from uarm_jax._objectives.structured import StructuredProblem
from uarm_jax._oracles.oracles import _SHUFFLE_ROUNDS
from uarm_jax._steppers import working_set
from uarm_jax._steppers.stepper import Plan, Traits
from uarm_jax._steppers.working_set import Stage, WorkingSetStepper, step_weights
from uarm_jax._utils.control_flow import select
from uarm_jax._utils.module import static
from uarm_jax._utils.profiles import profile
from uarm_jax._utils.shuffle import hash_uint32, shuffled_sweeps
from uarm_jax._utils.tree import Blocks, PerBlock


class BatchStepper(WorkingSetStepper):
    """Accelerated parallel block descent. Each sweep cuts a new shuffle into batches.

    Attributes:
        size: The number of blocks that a step moves on each device that has blocks of its own.
        estimated: Whether the constants are the run's own, not the user's.
        draws: Batches are drawn this many at a time, outside the loop of steps.
    """

    size: int = static()
    estimated: bool = static()
    draws: int = static(default=32)

    def begin(
        self,
        problem: StructuredProblem,
        point: Point,
        scaling: Scaling,
        lipschitz: PerBlock,
        factor: Array,
    ) -> Stage:
        split = problem.split
        members = working_set.members(problem.space, point, scaling, self.working_sets)

        def compact(members: Array) -> tuple[Array, Array]:
            order, count = working_set.compact(members)
            return order, count[None]

        order, counts = split.map(compact, split.by_block, split.by_block)(members)
        count = jnp.max(counts)
        # The run raises its constants after a failure. Measured against those, σ would undo that.
        measured = jnp.where(
            members, (scaling.lipschitz if self.estimated else lipschitz)[0], jnp.inf
        )
        sigma = coupling(problem, point.Ax, (measured,), local=self.estimated)
        Ax = jnp.zeros_like(point.Ax) if problem.quadratic else point.Ax
        return Stage(
            uarm_minibatch.start(problem, point.x[0], Ax, self._rho(count, problem.dtype)),
            jnp.where(members, lipschitz[0], jnp.inf),
            enlargement(sigma, self.size, count, len(counts)),
            order,
            counts,
            count,
            working_set.moving_blocks(scaling),
            point.gradient if problem.quadratic else None,
        )

    def advance(
        self,
        problem: StructuredProblem,
        stage: Stage,
        steps: Array,
        unaccelerated: Array,
        seed: Array,
    ) -> Stage:
        split, longest = problem.split, getattr(problem.columns, "longest", 1)
        # Where testing a loop is slow, steps that move nothing fill up the last group.
        ahead, padded = min(self.draws, self._epoch(problem)), profile().chunk > 1

        def on_device(
            part: StructuredProblem, stage: Stage, steps: Array, unaccelerated: Array, seed: Array
        ) -> MinibatchIterate:
            if stage.gradient is not None:
                part = part.expanded(stage.gradient)
            rho, lipschitz = self._rho(stage.largest, part.dtype), stage.factor * stage.lipschitz
            seed = hash_uint32(seed + axis_index(split.blocks).astype(jnp.uint32))

            def group(number: Array, state: MinibatchIterate) -> MinibatchIterate:
                indices = number * ahead + jnp.arange(ahead, dtype=jnp.int32)
                blocks, live = jax.vmap(lambda index: self.draw(stage, seed, index))(indices)

                def step(k: Array, state: MinibatchIterate) -> MinibatchIterate:
                    weights = step_weights(state.weights, rho, unaccelerated)
                    moved = row(live, k)
                    if padded:
                        weights = select(k < count, weights, state.weights)
                        moved &= k < count
                    batch = ColumnBatch(part.columns, row(blocks, k), moved, split, longest)
                    return uarm_minibatch.step(part, lipschitz, rho, weights, state, batch)

                count = jnp.minimum(steps - indices[0], ahead)
                return lax.fori_loop(jnp.int32(0), ahead if padded else count, step, state)

            return lax.fori_loop(jnp.int32(0), (steps + ahead - 1) // ahead, group, stage.state)

        specs, whole = self.specs(split), PartitionSpec()
        run = on_shards(on_device, problem, (specs, whole, whole, whole), specs.state)
        return stage._replace(state=run(stage, steps, unaccelerated, seed))

    def draw(self, stage: Stage, seed: Array, index: Array) -> tuple[Array, Array]:
        """Returns a device's blocks for one step, and which of them count. It takes time O(τ)."""
        count, slots = stage.largest.astype(jnp.uint32), jnp.arange(self.size, dtype=jnp.uint32)
        sweep, index = jnp.divmod(index.astype(jnp.uint32), self._sweep(count))
        # The last batch of a sweep is filled up from the start of the shuffle.
        places = index * self.size + jnp.minimum(slots, count - 1)
        places = jnp.where(places < count, places, places - count)
        places = shuffled_sweeps(seed, sweep, places, count, _SHUFFLE_ROUNDS)
        return at_rows(stage.order, places), (slots < count) & (places < stage.counts[0])

    def reset_momentum(self, problem: StructuredProblem, stage: Stage) -> Stage:
        x, Ax = uarm_minibatch.points(problem, stage.state)[0], uarm_minibatch.matvec(stage.state)
        rho = self._rho(stage.largest, problem.dtype)
        return stage._replace(state=uarm_minibatch.start(problem, x, Ax, rho))

    def prox_point(self, problem: StructuredProblem, stage: Stage) -> Blocks:
        return (uarm_minibatch.points(problem, stage.state)[1],)

    def _rho(self, count: Array, dtype: jnp.dtype) -> Array:
        return jnp.maximum(count.astype(dtype) / self.size, 1)

    def _sweep(self, count: Array) -> Array:
        return (jnp.maximum(count, 1) - 1) // self.size + 1

    def plan(self, problem: StructuredProblem) -> Plan:
        epoch = self._epoch(problem)
        cost = BATCH_OVERHEAD + ENTRY_COST * (problem.n_rhs * problem.columns.values.size // epoch)
        longest = max(int(profile().leg) // cost, 4 * epoch, 32)
        return Plan(min(2 * epoch + 10, longest), longest, cost, 0, self.working_sets)

    def traits(self, problem: StructuredProblem, stage: Stage) -> Traits:
        rho, sweep = self._rho(stage.largest, problem.dtype), self._sweep(stage.largest)
        return working_set.traits(problem.space, stage, rho, sweep, self._width(problem))

    def _epoch(self, problem: StructuredProblem) -> int:
        return -(-problem.space.n_blocks // self._width(problem))

    def _width(self, problem: StructuredProblem) -> int:
        split = problem.split
        return self.size * split.parts(split.blocks)

    def specs(self, split: Split) -> Stage:
        blocks, whole = split.by_block, PartitionSpec()
        state = MinibatchIterate._make((whole, blocks, PartitionSpec(split.rows or None)))
        return Stage._make((state, blocks, whole, blocks, blocks, whole, whole, blocks))
