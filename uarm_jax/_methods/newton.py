"""The proximal Newton method, for problems that are small enough to factor.

Each step minimizes a quadratic model of f beside the exact domain, penalty and rows, and searches
along the way there. With rows this is sequential quadratic programming. A linear or quadratic
program is one model; a second one, at its solution, refines the rounding away.
"""

import math
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree

from uarm_jax._certificate.certificate import Certificate, Multipliers
from uarm_jax._certificate.point import (
    Point,
    Scaling,
    disproves_convexity,
    evaluate,
    local_scaling,
    unevaluated,
)
from uarm_jax._certificate.tolerances import ULPS
from uarm_jax._loop import cost
from uarm_jax._loop.method import Feedback, Method, Proposal, Symptoms, Work
from uarm_jax._methods.line_search import Direction, LineSearch
from uarm_jax._models import polyhedral, semismooth
from uarm_jax._models.conditioning import Convexity, convexity
from uarm_jax._models.model import Minimum, Request, outgrows_model, ridge, simplex_rows
from uarm_jax._models.program import diagonal_of, plus_diagonal, product
from uarm_jax._objectives.problem import Problem, degree
from uarm_jax._objectives.rows import Rows
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._utils.control_flow import select, when
from uarm_jax._utils.module import static
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, ravel


class Constants(NamedTuple):
    """The dense rows; and the Hessian with its convexity, if f is at most quadratic."""

    C: Array | None
    hessian: Array | None
    convexity: Convexity | None


class Model(NamedTuple):
    """What is kept of the last model.

    Attributes:
        minimum: Its minimizer.
        diagonal: That of its Hessian.
        length_sq: ⟨x, Hx⟩ at the minimizer.
        undamped: Whether damping held back no more of the slope than rounding explains.
        concave: Whether its Hessian was clearly indefinite.
    """

    minimum: Minimum
    diagonal: Array
    length_sq: Array
    undamped: Array
    concave: Array


class State(NamedTuple):
    """The state between two steps.

    Attributes:
        point: The last that was proposed.
        scaling: The scaling there.
        model: The one that led there.
        started: Whether the start has been evaluated.
        inside: Whether some point has kept the rows.
        restorations: The moves inside the rows since the last Newton step.
        failures: The models that had no solution.
        damping: The diagonal that the next Hessian is raised by, as Levenberg and Marquardt do.
    """

    point: Point
    scaling: Scaling
    model: Model
    started: Array
    inside: Array
    restorations: Array
    failures: Array
    damping: Array


