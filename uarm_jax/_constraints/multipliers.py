"""The method of multipliers around the exact run, for many blocks that few rows couple.

The optimum of the augmented Lagrangian f + φ(Cx) + h lies below the user's. So the inner run's
duality gap, less φ, is a gap of the user's problem, and the inner run's evidence serves as well.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from uarm_jax._constraints.augmented import AugmentedProblem
from uarm_jax._constraints.blockwise import BlockwiseProblem
from uarm_jax._constraints.constrained_run import FALL, ConstrainedRun, Progress
from uarm_jax._constraints.first_penalties import first_penalties
from uarm_jax._constraints.penalty import RowPenalty
from uarm_jax._estimation.probing import Curvature
from uarm_jax._exact.exact_run import ExactRun, State
from uarm_jax._judge import evidence
from uarm_jax._judge.feasibility import Feasibility, measure, recedes
from uarm_jax._judge.point import Point
from uarm_jax._judge.tolerances import ULPS, default_tolerance
from uarm_jax._judge.verdict import COST_SHARE, Proposal, Verdict, rounding_of_terms
from uarm_jax._loop.status import RUNNING, Status
from uarm_jax._objectives.problem import Problem, degree
from uarm_jax._objectives.rows import Rows
from uarm_jax._tracing.phases import phase
from uarm_jax._utils.control_flow import cond, select, when
from uarm_jax._utils.host import xp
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


class AtRows(NamedTuple):
    """The augmented Lagrangian's term φ at a point.

    Attributes:
        feasibility: How well the rows are kept.
        envelope: φ.
        size: That of its terms.
        value: That of the user's terms.
        rounding: Its error, but for the multipliers' part, which the inner run's check counts.
        pull_sq: ‖y‖²/σ for the next multipliers.
        step_sq: Likewise, for their change.
    """

    feasibility: Feasibility
    envelope: Array
    size: Array
    value: Array
    rounding: Array
    pull_sq: Array
    step_sq: Array


class Penalties(NamedTuple):
    """What an update changes.

    Attributes:
        y: The multipliers.
        sigma: σ, which is `growth` times `unit`.
        unit: The first σ of each row.
        origin: Where the inner run began.
    """

    y: Array
    sigma: Array
    unit: Array
    origin: Blocks


class MultiplierState(NamedTuple):
    """The state between two rounds.

    Attributes:
        inner: That of the exact run.
        constants: What block steps need of f: its gradient if it is linear, and its curvature if
            that is constant.
        best: The next multipliers and φ, at the inner run's best point.
        growth: The factor that all σ have grown by.
        residual: The norm of the last change of the multipliers, over σ.
        value: The last proposal's.
        violation: That of the last update.
        stale: Whether `unit` has just been replaced, as it was so large that it hid f.
        concave: Whether to put negative curvature down to f. Rounding in a prox can feign it.
        tight: Whether the last proposal's value exceeded the inner run's by little enough.
    """

    inner: State
    penalties: Penalties
    constants: tuple[Array | None, Curvature | None]
    best: tuple[Array, AtRows]
    growth: Array
    residual: Array
    value: Array
    violation: Array
    stale: Array
    concave: Array
    tight: Array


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

    def _run(
        self, penalties: Penalties, constants: tuple[Array | None, Curvature | None]
    ) -> ExactRun:
        base, rows, (linear, fixed) = self.problem, self.rows, constants
        penalty = RowPenalty(rows.lower, rows.upper, *penalties[:2], rows.least, rows.most)
        problem = self.form._replace(space=base.space, objective=penalty, base=base, rows=rows)
        if problem.structured:
            problem = problem._replace(fixed=fixed, **{} if linear is None else {"linear": linear})
        return self.inner._replace(problem=problem)

    def begin(self, x: Blocks, key: AnyArray) -> tuple[MultiplierState, Blocks]:
        base, by_blocks = self.problem, self.form.structured
        penalties, constants = _prepare(base, self.rows, x, self.multipliers, by_blocks=by_blocks)[
            0
        ]
        inner = self._run(penalties, constants).start(penalties.origin, key)
        zero, no = xp.zeros((), base.dtype), xp.bool_(False)
        best = penalties.y, AtRows(Feasibility._make([zero] * 6), *[zero] * 6)
        scalars = zero + 1, zero + xp.inf, zero, zero + xp.inf, no, no, no
        return MultiplierState(inner, penalties, constants, best, *scalars), penalties.origin

    def propose(self, method: MultiplierState) -> tuple[MultiplierState, Proposal]:
        state, base, limits = method, self.problem, self.limits
        run, eps = self._run(state.penalties, state.constants), float(xp.finfo(base.dtype).eps)

        # While the rows are broken the tolerance must not end the inner run: x would not follow y.
        candidate = _at_rows(run.problem, state.inner.candidate.x, limits.tol)
        before = candidate[1].feasibility
        near = (before.excess <= 1) & (before.cost <= COST_SHARE * limits.target(state.value))
        near &= state.tight | (not self.rows.penalized)
        near |= xp.abs(state.value) <= ULPS * eps * before.magnitude
        share = xp.where(near, _INNER_SHARE, xp.zeros_like(state.value))
        tighter = limits._replace(tol=share * limits.tol, atol=share * limits.atol)
        inner = run._replace(limits=tighter).advance(state.inner)
        report, measures = run.report(inner), inner.control.best
        y, phi = best = select(inner.control.kept, candidate, state.best)

        # The accurate value holds φ, which may swallow it.
        value = phi.value + cond(
            phi.size > xp.abs(report.value) / 2,
            lambda: _without_rows(run.problem, inner.best)[1] - measures.constant,
            lambda: measures.value - phi.envelope,
        )
        above = value - measures.value
        gap = xp.maximum(measures.gap + above, 0) + ULPS * eps * xp.abs(value) + phi.rounding
        gap, rounding = xp.where(xp.isnan(gap), xp.inf, gap), measures.rounding + phi.rounding
        measures = measures._replace(value=value, gap=gap, rounding=rounding)

        # A σ that is far too large hides f, so the inner run's evidence is then worthless.
        review = state.penalties.unit, (xp.bool_(False), xp.bool_(False))
        if self._may_go_stale:
            doubtful = evidence.is_zero(measures) | (report.status != RUNNING)
            review = when(doubtful, lambda v: self._reviewed(v[0], report.x), review)
        unit, (stale, concave) = review
        evident = (report.status == int(Status.CONVERGED)) & ~stale
        # One that has grown shrinks the residual and ‖y‖²/σ alike, so their ratio still tells.
        tol = xp.maximum(limits.tol, default_tolerance(base.dtype))
        unbalanced_sq = xp.maximum(measures.residual_sq, measures.resolution)
        balanced = unbalanced_sq <= (_DUAL_RESIDUAL * tol) ** 2 * phi.pull_sq
        evident &= balanced | ((state.growth <= 1) & (degree(base) > 1))
        above, never = above / (1 - _INNER_SHARE), xp.full_like(value, xp.inf)
        state = state._replace(
            inner=inner,
            penalties=state.penalties._replace(unit=unit),
            best=best,
            value=value + measures.constant,
            stale=stale,
            concave=concave | self.rows.polyhedral,
            tight=above <= evidence.target(limits, measures),
        )
        above = select(evident, above, never)
        return state, Proposal(report.x, y, measures, phi.feasibility, above, never)

    def review(self, method: MultiplierState, new: Proposal, verdict: Verdict) -> Progress:
        state, report, measures = method, method.inner.control.report, new.measures
        rows, ended, step_sq = verdict.rows, report.status != RUNNING, state.best[1].step_sq
        unbounded = (report.status == int(Status.UNBOUNDED)) & (rows.excess <= 1)
        origin = state.penalties.origin
        unbounded = when(unbounded, lambda _: recedes(self.rows, origin, new.x)[1], unbounded)
        finished = (report.status == np.array(_FINISHED, np.int32)).any() & ~unbounded
        finished |= state.stale & ~ended
        finished |= (report.status == int(Status.NONCONVEX)) & ~state.concave
        # The residual shows the error only in the stiffest directions, which σ makes stiffer.
        error = measures.residual_sq * xp.maximum(state.growth, 1)
        enough = xp.minimum(error / _INEXACT, report.gap) <= step_sq
        tight = state.value - report.value <= (1 - _INNER_SHARE) * verdict.target
        updated = finished | (enough & ~(verdict.kept & tight) & ~ended)
        stagnant = updated & (rows.excess > 1) & (rows.violation > FALL * state.violation)
        return Progress(
            steps=report.steps,
            epochs=report.epochs,
            evaluations=report.evaluations,
            failure=select(finished, xp.int32(RUNNING), report.status),
            error=measures.residual_sq + step_sq,
            settled=~state.stale,
            updated=updated,
            conflicting=stagnant & (step_sq > 0),
            last_y=state.penalties.y,
        )

    def step(self, method: MultiplierState, new: Proposal, verdict: Verdict) -> MultiplierState:
        """Moves the multipliers, and starts the inner run again."""
        state, inner, run = method, method.inner, self._run(method.penalties, method.constants)
        kept, done = verdict.kept & (state.tight | (not self.rows.penalized)), inner.control.report
        ceiling = done.value + inner.control.best.noise
        points = inner.best.x, new.y, inner.candidate.x, ceiling
        last = state.penalties.unit, state.growth, state.residual
        penalties, (growth, residual) = _updated(run.problem, *points, *last, kept, state.stale)
        return state._replace(
            inner=run.warm_start(inner, penalties.origin, done),
            penalties=penalties,
            growth=growth,
            residual=residual,
            violation=verdict.rows.violation,
        )

    def rehearse_method(self, method: MultiplierState, *, whole: bool) -> MultiplierState:
        run, x, tol = (
            self._run(method.penalties, method.constants),
            method.penalties.origin,
            self.limits.tol,
        )
        method = method._replace(inner=run.rehearse(method.inner, whole=whole))
        (y, phi), measures = _at_rows(run.problem, x, tol), method.inner.control.best
        _without_rows(run.problem, method.inner.best)
        if whole and self._may_go_stale:
            self._reviewed(method.penalties.unit, x)
        new = Proposal(x, y, measures, phi.feasibility, tol, tol)
        return self.step(method, new, Verdict(new.rows, tol, *[np.False_] * 3))

    @property
    def _may_go_stale(self) -> bool:
        return degree(self.problem) > 2 or not (self.rows.polyhedral or self.problem.convex)

    def _reviewed(self, unit: Array, x: Blocks) -> tuple[Array, tuple[Array, Array]]:
        """Measures f's curvature anew, and replaces the first σ if f has become much flatter."""
        by_blocks = self.form.structured
        (fresh, _), concave = _prepare(
            self.problem, self.rows, x, self.multipliers, by_blocks=by_blocks
        )
        unit, stale = _replaced(unit, fresh.unit)
        return unit, (stale, concave)


