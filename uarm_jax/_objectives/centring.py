"""Centring the columns beside an intercept: a change of variables that leaves Ax as it is.

With the intercept b on a constant column a, the columns become A − a·sᵀ and the intercept b + sᵀx.
A column far from zero is then no longer nearly parallel to a.
"""

import jax
import jax.numpy as jnp
from jax import Array

from uarm_jax._linalg.columns import Columns, at_rows
from uarm_jax._linalg.stacked import by_part
from uarm_jax._objectives.composite import CompositeProblem
from uarm_jax._objectives.problem import Evaluation, Problem
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks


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
    columns, linear, shifts, intercept = _centre(problem)
    fields = problem.space, problem.objective, problem.dtype, columns, linear
    return CentredProblem(*fields, problem, shifts, intercept)


@jax.jit
def _centre(problem: CompositeProblem) -> tuple[Columns, Array, Array, Array]:
    columns = problem.columns
    summaries = zip(*(_summarize(part) for part in columns.parts if part.shape[1]), strict=True)
    first, means, constant = map(jnp.concatenate, summaries)
    like_x = tuple(jnp.zeros(v.shape, v.dtype) for v in problem._like_x)
    free = problem.flatten(problem.space.map(BlockProx.unrestricted, like_x)).all(1, keepdims=True)
    constant &= free
    intercept = constant & (jnp.arange(len(first))[:, None] == jnp.argmax(constant))
    level = jnp.sum(jnp.where(intercept, first, 0))
    shifts = safe_divide(jnp.where(intercept, 0, means), level)
    parts = [_lowered(part, amounts) for part, amounts in by_part(columns, level * shifts)]
    linear = _centre_gradient(
        jnp.broadcast_to(problem.linear, problem.flatten(like_x).shape), shifts, intercept
    )
    return columns.with_parts(parts), linear, shifts, intercept


def _summarize(columns: Columns) -> tuple[Array, Array, Array]:
    """Returns each column's first entry, its mean, and whether it is a constant other than 0.

    A sparse column with zeros is given the mean 0, so that centring leaves it as sparse.
    """
    values, m = jnp.asarray(columns.values), columns.shape[0]

    def total(terms: Array) -> Array:
        return columns.collect(terms.sum(axis=2, dtype=terms.dtype)).reshape(-1, 1)

    if columns.dense:
        first, full = values[:, :, 0].reshape(-1, 1), jnp.bool_(True)
    else:
        first = columns.rmatvec(jnp.eye(1, m, dtype=values.dtype))
        full = total((values != 0).astype(jnp.int32)) == m
    differences = _lowered(columns, first).values
    means = jnp.where(full, first + total(differences) / m, 0)
    return first, means, full & (first != 0) & (total(jnp.abs(differences)) == 0)


def _lowered(columns: Columns, amounts: Array) -> Columns:
    """Subtracts a number from the stored entries of each column."""
    amounts, owner = amounts.reshape(-1, columns.width, 1), columns.block_of_chunk
    values = columns.values - (amounts if owner is None else at_rows(amounts, owner))
    stored = columns.dense or columns.values != 0
    return columns._replace(values=jnp.where(stored, values, 0))


def _centre_gradient(gradient: Array, shifts: Array, intercept: Array) -> Array:
    return gradient - shifts * jnp.where(intercept, gradient, 0).sum(0)[None]