class ProximalNewton(Method):
    """A step, as `Result` counts it, is one factorization.

    Attributes:
        data_eps: The machine epsilon of the user's data.
        search: The line search.
        max_factorizations: The most for one model.
        depth: How far a point at which f is not finite first moves inside, relative to its length.
        relaxations: Rows that have no solution as they were rounded are widened by the first of
            these shares of their terms, and then by the second. Both are far below the tolerance.
        least_curvature: Beside rows, the diagonal is at least this times g² over the size of f. A
            loss that has saturated has next to none, which would be no scale for the rows.
        indefinite: Curvature below minus this share of the diagonal is no rounding of float32.
    """

    data_eps: float = static()
    search: LineSearch = LineSearch()
    max_factorizations: int = static(default=200)
    depth: float = static(default=1e-3)
    relaxations: tuple[float, float] = static(default=(1e-10, 1.25e-7))
    least_curvature: float = static(default=1e-6)
    indefinite: float = static(default=1e-3)

    patience = 10
    exact_models = True

    def least_evaluations(self, problem: Problem) -> int:
        return _products(problem) + 1

    def init(
        self, problem: Problem, rows: Rows | None, x: Blocks, y: Array | None, seed: Array
    ) -> tuple[Constants, State]:
        (point, scaling), flat = unevaluated(problem, x), ravel(x)
        zero, no, none = jnp.zeros((), flat.dtype), jnp.bool_(False), jnp.int32(0)
        constants = Constants(None if rows is None else rows.to_dense(), None, None)
        diagonal, concave = 0 * flat, no
        if degree(problem) <= 2:
            hessian = 0 * flat if degree(problem) <= 1 else _hessian(problem, x, problem.matvec(x))
            found = self._convexity(problem, x, hessian)
            constants = constants._replace(hessian=hessian, convexity=found)
            diagonal, concave = jnp.abs(diagonal_of(hessian)), found.damping > self.indefinite
        count = _solver(problem, rows).count_multipliers(problem.space, rows)
        y = flat[:0] if rows is None or y is None else rows.signed(y)
        never = zero + jnp.inf
        minimum = Minimum(
            flat, jnp.pad(y, (0, count - len(y))), never, zero, zero, never, no, no, none
        )
        model = Model(minimum, diagonal, never, no, concave)
        return constants, State(point, scaling, model, no, no, none, none, 0 * flat)

    def restarted(self, state: State) -> State:
        return state._replace(started=jnp.bool_(False))

    def step(
        self,
        problem: Problem,
        rows: Rows | None,
        constants: Constants,
        state: State,
        feedback: Feedback,
    ) -> tuple[State, Proposal]:
        space, last, start = problem.space, feedback.certificate, state.point
        quadratic = constants.hessian is not None
        constrained = rows is not None and rows.constrained
        # A line search on the value serves only from a point that keeps the rows.
        inside = state.inside | (last.excess <= 1)
        undefined = state.started & ~start.finite
        restoring = undefined
        if constrained:
            restoring |= (last.excess > 1) & (state.model.minimum.ray | (~inside & (not quadratic)))
        depth = jnp.where(restoring, self.depth * 30.0**state.restorations, 0).astype(problem.dtype)
        state = state._replace(inside=inside)

        def minimize(_: Model) -> Model:
            return self._minimize(
                problem, rows, constants, state, feedback, depth if constrained else None
            )

        modelled = state.started & (constrained | ~undefined)
        model = when(modelled, minimize, state.model)
        found, x = model.minimum, ravel(start.x)
        # Along a flat direction, the rounding of the data alone promises a small fall.
        clear = -found.change > self.data_eps**0.5 * (last.magnitude + last.x_norm_sq)
        ray = found.ray & quadratic & clear
        to = space.unravel(jnp.where(modelled & ~ray & jnp.isfinite(found.x).all(), found.x, x))
        if not constrained and not quadratic and not space.smooth:
            to = select(undefined, space.map(BlockProx.inward, start.x), to)
        to = select(state.started, _placed(problem, to), start.x)

        # Mending the rounding in the rows may raise the value, which is no reason to stay.
        ceiling = last.value + 2 * (last.rounding + jnp.maximum(found.change, 0))
        descent = jnp.maximum(found.curvature / 2 - found.change, found.curvature)
        searched = modelled & ~restoring & (not quadratic)
        direction = Direction(to, searched, -found.change, descent, ceiling)
        products = jnp.where(modelled, _products(problem), 0).astype(jnp.int32)
        if quadratic:
            point, t = evaluate(problem, to, start, state.scaling), jnp.ones_like(descent)
            trials, undefined_trial = jnp.int32(1), ~point.finite
        else:
            point, t, trials, undefined_trial = self.search(
                problem,
                rows,
                start,
                last.value,
                state.scaling,
                direction,
                lambda t: _placed(problem, tree.add_scale(start.x, t, tree.sub(to, start.x))),
                feedback.evaluations - products,
            )

        slope, multipliers, diagonal = point.gradient, None, space.unravel(model.diagonal)
        if rows is not None:
            y = found.y[: rows.size]
            slope = jax.tree.map(jnp.add, slope, rows.rmatvec(y))
            multipliers = Multipliers(y, found.conjugate, found.solved)
        scaling = local_scaling(
            problem, point, slope, tuple(v.sum(axis=1) for v in diagonal), diagonal
        )
        evident = modelled & found.solved & model.undamped & ~restoring & ~ray
        concave = model.concave
        if not quadratic:
            evident &= ~outgrows_model(space, start.interior or start.x, space.unravel(found.x))
            if not problem.convex:  # Outside the rows, a failed model may have led anywhere.
                concave |= disproves_convexity(problem, start, point, scaling) & ~(last.excess > 1)
        decrement = jnp.maximum(
            jnp.abs(found.change), start.value - point.value - last.rounding if rows is None else 0
        )
        # The error is a bound, so it needs little of the margin that a prediction is held to.
        decrement = jnp.where(evident, decrement + found.error / 50, jnp.inf)
        final = quadratic and _solver(problem, rows) is polyhedral
        move_sq = jnp.where(modelled, 0 if final else found.curvature, jnp.inf)
        whole = found.solved & ~restoring & ~ray & ~state.damping.any()
        move_sq = jnp.where(whole, move_sq, jnp.inf)
        steps = jnp.where(modelled, found.steps, 0)
        # A factorization counts as an epoch too, and as a sweep towards the default budget.
        work = Work(
            steps,
            products + trials,
            (products + trials + steps - ~state.started).astype(problem.dtype),
            jnp.ones_like(t),
        )
        failed = modelled & ~found.solved
        kink = problem.has_kinks and state.damping.any()
        symptoms = Symptoms(concave, ray, undefined_trial, kink=kink, conflict=failed)

        # Rows that were widened at a cost to the value are tried again as they are.
        costly = found.solved & (found.error > feedback.target / 4)
        state = state._replace(
            point=point,
            scaling=scaling,
            model=model,
            started=jnp.bool_(True),
            restorations=jnp.where(restoring, state.restorations + 1, 0),
            failures=jnp.where(costly, 0, state.failures + failed),
            damping=state.damping if quadratic else _next_damping(state, model, direction, t, last),
        )
        modulus = None
        if constants.convexity is not None and degree(problem) > 1:
            modulus = space.unravel(constants.convexity.modulus * constants.convexity.sizes)
        change = None if multipliers is None else multipliers.y
        proposal = Proposal(point, scaling, decrement, move_sq, work, symptoms, multipliers, change)
        return state, proposal._replace(modulus=modulus, length_sq=model.length_sq)

    def _convexity(self, problem: Problem, x: Blocks, hessian: Array) -> Convexity:
        whole = plus_diagonal(hessian, ridge(problem.space, x))
        sums = simplex_rows(problem.space, problem.dtype)
        return convexity(whole, sums, self.data_eps, constant=degree(problem) <= 2)

    def _minimize(
        self,
        problem: Problem,
        rows: Rows | None,
        constants: Constants,
        state: State,
        feedback: Feedback,
        depth: Array | None,
    ) -> Model:
        """Builds the model at the last point, and minimizes it."""
        point, last, (C, hessian, convex) = state.point, feedback.certificate, constants
        diagonal, concave = state.model.diagonal, state.model.concave
        if hessian is None or convex is None:
            hessian = _hessian(problem, point.interior or point.x, point.Ax)
            diagonal = jnp.abs(jnp.diagonal(hessian))
            least = self.least_curvature * safe_divide(ravel(point.gradient) ** 2, point.magnitude)
            least = jnp.where(jnp.isfinite(least) & (rows is not None), least, 0)
            # In the tail of an exponential, a step would be too long for any search to shorten.
            steep = jnp.abs(ravel(point.gradient)) / jnp.maximum(jnp.abs(ravel(point.x)), 1)
            least = jnp.where(
                (diagonal > 0) & (steep < jnp.inf),
                jnp.maximum(least, problem.eps**2 * steep),
                least,
            )
            hessian = plus_diagonal(hessian, jnp.maximum(state.damping, least - diagonal))
            convex = self._convexity(problem, point.x, hessian)
            if not problem.convex:
                concave = (convex.damping > self.indefinite) & _beyond_noise(problem, point, convex)
        widths = None
        if rows is not None and rows.constrained:
            share = jnp.where(state.failures > 1, self.relaxations[1], self.relaxations[0])
            share = jnp.where(state.failures > 0, jnp.maximum(share, ULPS * self.data_eps), 0)
            bounded = jnp.logical_or(*map(jnp.isfinite, rows.pieces.finite_range))
            widths = jnp.where(bounded, share.astype(problem.dtype) * rows.sizes(point.x), 0)
        budget, before = jnp.minimum(feedback.steps, self.max_factorizations), state.model.minimum
        # The multipliers of a model that failed are of no use, unless it only ran out of steps.
        y = jnp.where(before.solved | (before.steps % self.max_factorizations == 0), before.y, 0)
        request = Request(point, hessian, convex, C, y, budget, depth, widths)
        found = _solver(problem, rows).minimize(problem, rows, request)
        if depth is not None:  # The multipliers of a move inside say nothing of the problem's.
            kept = (depth > 0) & found.solved
            found = found._replace(
                y=jnp.where(kept, y, found.y), conjugate=jnp.where(kept, jnp.inf, found.conjugate)
            )
        found = found._replace(y=jnp.nan_to_num(found.y))
        # Where H is flat, rounding the data leaves a slope of this size, which is no descent.
        d = found.x - ravel(point.x)
        held_sq = jnp.sum(convex.sizes * jnp.square(convex.damping * d))
        terms = jnp.abs(last.value) + (last.x_norm_sq if degree(problem) <= 2 else 0)
        undamped = held_sq <= last.resolution + (ULPS * self.data_eps) ** 2 * terms
        length_sq = found.x @ product(hessian, found.x)
        return Model(found, diagonal, length_sq, undamped & ~state.damping.any(), concave)


