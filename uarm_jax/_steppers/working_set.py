"""Which blocks a stage draws, and in what order."""

from typing import Any, NamedTuple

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
from uarm_jax._steppers.stepper import Stepper
from uarm_jax._tracing.one_kernel import as_one_kernel
from uarm_jax._utils.module import static
from uarm_jax._utils.numerics import norm, safe_divide
from uarm_jax._utils.shuffle import shuffled_sweeps
from uarm_jax._utils.tree import Blocks, PerBlock
from uarm_jax._utils.xla import kernel_loop

# A block counts as at rest if this share of a typical residual would not move it.
_MARGIN = 0.05
_SHUFFLE_ROUNDS = 3  # Enough for single blocks, whose order matters little.
_SHRUNK = 0.7  # A new stage pays once the blocks that move have fallen to this share.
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

    def prox_point(self, problem: StructuredProblem, stage: Stage) -> Blocks:
        """Returns u."""
        raise NotImplementedError

    def candidate(self, problem: StructuredProblem, stage: Stage, swept: Array) -> Blocks:
        u = self.prox_point(problem, stage)
        return lax.cond(swept, lambda: u, lambda: problem.project(u))

    def lipschitz(self, problem: StructuredProblem, stage: Stage) -> PerBlock:
        ends = np.cumsum([leaf.n for leaf in problem.space.leaves])
        return tuple(jnp.split(stage.lipschitz, ends[:-1]))

    def common_factor(self, stage: Stage) -> Array:
        return stage.factor

    @property
    def finds_faces(self) -> bool:
        return self.working_sets

    def calls(self, problem: StructuredProblem) -> int:
        return 0

    def least_moving(self, stage: Stage) -> Array:
        return _SHRUNK * stage.moving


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
