"""Steps on wide blocks of a kernel or of a large dense quadratic, which keep its product with x.

A check then costs no pass over the matrix. The kept product drifts, so it is taken anew before a
point may pass for solved.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from uarm_jax._certificate.certificate import Multipliers
from uarm_jax._certificate.point import Point, local_scaling
from uarm_jax._loop.cost import ROUND_BUDGET
from uarm_jax._loop.method import Feedback, Method, Proposal, Symptoms, Work
from uarm_jax._models import decomposition
from uarm_jax._models.block_metric import WIDTH, Iterate, Quadratic
from uarm_jax._models.decomposition import Entries
from uarm_jax._objectives.kernel_quadratic import (
    KernelProblem,
    SquareMatrix,
    StoredMatrix,
    with_magnitude,
)
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.rows import Rows
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._utils.control_flow import when
from uarm_jax._utils.module import static
from uarm_jax._utils.tree import Blocks

_TIME_OF_A_PASS = 1000  # So a run without a budget ends after a thousand passes.


class Constants(NamedTuple):
    """The terms of the entries, the linear term, the matrix's diagonal, and a seed.

    `indefinite` says whether the square part of a first block clearly is.
    """

    entries: Entries
    q: Array
    diagonal: Array
    indefinite: Array
    seed: Array


class State(NamedTuple):
    """The state between two rounds.

    Attributes:
        iterate: Beside bounds or `L1`, only its x is used.
        kept: The half of the last block that the next one keeps.
        slack: What the last gap was raised by, since its product was not fresh. NaN at the start.
        residual_sq: That of the last point.
    """

    iterate: Iterate
    kept: Array
    slack: Array
    residual_sq: Array


class WideBlocks(Method):
    """A step, as `Result` counts it, moves one block, and an epoch computes every column once.

    Attributes:
        indefinite: Curvature below minus this share of the diagonal is no rounding of float32.
    """

    indefinite: float = static(default=1e-3)

    patience = 20 * _TIME_OF_A_PASS

    def least_evaluations(self, problem: Problem) -> int:
        return 1

    def init(
        self, problem: Problem, rows: Rows | None, x: Blocks, y: Array | None, seed: Array
    ) -> tuple[Constants, State]:
        matrix, dtype = _matrix_of(problem), problem.dtype
        n, zeros = matrix.shape[0], optax.tree.zeros_like(x)
        point = x[0].reshape(n, -1)
        slope = problem.evaluate(zeros, jnp.zeros_like(point.T))[1]
        (terms,) = problem.space.map(BlockProx.as_polyhedral, zeros, slope)
        lower, upper, q, l1, ridge = (v.reshape(n, -1) for v in terms)
        row = zeros[0] if rows is None else rows.rmatvec(jnp.ones(rows.size, dtype))[0]
        entries = Entries(lower, upper, l1, ridge, row.reshape(n, -1))
        if rows is not None:
            point = entries.on_row(point, rows.lower)

        block, diagonal = jnp.arange(WIDTH, dtype="i4") * (n // WIDTH), matrix.diagonal(dtype)
        margin = self.indefinite * jnp.abs(diagonal).max() + jnp.finfo(dtype).tiny
        raised = matrix.principal(block, dtype) + margin * jnp.eye(WIDTH, dtype=dtype)
        factored = jnp.isfinite(lax.linalg.cholesky(raised, symmetrize_input=False)[-1, -1])
        indefinite = (~factored & jnp.isfinite(raised).all()) | (diagonal.min() < -margin)
        constants, nan = (
            Constants(entries, q, diagonal, indefinite, seed),
            jnp.full((), jnp.nan, dtype),
        )
        iterate = _smooth_part(problem, rows, constants).start(point, 0 * point)
        return constants, State(iterate, block[::2], nan, nan)

    def step(
        self,
        problem: Problem,
        rows: Rows | None,
        constants: Constants,
        state: State,
        feedback: Feedback,
    ) -> tuple[State, Proposal]:
        matrix, last, space = _matrix_of(problem), feedback.certificate, problem.space
        n, flattest = matrix.shape[0], problem.eps**0.5
        # Where no gap closes, the residual must be small even for the flattest curvature.
        promising = (last.gap - state.slack <= feedback.target / 2) | (
            100 * state.residual_sq <= flattest * feedback.target
        )
        renewing = jnp.isnan(state.slack) | ((state.slack > 0) & promising)

        def renew(now: Iterate) -> Iterate:
            point = now.x.at[1].set(matrix.matvec(now.x[0]))
            return (
                _smooth_part(problem, rows, constants).start(*point)._replace(sweep=now.sweep + 1)
            )

        most = min(max(ROUND_BUDGET // (WIDTH * n), 1), -(-n // WIDTH) // 4 + 1)
        steps = jnp.where(renewing, 0, jnp.minimum(feedback.steps, most))
        state = state._replace(iterate=when(renewing, renew, state.iterate))
        state, columns = _advance(problem, rows, constants, state, steps)

        (own, product), like = state.iterate.x, (space.leaves[0].n, space.leaves[0].p)
        x = (own.reshape(like),)
        value, gradient, Px, magnitude = with_magnitude(problem, x, product.T)
        slack = jnp.where(renewing, 0, 2 * feedback.target)
        point = Point(x, None, Px, gradient, value, problem.penalty(x), magnitude, slack)
        slope, multipliers, change = gradient, None, None
        if rows is not None:
            entries = constants.entries
            y = entries.multipliers(own, product + entries.ridge * own + constants.q)
            slope, change = optax.tree.add(slope, rows.rmatvec(y)), rows.matvec(x) - rows.lower
            multipliers = Multipliers(y, jnp.sum(y * rows.lower), False)
        diagonal = jnp.broadcast_to(jnp.abs(constants.diagonal)[:, None], own.shape).reshape(like)
        scaling = local_scaling(problem, point, slope, (diagonal.sum(axis=1),), (diagonal,))

        form, size = jnp.sum(own * product), jnp.sum(diagonal * x[0] * x[0])
        concave = constants.indefinite | state.iterate.indefinite | (form < -self.indefinite * size)
        passes = jnp.where(renewing, own.any(axis=1).sum(dtype="i4"), columns).astype(own.dtype) / n
        work = Work(steps, jnp.int32(1), passes, _TIME_OF_A_PASS * jnp.maximum(passes, WIDTH / n))
        decrement = jnp.where(renewing, scaling.residual_sq / flattest, jnp.inf)
        symptoms = Symptoms(concave, undefined=~point.finite, conflict=rows is not None)
        proposal = Proposal(
            point, scaling, decrement, decrement, work, symptoms, multipliers, change
        )
        return state._replace(slack=slack, residual_sq=scaling.residual_sq), proposal


def _matrix_of(problem: Problem) -> SquareMatrix:
    if isinstance(problem, KernelProblem):
        return problem.objective.matrix
    return StoredMatrix(problem.columns)  # type: ignore[attr-defined]


def _smooth_part(problem: Problem, rows: Rows | None, constants: Constants) -> Quadratic:
    """The problem without its bounds and kinks. An infinite ridge holds an entry at 0."""
    entries, (leaf,) = constants.entries, problem.space.leaves
    own = slice(None if any(leaf.varies) or leaf.p > 1 else 1)
    free, row = entries.lower < entries.upper, None if rows is None else entries.row
    return Quadratic(_matrix_of(problem), constants.q, entries.ridge[:, own], free[:, own], row)


def _advance(
    problem: Problem, rows: Rows | None, constants: Constants, state: State, steps: Array
) -> tuple[State, Array]:
    """Takes that many steps. Also returns the number of columns that they computed."""
    if problem.space.smooth:
        iterate = _smooth_part(problem, rows, constants).advance(
            state.iterate, steps, constants.seed
        )
        return state._replace(iterate=iterate), steps * WIDTH

    def step(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        program = _matrix_of(problem), constants.entries, constants.q
        point, kept, columns = decomposition.step(*program, *carry[:2], rows is not None)
        return point, kept, carry[2] + columns

    first = state.iterate.x, state.kept, jnp.int32(0)
    point, kept, columns = lax.fori_loop(jnp.int32(0), steps, step, first)
    return state._replace(iterate=state.iterate._replace(x=point), kept=kept), columns