def _solver(problem: Problem, rows: Rows | None) -> ModuleType:
    linear_sides = problem.space.polyhedral and (rows is None or rows.polyhedral)
    return polyhedral if linear_sides else semismooth


def _hessian(problem: Problem, x: Blocks, Ax: Any) -> Array:
    """The Hessian along the domain, outside of which f need not be convex.

    It is infinite only on a bound, where x stays. The sums of simplices are left to `convexity`.
    """
    space, hessian = problem.space, problem.hessian(x, Ax)

    def along(v: Array) -> Array:
        return ravel(
            space.map(lambda prox, v: v if prox.is_simplex else prox.tangent(v), space.unravel(v))
        )

    hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)
    return hessian if problem.convex else jax.vmap(along, 1)(jax.vmap(along)(hessian))


def _products(problem: Problem) -> int:
    """The products with the Hessian that forming it is worth. A constant one is formed once."""
    if degree(problem) <= 2:
        return 0
    if problem.structured:
        return math.ceil(cost.hessian(problem) / cost.hvp(problem))
    return problem.space.size


def _placed(problem: Problem, x: Blocks) -> Blocks:
    """Removes the rounding from a point that should lie in the domain."""

    def of_block(prox: BlockProx, x: Array) -> Array:
        return prox.restore(x) if prox.polyhedral else prox.project(x)

    return problem.space.lifted(problem.space.map(of_block, x))


