"""Centring the columns beside an intercept: a change of variables that leaves Ax as it is.

With the intercept b on a constant column a, the columns become A − a·sᵀ and the intercept b + sᵀx.
A column far from zero is then no longer nearly parallel to a.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from uarm_jax._linalg.columns import Columns, at_rows
from uarm_jax._linalg.packing import aligned_zeros
from uarm_jax._linalg.stacked import by_part
from uarm_jax._objectives.composite import CompositeProblem
from uarm_jax._objectives.problem import Evaluation, Problem
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Space
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks
from uarm_jax._utils.validation import AnyArray, is_traced, namespace

# For each column, as `(N, 1)`: its mean, and whether it is constant.
Summary = tuple[AnyArray, AnyArray]


class CentredProblem(CompositeProblem):
    """Steps see the centred columns. Checks see the user's, at the point that would be returned.

    Attributes:
        original: The user's problem.
        shifts: s, as `(N, 1)`. All are 0 if there is no intercept.
        intercept: Marks its row of x, likewise.
    """

    original: CompositeProblem
    shifts: Array
    intercept: Array

    def _add_to_intercept(self, x: Blocks, terms: Array) -> Blocks:
        return self.unflatten(self.flatten(x) + jnp.where(self.intercept, terms.sum(0)[None], 0))

    def with_space(self, space: Space) -> "CentredProblem":
        return self._replace(space=space, original=self.original.with_space(space))

    def map_columns(self, fn: Callable[[Columns], Columns]) -> "CentredProblem":
        return self._replace(columns=fn(self.columns), original=self.original.map_columns(fn))

    def to_user(self, x: Blocks) -> Blocks:
        return self._add_to_intercept(x, -self.shifts * self.flatten(x))

    def from_user(self, x: Blocks) -> Blocks:
        return self._add_to_intercept(x, self.shifts * self.flatten(x))

    def rounded_sizes(self, x: Blocks) -> Blocks:
        return self._add_to_intercept(
            tuple(map(jnp.abs, x)), jnp.abs(self.shifts * self.flatten(x))
        )

    def check(self, x: Blocks) -> Evaluation:
        found = self.original.check(self.to_user(x))
        gradient = _centre_gradient(self.flatten(found.gradient), self.shifts, self.intercept)
        return found._replace(gradient=self.unflatten(gradient))


def centred(problem: Problem) -> Problem:
    """Returns the centred problem, or `problem` if its shape alone rules out an intercept."""
    may_be_free = any(leaf.may_have_free_entries for leaf in problem.space.leaves)
    if not isinstance(problem, CompositeProblem) or problem.split.axes or not may_be_free:
        return problem
    if not (columns := problem.columns).shape[0]:
        return problem
    rows = problem.weighted_rows
    summaries = [_summarize(part, rows) for part in columns.parts if part.shape[1]]
    amounts, linear, shifts, intercept = _find_shifts(problem, summaries)
    amounts = amounts if is_traced(amounts) else np.asarray(amounts)
    columns = columns.with_parts([_lowered(*pair) for pair in by_part(columns, amounts)])
    fields = problem.space, problem.objective, problem.dtype, columns, linear
    return CentredProblem(*fields, problem, shifts, intercept)


@jax.jit
def _find_shifts(problem: CompositeProblem, summaries: list[Summary]) -> tuple[Array, ...]:
    """Returns what to subtract from each column, the new linear term, s, and the intercept."""
    means, constant = map(jnp.concatenate, zip(*summaries, strict=True))
    like_x = tuple(jnp.zeros(v.shape, v.dtype) for v in problem._like_x)
    free = problem.flatten(problem.space.map(BlockProx.unrestricted, like_x)).all(1, keepdims=True)
    eligible = free & constant & (means != 0)
    intercept = eligible & (jnp.arange(len(means))[:, None] == jnp.argmax(eligible))
    level = jnp.sum(jnp.where(intercept, means, 0))
    shifts = safe_divide(jnp.where(intercept, 0, means), level)
    linear = jnp.broadcast_to(problem.linear, problem.flatten(like_x).shape)
    return level * shifts, _centre_gradient(linear, shifts, intercept), shifts, intercept


def _summarize(columns: Columns, rows: AnyArray | None) -> Summary:
    """Summarizes the `rows` that are marked, or all."""
    m = columns.shape[0]
    if not columns.dense:
        return _summarize_sparse(columns, np.ones((1, m), bool) if rows is None else rows)
    xp = namespace(columns.values, rows)
    values = xp.asarray(columns.values).reshape(-1, m)
    first, count = values[:, :1], m
    along_rows = {"axis": 1, "keepdims": True}
    if rows is not None:
        first, count = values[:, rows.argmax()][:, None], xp.maximum(rows.sum(dtype=first.dtype), 1)
        along_rows["where"] = rows
    constant = (values == first).all(**along_rows)
    with np.errstate(all="ignore"):
        return xp.where(constant, first, values.sum(**along_rows) / count), constant


@jax.jit
def _summarize_sparse(columns: Columns, rows: Array) -> Summary:
    """A column with zeros is given the mean 0, so that centring leaves it as sparse."""
    values = jnp.where(columns.spread(rows[0])[:, None], columns.values, 0)
    columns, m = columns._replace(values=values), jnp.maximum(rows.sum(dtype=jnp.int32), 1)

    def total(terms: Array) -> Array:
        return columns.collect(terms.sum(axis=2, dtype=terms.dtype)).reshape(-1, 1)

    first = columns.rmatvec(jnp.zeros(rows.shape, values.dtype).at[0, rows.argmax()].set(1))
    full, differences = total((values != 0).astype(jnp.int32)) == m, _subtract(columns, first)
    means = jnp.where(full, first + total(differences) / m.astype(values.dtype), 0)
    return means, full & (total(jnp.abs(differences)) == 0)


def _lowered(columns: Columns, amounts: AnyArray) -> Columns:
    """Subtracts a number from the stored entries of each column."""
    values = columns.values
    if namespace(amounts) is np and not amounts.any():
        return columns
    if not columns.dense or namespace(values, amounts) is not np:
        return columns._replace(values=_subtract(columns, amounts))
    lowered = aligned_zeros(values.shape, values.dtype)
    np.subtract(values, amounts.reshape(-1, columns.width, 1), out=lowered)
    return columns._replace(values=lowered)


@jax.jit
def _subtract(columns: Columns, amounts: Array) -> Array:
    amounts, owner = amounts.reshape(-1, columns.width, 1), columns.block_of_chunk
    values = columns.values - (amounts if owner is None else at_rows(amounts, owner))
    return values if columns.dense else jnp.where(columns.values != 0, values, 0)


def _centre_gradient(gradient: Array, shifts: Array, intercept: Array) -> Array:
    return gradient - shifts * jnp.where(intercept, gradient, 0).sum(0)[None]
