"""Centring the columns beside an intercept: a change of variables that leaves Ax as it is.

With the intercept b on a constant column a, the columns become A − a·sᵀ and the intercept b + sᵀx.
A column far from zero is then no longer nearly parallel to a.
"""

import jax
import jax.numpy as jnp
from jax import Array

from uarm_jax._linalg.columns import Columns, at_rows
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
    columns, m = problem.columns, problem.columns.shape[0]
    values, owner = jnp.asarray(columns.values), columns.block_of_chunk

    def total(terms: Array) -> Array:
        return columns.collect(terms.sum(axis=2, dtype=terms.dtype)).reshape(-1, 1)

    def spread(by_column: Array) -> Array:
        by_block = by_column.reshape(-1, columns.width, 1)
        return by_block if owner is None else at_rows(by_block, owner)

    # Only columns without zeros are centred in a sparse matrix, so that it stays as sparse.
    stored = jnp.ones(values.shape, bool) if columns.dense else values != 0
    full = columns.dense or total(stored.astype(jnp.int32)) == m
    first = columns.rmatvec(jnp.eye(1, m, dtype=values.dtype))
    differences = jnp.where(stored, values - spread(first), 0)
    like_x = tuple(jnp.zeros(v.shape, v.dtype) for v in problem._like_x)
    free = problem.flatten(problem.space.map(BlockProx.unrestricted, like_x)).all(1, keepdims=True)
    constant = free & full & (first != 0) & (total(jnp.abs(differences)) == 0)
    intercept = constant & (jnp.arange(len(first))[:, None] == jnp.argmax(constant))
    level = jnp.sum(jnp.where(intercept, first, 0))
    shifts = safe_divide(jnp.where(full & ~intercept, first + total(differences) / m, 0), level)
    values = jnp.where(stored, values - spread(level * shifts), 0)
    linear = _centre_gradient(
        jnp.broadcast_to(problem.linear, problem.flatten(like_x).shape), shifts, intercept
    )
    return columns._replace(values=values), linear, shifts, intercept


def _centre_gradient(gradient: Array, shifts: Array, intercept: Array) -> Array:
    return gradient - shifts * jnp.where(intercept, gradient, 0).sum(0)[None]
