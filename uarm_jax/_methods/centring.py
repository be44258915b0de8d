"""A change of problem: centring the columns beside an intercept, which leaves Ax as it is.

With the intercept b on a constant column a, the columns become A − a·sᵀ and the intercept b + sᵀx.
A column far from zero, such as a year, is then no longer nearly parallel to a.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from uarm_jax._linalg.columns import Columns, SparseColumns, at_rows
from uarm_jax._linalg.in_place import InPlaceColumns
from uarm_jax._linalg.shifted import ShiftedColumns
from uarm_jax._linalg.stacked import by_part
from uarm_jax._loop.method import Feedback, Method, Proposal
from uarm_jax._objectives.composite import CompositeProblem
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.rows import Rows
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.profiles import profile
from uarm_jax._utils.tree import Blocks


class Shifts(NamedTuple):
    """The change of variables. All are 0 if there is no intercept.

    Attributes:
        ratios: s, as `(N, 1)`.
        intercept: Marks the intercept's row of x, likewise.
        level: The entry of its column a.
    """

    ratios: Array
    intercept: Array
    level: Array

    def point(self, problem: CompositeProblem, x: Blocks, sign: int) -> Blocks:
        """Maps x to the centred variables, or back with a `sign` of −1."""
        flat = problem.flatten(x)
        return problem.unflatten(
            flat + sign * self.intercept * jnp.sum(self.ratios * flat, 0)[None]
        )

    def slope(self, flat: Array, sign: int) -> Array:
        """Does the same for a gradient."""
        return flat - sign * self.ratios * jnp.sum(self.intercept * flat, 0)[None]


def may_have_intercept(problem: Problem) -> bool:
    """Whether the kinds of the pieces allow one, beside columns that can be centred."""
    if not isinstance(problem, CompositeProblem) or problem.split.axes:
        return False
    free = any(leaf.may_have_free_entries for leaf in problem.space.leaves)
    count = sum(part.shape[1] for part in problem.columns.parts if _can_be_centred(part))
    return free and problem.columns.shape[0] > 0 and count > 1


def _can_be_centred(columns: Columns) -> bool:
    """A sparse column then meets every row, which only whole products can afford."""
    single = isinstance(columns, SparseColumns) and columns.width == 1 and columns.steppable
    return columns.dense or (single and profile().whole_products)


def find_shifts(problem: CompositeProblem, x: Blocks) -> Shifts:
    """Takes the first constant column whose entries of x have neither a bound nor a penalty."""
    rows = problem.weighted_rows
    rows = jnp.ones((1, problem.columns.shape[0]), bool) if rows is None else jnp.asarray(rows)
    summaries = (_summarize(part, rows, problem.dtype) for part in problem.columns.parts)
    means, constant = map(jnp.concatenate, zip(*summaries, strict=True))
    free = problem.flatten(problem.space.map(BlockProx.unrestricted, x)).all(1, keepdims=True)
    eligible = free & constant & (means != 0)
    intercept = eligible & (jnp.arange(len(means))[:, None] == eligible.argmax())
    level = jnp.sum(intercept * means)
    return Shifts(jnp.where(intercept, 0, safe_divide(means, level)), intercept, level)


def centred(problem: CompositeProblem, shifts: Shifts) -> CompositeProblem:
    """Returns the problem in the centred variables. Its matrix is not copied."""

    def shifted(part: Columns, own: Array) -> Columns:
        if part.dense:
            return part._replace(shifts=own.reshape(-1, part.width, 1))
        return ShiftedColumns(part, own) if _can_be_centred(part) else part

    parts = [shifted(*pair) for pair in by_part(problem.columns, shifts.level * shifts.ratios)]
    linear = jnp.broadcast_to(problem.linear, (len(shifts.ratios), problem.n_rhs))
    return problem._replace(
        columns=problem.columns.with_parts(parts), linear=shifts.slope(linear, 1)
    )


def _summarize(columns: Columns, rows: Array, dtype: jnp.dtype) -> tuple[Array, Array]:
    """Returns each column's mean over the marked `rows`, and whether it is constant on them."""
    if not _can_be_centred(columns):
        return jnp.zeros((columns.shape[1], 1), dtype), jnp.zeros((columns.shape[1], 1), bool)
    if isinstance(columns, InPlaceColumns):
        first = columns.read_rows(rows.argmax(), 1, dtype)
        deviations = columns._replace(shifts=first.reshape(-1, columns.width, 1)).absolute()
        constant = deviations.rmatvec(rows.astype(dtype)) == 0
    elif columns.dense:
        values = jnp.asarray(columns.values).reshape(-1, rows.shape[1])
        first = values[:, rows.argmax()][:, None]
        constant = (values == first).all(axis=1, keepdims=True, where=rows)
    else:
        is_first = jnp.arange(rows.size, dtype=jnp.int32)[None] == rows.argmax()
        first, owner = columns.rmatvec(is_first.astype(dtype)), columns.block_of_chunk
        equal = columns.values == (first if owner is None else at_rows(first, owner))[:, None]
        count = columns._replace(values=equal).rmatvec(rows.astype(jnp.int32))
        constant = (count == rows.sum()) & (first != 0)
    means = columns.rmatvec(safe_divide(rows.astype(dtype), rows.sum(dtype=dtype)))
    return jnp.where(constant, first, means), constant


class Centred(Method):
    """Runs the `inner` method on the centred problem, and proposes points of the user's."""

    inner: Method

    @property
    def patience(self) -> float:  # type: ignore[override]
        return self.inner.patience

    def least_evaluations(self, problem: Problem) -> int:
        return self.inner.least_evaluations(problem)

    def init(
        self, problem: Problem, rows: Rows | None, x: Blocks, y: Array | None, seed: Array
    ) -> tuple[Any, Any]:
        assert isinstance(problem, CompositeProblem)
        shifts = find_shifts(problem, x)
        start = shifts.point(problem, x, 1)
        constants, state = self.inner.init(centred(problem, shifts), None, start, None, seed)
        return (shifts, constants), state

    def step(
        self, problem: Problem, rows: Rows | None, constants: Any, state: Any, feedback: Feedback
    ) -> tuple[Any, Proposal]:
        assert isinstance(problem, CompositeProblem)
        shifts, own = constants
        state, found = self.inner.step(centred(problem, shifts), None, own, state, feedback)
        gradient = problem.unflatten(shifts.slope(problem.flatten(found.point.gradient), -1))
        point = found.point._replace(x=shifts.point(problem, found.point.x, -1), gradient=gradient)
        return state, found._replace(point=point)
