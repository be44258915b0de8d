"""The proximal method of multipliers for small quadratic programs, by semismooth Newton steps.

Many rows on few variables make subproblems that are too stiff for first-order steps. Here the
domain and the penalty get multipliers as well, so that one factorization serves both active sets.
Each round expands f anew at the last proposal, which refines the rounding of the last round away.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from uarm_jax._constraints.dense_model import DenseModel, build_model, pooled
from uarm_jax._constraints.feasibility import measure, recedes
from uarm_jax._constraints.penalty import RowPenalty
from uarm_jax._constraints.rows import Rows
from uarm_jax._constraints.run import ConstrainedRun, Proposal
from uarm_jax._constraints.semismooth import Subproblem, product
from uarm_jax._loop import cost
from uarm_jax._loop.run import Limits, Report
from uarm_jax._loop.status import Status
from uarm_jax._loop.termination import ULPS, first_status
from uarm_jax._objectives.problem import Problem
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._utils.numerics import norm
from uarm_jax._utils.tree import Blocks, abs_inner
from uarm_jax._utils.validation import AnyArray

# Penalties σ and proximal weights ρ, in units of the objective's curvature. Their extremes are
# powers of ε, at which the factorization still resolves the objective.
_FIRST_SIGMA, _FIRST_RHO = 1.0, 1e-2
_LARGEST_SIGMA, _LEAST_RHO = -0.45, 0.6
_GROWTH = 4.0  # Of σ and 1/ρ. More would change too many rows in one round.
_FAST = 0.05  # σ stays as it is while the residual falls to this share in a round.
_NEWTON_STEPS = 8, 60  # The fewest and the most that a round may take, by their cost.
_ROUND_COST = 5 * cost.ROUND_BUDGET  # Half a second. Ctrl-C waits for it.
_EVIDENCE = 0.01  # Of the tolerance: what a round may still change at a stationary point.
_RAY_ROUNDS = 3  # Rounds along a ray on which the value falls, after which it is unbounded.


class DenseState(NamedTuple):
    """The state between two rounds. Vectors run over the entries of x, or over the rows.

    Attributes:
        p: The last proposal.
        gradient: ∇f(p).
        z: Cp.
        d: The iterate x, less p.
        y: The multipliers of the rows.
        subgradient: λ, those of the domain and the penalty.
        sigma: The penalty.
        rho: The proximal weight.
        residual: The norm of the last change of all multipliers, over σ.
        gap: The last proposal's.
        peak: The largest norm of x so far.
        rays: The rounds in a row that ran along a ray.
    """

    p: Array
    gradient: Array
    z: Array
    d: Array
    y: Array
    subgradient: Array
    sigma: Array
    rho: Array
    residual: Array
    gap: Array
    peak: Array
    rays: Array


class DenseRun(ConstrainedRun):
    """Solves a problem with a constant Hessian. An epoch is one Newton step."""

    model: DenseModel

    @classmethod
    def of(cls, problem: Problem, limits: Limits, rows: Rows, multipliers: AnyArray) -> "DenseRun":
        """Forms the matrices. Outside the loop, members of a `vmap` can share them."""
        return cls(problem, limits, rows, multipliers, build_model(problem, rows))

    @property
    def _step_cost(self) -> float:
        n = self.problem.space.size
        return cost.cholesky(n) + 2 * self.rows.size * n * n // cost.MATMUL_GAIN

    def begin(self, x: Blocks, key: Array) -> DenseState:
        p, gradient = (ravel_pytree(v)[0] for v in (x, self.problem.value_and_grad(x)[1]))
        y, zero = self.rows.signed(self.multipliers), jnp.zeros((), p.dtype)
        # With a warm start, this is what the domain must balance.
        balance = jnp.where(y.any(), -gradient - product(self.model.C.T, y), 0)
        weights = zero + _FIRST_SIGMA, zero + _FIRST_RHO
        never, z = zero + jnp.inf, self.rows.matvec(x)
        return DenseState(
            p, gradient, z, 0 * p, y, balance, *weights, never, never, zero, jnp.int32(0)
        )

    def propose(self, method: DenseState, last: Report) -> tuple[DenseState, Proposal]:
        state, problem, rows, model = method, self.problem, self.rows, self.model
        eps, unravel = float(jnp.finfo(problem.dtype).eps), ravel_pytree(last.x)[1]
        curvature, radius = self._scales(state, last.x)
        sigma = state.sigma * curvature * model.row_scale**2
        penalty = RowPenalty(rows.lower - state.z, rows.upper - state.z, state.y, sigma)
        diagonal, unit = jnp.diagonal(model.H), curvature / model.column_scale**2
        tau = ravel_pytree(problem.space.map(pooled, unravel(unit + diagonal)))[0]
        tau *= state.sigma
        rho = state.rho * jnp.where(diagonal > 0, jnp.minimum(diagonal, unit), unit)
        fewest, most = _NEWTON_STEPS
        affordable = min(max(int(_ROUND_COST / self._step_cost), fewest), most)
        budget = jnp.minimum(last.steps.until(self.limits.max_steps), affordable)
        expansion = state.p, state.gradient, state.d, state.subgradient
        subproblem = Subproblem(problem.space, model.H, model.C, penalty, *expansion, tau, rho)
        found, solved, steps = subproblem.solve(budget)

        # No relative test is ever met on the way to x = 0.
        length = norm(found.p / model.column_scale)
        x = problem.project(unravel(jnp.where(length < eps * state.peak, 0, found.p)))
        p, checked, z = ravel_pytree(x)[0], problem.check(x), rows.accurate_matvec(x)
        gradient = ravel_pytree(checked.gradient)[0]
        value = checked.value + problem.penalty(x) + problem.constant()
        # A value that vanishes has no relative error, and needs no multipliers.
        rounding = checked.magnitude + abs_inner(p, gradient)
        rounding += problem.hidden_magnitude(x, checked.value, jnp.sum(diagonal * p * p))
        rounding += problem.space.sum(BlockProx.magnitude, x)
        rounding *= ULPS * eps
        floor = rounding + eps**1.5 * jnp.mean(diagonal * model.column_scale**2) * length**2
        zero = jnp.abs(value) <= floor
        y = jnp.where((value == 0) & ~gradient.any(), 0, found.y)
        feasibility = measure(rows, x, z, y, self.limits.tol)
        rounding += ULPS * eps * feasibility.magnitude
        target = self.limits.target(value)
        target = jnp.where(zero, jnp.maximum(target, floor + rounding), target)

        slope = gradient + product(model.C.T, y)
        gap = model.gap(problem.space, x, unravel(slope)) + checked.slack
        gap = jnp.maximum(gap + jnp.sum(y * (rows.bounds_of(y) - z)), 0) + ULPS * eps * gap
        gap = jnp.nan_to_num(gap + rounding, nan=jnp.inf, posinf=jnp.inf)

        # Without a gap: what the slope that is left could gain over a move as long as x, and what
        # this round has changed although the proximal term no longer held it back.
        left, move = slope + found.subgradient, found.d - state.d
        reach = jnp.abs(p) + model.column_scale * length / len(p) ** 0.5
        error = abs_inner(left, reach) + jnp.abs(jnp.sum(y * (rows.bounds_of(y) - z)))
        bent = jnp.sum(move * product(model.H, move))
        change = bent + jnp.sum(rho * move * move)
        flat = error <= jnp.where(zero, target + eps**0.75 * curvature * radius**2, target / 2)
        still = solved & (change <= jnp.maximum(_EVIDENCE * target, rounding))
        still = jnp.where(zero, change <= target, still & (rounding <= target))
        stationary = flat & still & (state.rho <= eps**_LEAST_RHO) & (gap >= state.gap / 2)

        scaled = (found.y - state.y) / sigma * model.row_scale
        outside = (found.subgradient - state.subgradient) / tau / model.column_scale
        residual = norm(jnp.concatenate([scaled, outside]))
        # At the level of rounding, a penalty only amplifies it.
        noise = residual <= ULPS * eps * radius
        factor = jnp.where(residual > _FAST * state.residual, _GROWTH, 1)
        sigma = state.sigma * jnp.where(noise, 1 / _GROWTH, factor)
        ray = solved & (feasibility.excess <= 1) & (gap == jnp.inf)
        ray &= self._is_ray(x, unravel(p - state.p), gradient, value)
        following = state._replace(
            y=found.y,
            subgradient=found.subgradient,
            sigma=jnp.clip(sigma, _FIRST_SIGMA, eps**_LARGEST_SIGMA),
            rho=jnp.maximum(jnp.where(still, 0, state.rho / _GROWTH), eps**_LEAST_RHO),
            residual=residual,
        )
        # A subproblem goes on in the next round, unless rounding keeps it from being solved.
        updated = solved | (budget == most) | (last.steps.low % most < budget)
        following = optax.tree.where(updated, following, state)._replace(
            p=p,
            gradient=gradient,
            z=z,
            d=(state.p - p) + found.d,
            gap=gap,
            peak=jnp.maximum(state.peak, length),
            rays=jnp.where(ray, state.rays + 1, 0),
        )
        status = first_status(
            (model.concave, Status.NONCONVEX),
            (~jnp.isfinite(value + rounding), Status.NONFINITE),
            (following.rays >= _RAY_ROUNDS, Status.UNBOUNDED),
        )
        report = Report(
            x,
            value,
            gap,
            norm(left * lax.rsqrt(unit + diagonal)),
            status,
            last.steps.plus(steps),
            last.epochs + steps.astype(p.dtype),
            last.evaluations.plus(1),
            y,
            feasibility.violation,
        )
        direction = found.y - state.y
        return following, Proposal(
            report, feasibility, target, rounding, error + change, stationary, updated, direction
        )

    def _scales(self, state: DenseState, like: Blocks) -> tuple[Array, Array]:
        """The objective's curvature and the length of x, after the scaling of the variables.

        A linear objective is given the curvature that would cancel its slope over that length.
        """
        model, rows, unravel = self.model, self.rows, ravel_pytree(like)[1]
        broken = (state.z - jnp.clip(state.z, rows.lower, rows.upper)) * model.row_scale
        radius = norm(state.p / model.column_scale) + norm(broken)
        radius = jnp.maximum(radius, jnp.finfo(radius.dtype).eps ** 0.25 * state.peak)
        radius = jnp.where(radius > 0, radius, 1)
        nearby = unravel(state.p + model.column_scale * radius / len(state.p) ** 0.5)
        penalty = jnp.nan_to_num(self.problem.space.sum(BlockProx.magnitude, nearby), posinf=0)
        slope = norm(state.gradient * model.column_scale) + penalty / radius
        curvature = model.curvature + slope / radius
        return jnp.where(curvature > 0, curvature, 1 / radius**2), radius

    def _is_ray(self, x: Blocks, move: Blocks, gradient: Array, value: Array) -> Array:
        """Whether the value falls along `move` without a curvature or a bound to end it."""
        problem, H, d = self.problem, self.model.H, ravel_pytree(move)[0]
        eps = float(jnp.finfo(d.dtype).eps)
        straight = jnp.sum(d * product(H, d)) <= ULPS * eps * jnp.sum(jnp.diagonal(H) * d * d)
        far = optax.tree.add_scale(x, eps**-0.5, move)
        inside = problem.project(far)
        rise = jnp.sum(gradient * d) + (problem.penalty(inside) - problem.penalty(x)) * eps**0.5
        free = norm(ravel_pytree(optax.tree.sub(far, inside))[0]) <= eps**-0.25 * norm(d)
        return straight & free & (rise < -jnp.abs(value) / 4) & recedes(self.rows, move)
