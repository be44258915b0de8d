"""Sequential quadratic programming, for problems that are polyhedral and small enough to factor.

A linear or quadratic program is one model. A second one, at its solution, refines the rounding
away and shows how much is left. Any other objective is first moved inside the rows, so that a line
search on its own value serves, and then takes a few models.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from uarm_jax._constraints.constrained_run import ConstrainedRun, Progress
from uarm_jax._judge import evidence
from uarm_jax._judge.ladder import status_of
from uarm_jax._judge.point import Point, blank_point, secant
from uarm_jax._judge.tolerances import ULPS, default_tolerance
from uarm_jax._judge.verdict import COST_SHARE, Proposal, Verdict, propose
from uarm_jax._loop.status import RUNNING
from uarm_jax._objectives.problem import Problem, degree
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.piecewise_linear import PiecewiseLinear
from uarm_jax._second_order import model as models
from uarm_jax._second_order.line_search import search_by_slopes
from uarm_jax._second_order.polyhedral import Minimum, minimize_model
from uarm_jax._second_order.program import diagonal_of
from uarm_jax._utils.count import Count
from uarm_jax._utils.tree import Blocks, abs_inner

_QUADRATIC_PATIENCE = 5  # The rows are relaxed twice in as many.
# Of the tolerance: by how much rows are widened that have no solution as they were rounded.
_RELAXATIONS = 1e-4, 0.125
_DEPTH, _DEEPER, _MAX_RESTORATIONS = 1e-3, 30.0, 4  # How far inside x goes, of its own length.
# Data has often passed through float32, and a semidefinite matrix then is not quite one.
_INDEFINITE = float(jnp.finfo(jnp.float32).eps) ** 0.5
_PLUNGE = 1e3  # A ray must lower the value by this many times its size.
_CONTRACTION = 0.8  # Along a valley that damping hides, decrements fall more slowly than this.
_NEGLIGIBLE = 0.01  # Of the tolerance. Damping can hide a factor of 50 in a decrement.


class Constants(NamedTuple):
    """The dense rows; and a quadratic's Hessian, with a diagonal that it is proved to exceed.

    The Hessian of a linear f is a vector of zeros.
    """

    C: Array
    hessian: Array | None
    modulus: Blocks | None


class SQPState(NamedTuple):
    """The state between two rounds.

    Attributes:
        point: The last that was measured.
        last: The minimum of the last model, whose x is the next point.
        diagonal: That of the last Hessian.
        previous: The `curvature` of the minimum before the last.
        failures: The models that were not solved.
        restorations: The moves inside, since the last that was a Newton step.
        first: The size of the first value inside the rows.
        status: A failure, or `RUNNING`.
    """

    constants: Constants
    point: Point
    last: Minimum
    diagonal: Array
    previous: Array
    failures: Array
    restorations: Array
    first: Array
    status: Array
    steps: Count
    evaluations: Count


class SQPRun(ConstrainedRun[SQPState]):
    """A step, and an epoch, is one factorization."""

    @property
    def _quadratic(self) -> bool:
        return degree(self.problem) <= 2 and not models.has_entropy(self.problem.space)

    @property
    def patience(self) -> int:
        return _QUADRATIC_PATIENCE if self._quadratic else super().patience

    def begin(self, x: Blocks, key: Array) -> SQPState:
        problem, none, no = self.problem, jnp.int32(0), jnp.bool_(False)
        if models.has_entropy(problem.space):
            inside = problem.space.map(BlockProx.inward, x)
            x = optax.tree.where((ravel_pytree(x)[0] == 0).any(), inside, x)
        flat, unravel = ravel_pytree(x)
        zero, hessian, modulus = jnp.zeros((), flat.dtype), None, None
        if degree(problem) <= 1:
            hessian = jnp.zeros_like(flat)
        elif degree(problem) <= 2:
            hessian = _hessian(problem, x, problem.matvec(x))
            terms = sum(leaf.size for leaf in jax.tree.leaves(problem.matvec(x))) or len(flat)
            modulus = unravel(models.convexity_modulus(hessian, terms))
        sums = sum(leaf.n for leaf in problem.space.leaves if leaf.prox.is_simplex)
        y, never = jnp.pad(self.rows.signed(self.multipliers), (0, sums)), zero + jnp.inf
        return SQPState(
            constants=Constants(self.rows.to_dense(), hessian, modulus),
            point=blank_point(problem, x),
            last=Minimum(flat, y, never, never, never, no, zero, no, none),
            diagonal=jnp.zeros_like(flat) if hessian is None else jnp.abs(diagonal_of(hessian)),
            previous=never,
            failures=none,
            restorations=none,
            first=never,
            status=jnp.int32(RUNNING),
            steps=Count(none, none),
            evaluations=Count(none, none),
        )

    def propose(self, method: SQPState) -> tuple[SQPState, Proposal]:
        state, problem, rows, old = method, self.problem, self.rows, method.point
        unravel, last = ravel_pytree(old.x)[1], state.last
        known = unravel(state.diagonal), state.constants.modulus, last.solved
        point, new = propose(problem, rows, unravel(last.x), last.y[: rows.size], old, *known)
        measures = new.measures

        status = state.status
        if not problem.convex and not self._quadratic:
            path = secant(old, point)
            nonconvex = evidence.is_nonconvex(state.first, old.measures, point.measures, path)
            status = jnp.where(nonconvex & old.measures.finite, status_of(nonconvex=True), status)
        # The last model was taken where it promised so little that this point is no worse.
        allowed = jnp.maximum(evidence.target(self.limits, measures), measures.rounding)
        falling = (last.curvature <= _CONTRACTION * state.previous) & (
            state.previous <= _NEGLIGIBLE * allowed
        )
        eps = jnp.finfo(problem.dtype).eps
        lost = measures.resolution + eps**1.5 * jnp.abs(measures.value)
        # Beside 0 a model of entropy promises nothing, however far off x is. But entropy has a gap.
        converged = (falling | (last.curvature <= lost)) & (not models.has_entropy(problem.space))
        error = jnp.where(last.solved & converged, jnp.abs(last.change) + last.error, jnp.inf)
        state = state._replace(point=point, status=status, evaluations=state.evaluations.plus(1))
        return state, new._replace(above=error, below=error)

    def review(self, method: SQPState, new: Proposal, verdict: Verdict) -> Progress:
        state, last, measures = method, method.last, new.measures
        small = last.curvature <= self.limits.tol * verdict.target
        settled = last.solved & (small | (new.above < jnp.inf))
        if self._quadratic:
            settled |= last.solved & (last.damping == 0)
        # A ray proves nothing until some point keeps the rows.
        unbounded = last.ray & (verdict.rows.excess <= 1)
        lost = ~measures.finite & (state.restorations >= _MAX_RESTORATIONS)
        failure = status_of(undefined=lost, unbounded=unbounded)
        failure = jnp.where(state.status == RUNNING, failure, state.status)
        failed = ~last.solved & (verdict.rows.excess > 1) & (last.steps > 0)
        return Progress(
            steps=state.steps,
            epochs=state.steps.low.astype(new.z.dtype),
            evaluations=state.evaluations,
            failure=failure,
            error=jnp.where(last.solved, jnp.minimum(measures.residual_sq, new.above), jnp.inf),
            settled=settled,
            updated=jnp.bool_(True),
            direction=jnp.where(failed, new.y, 0),
        )

    def step(self, method: SQPState, new: Proposal, verdict: Verdict) -> SQPState:
        state, problem, point, last = method, self.problem, method.point, method.last
        outside = verdict.rows.excess > 1
        never_inside = (state.first == jnp.inf) & (not self._quadratic)
        restoring = ~point.measures.finite | (outside & (last.ray | never_inside))
        depth = _DEPTH * _DEEPER ** state.restorations.astype(last.x.dtype)
        hessian = state.constants.hessian
        if hessian is None:
            hessian = _hessian(problem, point.interior or point.x, point.Ax)
        # Rows that were widened at a cost to the value are tried again as they are.
        failures = jnp.where(
            last.solved & (last.error > COST_SHARE * verdict.target), 0, state.failures
        )
        pieces, widths = self._relaxed(point.x, new.z, failures)
        expansion = point.x, point.gradient, hessian, jnp.ones_like(last.x)
        model = models.build_model(problem.space, *expansion, (state.constants.C, pieces))
        warm, budget = last.y.any(), state.steps.until(self.limits.max_steps)
        depth = jnp.where(restoring, depth, 0)
        soft = models.has_l1(problem.space) or self.rows.least is not None
        found = minimize_model(model, last.y, warm, budget, depth, soft=soft)
        ray = found.ray & (-found.change > _PLUNGE * jnp.abs(new.measures.value))
        x, trials, solved = found.x, jnp.int32(0), found.solved
        unravel = ravel_pytree(point.x)[1]
        if not self._quadratic:
            calls = state.evaluations.until(self.limits.max_evaluations) - 1
            searched, straight, trials = search_by_slopes(
                problem,
                self.rows,
                point._replace(measures=new.measures),
                found,
                jnp.where(restoring, 0, calls),
            )
            x, ray = jnp.where(restoring, x, searched), ray & straight
            outgrown = models.outgrows_model(problem.space, point.x, unravel(found.x))
            found = found._replace(curvature=jnp.where(outgrown, jnp.inf, found.curvature))
        x = jnp.where(ray | ~jnp.isfinite(x).all(), last.x, x)
        blocks = problem.project(problem.space.map(BlockProx.renormalize, unravel(x)))
        y = jnp.where(restoring & solved, last.y, jnp.nan_to_num(found.y))
        concave = self._quadratic & (found.damping > _INDEFINITE)
        return state._replace(
            last=found._replace(
                x=ravel_pytree(blocks)[0],
                y=y,
                curvature=jnp.where(restoring | ray, jnp.inf, found.curvature),
                error=found.error + abs_inner(y[: len(widths)], widths),
                damping=jnp.where(restoring | ray, jnp.inf, found.damping),
                ray=ray,
            ),
            diagonal=jnp.nan_to_num(jnp.abs(diagonal_of(hessian)), posinf=0),
            previous=jnp.where(last.solved, last.curvature, jnp.inf),
            failures=failures + (~solved).astype(jnp.int32),
            restorations=jnp.where(restoring, state.restorations + 1, 0),
            first=jnp.where(
                (state.first == jnp.inf) & ~restoring, jnp.abs(point.measures.value), state.first
            ),
            status=status_of(nonconvex=concave),
            steps=state.steps.plus(found.steps),
            evaluations=state.evaluations.plus(trials),
        )

    def _relaxed(self, x: Blocks, z: Array, failures: Array) -> tuple[PiecewiseLinear, Array]:
        """Returns the rows, widened by a share of their terms once a model has failed."""
        rows, tol = self.rows, self.limits.tol
        tol = jnp.where(tol > 0, tol, default_tolerance(z.dtype))
        share = tol * jnp.where(failures > 1, _RELAXATIONS[1], _RELAXATIONS[0]).astype(z.dtype)
        share = jnp.where(failures > 0, jnp.maximum(share, ULPS * jnp.finfo(z.dtype).eps), 0)
        lower, upper = map(jnp.isfinite, rows.pieces.walls)
        widths = jnp.where(lower | upper, share * rows.sizes(x), 0)
        return rows.pieces._replace(lower=rows.lower - widths, upper=rows.upper + widths), widths


def _hessian(problem: Problem, x: Blocks, Ax: Array) -> Array:
    return problem.hessian(x, Ax, jnp.ones(problem.space.size, problem.dtype))
