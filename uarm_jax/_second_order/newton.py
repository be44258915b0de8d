"""Newton steps between the accelerated stages: a candidate, and evidence of how much is left."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from uarm_jax._estimation.lipschitz import fallback_lipschitz
from uarm_jax._judge.evidence import Outcome
from uarm_jax._judge.point import Point
from uarm_jax._linalg.columns import einsum_highest
from uarm_jax._loop import cost
from uarm_jax._objectives.problem import Problem
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Space
from uarm_jax._second_order.model import build_model, convexity_modulus, has_l1, outgrows_model
from uarm_jax._second_order.newton_face import (
    ModelSolution,
    solve_factored,
    solve_truncated,
    step_on_face,
)
from uarm_jax._second_order.polyhedral import newton_step
from uarm_jax._utils.module import Module, static
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, inner, max_abs

_LARGEST_DENSE = 512  # Entries of x. A Cholesky factor of this size takes a few milliseconds.
_FACTORIZATIONS = 10  # What finding a face typically takes.
_KRYLOV_STEPS = 30  # What a truncated step typically takes; it may always take as many.
_LOOSEST_FORCING, _EVIDENT_FORCING = 0.3, 0.01  # Only the second says much about what is left.
_MAX_TRIALS = 24
_ARMIJO = 1e-4
_BACKTRACKING = 0.1, 0.5  # The usual safeguards on the factor from one trial to the next.
# Damping shortens a step along a valley, so one longer trial is made. Beyond this range the path
# looks straight, and the parabola tells nothing.
_EXTENSION = 2.0, 100.0
_STEEPEST = 10  # The change of slope along a step, over its gain. A parabola has 2.
_LONGEST_MOVE = 1e3  # In units of max(|x|, 1). Curvature that vanishes would allow any.


class Newton(Module):
    """Proximal Newton steps.

    Attributes:
        dense: Whether the Hessian is formed and factored, or only multiplied with.
        adopted: Whether the run goes on from their points, or only asks them for evidence.
    """

    dense: bool = static()
    adopted: bool = static()

    @classmethod
    def of(cls, problem: Problem, adopted: bool, sharded: bool) -> "Newton":
        """Factors the Hessian if that costs no more than a few truncated steps."""
        small = problem.space.size <= _LARGEST_DENSE and not sharded
        limit = max(3 * _KRYLOV_STEPS * cost.hvp(problem), cost.ROUND_BUDGET)
        return cls(small and cost.hessian(problem) <= limit, adopted)

    def typical_cost(self, problem: Problem) -> float:
        """The operations that a step should be expected to take."""
        smooth, size = problem.space.smooth, problem.space.size
        if self.dense:
            return cost.hessian(problem) + (1 if smooth else _FACTORIZATIONS) * cost.cholesky(size)
        return _KRYLOV_STEPS * cost.hvp(problem) / (3 if smooth else 1)

    def least_calls(self, problem: Problem) -> int:
        """The fewest calls of the objective in a step: its products, one trial and the check."""
        return (self._dense_products(problem) if self.dense else 1) + 2

    def certifies(self, problem: Problem) -> bool:
        """Whether steps also prove a modulus of strong convexity, which gives a duality gap."""
        boxes = all(
            leaf.prox.separable and not leaf.prox.penalized for leaf in problem.space.leaves
        )
        return self.dense and self.adopted and problem.quadratic and boxes

    def _dense_products(self, problem: Problem) -> int:
        if problem.structured:
            return math.ceil(cost.hessian(problem) / cost.hvp(problem))
        return problem.space.size

    def step(
        self, problem: Problem, point: Point, tol: Array, work: Array, calls: Array
    ) -> tuple[Blocks, Outcome, Blocks | None]:
        """Returns a candidate, the outcome, and the modulus if the step `certifies`.

        `work` is that of the run so far, and `calls` are those of the objective that are left.
        """
        dtype, modulus = problem.dtype, None
        if self.dense:
            model, modulus = self._factored(problem, point)
            products = jnp.int32(self._dense_products(problem))
            spent = cost.hessian(problem) + model.steps.astype(dtype) * cost.cholesky(
                problem.space.size
            )
        else:
            model = self._truncated(problem, point, tol, work, calls - self.least_calls(problem))
            products = model.steps + 1
            spent = products.astype(dtype) * cost.hvp(problem)
        most = jnp.minimum(calls - products - 1, _MAX_TRIALS)
        truncated = not (self.dense and problem.space.polyhedral)
        x, gain, trials = _line_search(problem, point, model, most, truncated=truncated)
        solved = model.solved & jnp.isfinite(model.decrement)
        if not problem.quadratic:
            solved &= ~outgrows_model(problem.space, point.x, model.x)
        spent += (trials.astype(dtype) + cost.CHECK_PRODUCTS) * cost.hvp(problem)
        return x, Outcome(model.decrement, solved, gain, trials, products, spent), modulus

    def _factored(self, problem: Problem, point: Point) -> tuple[ModelSolution, Blocks | None]:
        def by_entry(per_block: tuple[Array, ...]) -> Array:
            pairs = zip(per_block, point.x, strict=True)
            return ravel_pytree([jnp.broadcast_to(v[:, None], rows.shape) for v, rows in pairs])[0]

        scale = lax.rsqrt(by_entry(point.lipschitz))
        hessian = problem.hessian(point.interior or point.x, point.Ax, scale)
        hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)  # Only on a bound, where x stays.
        if not problem.space.polyhedral:
            unravel = ravel_pytree(point.x)[1]

            def hvp(v: Blocks) -> Blocks:
                return unravel(
                    einsum_highest("ij,j->i", hessian, ravel_pytree(v)[0] / scale) / scale
                )

            return step_on_face(problem.space, point, hvp, solve_factored), None
        fallback = fallback_lipschitz(problem, point.x, point.measures.smooth, point.gradient)
        fallback = jnp.finfo(problem.dtype).eps ** 0.5 * by_entry(fallback) * scale * scale
        model = _minimize_polyhedral(problem.space, point, hessian, scale, fallback)
        if not self.certifies(problem):
            return model, None
        modulus = convexity_modulus(hessian, point.Ax.shape[1]) / scale / scale
        return model, ravel_pytree(point.x)[1](modulus)

    def _truncated(
        self, problem: Problem, point: Point, tol: Array, work: Array, calls: Array
    ) -> ModelSolution:
        measures, product = point.measures, cost.hvp(problem)
        # Eisenstat and Walker: the forcing term follows the residual, for superlinear convergence.
        relative = safe_divide(measures.residual_sq, jnp.abs(measures.value), 1)
        small = (relative <= tol**2) | (measures.residual_sq <= measures.floor_sq)
        forcing = jnp.clip(relative**0.25, _EVIDENT_FORCING, _LOOSEST_FORCING)
        # A last step need only close the gap, which falls at best like the squared residual.
        enough = jnp.sqrt(safe_divide(tol * jnp.abs(measures.value), measures.gap)) / 2
        forcing = jnp.maximum(forcing, jnp.minimum(enough, _LOOSEST_FORCING))
        forcing = jnp.where(small, _EVIDENT_FORCING, forcing)
        steps = jnp.minimum(work / 2, 10.0 * cost.ROUND_BUDGET) / product
        steps = jnp.minimum(jnp.maximum(steps, _KRYLOV_STEPS).astype(jnp.int32), calls)
        hvp = problem.hvp(point.interior or point.x, point.Ax)
        model = step_on_face(
            problem.space,
            point,
            lambda v: tuple(jnp.where(jnp.isfinite(h), h, 0) for h in hvp(v)),
            functools.partial(solve_truncated, forcing=forcing, max_steps=steps),
        )
        # What a truncated solve leaves can hide a long valley, unless it was small to begin with.
        return model._replace(solved=model.solved & small)


def _minimize_polyhedral(
    space: Space, point: Point, hessian: Array, units: Array, fallback: Array
) -> ModelSolution:
    """Minimizes the model. Entries with a slope but no curvature are given the `fallback`."""
    model = build_model(space, point.x, point.gradient, hessian, units)
    diagonal = jnp.diagonal(model.H)
    lacking = (diagonal <= 0) & (model.g != 0)
    model = model._replace(H=model.H + jnp.diag(jnp.where(lacking, fallback - diagonal, 0)))
    fall = jnp.maximum(point.measures.residual_sq, point.measures.resolution)
    x, *found = newton_step(model, fall, soft=has_l1(space))
    return ModelSolution(space.map(BlockProx.renormalize, ravel_pytree(point.x)[1](x)), *found)


class _Search(NamedTuple):
    """A line search: the next step length, and the best point that passed."""

    going: Array
    trials: Array
    t: Array
    found: Array
    x: Blocks
    gain: Array


def _line_search(
    problem: Problem, point: Point, model: ModelSolution, most_trials: Array, *, truncated: bool
) -> tuple[Blocks, Array, Array]:
    """Searches along the path to the model's minimizer. Returns x, its gain, and trials."""
    measures, space = point.measures, problem.space

    def attempt(search: _Search) -> _Search:
        t, trials = search.t, search.trials + 1
        x = jax.tree.map(lambda a, b: jnp.where(t == 1, b, a + t * (b - a)), point.x, model.x)
        x = space.map(BlockProx.truncate, point.x, x) if truncated else problem.project(x)
        gain = measures.value - (problem.accurate_value(x) + problem.penalty(x))
        enough = gain >= _ARMIJO * t * model.decrement - measures.noise
        if not problem.convex and not problem.quadratic:
            # At a barrier, such as a logarithm's, no step could leave the point that was reached.
            move = optax.tree.sub(x, point.x)
            turn = inner(optax.tree.sub(problem.value_and_grad(x)[1], point.gradient), move)
            enough &= ~(turn > _STEEPEST * (jnp.abs(gain) + model.decrement + measures.noise))
        enough &= ~search.found | (gain > search.gain)
        x, best = optax.tree.where(enough, (x, gain), (search.x, search.gain))
        found = search.found | enough
        # The minimum of the parabola through this value, with the slope that the model has.
        factor = jnp.nan_to_num(1 / (2 - gain / (t * model.decrement)), nan=0)
        extends = enough & (t == 1) & (factor > _EXTENSION[0]) & (factor < _EXTENSION[1])
        t = jnp.where(extends, factor, t * jnp.clip(factor, *_BACKTRACKING))
        return _Search((extends | ~found) & (trials < most_trials), trials, t, found, x, best)

    zero = jnp.zeros((), problem.dtype)
    length = max_abs(jax.tree.map(jnp.subtract, model.x, point.x))
    longest = safe_divide(_LONGEST_MOVE * jnp.maximum(measures.largest, 1), length, 1)
    first = zero + 1 if problem.quadratic else jnp.minimum(longest, 1)
    start = _Search(jnp.bool_(True), jnp.int32(0), first, jnp.bool_(False), point.x, zero)
    end = lax.while_loop(lambda search: search.going, attempt, start)
    # A shortened step says nothing of what the whole would gain.
    shortened = (first < 1) & (end.trials == 1)
    return end.x, jnp.where(shortened, jnp.maximum(end.gain, model.decrement), end.gain), end.trials