@phase
def _prepare(
    base: Problem, rows: Rows, x: Blocks, y: Array, *, by_blocks: bool
) -> tuple[tuple[Penalties, tuple[Array | None, Curvature | None]], Array]:
    """Keeps the first penalties and f's constants. Reads whether f is concave somewhere."""
    x = base.project(x)
    unit, curvature = first_penalties(base, rows, x, by_blocks)
    fixed = curvature if by_blocks and base.quadratic else None
    linear = None
    if by_blocks and not base.structured:
        linear = base.value_and_grad(x)[1][0].reshape(-1, 1)
    return (Penalties(rows.signed(y), unit, unit, x), (linear, fixed)), curvature.concave


@phase
def _replaced(unit: Array, fresh: Array) -> tuple[Array, Array]:
    stale = (fresh > 0) & (unit > _STALE * fresh)
    return xp.where(stale, fresh, unit), stale.any()


@phase
def _at_rows(problem: AugmentedProblem, x: Blocks, tol: Array) -> tuple[Array, AtRows]:
    """Keeps the next multipliers."""
    rows, last = problem.rows, problem.objective
    z = rows.accurate_matvec(x)
    y, terms = problem.multipliers(z), problem.envelope(z)
    step = y - last.y
    by_row = terms, xp.abs(terms), rows.values(z), y * (y / last.sigma), step * (step / last.sigma)
    envelope, size, value, pull_sq, step_sq = xp.stack(by_row).sum(axis=1)
    rounding = rounding_of_terms(rows, x, z, xp.zeros_like(z))
    return y, AtRows(measure(rows, x, z, y, tol), envelope, size, value, rounding, pull_sq, step_sq)


