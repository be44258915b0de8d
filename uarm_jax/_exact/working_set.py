"""Which blocks a stage draws, and in what order."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from uarm_jax._algorithms.recursion import Weights, first_weights, next_weights
from uarm_jax._exact.point import Point
from uarm_jax._exact.stepper import Stepper
from uarm_jax._linalg.columns import at_rows, row, with_row
from uarm_jax._objectives.problem import Problem
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Leaf
from uarm_jax._utils.module import static
from uarm_jax._utils.numerics import norm, safe_divide
from uarm_jax._utils.shuffle import shuffled_sweeps
from uarm_jax._utils.tree import Blocks, PerBlock
from uarm_jax._utils.xla import as_one_kernel, kernel_loop

# A block counts as at rest if this share of a typical residual would not move it.
_MARGIN = 0.05
_SHUFFLE_ROUNDS = 3  # Enough for single blocks, whose order matters little.
_SHRUNK = 0.7  # A new stage pays once the blocks that move have fallen to this share.
_NEGLIGIBLE = 0.01  # The share of the gap that entropy blocks at rest may hold together.


class Stage(NamedTuple):
    """Algorithm 1 on a working set, since its last restart.

    Attributes:
        state: The iteration.
        lipschitz: Each block's own L_i; `inf` outside the working set.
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


class WorkingSetStepper(Stepper):
    """Steps on blocks of a structured objective. With `working_sets`, not on those at rest."""

    working_sets: bool = static()

    def points(self, problem: Any, stage: Stage) -> tuple[Array, Array]:
        """Returns x and u."""
        raise NotImplementedError

    def candidate(self, problem: Problem, stage: Stage, swept: Array) -> Blocks:
        u = (self.points(problem, stage)[1],)
        return lax.cond(swept, lambda: u, lambda: problem.project(u))

    def lipschitz(self, problem: Problem, stage: Stage) -> PerBlock:
        return (stage.lipschitz,)

    def common_factor(self, stage: Stage) -> Array:
        return stage.factor

    def calls(self, problem: Problem) -> int:
        return 0

    def is_wasteful(self, problem: Problem, stage: Stage, point: Point) -> Array:
        return moving_blocks(point) < _SHRUNK * stage.moving


def step_weights(last: Weights, rho: Array, unaccelerated: Array) -> Weights:
    """Returns the next weights. Repeating those of the first step turns acceleration off."""
    first = next_weights(first_weights(rho, rho.dtype), rho)
    return optax.tree.where(unaccelerated, first, next_weights(last, rho))


def members(leaf: Leaf, point: Point, select: bool) -> Array:
    """Marks the blocks to draw: all, or with `select` those not at rest, if there are any."""
    if not select:
        return jnp.ones(leaf.n, bool)
    active = _active_blocks(leaf, point)
    return active | ~active.any()


def _active_blocks(leaf: Leaf, point: Point) -> Array:
    """Marks the blocks that move, or would if the gradient changed by a typical residual."""
    (x,), (gradient,), (lipschitz,) = point.x, point.gradient, point.lipschitz
    moving = jnp.maximum(moving_blocks(point), 1)
    margins = _MARGIN * jnp.sqrt(point.measures.residual_sq / moving) * jnp.sqrt(lipschitz)

    def perturbed_gap(prox: BlockProx, x: Array, g: Array, margin: Array) -> Array:
        if prox.is_simplex:  # A vertex is left when its own entry grows costlier.
            return prox.gap(x, g + margin * safe_divide(x, norm(x)))
        shift = margin * (1 if len(g) == 1 else safe_divide(g, norm(g)))
        return jnp.maximum(prox.gap(x, g + shift), prox.gap(x, g - shift))

    gaps = leaf.map(perturbed_gap, x, gradient, margins)
    # Entropy never reaches a vertex, so there a negligible share of the gap counts as rest.
    negligible = _NEGLIGIBLE * point.measures.gap / leaf.n if leaf.prox.entropic else 0
    return gaps > negligible


def moving_blocks(point: Point) -> Array:
    """The number of blocks that a prox-gradient step would move."""
    return jnp.sum((point.moves[0] > 0).astype(point.moves[0].dtype))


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
