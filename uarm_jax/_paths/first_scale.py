"""The first scale of a path beside constraints or kinks, found by solving at trial scales.

From some scale on, the solution is the best point among those where the penalty is least. Without
rows the gradient there tells that scale. With them, its multipliers are seldom unique.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree
from jax import Array, lax

from uarm_jax._constraints.terms import bind_term, joined, separate
from uarm_jax._loop.result import Result
from uarm_jax._objectives.rows import Rows
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Space, build_space
from uarm_jax._utils.validation import AnyArray, Checks

_MAX_TRIALS = 32  # Enough to find a scale from 1e-12 to 1e12.
_STRIDE = 16.0  # Well inside the factor of 1/tol over which the penalty shows in the value.
_RESOLUTION = 1.005
_VISIBLE = 2  # In tolerances: a smaller excess of the penalty may be the solver's error.


class _Search(NamedTuple):
    """Trials alternate outwards from 1 until the penalty is above its least, and then bisect.

    Attributes:
        low: The largest scale at which it was; 0 until then.
        high: The least above that at which it was not; `inf` until then.
        x: The last solution.
        at_high: That at `high`.
    """

    trials: Array
    scale: Array
    low: Array
    high: Array
    x: ArrayTree
    at_high: ArrayTree

    @property
    def going(self) -> Array:
        return (self.trials < _MAX_TRIALS) & (self.high > _RESOLUTION * self.low)


def search_first_scale(
    solve: Callable[[ArrayTree, AnyArray], Result],
    penalty: ArrayTree,
    least: ArrayTree,
    tol: AnyArray,
    traced: bool,
) -> tuple[Array, ArrayTree]:
    """Returns the scale, or NaN if there is none, and the solution there.

    Args:
        solve: Takes a start and a scale.
        penalty: As the user gave it.
        least: A feasible point at which it is least.
        tol: The relative tolerance of `solve`.
        traced: Whether the loop must be.
    """
    value_of, smooth = _as_function(penalty, least)
    floor, one = value_of(least), jnp.ones((), jax.tree.leaves(least)[0].dtype)

    def trial(search: _Search) -> _Search:
        result = solve(search.x, search.scale)
        found = lax.stop_gradient((result.x, result.value, value_of(result.x), floor))
        return _narrowed(search, tol, *found)

    search = _Search(jnp.int32(_MAX_TRIALS * smooth), one, 0 * one, jnp.inf * one, least, least)
    if traced:
        search = lax.while_loop(lambda search: search.going, trial, search)
    while not traced and search.going:
        search = trial(search)
    # If the penalty never rose above its least, any scale will do.
    first = jnp.where((search.low == 0) & (not smooth), 1, _RESOLUTION * search.high)
    return jnp.where(first < jnp.inf, first, jnp.nan), search.at_high


@jax.jit
def _narrowed(
    search: _Search, tol: AnyArray, x: ArrayTree, value: Array, penalty: Array, floor: Array
) -> _Search:
    scale, trials = search.scale, search.trials + 1
    size = jnp.abs(value - scale * penalty) + jnp.abs(scale * penalty)
    above = scale * (penalty - floor) > _VISIBLE * tol * size
    low = jnp.where(above, scale, search.low)
    high, at_high = optax.tree.where(above | (low == 0), (search.high, search.at_high), (scale, x))
    outwards = jnp.where(scale >= 1, 1 / (_STRIDE * scale), 1 / scale)
    inwards = jnp.where(high < jnp.inf, jnp.sqrt(low) * jnp.sqrt(high), _STRIDE * low)
    return _Search(trials, jnp.where(low > 0, inwards, outwards), low, high, x, at_high)


def _as_function(
    penalty: ArrayTree, like_x: ArrayTree
) -> tuple[Callable[[ArrayTree], Array], bool]:
    """Returns the penalty's value as a function of x, and whether it is smooth."""
    (_, simple, terms), dtype = separate(None, penalty), jax.tree.leaves(like_x)[0].dtype
    space = build_space(like_x, None, simple, dtype, Checks())
    bound = [bind_term(term, space, dtype, Checks()) for term in terms]
    rows = joined(bound, space, dtype) if bound else None
    smooth = space.smooth and all(term.smooth for term in bound)
    return lambda x: _value(space, rows, x), smooth


@jax.jit
def _value(space: Space, rows: Rows | None, x: ArrayTree) -> Array:
    blocks = space.split(x)
    value = space.sum(BlockProx.value, blocks)
    return value if rows is None else value + rows.values(rows.matvec(blocks)).sum()