@phase
def _without_rows(problem: AugmentedProblem, point: Point) -> tuple[None, Array]:
    value = problem.base.evaluate(point.x, problem.separate(point.Ax)[0])[0]
    return None, value + problem.penalty(point.x)


@phase
def _updated(
    problem: AugmentedProblem,
    x: Blocks,
    y: Array,
    candidate: Blocks,
    ceiling: Array,
    unit: Array,
    growth: Array,
    last_residual: Array,
    kept: Array,
    stale: Array,
) -> tuple[Penalties, tuple[Array, Array]]:
    """Goes on from x and y, or from the `candidate` if its value is below the `ceiling`.

    The round has stepped there since its check. Reads the new growth and residual.
    """
    rows, last = problem.rows, problem.objective
    better = problem.value(candidate) + problem.penalty(candidate) <= ceiling
    x, y = select(better, (candidate, problem.multipliers(rows.accurate_matvec(candidate))), (x, y))
    residual = xp.sqrt(xp.sum((y - last.y) ** 2 / unit)) / growth
    # An update divides the residual by 1 + σ·c, which tells c, and so the σ for `_FAST`.
    rate = safe_divide(residual, last_residual, 1)
    factor = safe_divide(rate, xp.abs(1 - rate), xp.inf) * (1 - _FAST) / _FAST
    factor = xp.where(rate < 1 + _FAST, xp.clip(factor, 1, _GROWTH**2), _GROWTH)
    eps, roots = float(xp.finfo(problem.dtype).eps), xp.sqrt(growth * unit)
    noise = norm(xp.where(y != 0, eps * roots * rows.sizes(x), 0))
    factor = xp.minimum(factor, _NOISE * safe_divide(norm(y / roots), noise, xp.inf))
    # Once the rows are kept, a large σ only slows the steps and amplifies rounding.
    growth *= xp.maximum(xp.where(kept, 0, factor), 1 / _GROWTH)
    growth = xp.clip(growth, eps, eps**-2)  # The first σ may have misjudged the units of x.
    # The multipliers of a stale σ are as large as its rounding.
    y, growth = xp.where(stale, 0, y), xp.where(stale, 1, growth)
    return Penalties(y, growth * unit, unit, x), (growth, residual)
