"""Minimizes a small quadratic model over boxes and simplices, with L1 and ridge penalties.

This is Mehrotra's predictor-corrector method. It finds the face in a dozen factorizations however
alike the columns are, where active-set methods take hundreds. Each entry has four slacks s with
multipliers z: those of its bounds, and the two parts of x + d = u − v for its L1 penalty. All are
eliminated, so the matrix is H plus a diagonal. Entries are scaled to give H a unit diagonal.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag, cho_solve, solve_triangular

from uarm_jax._exact.point import Point
from uarm_jax._linalg.columns import einsum_highest
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Space
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks

_MAX_FACTORIZATIONS = 50
_TO_BOUNDARY = 0.995  # The share of the way to the boundary that a step may go.
DAMPING_GROWTH = 16  # After a factorization that rounding made fail.


class ModelSolution(NamedTuple):
    """A minimizer of a quadratic model."""

    x: Blocks
    decrement: Array  # By how much the model falls there.
    solved: Array
    steps: Array  # Factorizations, or Krylov steps.


class _Program(NamedTuple):
    """Minimize ⟨g, d⟩ + ½⟨d, Hd⟩ + Σ l1·|x + d| with −below ≤ d ≤ above and Ed = 0."""

    H: Array
    g: Array
    x: Array
    l1: Array
    below: Array
    above: Array
    E: Array

    @property
    def present(self) -> Array:
        """Marks the slacks that exist."""
        return jnp.stack([self.below < jnp.inf, self.above < jnp.inf, self.l1 > 0, self.l1 > 0])


class _Iterate(NamedTuple):
    d: Array
    s: Array
    z: Array
    infeasibility: Array  # The share that is left of the first residuals, which all fall alike.
    damping: Array  # Levenberg's.
    steps: Array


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
    x, unravel = ravel_pytree(point.x)
    by_leaf = space.map(BlockProx.as_polyhedral, point.x, point.gradient)
    lower, upper, g, l1, l2 = (ravel_pytree(parts)[0] for parts in zip(*by_leaf, strict=True))
    free, diagonal = lower < upper, jnp.diagonal(hessian)
    added = l2 * scale * scale
    rows = _simplex_rows(space, x.dtype)
    # The barrier would move an entry that nothing depends on away from its start.
    free &= (diagonal + added != 0) | (g != 0) | (l1 > 0) | rows.any(axis=0)
    added += jnp.where(diagonal + added > 0, 0, fallback - diagonal)
    roots = jnp.where(free, lax.rsqrt(diagonal + added), 0)
    H = jnp.where(jnp.eye(len(x), dtype=bool), 1, hessian * roots[:, None] * roots[None])
    scale = scale * roots
    below, above = (safe_divide(room, scale, jnp.inf) for room in (x - lower, upper - x))
    sums = rows * scale[None]
    sums = safe_divide(sums, jnp.max(sums, axis=1, keepdims=True))
    program = _Program(H, scale * g, safe_divide(x, scale), scale * l1, below, above, sums)

    last, solved = _interior_point(program, point.measures.residual_sq, point.measures.resolution)
    # A slack below its multiplier costs less to close than the complementarity that is left.
    at_lower, at_upper, *at_kink = program.present & (last.s < last.z)
    to = jnp.where(at_kink[0] & at_kink[1], 0, jnp.clip(x + scale * last.d, lower, upper))
    to = jnp.where(at_lower, lower, jnp.where(at_upper, upper, to))
    d, sign = last.d, jnp.sign(program.x)
    growth = jnp.where(
        sign * (program.x + d) > 0, sign * d, jnp.abs(program.x + d) - sign * program.x
    )
    fall = -jnp.sum(d * (program.g + (_times(H, d) + last.damping * d) / 2) + program.l1 * growth)
    decrement = jnp.maximum(fall, 0) + _complementarity(program, last.s, last.z)
    return ModelSolution(
        space.map(BlockProx.renormalize, unravel(to)), decrement, solved, last.steps
    )


def _simplex_rows(space: Space, dtype: jnp.dtype) -> Array:
    """Returns a row of ones for each simplex."""
    leaves = [jnp.eye(leaf.n, dtype=dtype).repeat(leaf.p, axis=1) for leaf in space.leaves]
    pairs = zip(space.leaves, leaves, strict=True)
    return block_diag(*(rows if leaf.prox.is_simplex else rows[:0] for leaf, rows in pairs))


def _times(matrix: Array, v: Array) -> Array:
    return einsum_highest("ij,j->i", matrix, v)


def _complementarity(program: _Program, s: Array, z: Array) -> Array:
    return jnp.sum(jnp.where(program.present, s * z, 0))


def _centred_start(program: _Program, mu: Array) -> tuple[Array, Array]:
    """Returns slacks with s·z = μ, as near to d = 0 and to the gradient as that allows."""
    _, g, x, l1, below, above, _ = program
    least = mu / jnp.maximum(jnp.abs(g), jnp.sqrt(mu))
    width = safe_divide(mu, l1, 1)
    both = width + jnp.hypot(width, x)
    large = (both + jnp.abs(x)) / 2
    small = width * (both / (2 * large))
    parts = jnp.where(x > 0, large, small), jnp.where(x > 0, small, large)
    s = jnp.stack([jnp.maximum(below, least), jnp.maximum(above, least), *parts])
    return jnp.where(program.present, s, 1), jnp.where(program.present, mu / s, 1)


def _interior_point(program: _Program, size: Array, floor: Array) -> tuple[_Iterate, Array]:
    """Solves to a small share of the fall, which is at least about `size`, or to the `floor`."""
    H, g, _, _, below, above, E = program
    info, present = jnp.finfo(g.dtype), program.present
    eps, count = float(info.eps), jnp.maximum(present.sum(dtype=g.dtype), 1)
    size = jnp.maximum(jnp.maximum(size, floor), info.tiny / eps**3)
    s, z = _centred_start(program, size)
    first_residuals = jnp.where(present[:2], jnp.stack([below, above]) - s[:2], 0)
    definite = H + einsum_highest("ki,kj->ij", E, E)  # The same on the simplices.

    def improve(now: _Iterate) -> _Iterate:
        d, s, z = now.d, now.s, now.z
        ratios, residuals = jnp.where(present, z / s, 0), now.infeasibility * first_residuals
        kink = jnp.where(present[2], 1 / (s[2] / z[2] + s[3] / z[3]), 0)
        matrix = definite + jnp.diag(ratios[0] + ratios[1] + kink + now.damping)
        solve = _constrained_solver(matrix, E)
        held = jnp.where(present, z, 0)
        gradient = g + _times(H, d) + now.damping * d - held[0] + held[1] + (held[3] - held[2]) / 2

        def newton(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
            """From no move, this gives the predictor; and from that, the corrector."""
            ds, dz, length, centring = carry[1:]
            products = jnp.where(present, centring - s * z - ds * dz * length, 0)
            bounds = products[:2] / s[:2] - ratios[:2] * residuals
            offset = products[3] / z[3] - products[2] / z[2]
            move = solve(bounds[0] - bounds[1] - kink * offset - gradient, -_times(E, d))
            moves, slope = jnp.stack([move, -move]), kink * (move + offset)
            dz = jnp.concatenate([bounds - ratios[:2] * moves, jnp.stack([-slope, slope])])
            ds = jnp.concatenate([moves + residuals, (products[2:] - s[2:] * dz[2:]) / z[2:]])
            ds = jnp.where(present, ds, 0)
            length = 1 / jnp.maximum(jnp.max(jnp.maximum(-ds / s, -dz / z)) / _TO_BOUNDARY, 1)
            before = _complementarity(program, s, z)
            after = _complementarity(program, s + length * ds, z + length * dz)
            return (move, ds, dz, length, safe_divide(after, before) ** 3 * before / count), None

        no_move: tuple[Array, ...] = 0 * d, 0 * s, 0 * z, 0 * size, 0 * size
        move, ds, dz, length, _ = lax.scan(newton, no_move, length=2)[0]
        moved = (
            d + length * move,
            s + length * ds,
            z + length * dz,
            (1 - length) * now.infeasibility,
        )
        damped = now._replace(damping=DAMPING_GROWTH * now.damping)
        finite = jnp.isfinite(move).all() & jnp.isfinite(length)
        following = optax.tree.where(finite, _Iterate(*moved, now.damping, now.steps), damped)
        return following._replace(steps=now.steps + 1)

    def is_solved(now: _Iterate) -> Array:
        goal = eps**0.75 * jnp.maximum(size, jnp.abs(jnp.sum(g * now.d)))
        return (_complementarity(program, now.s, now.z) <= goal) & (now.infeasibility <= eps**0.5)

    damping = jnp.asarray(2 * eps * len(g) ** 0.5, g.dtype)
    first = _Iterate(0 * g, s, z, jnp.ones_like(size), damping, jnp.int32(0))
    last = lax.while_loop(
        lambda it: ~is_solved(it) & (it.steps < _MAX_FACTORIZATIONS), improve, first
    )
    return last, is_solved(last)


def _constrained_solver(matrix: Array, E: Array) -> Callable[[Array, Array], Array]:
    """Returns the solver of matrix·d + Eᵀν = b with Ed = c, by the Schur complement."""
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False), True
    if not len(E):
        return lambda b, c: cho_solve(factor, b)
    responses = cho_solve(factor, E.T)
    schur = einsum_highest("ki,il->kl", E, responses) + jnp.diag(~E.any(axis=1)).astype(E.dtype)
    schur_factor = lax.linalg.cholesky(schur, symmetrize_input=False), True

    def solve(b: Array, c: Array) -> Array:
        d = cho_solve(factor, b)
        return d - _times(responses, cho_solve(schur_factor, _times(E, d) - c))

    return solve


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
