"""`UARM` at the cost of one block a step, where the objective has a matrix for each leaf."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree, Numeric, PRNGKey
from jax import Array

from uarm_jax._algorithms import uarm, uarm_stacked
from uarm_jax._algorithms.recursion import Weights, next_weights
from uarm_jax._estimation.calibration import calibrate
from uarm_jax._linalg.columns import Products
from uarm_jax._objectives.structured import StructuredProblem
from uarm_jax._oracles.oracles import Oracle
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._stepwise.states import StepInfo, read_leaf
from uarm_jax._stepwise.transitions import _feasible
from uarm_jax._utils.tree import Blocks, PerBlock


class StackedState(NamedTuple):
    """Like `BlockState`, with `pairs`, `lipschitz` and `entropic` for each leaf of x.

    No write is pending. `images` has the sparse layout unless all matrices are dense and short.
    """

    pairs: tuple[Array, ...]
    images: Products
    alpha: Array
    total: Array
    lost: Array
    lipschitz: PerBlock
    lower: ArrayTree
    upper: ArrayTree
    entropic: tuple[Array, ...]

    @property
    def x(self) -> ArrayTree:
        """x_k, shaped like `x0`. It costs a pass over all blocks."""
        read = _read_x
        for _ in range(jnp.ndim(self.total)):  # States stacked by `vmap` or `scan`.
            read = jax.vmap(read)  # type: ignore[assignment]
        return read(self._replace(images=None))


@jax.jit
def _read_x(state: StackedState) -> ArrayTree:
    weights = Weights(state.alpha, state.total, state.lost)
    bounds = map(jax.tree.leaves, (state.lower, state.upper))
    leaves = zip(state.pairs, state.entropic, *bounds, strict=True)
    x = [read_leaf(weights, *leaf) for leaf in leaves]
    return jax.tree.unflatten(jax.tree.structure(state.lower), x)


@jax.jit
def init_stacked(
    problem: StructuredProblem, oracle: Oracle, given: PerBlock | None, x: Blocks, valid: Numeric
) -> StackedState:
    space, rho = problem.space, oracle._rho(problem.space)
    x = uarm.start(space, _feasible(problem, x, valid), rho).x
    weights, pairs, images = uarm_stacked.start(problem, x, problem.matvec(x), rho)
    lower, upper = map(space.join, zip(*space.map(BlockProx.bounding_box, x), strict=True))
    lipschitz = calibrate(problem, oracle, given, x).lipschitz
    entropic = tuple(jnp.asarray(leaf.prox.entropic) for leaf in space.leaves)
    return StackedState(pairs, images, *weights, lipschitz, lower, upper, entropic)


@jax.jit
def step_stacked(
    problem: StructuredProblem, oracle: Oracle, state: StackedState, key: PRNGKey
) -> tuple[StackedState, StepInfo]:
    space, images, rho = problem.space, state.images, oracle._rho(problem.space)
    if images is None:
        u, w = (tuple(pairs[:, k] for pairs in state.pairs) for k in (0, 1))
        products = map(problem.matvec, (uarm.from_mirror(space, u), w))
        images = problem.columns.parts[0].pack(*products)
    weights = Weights(state.alpha, state.total, state.lost)
    before = uarm_stacked.StackedIterate(weights, state.pairs, images)
    block = oracle._draw(jax.random.split(key)[0], space, state.lipschitz).blocks[0]  # type: ignore[index]
    weights, pairs, images = uarm_stacked.step(
        problem.parts, state.lipschitz, rho, before, block, weights=next_weights(weights, rho)
    )
    state = state._replace(pairs=pairs, images=images, **weights._asdict())
    return state, StepInfo(block, jnp.int32(0))
