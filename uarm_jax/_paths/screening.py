"""Screening along a path: a first solve on the gathered columns of the blocks that matter.

Blocks are ranked by the scale at which they would leave zero, as in the strong rules for the lasso.
The ranking may be wrong, so the point found is only a start for the whole problem.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from uarm_jax._exact.working_set import compact
from uarm_jax._judge.point import Point
from uarm_jax._linalg.columns import Columns, DenseColumns, at_rows
from uarm_jax._objectives.composite import CompositeProblem
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.structured import StructuredProblem
from uarm_jax._paths.scaling import prox_step, scaled
from uarm_jax._prox.space import Space
from uarm_jax._utils.tree import Blocks

Product = TypeVar("Product")
# For each leaf, the blocks that are kept; None for all.
Selection = tuple[Array | None, ...]

_LEAST_COLUMNS = 256  # With fewer, a round costs its overhead anyway.
_MOST_KEPT = 0.25  # The share of a leaf beyond which a second solve gains too little.
_BISECTIONS = 10  # They place the threshold of the ranking to about 1% of the scale.


def capacities(problem: Problem) -> tuple[int | None, ...]:
    """Returns how many blocks of each leaf to keep, or None where screening would not pay."""
    if not isinstance(problem, CompositeProblem) or not problem.steppable:
        return (None,) * len(problem.space.leaves)
    return tuple(map(_capacity, problem.parts))


def _capacity(part: StructuredProblem) -> int | None:
    (leaf,), columns = part.space.leaves, part.columns
    # A lasso has a solution with no more nonzeros than rows.
    blocks = -(-max(columns.shape[0], _LEAST_COLUMNS) // columns.width)
    has_zeros = leaf.prox.penalized and not leaf.prox.penalty._smooth and not leaf.prox.is_simplex  # type: ignore[union-attr]
    has_own_columns = columns.dense and part._blocks_in_a_column == 1
    return blocks if has_zeros and has_own_columns and blocks <= _MOST_KEPT * leaf.n else None


def select(problem: Problem, scale: Array, point: Point) -> tuple[Selection, Array]:
    """Chooses blocks from the last solution. Also says whether all that are not 0 found room."""
    selection: list[Array | None] = []
    fits = jnp.bool_(True)
    for k, capacity in enumerate(capacities(problem)):
        if capacity is None:
            selection.append(None)
            continue
        members = _best_ranked(problem, scale, point, k, capacity)
        (inside, count), outside = compact(members), compact(~members)[0]
        slots = jnp.arange(capacity, dtype=jnp.int32)
        filler = at_rows(outside, jnp.maximum(slots - count, 0))
        selection.append(jnp.where(slots < count, inside[:capacity], filler))
        fits &= count <= capacity
    return tuple(selection), fits


def _best_ranked(problem: Problem, scale: Array, point: Point, k: int, capacity: int) -> Array:
    """Marks the blocks of leaf k that are or would be nonzero, at the least scale that fits."""

    def members(t: Array) -> Array:
        trial = scaled(problem, scale * t / (1 - t))
        moved = prox_step(trial, point.x, point.gradient, point.lipschitz)[k]
        return jnp.any((point.x[k] != 0) | (moved != 0), axis=1)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        fits = jnp.sum(members(middle), dtype=jnp.int32) <= capacity
        return jnp.where(fits, low, middle), jnp.where(fits, middle, high)

    zero = jnp.zeros_like(scale)
    return members(lax.fori_loop(0, _BISECTIONS, halve, (zero, zero + 1 - 0.5**_BISECTIONS))[1])


def restrict(problem: StructuredProblem, selection: Selection) -> CompositeProblem:
    """Returns the problem in the selected blocks, with all others at 0."""
    leaves, parts = [], []
    for part, kept in zip(problem.parts, selection, strict=True):
        (leaf,), columns = part.space.leaves, part.columns
        leaves.append(leaf if kept is None else leaf.take(kept))
        parts.append(columns._replace(values=gather((columns.values,), (kept,))[0]))
    space, linear = Space(tuple(leaves), jax.tree.structure((0,) * len(leaves))), problem.linear
    if linear.ndim:
        linear = problem.flatten(gather(problem.unflatten(linear), selection))
    columns = problem.columns.with_parts(parts)
    return CompositeProblem(space, problem.objective, problem.dtype, columns, linear)


class _ScreenedColumns(DenseColumns):
    """A whole matrix that reads only the `kept` blocks, whenever x is 0 in all others."""

    kept: Array

    def _on_support(self, product: Callable[[Columns, Array], Product], x: Array) -> Product:
        inside = at_rows(x.reshape(len(self.values), -1), self.kept).reshape(-1, x.shape[1])
        return lax.cond(
            jnp.count_nonzero(inside) == jnp.count_nonzero(x),
            lambda: product(DenseColumns(at_rows(self.values, self.kept)), inside),
            lambda: product(DenseColumns(self.values), x),
        )

    def matvec(self, x: Array) -> Array:
        return self._on_support(lambda columns, x: columns.matvec(x), x)

    def accurate_matvec(self, x: Array) -> tuple[Array, Array]:
        return self._on_support(Columns.accurate_matvec, x)


def expecting(problem: StructuredProblem, selection: Selection) -> StructuredProblem:
    """Returns the same problem, with cheaper products at points that are 0 outside `selection`."""

    def screened(part: Columns, kept: Array | None) -> Columns:
        plain = kept is not None and type(part) is DenseColumns
        return _ScreenedColumns(part.values, kept) if plain else part  # type: ignore[arg-type]

    return problem.map_columns(lambda v: v.with_parts(list(map(screened, v.parts, selection))))


def gather(x: Blocks, selection: Selection) -> Blocks:
    """Returns the selected blocks."""
    pairs = zip(x, selection, strict=True)
    return tuple(rows if kept is None else at_rows(rows, kept) for rows, kept in pairs)


def scatter(x: Blocks, selection: Selection, values: Blocks) -> Blocks:
    """Returns x with these `values` in the selected blocks."""
    triples = zip(x, selection, values, strict=True)
    return tuple(new if kept is None else rows.at[kept].set(new) for rows, kept, new in triples)