def _beyond_noise(problem: Problem, point: Point, convex: Convexity) -> Array:
    """Whether negative curvature exceeds what cancellation leaves where f is nearly straight."""
    x, g, size = ravel(point.x), ravel(point.gradient), point.magnitude
    typical = jnp.maximum(safe_divide(size, x * x), jnp.maximum(safe_divide(g * g, size), size))
    clear = convex.damping * convex.sizes > problem.eps**0.5 * typical
    return jnp.all(clear | (convex.sizes == 0))


def _next_damping(
    state: State, model: Model, direction: Direction, t: Array, last: Certificate
) -> Array:
    """After a step that had to be cut short, raises the diagonal so that the next is about as long.

    Each entry's share follows its curvature and its squared slope, and so its units.
    """
    g, d = ravel(state.point.gradient), model.minimum.x - ravel(state.point.x)
    shape = model.diagonal + safe_divide(g * g, last.magnitude)
    raised = shape * safe_divide(direction.descent, 10 * t * jnp.sum(shape * d * d))
    lowered = jnp.where(state.damping > 1e-6 * shape, state.damping / 100, 0)
    damping = jnp.where(
        t >= 1, lowered, jnp.where(t > 0.1, state.damping, jnp.maximum(raised, state.damping))
    )
    return jnp.where(direction.searched & jnp.isfinite(damping), damping, 0)
