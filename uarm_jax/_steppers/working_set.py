"""Which blocks a stage draws, and in what order."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from uarm_jax._algorithms.recursion import Weights, first_weights, next_weights
from uarm_jax._certificate.point import Point, Scaling
from uarm_jax._linalg.columns import at_rows, row, with_row
from uarm_jax._objectives.structured import StructuredProblem
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Space
from uarm_jax._steppers.stepper import Stepper, Traits, in_two_legs
from uarm_jax._tracing.one_kernel import as_one_kernel
from uarm_jax._utils.module import static
from uarm_jax._utils.numerics import norm, safe_divide
from uarm_jax._utils.shuffle import shuffled_sweeps
from uarm_jax._utils.tree import Blocks, PerBlock
from uarm_jax._utils.xla import kernel_loop

# A block counts as at rest if this share of a typical residual would not move it.
_MARGIN = 0.05
_SLIGHT = 1e-3  # And as off its bounds and kinks if this share would, in either direction.
_SHUFFLE_ROUNDS = 3  # Enough for single blocks, whose order matters little.
SHRUNK = 0.7  # A new stage pays once the blocks that move have fallen to this share.
_NEGLIGIBLE = 0.01  # The share of the gap that entropy blocks at rest may hold together.


class Stage(NamedTuple):
    """Algorithm 1 on a working set, since its last restart.

    Attributes:
        state: The iteration.
        lipschitz: Each block's own L_i, leaf after leaf; `inf` outside the working set.
        factor: What a batch multiplies them by.
        order: Each device's working set, at the front of its part.
        counts: The size of each.
        largest: Smaller sets are padded to this size, so all blocks are drawn equally often.
        moving: How many blocks were moving when the stage began.
        gradient: Where the stage began, if the problem is quadratic and is expanded there.
    """

    state: Any
    lipschitz: Array
    factor: Array
    order: Array
    counts: Array
    largest: Array
    moving: Array
    gradient: Blocks | None


class WorkingSetStepper(Stepper[StructuredProblem, Stage]):
    """Steps on blocks of a structured objective. With `working_sets`, not on those at rest."""

    working_sets: bool = static()

    def advance(
        self,
        problem: StructuredProblem,
        stage: Stage,
        steps: Array,
        unaccelerated: Array,
        seed: Array,
    ) -> Stage:
        """Takes `steps` steps, without momentum if `unaccelerated`."""
        raise NotImplementedError

    def reset_momentum(self, problem: StructuredProblem, stage: Stage) -> Stage:
        """Returns the stage with u moved to x."""
        raise NotImplementedError

    def prox_point(self, problem: StructuredProblem, stage: Stage) -> Blocks:
        """Returns u."""
        raise NotImplementedError

    def take_round(
        self,
        problem: StructuredProblem,
        stage: Stage,
        accelerated: Array,
        unaccelerated: Array,
        seed: Array,
    ) -> tuple[Stage, Blocks]:
        advance = functools.partial(self.advance, problem)
        reset = functools.partial(self.reset_momentum, problem)
        swept = unaccelerated == self.traits(problem, stage).unaccelerated
        stage, closed = in_two_legs(advance, reset, stage, accelerated, unaccelerated, seed)
        u = self.prox_point(problem, closed)
        return stage, lax.cond(swept, lambda: u, lambda: problem.project(u))


def traits(space: Space, stage: Stage, rho: Array, sweep: Array, width: int) -> Traits:
    """Describes a stage whose steps move `width` blocks, and take `sweep` steps to move all."""
    ends = np.cumsum([leaf.n for leaf in space.leaves])
    lipschitz, epochs = tuple(jnp.split(stage.lipschitz, ends[:-1])), width / space.n_blocks
    return Traits(rho, lipschitz, stage.factor, sweep, epochs, least_moving=SHRUNK * stage.moving)


def step_weights(last: Weights, rho: Array, unaccelerated: Array) -> Weights:
    """Returns the next weights. Repeating those of the first step turns acceleration off."""
    first = next_weights(first_weights(rho, rho.dtype), rho)
    return optax.tree.where(unaccelerated, first, next_weights(last, rho))


def members(space: Space, point: Point, scaling: Scaling, select: bool) -> Array:
    """Marks the blocks to draw: all, or with `select` those not at rest, if there are any."""
    if not select:
        return jnp.ones(space.n_blocks, bool)
    active = _active_blocks(space, point, scaling)
    return active | ~active.any()


def _active_blocks(space: Space, point: Point, scaling: Scaling) -> Array:
    """Marks the blocks that move, or would if the gradient changed by a typical residual."""
    moving = jnp.maximum(moving_blocks(scaling), 1)
    typical = jnp.sqrt(scaling.residual_sq / moving)
    total_gap = jnp.zeros_like(typical)
    if any(leaf.prox.entropic for leaf in space.leaves):
        total_gap = jnp.nan_to_num(space.sum(BlockProx.gap, point.x, point.gradient), posinf=0)

    def perturbed_gap(prox: BlockProx, x: Array, g: Array, margin: Array) -> Array:
        if prox.is_simplex:  # A vertex is left when its own entry grows costlier.
            return prox.gap(x, g + margin * safe_divide(x, norm(x)))
        shift = margin * (1 if len(g) == 1 else safe_divide(g, norm(g)))
        return jnp.maximum(prox.gap(x, g + shift), prox.gap(x, g - shift))

    def is_active(prox: BlockProx, x: Array, g: Array, lipschitz: Array) -> Array:
        # Entropy never reaches a vertex, so there a negligible share of the gap counts as rest.
        negligible = _NEGLIGIBLE * total_gap / space.n_blocks if prox.entropic else 0
        return perturbed_gap(prox, x, g, _MARGIN * typical * jnp.sqrt(lipschitz)) > negligible

    return jnp.concatenate(space.map(is_active, point.x, point.gradient, scaling.lipschitz))


def priorities(space: Space, point: Point, scaling: Scaling) -> tuple[PerBlock, PerBlock]:
    """Marks the blocks that lie off their bounds and kinks, and ranks all for a set of fixed size.

    Those come first, then the others that move, and then those that are nearest to moving.
    """
    typical = jnp.sqrt(scaling.residual_sq / jnp.maximum(moving_blocks(scaling), 1))

    def trial_moves(prox: BlockProx, x: Array, g: Array, lipschitz: Array) -> Array:
        """How far a slight slope either way would move a block, and twice its own."""
        prox, slight = prox.euclidean(), _SLIGHT * typical * jnp.sqrt(lipschitz)
        slight = slight * safe_divide(g, norm(g))
        steps = jax.vmap(lambda slope: prox.step(x, slope, 1 / lipschitz))
        moves = steps(jnp.stack([slight, -slight, 2 * g])) - x[None]
        return lipschitz * jnp.sum(moves * moves, axis=1)

    trials = space.map(trial_moves, point.x, point.gradient, scaling.lipschitz)
    inside = tuple(jnp.minimum(v[:, 0], v[:, 1]) > 0 for v in trials)
    nearness = (safe_divide(v[:, 2], v[:, 2] + 100 * typical**2) for v in trials)
    triples = zip(inside, scaling.moves, nearness, strict=True)
    return inside, tuple(jnp.where(a, 2, jnp.sign(moves)) + near for a, moves, near in triples)


def moving_blocks(scaling: Scaling) -> Array:
    """The number of blocks that a prox-gradient step would move."""
    moves = jnp.concatenate(scaling.moves)
    return jnp.sum((moves > 0).astype(moves.dtype))


def compact(members: Array) -> tuple[Array, Array]:
    """Returns the indices of the `members` at the front of an array, and their count."""
    return as_one_kernel(_compact, (), members)


def _compact(_: tuple[()], members: Array, *, serial: bool) -> tuple[Array, Array]:
    n = len(members)
    order = jnp.zeros(n, jnp.int32)
    if serial:

        def enter(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            order, count = carry
            return with_row(order, count, index), count + row(members, index).astype(jnp.int32)

        return kernel_loop(0, jnp.int32(n), enter, (order, jnp.int32(0)))
    places = jnp.cumsum(members, dtype=jnp.int32)
    indices = jnp.arange(n, dtype=jnp.int32)
    return order.at[jnp.where(members, places - 1, n)].set(indices, mode="drop"), places[-1]


def draws(seed: Array, positions: Array, order: Array, count: Array) -> Array:
    """Returns the blocks at `positions` of many sweeps, each a shuffle of `order[:count]`."""
    sweep, place = jnp.divmod(positions.astype(jnp.uint32), count.astype(jnp.uint32))
    return at_rows(order, shuffled_sweeps(seed, sweep, place, count, _SHUFFLE_ROUNDS))
