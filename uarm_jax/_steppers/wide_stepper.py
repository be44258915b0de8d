"""Stages of steps that move all blocks of a working set at once, for accelerators and meshes.

A step is one of the similar triangles method, with backtracking: it needs no estimate of how the
blocks are coupled, and holds no loop. Where few blocks move, a round gathers their columns and
reads only those. Where they do not fit in the room for that, it reads the whole matrix.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import optax
from chex import Numeric
from jax import Array, lax

from uarm_jax._algorithms import uarm_backtracking
from uarm_jax._algorithms.uarm_backtracking import BacktrackingState
from uarm_jax._certificate.point import Point, Scaling
from uarm_jax._constraints.augmented import AugmentedProblem
from uarm_jax._linalg.stacked import by_part
from uarm_jax._loop import cost
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.structured import StructuredProblem
from uarm_jax._steppers import gathering, working_set
from uarm_jax._steppers.full_stepper import FullStage, FullStepper, mended
from uarm_jax._steppers.gathering import Capacity
from uarm_jax._steppers.stepper import Plan, Traits
from uarm_jax._utils.control_flow import select
from uarm_jax._utils.module import static
from uarm_jax._utils.profiles import profile
from uarm_jax._utils.tree import Blocks, PerBlock, inner

# The state after the accelerated steps of a round, and u after the one without momentum.
_Ends = tuple[BacktrackingState, Blocks]


class Chosen(NamedTuple):
    """The working set of a stage.

    Attributes:
        blocks: For each part of the matrix, the blocks to gather; None for one that stays whole.
        members: Marks the blocks of x that may move if those are gathered.
        suffices: Whether the stage keeps to them.
        moving: How many blocks were moving when it began.
    """

    blocks: tuple[Array | None, ...]
    members: PerBlock
    suffices: Array
    moving: Array


class WideStepper(FullStepper):
    """Whole-gradient steps in chunks of a fixed length, on gathered columns where that pays.

    Attributes:
        restarts: Whether momentum is dropped when it opposes the step, as by O'Donoghue and Candès.
            Rounds are long, and so need not wait for a check to do that.
        gathers: Whether a stage may keep to a working set.
        devices: The number of shares that the columns of the matrix may be divided into.
        dense_share: The share of a dense matrix that is gathered, which takes as much more memory.
        sparse_share: That of a sparse one, whose longest columns tend to be those that move.
        fullest: The most of that room that blocks off their bounds may take. Others must enter.
        least_blocks: The fewest blocks that are worth gathering on a device.
        least_entries: The fewest for each variable. Else the work on vectors is most of a step.
        steps_per_check: The least time that the steps of a round take, over that of its check.
    """

    restarts: bool = static(default=False)
    gathers: bool = static(default=False)
    devices: int = static(default=1)
    dense_share: float = static(default=1 / 16)
    sparse_share: float = static(default=1 / 4)
    fullest: float = static(default=0.75)
    least_blocks: int = static(default=16)
    least_entries: int = static(default=8)
    steps_per_check: int = static(default=8)

    def _capacities(self, problem: Problem) -> tuple[Capacity | None, ...]:
        """The room for each part of the matrix, or nothing if none is gathered."""
        base = _base(problem)
        if not self.gathers or not isinstance(base, StructuredProblem) or base.space.smooth:
            return ()
        if base.columns.n_stored < self.least_entries * base.columns.shape[1]:
            return ()
        found = []
        for part in base.columns.parts:
            dense = getattr(part, "layout", part).dense
            share = self.dense_share if dense else self.sparse_share
            room = gathering.capacity_of(part, self.devices, share)
            found.append(room if room and room.blocks >= self.least_blocks else None)
        return tuple(found) if any(found) else ()

    def _share(self, problem: Problem) -> float:
        """The share of the matrix that a step on the working set reads."""
        if not (capacities := self._capacities(problem)):
            return 1.0
        columns = _base(problem).columns
        read = (
            part.n_stored * (room.devices * room.blocks * part.width / part.shape[1] if room else 1)
            for part, room in zip(columns.parts, capacities, strict=True)
        )
        return sum(read) / columns.n_stored

    def _least_steps(self, problem: Problem, share: float) -> int:
        """Those of a round whose steps read that `share`. Launching kernels takes time too."""
        launches, product = profile().step_overhead, cost.hvp(problem)
        check = cost.CHECK_LAUNCHES * launches + cost.CHECK_PRODUCTS * product
        return int(self.steps_per_check * check / (launches + share * product))

    def plan(self, problem: Problem) -> Plan:
        plan, share = super().plan(problem), self._share(problem)
        shortest, step_cost = self._least_steps(problem, share), share * plan.step_cost
        affordable = int(profile().leg / (profile().step_overhead + step_cost))
        longest = max(min(affordable, 4 * self.longest_round), shortest)
        return Plan(shortest, longest, step_cost, plan.calls, share < 1, profile().chunk)

    def begin(
        self, problem: Problem, point: Point, scaling: Scaling, lipschitz: PerBlock, factor: Array
    ) -> FullStage:
        stage = super().begin(problem, point, scaling, lipschitz, factor)
        if not (capacities := self._capacities(problem)):
            return stage
        base, share = _base(problem), self._share(problem)
        inside, priority = working_set.priorities(problem.space, point, scaling)
        by_entry = (
            jnp.broadcast_to(v[:, None], x.shape) for v, x in zip(priority, point.x, strict=True)
        )
        blocks, ends = [], []
        pairs = by_part(base.columns, base.flatten(tuple(by_entry)))
        for (part, own), room in zip(pairs, capacities, strict=True):
            taken, end = None, jnp.zeros(len(own) // part.width, jnp.float32)
            if room is not None:
                taken, end = gathering.choose(part, room, own.reshape(len(end), -1).max(axis=1))
            blocks.append(taken)
            ends.append(jnp.repeat(end, part.width))
        ends = [v.max(axis=1) for v in base.unflatten(jnp.concatenate(ends)[:, None])]
        members = tuple(end <= 1 for end in ends)
        # As under the Gauss–Southwell rule, the set must hold its share of the squared residual.
        reach = sum(jnp.sum(v, where=own) for v, own in zip(scaling.moves, members, strict=True))
        suffices = 2 * reach >= share * scaling.residual_sq
        for needed, end in zip(inside, ends, strict=True):
            suffices &= jnp.all(end <= self.fullest, where=needed)
        moving = working_set.moving_blocks(scaling)
        return stage._replace(chosen=Chosen(tuple(blocks), members, suffices, moving))

    def traits(self, problem: Problem, stage: FullStage) -> Traits:
        traits, chosen, share = super().traits(problem, stage), stage.chosen, self._share(problem)
        if chosen is None:
            return traits
        pairs = zip(chosen.members, stage.lipschitz, strict=True)
        epochs = jnp.where(chosen.suffices, share, jnp.ones_like(traits.rho))
        return traits._replace(
            lipschitz=tuple(jnp.where(own | ~chosen.suffices, L, jnp.inf) for own, L in pairs),
            epochs=epochs,
            relative_cost=epochs / share,
            least_steps=self._least_steps(problem, 1),
            least_moving=working_set.SHRUNK * chosen.moving,
        )

    def take_round(
        self,
        problem: Problem,
        stage: FullStage,
        accelerated: Array,
        unaccelerated: Array,
        seed: Array,
    ) -> tuple[FullStage, Blocks]:
        problem, chosen = self._stepped(problem), stage.chosen

        def steps(problem: Problem, members: PerBlock | None, wanted: Numeric) -> _Ends:
            # Under `vmap` both branches run, so the one that is not wanted gets no steps.
            counts = (jnp.where(wanted, count, 0) for count in (accelerated, unaccelerated))
            return self._take_steps(problem, stage, members, *counts)

        def on_working_set() -> _Ends:
            base, capacities = _base(problem), self._capacities(problem)
            triples = zip(base.columns.parts, capacities, chosen.blocks, strict=True)
            parts = [gathering.gathered(v, room, own) if room else v for v, room, own in triples]
            fewer = base._replace(columns=base.columns.with_parts(parts))
            whole = fewer if base is problem else problem._replace(base=fewer)
            return steps(whole, chosen.members, chosen.suffices)

        if chosen is None:
            state, u = steps(problem, None, True)
        else:
            on_all = functools.partial(steps, problem, None, ~chosen.suffices)
            state, u = lax.cond(chosen.suffices, on_working_set, on_all)
        return stage._replace(state=state), mended(problem, u)

    def _take_steps(
        self,
        problem: Problem,
        stage: FullStage,
        members: PerBlock | None,
        accelerated: Array,
        unaccelerated: Array,
    ) -> _Ends:
        """Takes both kinds of step in one loop. Those that fill up its last chunk are dropped."""
        chunk, total = profile().chunk, accelerated + unaccelerated

        def step(carry: tuple, _: None) -> tuple[tuple, None]:
            index, opposed, state, u = carry
            going = index < accelerated
            fresh = self._without_momentum(problem, state)
            fresh = fresh._replace(scale=jnp.where(going, state.scale, fresh.scale))
            start = select(going & ~opposed, state, fresh)
            moved = uarm_backtracking.step(problem, stage.lipschitz, start, self.search, members)
            if self.restarts:
                pushes = zip(stage.lipschitz, moved.u[0], start.u[0], strict=True)
                push = tuple(L[:, None] * (to - at) for L, to, at in pushes)
                opposed = inner(push, optax.tree.sub(moved.x[0], start.x[0])) < 0
            u = select(index < total, moved.u[0], u)
            return (index + 1, opposed, select(going, moved, state), u), None

        return lax.while_loop(
            lambda carry: carry[0] < total,
            lambda carry: lax.scan(step, carry, length=chunk)[0],
            (jnp.int32(0), jnp.bool_(False), stage.state, stage.state.x[0]),
        )[2:]


def _base(problem: Problem) -> StructuredProblem:
    """The part of a problem that may have a matrix to gather from. Its rows stay whole."""
    return problem.base if isinstance(problem, AugmentedProblem) else problem  # type: ignore[return-value]
