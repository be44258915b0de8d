"""A change of problem: steps on the dual, whose point implies the x and the y that are proposed."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from uarm_jax._certificate.certificate import Multipliers
from uarm_jax._certificate.point import evaluate, unevaluated
from uarm_jax._certificate.tolerances import rounding_unit
from uarm_jax._constraints.dual import Dual
from uarm_jax._loop.method import Feedback, Method, Proposal, Symptoms
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.rows import Rows
from uarm_jax._utils.control_flow import select
from uarm_jax._utils.module import static
from uarm_jax._utils.tree import Blocks


class State(NamedTuple):
    """The state between two steps.

    Attributes:
        inner: That of the inner method.
        value: With `magnitude`, that of the dual at its last point.
        violation: That of the point before the last.
        smoothing: The present and the last weight of continuation, if the dual has any.
    """

    inner: Any
    value: Array
    magnitude: Array
    violation: Array
    smoothing: tuple[Array, Array] | None


class OnDual(Method):
    """Runs the `inner` method on the `dual`. The loop sees only the primal point.

    Attributes:
        shrinkage: Continuation divides the weight of the entropy or ridge by this at each stage.
        settled: A stage ends once the squared residual is this share of the penalty's curvature
            along x.
    """

    inner: Method
    dual: Dual
    shrinkage: float = static(default=4.0)
    settled: float = static(default=0.02)

    @property
    def patience(self) -> float:  # type: ignore[override]
        return 5 * self.inner.patience

    def least_evaluations(self, problem: Problem) -> int:
        return self.inner.least_evaluations(self.dual.problem)

    def init(
        self, problem: Problem, rows: Rows | None, x: Blocks, y: Array | None, seed: Array
    ) -> tuple[Any, State]:
        assert rows is not None and y is not None
        dual = self.dual.prepared(sums := self.dual.constants())
        start, *balance = dual.point(rows, x, rows.signed(y))
        own = jnp.zeros_like(*balance) if balance else None
        constants, inner = self.inner.init(dual.problem, dual.rows, (start,), own, seed)
        if (smoothing := dual.first_smoothing(rows)) is not None:
            first, last = smoothing  # A warm start is near the minimum already.
            smoothing = jnp.where(y.any(), last, jnp.maximum(first, last)), last
        nan = jnp.full((), jnp.nan, problem.dtype)
        return (constants, sums), State(inner, nan, nan, nan, smoothing)

    def step(
        self, problem: Problem, rows: Rows | None, constants: Any, state: State, feedback: Feedback
    ) -> tuple[State, Proposal]:
        assert rows is not None
        dual, last = self.dual.prepared(constants[1]), feedback.certificate
        if state.smoothing is not None:
            dual = dual.smoothed(state.smoothing[0])
        # The primal gap is about that of the dual, whose start keeps its rows.
        seen = last._replace(
            value=state.value,
            magnitude=state.magnitude,
            block_gap=last.gap + last.cost,
            rounding=jnp.fmax(last.rounding, rounding_unit(dual.problem) * state.magnitude),
            excess=0 * last.excess,
        )
        inner, found = self.inner.step(
            dual.problem, dual.rows, constants[0], state.inner, feedback._replace(certificate=seen)
        )
        balance = () if found.multipliers is None else (found.multipliers.y,)
        x, own = dual.primal(rows, *found.point.x, *balance)
        y, conjugate = dual.feasible(rows, own)
        point = evaluate(problem, x, *(blank := unevaluated(problem, x)))
        residual_sq = found.scaling.residual_sq
        scaling = blank[1]._replace(diagonal=dual.diagonal, residual_sq=residual_sq)

        move_sq, smoothing = 0 * conjugate, state.smoothing
        if smoothing is not None:
            weight, least = smoothing
            too_smooth = (weight > least) | (
                (last.block_gap > feedback.target / 2) & (last.excess <= 1)
            )
            lowered = too_smooth & (residual_sq <= self.settled * dual.curvature_along(x))
            inner = select(lowered, self.inner.restarted(inner), inner)
            lower = jnp.maximum(weight / self.shrinkage, jnp.where(weight > least, least, 0))
            smoothing = jnp.where(lowered, lower, weight), least
            move_sq = jnp.where(weight > least, jnp.inf, found.move_sq)
        symptoms = Symptoms(
            undefined=found.symptoms.undefined,
            conflict=rows.constrained and last.violation > 0.7 * state.violation,
        )
        multipliers, never = (
            Multipliers(y, conjugate, bool(balance), own if balance else None),
            jnp.full_like(move_sq, jnp.inf),
        )
        state = State(inner, found.point.value, found.point.magnitude, last.violation, smoothing)
        return state, Proposal(
            point, scaling, never, move_sq, found.work, symptoms, multipliers, own, dual.diagonal
        )
