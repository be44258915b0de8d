"""Minimizes a small quadratic model together with the domain and the penalty.

The model ⟨g, d⟩ + ½⟨d, Hd⟩ + h(x + d) is split into its smooth part and the rest, which an
augmented Lagrangian joins. With multipliers λ and steps S = 1/(σ·diag H), its gradient is

    g + Hd + λ⁺,  where λ⁺ = λ + (x + d − p)/S and p = prox_S(x + d + Sλ).

Semismooth Newton steps find its zero, with the matrix H + (I − J)/S for the Jacobian J of the prox.
So the method needs nothing but the prox, and serves every domain and penalty. With a large σ it is
the primal-dual active-set method, which ends at once near the right face. Otherwise σ is lowered
and raised again, which follows a path to that face as an interior-point method would.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag, cho_solve, solve_triangular

from uarm_jax._exact.point import Point
from uarm_jax._linalg.columns import einsum_highest
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Space
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks

_ACTIVE_SET_STEPS = 4  # Tries with the largest σ, before the path is followed.
_FIRST_SIGMA = 1e-3
_SIGMA_GROWTH = 10.0
_MAX_FACTORIZATIONS = 80
_ACCURACY = 1e-6  # Of the model's decrease.
_SEARCH_STEPS = 30
_FLAT = 0.01  # The share of its first slope at which a line search ends.

T = TypeVar("T")


class ModelSolution(NamedTuple):
    """A minimizer of a quadratic model.

    Attributes:
        x: The point.
        decrement: By how much the model falls there.
        solved: Whether the minimization converged.
        steps: The number of factorizations, or of Krylov steps.
    """

    x: Blocks
    decrement: Array
    solved: Array
    steps: Array


class _Iterate(NamedTuple):
    d: Array
    multipliers: Array
    sigma: Array
    damping: Array  # Levenberg's, as a share of the diagonal.
    p: Array
    steps: Array
    solved: Array


def minimize_model(
    space: Space, point: Point, hessian: Array, scale: Array, fallback: Array
) -> ModelSolution:
    """Minimizes the model at `point`. All vectors run over the entries of x.

    Args:
        space: The domain and penalty.
        point: Where the model is taken.
        hessian: That of d/scale, which unlike H itself does not underflow.
        scale: See `hessian`.
        fallback: The curvature that entries without any are given, in the same units.
    """
    (x, unravel), g = ravel_pytree(point.x), ravel_pytree(point.gradient)[0]
    info, measures = jnp.finfo(x.dtype), point.measures
    eps, identity = float(info.eps), jnp.eye(len(x), dtype=x.dtype)
    diagonal = jnp.diagonal(hessian)
    added = jnp.where(diagonal > 0, 0, fallback)
    hessian, diagonal = hessian + jnp.diag(added), jnp.maximum(diagonal, 0) + added
    shared = ravel_pytree(space.map(BlockProx.pool, unravel(diagonal)))[0]
    floor = measures.resolution
    # The prox adds σ times the gradient's rounding error, which must stay below the residual.
    largest = jnp.clip(0.01 * jnp.sqrt(measures.residual_sq / floor), 1, eps**-0.375)
    largest = jnp.nan_to_num(largest, nan=1)

    def improve(now: _Iterate) -> _Iterate:
        steps = jnp.minimum(scale * (scale / (now.sigma * shared)), eps * info.max)
        stiffness = scale / steps

        def prox(d: Array) -> Array:
            rows = map(unravel, (x + scale * d, -now.multipliers, steps))
            return ravel_pytree(space.map(BlockProx.scaled_step, *rows))[0]

        def gradient(d: Array, Hd: Array, p: Array) -> Array:
            return scale * (g + now.multipliers) + Hd + stiffness * (x + scale * d - p)

        model = hessian + jnp.diag(now.damping * diagonal)
        p, jacobian = _with_jacobian(
            space, *map(unravel, (x + scale * now.d, -now.multipliers, steps))
        )
        Hd = einsum_highest("ij,j->i", model, now.d)
        residual = gradient(now.d, Hd, p)
        matrix = model + stiffness[:, None] * (identity - jacobian) * scale[None]
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False), True
        move = -cho_solve(factor, residual)
        factored = jnp.isfinite(move).all()
        move = jnp.where(factored, move, 0)
        curvature = einsum_highest("ij,j->i", model, move)

        def slope(t: Array) -> tuple[Array, tuple[Array, Array]]:
            p = prox(d := now.d + t * move)
            residual = gradient(d, Hd + t * curvature, p)
            return jnp.sum(residual * move), (p, residual)

        t, (p, residual) = _line_search(slope, jnp.sum(residual * move), (p, residual))
        d = now.d + t * move
        violation = (x + scale * d - p) / scale
        goal = jnp.maximum(_ACCURACY * jnp.abs(jnp.sum(d * (Hd + t * curvature))), floor)
        left = jnp.sum(residual * cho_solve(factor, residual))
        outside = jnp.sum(diagonal * violation**2)
        stationary = factored & (left <= jnp.maximum(goal, 0.01 * now.sigma * outside))
        solved = factored & (left <= goal) & (outside <= goal)
        multipliers = now.multipliers + jnp.where(stationary, violation * stiffness, 0)
        sigma = jnp.where(stationary, jnp.minimum(_SIGMA_GROWTH * now.sigma, largest), now.sigma)
        lost = (now.steps == _ACTIVE_SET_STEPS - 1) & ~stationary
        sigma = jnp.where(lost, _FIRST_SIGMA, sigma)
        damping = jnp.where(factored, now.damping, 16 * now.damping)
        return _Iterate(d, multipliers, sigma, damping, p, now.steps + 1, solved)

    damping = jnp.asarray(2 * eps * len(x) ** 0.5, x.dtype)
    first = _Iterate(0 * x, -g, largest, damping, x, jnp.int32(0), jnp.bool_(False))
    last = lax.while_loop(lambda s: ~s.solved & (s.steps < _MAX_FACTORIZATIONS), improve, first)
    # By the model's optimality condition its decrease is between ½ and 1 times this, plus a gap.
    d = (last.p - x) / scale
    curvature = jnp.sum(d * einsum_highest("ij,j->i", hessian, d)) / 2
    penalties = (space.sum(BlockProx.value, rows) for rows in (point.x, unravel(last.p)))
    fall = next(penalties) - next(penalties) - jnp.sum(g * (last.p - x)) - curvature
    curvature += last.damping * jnp.sum(diagonal * d * d)
    decrement = jnp.maximum(fall - measures.rounding, curvature)
    return ModelSolution(unravel(last.p), decrement, last.solved, last.steps)


def _with_jacobian(space: Space, x: Blocks, g: Blocks, steps: Blocks) -> tuple[Array, Array]:
    """Returns the prox step from x, and its derivative in x as one block-diagonal matrix."""

    def of_block(prox: BlockProx, x: Array, g: Array, steps: Array) -> tuple[Array, Array]:
        return jax.jacfwd(lambda x: (prox.scaled_step(x, g, steps),) * 2, has_aux=True)(x)

    blocks, points = zip(*space.map(of_block, x, g, steps), strict=True)
    leaves = []
    for stack in blocks:
        n, p, _ = stack.shape
        same = jnp.eye(n, dtype=bool)[:, None, :, None]
        leaves.append(jnp.where(same, jnp.nan_to_num(stack)[:, :, None], 0).reshape(n * p, n * p))
    return ravel_pytree(points)[0], block_diag(*leaves)


def _line_search(
    slope: Callable[[Array], tuple[Array, T]], first: Array, at_zero: T
) -> tuple[Array, T]:
    """Finds a t ≤ 1 at which the rising `slope` is near 0, by the Illinois secant method."""

    def narrow(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        _, count, t, _, low, high = carry
        share = safe_divide(low[1], low[1] - high[1], 0.5)
        t = jnp.where(count == 0, 1, low[0] + jnp.clip(share, 0, 1) * (high[0] - low[0]))
        found, aux = slope(t)
        done = (jnp.abs(found) <= -_FLAT * first) | ((count == 0) & (found <= 0)) | (first >= 0)
        here, halve = jnp.stack([t, found]), jnp.asarray([1, 0.5], t.dtype)
        low, high = (
            jnp.where(found > 0, low * halve, here),
            jnp.where(found > 0, here, high * halve),
        )
        return done, count + 1, t, aux, low, high

    end = jnp.stack([0 * first, first])
    start = jnp.bool_(False), jnp.int32(0), jnp.zeros_like(first), at_zero, end, end
    return lax.while_loop(lambda c: ~c[0] & (c[1] < _SEARCH_STEPS), narrow, start)[2:4]


def convexity_modulus(hessian: Array, terms: int) -> Array:
    """Returns μ·diag H ⪯ H, for a matrix H whose entries are rounded sums of that many `terms`.

    With a unit diagonal and H = LLᵀ, the least eigenvalue is at least 1/‖L⁻¹‖²_F.
    """
    diagonal, n = jnp.diagonal(hessian), len(hessian)
    roots = lax.rsqrt(diagonal)
    factor = lax.linalg.cholesky(hessian * roots[:, None] * roots[None], symmetrize_input=False)
    inverse = solve_triangular(factor, jnp.eye(n, dtype=factor.dtype), lower=True)
    rounding = n * (terms + n) ** 0.5 * float(jnp.finfo(factor.dtype).eps)
    modulus = 0.5 / jnp.sum(inverse**2) - rounding
    return jnp.where(modulus > 0, modulus * diagonal, 0)
