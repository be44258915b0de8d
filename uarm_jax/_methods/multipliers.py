"""The method of multipliers around the accelerated steps, for many blocks that few rows couple.

The minimum of the augmented Lagrangian lies below the optimum. So the error that a Newton step
estimates for it, plus what the true terms exceed their envelope by, bounds the user's error too.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from uarm_jax._certificate.certificate import Multipliers
from uarm_jax._certificate.point import Point
from uarm_jax._constraints.augmented import AugmentedProblem
from uarm_jax._constraints.blockwise import BlockwiseProblem
from uarm_jax._constraints.penalty import RowPenalty, conjugate, first_penalties
from uarm_jax._estimation.lipschitz import Guess, fallback_lipschitz, local_curvature
from uarm_jax._estimation.matrix_norms import matrix_curvature
from uarm_jax._estimation.probing import Curvature
from uarm_jax._loop.method import Feedback, Method, Proposal
from uarm_jax._methods import accelerated
from uarm_jax._objectives.problem import Problem, degree
from uarm_jax._objectives.rows import Rows
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._utils.control_flow import select, when
from uarm_jax._utils.module import static
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, sums


class Constants(NamedTuple):
    """The inner method's; and for block steps, f's gradient if linear or its constant curvature."""

    inner: accelerated.Constants | None
    linear: Array | None
    curvature: Curvature | None


class State(NamedTuple):
    """The state between two rounds.

    Attributes:
        inner: That of the accelerated method.
        y: The multipliers.
        unit: The first σ of each row. The penalties are `growth` times these.
        diagonal: That of f's Hessian, from which they were found.
        level: The size of f's terms then; NaN before.
        residual: The norm of the last change of the multipliers, over σ.
        violation: That at the last update.
        updated: The time of that update.
    """

    inner: accelerated.State
    y: Array
    unit: Array
    diagonal: Blocks
    level: Array
    growth: Array
    residual: Array
    violation: Array
    updated: Array


def augmented(problem: Problem, rows: Rows) -> AugmentedProblem:
    """Returns the form of the augmented Lagrangian with the cheapest steps, without its y and σ."""
    fields = problem.space, RowPenalty(*[rows.lower] * 4), problem.dtype, problem, rows
    single = len(problem.space.leaves) == 1 < problem.space.n_blocks and not problem.split.axes
    by_block = rows.polyhedral and all(a.steppable for group in rows.groups for a in group.matrices)
    if single and by_block and (problem.steppable or degree(problem) <= 1):
        return BlockwiseProblem(*fields, np.zeros((), problem.dtype), None)
    return AugmentedProblem(*fields)


class MethodOfMultipliers(Method):
    """Takes one round of the inner method at a time, and updates the multipliers when that pays.

    Attributes:
        inner: The method for the augmented Lagrangian.
        stiffness: See `first_penalties`.
        inexactness: Rockafellar's rule: the inner error over the multipliers' squared step.
        contraction: The share of the residual that an update should leave.
        growth: That of σ, where nothing tells a better factor. One update may take its square.
    """

    inner: accelerated.Accelerated
    stiffness: float = static(default=10.0)
    inexactness: float = static(default=0.1)
    contraction: float = static(default=0.05)
    growth: float = static(default=4.0)

    patience = 1000

    def least_evaluations(self, problem: Problem) -> int:
        return 3

    def _subproblem(
        self, problem: Problem, rows: Rows, constants: Constants, y: Array, sigma: Array
    ) -> AugmentedProblem:
        phi = RowPenalty(rows.lower, rows.upper, y, sigma, rows.least, rows.most)
        whole = augmented(problem, rows)._replace(objective=phi)
        if not whole.structured:
            return whole
        if constants.linear is None:
            return whole._replace(fixed=constants.curvature)
        return whole._replace(linear=constants.linear)

    def init(
        self, problem: Problem, rows: Rows | None, x: Blocks, y: Array | None, seed: Array
    ) -> tuple[Constants, State]:
        assert rows is not None and y is not None
        constants = Constants(None, None, None)
        if augmented(problem, rows).structured:
            if not problem.structured:
                constants = constants._replace(
                    linear=problem.value_and_grad(x)[1][0].reshape(-1, 1)
                )
            elif problem.quadratic:
                curvature = matrix_curvature(problem, problem.matvec(x), local=False)
                constants = constants._replace(curvature=curvature)
        y, ones, zero = rows.signed(y), jnp.ones_like(y), jnp.zeros((), y.dtype)
        own, inner = self.inner.init(
            self._subproblem(problem, rows, constants, y, ones), None, x, None, seed
        )
        never = zero + jnp.inf
        state = State(
            inner, y, ones, optax.tree.zeros_like(x), zero + jnp.nan, zero + 1, never, never, zero
        )
        return constants._replace(inner=own), state

    def step(
        self,
        problem: Problem,
        rows: Rows | None,
        constants: Constants,
        state: State,
        feedback: Feedback,
    ) -> tuple[State, Proposal]:
        assert rows is not None and constants.inner is not None
        last, before = feedback.certificate, state
        # Penalties from a steep start would later hide f, so they are found anew as it flattens.
        stale = jnp.isnan(state.level)
        if degree(problem) > 2:
            stale |= 1e3 * last.magnitude < state.level
        renew = functools.partial(self._with_penalties, problem, rows, constants, last.magnitude)
        state = when(stale, renew, state)
        due, state = self._update(problem, rows, constants, state, feedback)

        sigma = state.growth * state.unit
        whole = self._subproblem(problem, rows, constants, state.y, sigma)
        inner_feedback = feedback._replace(target=feedback.target / 2)
        inner, found = self.inner.step(whole, None, constants.inner, state.inner, inner_feedback)
        (Ax, z), point = whole.separate(found.point.Ax), found.point
        y, envelope = whole.multipliers(z), whole.envelope(z)
        gradient = optax.tree.sub(point.gradient, rows.rmatvec(y))
        smooth = problem.evaluate(point.x, Ax)[0]
        point = Point(point.x, point.interior, Ax, gradient, smooth, *point[5:])
        excess, pull_sq = sums(rows.values(z) - envelope, y * (y / sigma))
        # A Newton step on the envelope sees only the rows that are active now. So it is evidence
        # only if the dual residual is small beside Cᵀy too, as in other splitting methods.
        residual_sq = found.scaling.residual_sq
        accuracy = safe_divide(feedback.target, jnp.abs(last.value), 1)
        balanced = residual_sq <= jnp.maximum(
            jnp.square(jnp.minimum(accuracy, 1e-4) / 2) * pull_sq, last.resolution
        )
        balanced |= (state.growth <= 1) & (degree(problem) > 1)
        decrement = jnp.where(balanced & (excess <= feedback.target / 2), found.decrement, jnp.inf)

        stagnant = due & (last.violation > 0.7 * before.violation)
        diagonal = tuple(map(jnp.minimum, state.diagonal, found.scaling.diagonal))
        proposal = found._replace(
            point=point,
            scaling=found.scaling._replace(diagonal=diagonal),
            decrement=decrement,
            move_sq=residual_sq * jnp.maximum(state.growth, 1),
            # Rounding in a prox can feign negative curvature.
            symptoms=found.symptoms._replace(
                conflict=stagnant, concave=rows.polyhedral and found.symptoms.concave
            ),
            multipliers=Multipliers(y, conjugate(rows, y, z + (state.y - y) / sigma), False),
            change=y - state.y,
        )
        return state._replace(inner=inner), proposal

    def _with_penalties(
        self, problem: Problem, rows: Rows, constants: Constants, level: Array, state: State
    ) -> State:
        """Finds the first σ from the curvature of f just inside the domain."""
        x = state.inner.best.x
        inside = x
        if degree(problem) > 2:  # In tiny units the move inside is long, and f may explode there.
            inside, value = problem.space.map(BlockProx.inward, x), problem.value(x)
            inside = select(problem.value(inside) > 1e3 * jnp.abs(value), x, inside)
        found = problem.check(inside)
        fallback = fallback_lipschitz(problem, inside, found.value, found.gradient)
        guess = Guess(fallback, jnp.bool_(True), jnp.uint32(0))
        curvature = constants.curvature or local_curvature(
            problem, inside, found.Ax, fallback, guess
        )

        def by_entry(per_block: tuple[Array, ...]) -> Blocks:
            finite = (jnp.where(jnp.isfinite(L), L, 0) for L in per_block)
            return tuple(
                jnp.broadcast_to(L[:, None], v.shape) for L, v in zip(finite, x, strict=True)
            )

        diagonal, fallback = by_entry(curvature.lipschitz), by_entry(fallback)
        stiffness = jnp.asarray(self.stiffness, problem.dtype)
        if augmented(problem, rows).structured:
            # Block steps feel the penalty only through the diagonal, so a long row allows more.
            norms = rows.absolute().row_sums(), jnp.sqrt(rows.squared().row_sums())
            stiffness = jnp.maximum(stiffness, safe_divide(*norms))
        curved = diagonal if degree(problem) <= 2 else tuple(map(jnp.maximum, diagonal, fallback))
        y = jnp.where(jnp.isnan(state.level), state.y, 0)
        unit = first_penalties(rows, x, y, curved, fallback, stiffness)[0]
        return state._replace(
            inner=self.inner.restarted(state.inner),
            y=y,
            unit=unit,
            diagonal=diagonal,
            level=jnp.nan_to_num(jnp.fmin(found.magnitude, level)),
            growth=jnp.ones_like(state.growth),
        )

    def _update(
        self, problem: Problem, rows: Rows, constants: Constants, state: State, feedback: Feedback
    ) -> tuple[Array, State]:
        """Moves the multipliers if the inner error is small beside their step, and says if so."""
        last, inner, sigma = feedback.certificate, state.inner, state.growth * state.unit
        whole = self._subproblem(problem, rows, constants, state.y, sigma)
        z = whole.separate(inner.best.Ax)[1]
        y, eps = whole.multipliers(z), problem.eps
        change, broken = y - state.y, jnp.abs(y * (z - rows.nearest(z)))
        terms = (
            change * change / sigma,
            jnp.abs(rows.values(z) - whole.envelope(z)),
            broken,
            y * y / sigma,
            jnp.where(y != 0, sigma * z * z, 0),
        )
        step_sq, excess, cost, pull_sq, z_sq = sums(*terms)
        content = (last.excess <= 1) & (jnp.maximum(excess, 2 * cost) <= feedback.target / 4)
        # The residual shows the error only in the stiffest directions, which σ makes stiffer.
        error = inner.scaling.residual_sq * jnp.maximum(state.growth, 1) / self.inexactness
        due = ~content & (
            (jnp.fmin(error, last.block_gap) <= step_sq)
            | (inner.scaling.residual_sq <= last.resolution)
        )
        overdue = ~due & (inner.sweeps > 3 * state.updated + self.inner.patience)
        due = (due | overdue) & inner.best.finite & (inner.rounds > 1)

        # An update divides the residual by 1 + σ·c, which tells c, and so the σ for `contraction`.
        residual = jnp.sqrt(step_sq / state.growth)
        rate = safe_divide(residual, state.residual, 1)
        factor = safe_divide(rate, jnp.abs(1 - rate), jnp.inf) * (1 / self.contraction - 1)
        factor = jnp.where(
            rate < 1 + self.contraction, jnp.clip(factor, 1, self.growth**2), self.growth
        )
        # σ times the rounding of Cx must stay small beside y.
        factor = jnp.minimum(factor, jnp.sqrt(safe_divide(pull_sq, z_sq, jnp.inf)) / eps**0.6)
        # Once the rows are kept, a large σ only slows the steps, above all if those lag behind.
        # But a prox sees z + y/σ, so σ falls only until y/σ is as large as z.
        least = (
            1 / self.growth
            if rows.polyhedral
            else jnp.clip(jnp.sqrt(safe_divide(pull_sq, z_sq, 1)), 1 / self.growth, 1)
        )
        growth = jnp.clip(
            state.growth
            * jnp.maximum(jnp.where(content | (overdue & (last.excess <= 1)), 0, factor), least),
            eps,
            eps**-2,
        )
        updated = state._replace(
            inner=self.inner.restarted(inner),
            y=y,
            growth=growth,
            residual=residual,
            violation=last.violation,
            updated=inner.sweeps,
        )
        return due, select(due, updated, state)
