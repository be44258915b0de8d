"""The method of multipliers around the exact run, for many blocks that few rows couple.

The optimum of the augmented Lagrangian f + φ(Cx) + h lies below the user's. So the inner run's
duality gap, less φ, is a gap of the user's problem, and the inner run's evidence serves as well.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from uarm_jax._constraints.augmented import AugmentedProblem
from uarm_jax._constraints.blockwise import BlockwiseProblem
from uarm_jax._constraints.constrained_run import FALL, ConstrainedRun, Progress
from uarm_jax._constraints.first_penalties import first_penalties
from uarm_jax._constraints.penalty import RowPenalty
from uarm_jax._estimation.probing import Curvature
from uarm_jax._exact.run import ExactRun, State
from uarm_jax._judge import evidence
from uarm_jax._judge.feasibility import measure, recedes
from uarm_jax._judge.tolerances import ULPS, default_tolerance
from uarm_jax._judge.verdict import COST_SHARE, Proposal, Verdict, rounding_of_terms
from uarm_jax._loop.status import RUNNING, Status
from uarm_jax._objectives.problem import Problem, degree
from uarm_jax._objectives.rows import Rows
from uarm_jax._utils.conditional import when
from uarm_jax._utils.numerics import norm, safe_divide
from uarm_jax._utils.tree import Blocks
from uarm_jax._utils.validation import AnyArray

_INNER_SHARE = 0.5  # Of the tolerance. The rest is left to φ.
_INEXACT = 0.1  # Rockafellar's rule: the inner error over the multipliers' squared step.
_STALE = 100  # A first σ this far above what the present curvature asks for is replaced.
_DUAL_RESIDUAL = 2  # In tolerances: the share of Cᵀy that may be left unbalanced.
_NOISE = 0.01  # The share of y that may be σ times the rounding of Cx.
_FAST = 0.05  # The share of the residual that an update should leave.
_GROWTH = 4.0  # Of σ, where nothing tells a better factor. One update may take its square.
# An inner run that ends with one of these has merely done what it could.
_FINISHED = Status.CONVERGED, Status.PRECISION_LIMIT, Status.STALLED, Status.UNBOUNDED


class MultiplierState(NamedTuple):
    """The state between two rounds.

    Attributes:
        inner: That of the exact run.
        y: The multipliers.
        unit: The first σ of each row.
        growth: The factor that all have grown by.
        residual: The norm of the last change of the multipliers, over σ.
        value: The last proposal's.
        violation: That of the last update.
        stale: Whether `unit` has just been replaced, as it was so large that it hid f.
        concave: Whether to put negative curvature down to f. Rounding in a prox can feign it.
        tight: Whether the last proposal's value exceeded the inner run's by little enough.
        origin: Where the inner run began.
        fixed: The curvature of f, if block steps need it and it is constant.
    """

    inner: State
    y: Array
    unit: Array
    growth: Array
    residual: Array
    value: Array
    violation: Array
    stale: Array
    concave: Array
    tight: Array
    origin: Blocks
    fixed: Curvature | None


def augmented(problem: Problem, rows: Rows) -> AugmentedProblem:
    """Returns the form of the augmented Lagrangian with the cheapest steps. φ is left out."""
    fields = problem.space, RowPenalty(*[rows.lower] * 4), problem.dtype, problem, rows
    single = len(problem.space.leaves) == 1 < problem.space.n_blocks and not problem.split.axes
    by_block = rows.polyhedral and all(a.steppable for group in rows.groups for a in group.matrices)
    if single and by_block and (problem.steppable or degree(problem) <= 1):
        return BlockwiseProblem(*fields, np.zeros((), problem.dtype), None)
    return AugmentedProblem(*fields)


class MultiplierRun(ConstrainedRun[MultiplierState]):
    """Takes one round of the inner run at a time, and updates the multipliers when that pays.

    Attributes:
        inner: The exact run, without its problem.
        form: That problem, without the arrays that this run holds already.
    """

    inner: ExactRun
    form: AugmentedProblem

    @classmethod
    def around(cls, inner: ExactRun, multipliers: AnyArray) -> "MultiplierRun":
        """Wraps a run on the result of `augmented`."""
        problem = inner.problem
        assert isinstance(problem, AugmentedProblem)
        form = problem._replace(space=None, objective=None, base=None, rows=None)
        bare = inner._replace(problem=None)
        return cls(problem.base, inner.limits, problem.rows, multipliers, bare, form)

    def _subproblem(
        self, y: Array, sigma: Array, fixed: Curvature | None, x: Blocks
    ) -> AugmentedProblem:
        base, rows = self.problem, self.rows
        penalty = RowPenalty(rows.lower, rows.upper, y, sigma, rows.least, rows.most)
        problem = self.form._replace(space=base.space, objective=penalty, base=base, rows=rows)
        if not problem.structured:
            return problem
        if base.structured:
            return problem._replace(fixed=fixed)
        return problem._replace(linear=base.value_and_grad(x)[1][0].reshape(-1, 1))

    def begin(self, x: Blocks, key: Array) -> MultiplierState:
        base, y = self.problem, self.rows.signed(self.multipliers)
        unit, curvature = first_penalties(base, self.rows, x, self.form.structured)
        fixed = curvature if self.form.structured and base.quadratic else None
        inner = self.inner._replace(problem=self._subproblem(y, unit, fixed, x)).start(x, key)
        one, no = jnp.ones((), base.dtype), jnp.bool_(False)
        never = jnp.inf * one
        return MultiplierState(inner, y, unit, one, never, 0 * one, never, no, no, no, x, fixed)

    def _run(self, state: MultiplierState) -> ExactRun:
        sigma = state.growth * state.unit
        return self.inner._replace(
            problem=self._subproblem(state.y, sigma, state.fixed, state.origin)
        )

    def propose(self, method: MultiplierState) -> tuple[MultiplierState, Proposal]:
        state, rows, limits, run = method, self.rows, self.limits, self._run(method)
        problem, eps = run.problem, float(jnp.finfo(self.problem.dtype).eps)
        assert isinstance(problem, AugmentedProblem)

        # While the rows are broken the tolerance must not end the inner run: x would not follow y.
        z = rows.accurate_matvec(state.inner.candidate)
        before = measure(rows, state.inner.candidate, z, problem.multipliers(z), limits.tol)
        near = (before.excess <= 1) & (before.cost <= COST_SHARE * limits.target(state.value))
        near &= state.tight | (not rows.penalized)
        near |= jnp.abs(state.value) <= ULPS * eps * before.magnitude
        share = jnp.where(near, _INNER_SHARE, jnp.zeros_like(state.value))
        tighter = limits._replace(tol=share * limits.tol, atol=share * limits.atol)
        inner = run._replace(limits=tighter).advance(state.inner)
        report, measures = run.report(inner), inner.control.best

        x, (own, z) = report.x, problem.separate(inner.best.Ax)
        z = rows.accurate_matvec(x) if problem.has_kinks else z
        terms = problem.envelope(z)
        # The accurate value holds φ, which may swallow it.
        plain = self.problem.evaluate(x, own)[0] + self.problem.penalty(x) - measures.constant
        swallowed = jnp.sum(jnp.abs(terms)) > jnp.abs(report.value) / 2
        value = jnp.where(swallowed, plain, measures.value - jnp.sum(terms))
        value += jnp.sum(rows.values(z))
        above = value - measures.value
        rounding = rounding_of_terms(rows, x, z, jnp.zeros_like(z))  # The check counted y's part.
        gap = jnp.maximum(measures.gap + above, 0) + ULPS * eps * jnp.abs(value) + rounding
        gap, rounding = jnp.where(jnp.isnan(gap), jnp.inf, gap), measures.rounding + rounding
        measures = measures._replace(value=value, gap=gap, rounding=rounding)

        # A σ that is far too large hides f, so the inner run's evidence is then worthless.
        unit, concave = state.unit, jnp.bool_(rows.polyhedral)
        if degree(self.problem) > 2 or not (rows.polyhedral or self.problem.convex):
            doubtful = evidence.is_zero(measures) | (report.status != RUNNING)
            unit, concave = when(doubtful, lambda v: self._reviewed(*v, x), (unit, concave))
        stale, never = jnp.any(unit < state.unit), jnp.full_like(value, jnp.inf)
        evident = (report.status == int(Status.CONVERGED)) & ~stale
        # One that has grown shrinks the residual and ‖y‖²/σ alike, so their ratio still tells.
        y, tol = problem.multipliers(z), jnp.maximum(limits.tol, default_tolerance(z.dtype))
        pull_sq = jnp.sum(y * (y / state.unit)) / state.growth
        unbalanced_sq = jnp.maximum(measures.residual_sq, measures.resolution)
        balanced = unbalanced_sq <= (_DUAL_RESIDUAL * tol) ** 2 * pull_sq
        evident &= balanced | ((state.growth <= 1) & (degree(self.problem) > 1))
        above /= 1 - _INNER_SHARE
        state = state._replace(tight=above <= evidence.target(limits, measures))
        above = jnp.where(evident, above, never)
        state = state._replace(inner=inner, unit=unit, stale=stale, concave=concave)
        state = state._replace(value=value + measures.constant)
        return state, Proposal(x, z, y, measures, above, never)

    def review(self, method: MultiplierState, new: Proposal, verdict: Verdict) -> Progress:
        state, report, measures = method, method.inner.control.report, new.measures
        sigma, rows, ended = state.growth * state.unit, verdict.rows, report.status != RUNNING
        step_sq = jnp.sum((new.y - state.y) ** 2 / sigma)
        unbounded = (report.status == int(Status.UNBOUNDED)) & (rows.excess <= 1)
        unbounded &= recedes(self.rows, optax.tree.sub(new.x, state.origin))
        finished = jnp.isin(report.status, np.array(_FINISHED, np.int32)) & ~unbounded
        finished |= state.stale & ~ended
        finished |= (report.status == int(Status.NONCONVEX)) & ~state.concave
        # The residual shows the error only in the stiffest directions, which σ makes stiffer.
        error = measures.residual_sq * jnp.maximum(state.growth, 1)
        enough = jnp.minimum(error / _INEXACT, report.gap) <= step_sq
        tight = state.value - report.value <= (1 - _INNER_SHARE) * verdict.target
        updated = finished | (enough & ~(verdict.kept & tight) & ~ended)
        stagnant = updated & (rows.excess > 1) & (rows.violation > FALL * state.violation)
        return Progress(
            steps=report.steps,
            epochs=report.epochs,
            evaluations=report.evaluations,
            failure=jnp.where(finished, RUNNING, report.status),
            error=measures.residual_sq + step_sq,
            settled=~state.stale,
            updated=updated,
            direction=jnp.where(stagnant, new.y - state.y, 0),
        )

    def step(self, method: MultiplierState, new: Proposal, verdict: Verdict) -> MultiplierState:
        state = method._replace(violation=verdict.rows.violation)
        kept = verdict.kept & (state.tight | (not self.rows.penalized))
        state = self._update(self._run(state), state, new.y, kept)
        # The multipliers of a stale σ are as large as its rounding.
        afresh = state._replace(y=0 * state.y, growth=jnp.ones_like(state.growth))
        return optax.tree.where(state.stale, afresh, state)

    def _reviewed(self, unit: Array, concave: Array, x: Blocks) -> tuple[Array, Array]:
        """Measures f's curvature anew, and the first σ if f has become much flatter."""
        fresh, curvature = first_penalties(self.problem, self.rows, x, self.form.structured)
        unit = jnp.where((fresh > 0) & (unit > _STALE * fresh), fresh, unit)
        return unit, concave | curvature.concave

    def _update(
        self, run: ExactRun, state: MultiplierState, y: Array, kept: Array
    ) -> MultiplierState:
        """Moves the multipliers, and starts the inner run again."""
        problem, inner = run.problem, state.inner
        assert isinstance(problem, AugmentedProblem)
        # The round has stepped on since its check.
        value = problem.value(inner.candidate) + problem.penalty(inner.candidate)
        better = value <= inner.control.report.value + inner.control.best.noise
        x = optax.tree.where(better, inner.candidate, inner.best.x)
        y = jnp.where(better, problem.multipliers(self.rows.accurate_matvec(x)), y)
        residual = jnp.sqrt(jnp.sum((y - state.y) ** 2 / state.unit)) / state.growth
        # An update divides the residual by 1 + σ·c, which tells c, and so the σ for `_FAST`.
        rate = safe_divide(residual, state.residual, 1)
        factor = safe_divide(rate, jnp.abs(1 - rate), jnp.inf) * (1 - _FAST) / _FAST
        factor = jnp.where(rate < 1 + _FAST, jnp.clip(factor, 1, _GROWTH**2), _GROWTH)
        eps, roots = float(jnp.finfo(problem.dtype).eps), jnp.sqrt(state.growth * state.unit)
        noise = norm(jnp.where(y != 0, eps * roots * self.rows.sizes(x), 0))
        factor = jnp.minimum(factor, _NOISE * safe_divide(norm(y / roots), noise, jnp.inf))
        # Once the rows are kept, a large σ only slows the steps and amplifies rounding.
        growth = state.growth * jnp.maximum(jnp.where(kept, 0, factor), 1 / _GROWTH)
        growth = jnp.clip(growth, eps, eps**-2)  # The first σ may have misjudged the units of x.
        fresh, done = run.warm_start(inner, x), inner.control.report
        report = fresh.control.report._replace(
            steps=done.steps, epochs=done.epochs, evaluations=done.evaluations
        )
        inner = fresh._replace(control=fresh.control._replace(report=report))
        return state._replace(inner=inner, y=y, growth=growth, residual=residual, origin=x)
