"""One update of `stochastic_transformation`: dual averaging with a constant L_i for each block.

With weights α_k = k·η_k, for the rate η_k after its warm-up, and their sum A, u minimizes

    Σ_k [α_k·⟨g_k, ·⟩ + (L_k − L_{k−1})·V[y_k](·)] + A·h(·)

over the domain. Noise averages out in that sum, so it does not push u off its zeros. Without h and
the domain the minimizer is one point, the `centre`, and u is its prox with the step A/L.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree, Numeric
from jax import Array, lax

from uarm_jax._optax.broadcast import broadcast_prox, is_curved, lengths
from uarm_jax._optax.sharded import Unflattened, map_over_grid
from uarm_jax._optax.state import StochasticState
from uarm_jax._optax.summation import add_dithered, add_with_compensation, dithers
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Leaf
from uarm_jax._tracing.boundary import boundary
from uarm_jax._utils.numerics import safe_divide

# The rate reaches half its value at this step. Early steps are otherwise as long as the rate, which
# erases a network's initialization at the rates that suit it later.
_WARM_UP = 100
_LAST_STEP = 0.1  # As a share of u's. A shorter one leaves more of the noise's small nonzeros.


class _Scalars(NamedTuple):
    """What all blocks share in step k."""

    k: Array
    rate: Array
    weight_sum: Array
    momentum: Array
    offsets: tuple[Array, ...]  # One for each sum that `add_dithered` rounds.


@boundary
@jax.jit
def first_state(space: Unflattened, params: ArrayTree) -> StochasticState:
    """Returns the state at the projection of `params`, which have the working type."""
    given = space.split(params)
    x = space.map(BlockProx.project, given)
    outside = jnp.stack([jnp.any(a != b) for a, b in zip(x, given, strict=True)]).any()
    centre = space.join(space.map(BlockProx.to_mirror, x))
    # Zeros that are computed from the parameters are sharded like them.
    pairs = zip(space.leaves, jax.tree.leaves(params), strict=True)
    zeros = (
        0 * jnp.sum(jnp.isfinite(v), leaf.block_axes, v.dtype, keepdims=True) for leaf, v in pairs
    )
    return StochasticState.first(space.join(x), centre, space.structure.unflatten(zeros), outside)


@boundary
@jax.jit
def update(
    space: Unflattened,
    rate: Array,
    momentum: Array,
    valid: Numeric,
    grads: ArrayTree,
    state: StochasticState,
    params: ArrayTree,
) -> tuple[ArrayTree, StochasticState]:
    """Returns the move from `params` to the next y, and the next state."""
    count = optax.safe_increment(state.count)
    k = (count - state.skipped).astype(rate.dtype)
    rate = rate * k / (k + _WARM_UP)
    total, lost = optax.tree.cast((state.weight_sum, state.weight_sum_error), rate.dtype)
    total, lost = add_with_compensation(total, lost, k * rate)
    # A traced setting that failed its check makes every move NaN.
    scalars = _Scalars(k, rate, total, jnp.where(valid, momentum, jnp.nan), dithers(count))
    trees = grads, params, state.x, state.average, state.centre, state.lipschitz
    arrays = (jax.tree.leaves(optax.tree.cast(tree, rate.dtype)) for tree in trees)
    by_leaf = map(functools.partial(_step_sharded, scalars), space.leaves, *arrays)
    moves, x, average, centre, L = map(space.structure.unflatten, zip(*by_leaf, strict=True))
    following = StochasticState(count, state.skipped, x, average, centre, L, total, lost)
    return optax.tree.cast_like((moves, following), (params, state))


def _step_sharded(scalars: _Scalars, leaf: Leaf, g: Array, *arrays: Array) -> tuple[Array, ...]:
    """On explicit mesh axes, each result is sharded like the array that it follows."""
    shardings = tuple(jax.typeof(array).sharding for array in arrays)
    if not any(shardings[0].spec):
        return _step_leaf(scalars, leaf, g, *arrays)
    return jax.sharding.auto_axes(_step_leaf, out_sharding=shardings)(scalars, leaf, g, *arrays)


def _step_leaf(scalars: _Scalars, leaf: Leaf, *arrays: Array) -> tuple[Array, ...]:
    *vectors, L = arrays
    if not leaf.n:
        return arrays[1:]
    if (prox := broadcast_prox(leaf)) is not None:
        return _step(scalars, leaf.p, lambda _, g: lengths(g, leaf.block_axes), prox, *arrays)
    step = functools.partial(_step, scalars, leaf.p, lambda prox, g: prox.dual_norm_sq(g) ** 0.5)
    vectors = vectors if leaf.block_axes else [v[..., None] for v in vectors]
    outputs = map_over_grid(step, leaf, *vectors, L.reshape(leaf.grid))
    return tuple(v.reshape(like.shape) for v, like in zip(outputs, arrays[1:], strict=True))


def _step(
    scalars: _Scalars,
    size: int,
    dual_norm: Callable[[BlockProx, Array], Array],
    prox: BlockProx,
    g: Array,
    y: Array,
    x: Array,
    average: Array,
    centre: Array,
    L: Array,
) -> tuple[Array, ...]:
    """Steps blocks of `size` entries. Returns the move of y, and the arrays that follow it.

    Each barrier lets XLA overwrite an array of the state in place. Without them it repeats all
    that came before for each result, in buffers that it then copies. Where each entry is a block,
    L and u cost less to compute again after a barrier than to keep.
    """
    k, rate, weight_sum, momentum, offsets = scalars

    def grown(L: Array, g: Array) -> Array:
        """AdaGrad's √(L² + a²), to within 14% over any run, in a form that cannot overflow."""
        a = jnp.where(k > 0, k / size**0.5 * dual_norm(prox, g), 0)
        return add_dithered(L, a * safe_divide(a, 2 * L + a), offsets[0])

    def prox_of(centre: Array, L: Array) -> tuple[Array, Array]:
        """Returns u in mirror coordinates, and its step, which must stay finite."""
        step = jnp.minimum(weight_sum * _inverse(L), 2.0 ** (jnp.finfo(L.dtype).maxexp // 2))
        return prox.step(centre, jnp.zeros_like(centre), step), step

    following = grown(L, g := prox.tangent(g))
    # Step 0 only enters the domain, outside of which a gradient need not be finite.
    descent = jnp.where(k > 0, k * rate * prox.domain._mirror_move(g), 0)
    # The weight of y comes from the rounded constants, so that rounding does not bias the penalty.
    pull = jnp.where(following > 0, following - L, jnp.sign(k)) * (prox.to_mirror(y) - centre)
    centre = add_dithered(centre, (pull - descent) * _inverse(following), offsets[1])
    if size == 1:
        centre, L, g = lax.optimization_barrier((centre, L, g))
        following = grown(L, g)
    centre, L = lax.optimization_barrier((centre, following))

    mirror, step = prox_of(centre, L)
    if size > 1:  # Step 0 keeps x. An update that never read x could not reuse its buffer.
        mirror = lax.optimization_barrier(jnp.where(k > 0, mirror, prox.to_mirror(x)))
    towards = 3 / (jnp.maximum(k, 1) + 2) * (prox.from_mirror(mirror) - average)
    average = add_dithered(average, towards, offsets[2])
    average, centre, L = lax.optimization_barrier((average, centre, L))
    if size == 1:
        mirror, step = prox_of(centre, L)

    query = (u := prox.from_mirror(mirror)) + momentum * (average - u)
    if not prox.unconstrained:
        query = jnp.clip(query, *prox.bounding_box(u))
    solution = _solution(prox, average, centre, mirror, step)
    return query - y, solution if size > 1 else jnp.where(k > 0, solution, x), average, centre, L


def _inverse(L: Array) -> Array:
    """Before any gradient L counts as 1, or a penalty would at once wipe out a block."""
    return 1 / jnp.where(L > 0, L, 1)


def _solution(prox: BlockProx, average: Array, centre: Array, mirror: Array, step: Array) -> Array:
    """Gives the average exact zeros and bounds, by a short prox step from it.

    That step takes the mean gradient that u rests on, which is (u − centre)/step. Copying u's
    zeros instead would drop a weight that the noise has pushed to zero for a moment.
    """
    if is_curved(prox):
        # There the step would turn each block towards u, and so bring back the noise.
        return prox.domain.project(jnp.where(mirror == 0, mirror, average))
    start = prox.to_mirror(average) + _LAST_STEP * (centre - mirror)
    x = prox.from_mirror(prox.step(start, jnp.zeros_like(start), _LAST_STEP * step))
    if not prox.separable:
        return x
    # A ridge would do the same, so the entries that the step leaves free keep their average.
    lower, upper = prox.bounding_box(x)
    held = (x == 0) | (x <= lower) | (x >= upper)
    return jnp.where(held, x, jnp.clip(average, lower, upper))
