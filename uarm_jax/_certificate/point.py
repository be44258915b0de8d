"""The objective at one point: its value and gradient, and the scale of each variable there."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from uarm_jax._certificate.tolerances import rounding_unit
from uarm_jax._estimation.lipschitz import fallback_lipschitz
from uarm_jax._estimation.probing import random_entries
from uarm_jax._objectives.problem import Problem
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, PerBlock, abs_inner, inner, max_abs, sums

_CLEAR_MARGIN = 0.01  # The share of the slopes by which convexity must fail to count as disproved.


class Point(NamedTuple):
    """A point of the domain, with f and g evaluated.

    Attributes:
        x: The point.
        interior: If f may have kinks, a generic point of the domain a few last digits from x.
            Autodiff is right almost everywhere, but x itself may lie on a tie.
        Ax: See `Problem.matvec`; taken at `interior` if there is one.
        gradient: ∇f, likewise.
        smooth: f(x).
        penalty: g(x).
        magnitude: The size of the terms that add up to f(x). It is NaN if the gradient is.
        slack: How far f(x) lies above the tangent plane at `interior`.
    """

    x: Blocks
    interior: Blocks | None
    Ax: Any
    gradient: Blocks
    smooth: Array
    penalty: Array
    magnitude: Array
    slack: Array

    @property
    def value(self) -> Array:
        return self.smooth + self.penalty

    @property
    def finite(self) -> Array:
        """Whether the value and the gradient are."""
        return jnp.isfinite(self.value) & jnp.isfinite(self.magnitude)


class Scaling(NamedTuple):
    """The curvature of f near a point, and the prox-gradient step that it implies.

    Attributes:
        lipschitz: Each block's L_i > 0.
        diagonal: About that of the Hessian, by entry or by block. It is 0 where f is straight.
        moves: Each block's L_i‖d_i‖², for the step d.
        residual_sq: Their sum.
    """

    lipschitz: PerBlock
    diagonal: Blocks
    moves: PerBlock
    residual_sq: Array


def unevaluated(problem: Problem, x: Blocks) -> tuple[Point, Scaling]:
    """Returns the start of a method before its first evaluation. Its value is NaN."""
    nan, zeros = jnp.full((), jnp.nan, problem.dtype), optax.tree.zeros_like(x)
    Ax = jax.tree.map(jnp.zeros_like, jax.eval_shape(problem.matvec, x))
    point = Point(x, x if problem.has_kinks else None, Ax, zeros, nan, nan, nan, nan)
    ones = problem.space.ones(problem.dtype)
    return point, Scaling(ones, zeros, ones, nan)


def evaluate(problem: Problem, x: Blocks, last: Point, scaling: Scaling) -> Point:
    """Evaluates the objective at a point of the domain. The `last` one tells the scale of x."""
    interior = _interior_point(problem, x, last.finite, scaling) if problem.has_kinks else None
    smooth, gradient, Ax, magnitude = problem.check(interior or x)
    slack = jnp.zeros_like(smooth)
    if interior is not None:
        tangent, smooth = smooth + inner(gradient, optax.tree.sub(x, interior)), problem.value(x)
        slack = jnp.maximum(smooth - tangent, 0)
    magnitude += abs_inner(gradient, x)
    return Point(x, interior, Ax, gradient, smooth, problem.penalty(x), magnitude, slack)


def local_scaling(
    problem: Problem, point: Point, slope: Blocks, curvature: PerBlock, diagonal: Blocks
) -> Scaling:
    """Takes the prox-gradient step along `slope`. A block without `curvature` gets a long one."""
    fallback = fallback_lipschitz(
        problem, point.x, point.smooth, point.gradient, within_bounds=True
    )
    eps = float(jnp.finfo(problem.dtype).eps)
    pairs = zip(curvature, fallback, strict=True)
    lipschitz = tuple(jnp.where(L > 0, jnp.maximum(L, eps**2 * f), eps**0.5 * f) for L, f in pairs)

    def move(prox: BlockProx, x: Array, g: Array, L: Array) -> Array:
        prox = prox.euclidean() if prox.entropic else prox
        return prox.norm_sq(jnp.sqrt(L) * (prox.step(x, g, 1 / L) - x))

    moves = problem.space.map(move, point.x, slope, lipschitz)
    return Scaling(lipschitz, diagonal, moves, sum(sums(own)[0] for own in moves))  # type: ignore[arg-type]


def disproves_convexity(problem: Problem, old: Point, new: Point, scaling: Scaling) -> Array:
    """Whether f lies clearly below its tangent plane at one of two points."""
    totals = []
    for x, to, g, to_g, D in zip(
        old.x, new.x, old.gradient, new.gradient, scaling.diagonal, strict=True
    ):
        s = to - x
        totals.append(
            sums(g * s, to_g * s, D * (x * x + to * to), jnp.abs(g * s) + jnp.abs(to_g * s))
        )
    before, after, x_norm_sq, size = sum(totals[1:], totals[0])
    # Constants can cancel out of sight, and data may be convex only up to its rounding.
    doubt = max(rounding_unit(problem), float(jnp.finfo(jnp.float32).eps)) ** 0.5
    margin = _CLEAR_MARGIN * size + doubt * (x_norm_sq + old.magnitude + new.magnitude)
    rise, margin = new.smooth - old.smooth, margin + old.slack + new.slack
    return jnp.isfinite(rise) & ((rise < before - margin) | (rise > after + margin))


def _interior_point(problem: Problem, x: Blocks, warm: Array, scaling: Scaling) -> Blocks:
    """Moves x by a few last digits in a generic direction, inside the domain.

    An entry of 0 has no last digit. It takes that of a move which would change f by its own size.
    """
    value, gradient = problem.value_and_grad(x)
    slopes = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), jnp.abs(g), 0), gradient)
    falls = sum(
        sums(g * (g / L[:, None]))[0] for g, L in zip(slopes, scaling.lipschitz, strict=True)
    )
    level = jnp.where(value == 0, jnp.where(warm, falls, 0), jnp.abs(value))

    # Where a loss has saturated, neither its slope nor its curvature bounds that move.
    longest = jnp.maximum(max_abs(x), 1) / problem.eps**0.5

    def scale(g: Array, L: Array) -> Array:
        by_curvature = jnp.where(warm, jnp.sqrt(level) / jnp.sqrt(L), 1)[:, None]
        least = jnp.minimum(safe_divide(level, g, jnp.inf), by_curvature)
        return jnp.where(least > 0, jnp.minimum(least, longest), jnp.finfo(g.dtype).tiny ** 0.25)

    scales = jax.tree.map(scale, slopes, scaling.lipschitz)
    directions = random_entries(problem.space, jnp.uint32(0), problem.dtype)
    return problem.space.map(BlockProx.perturb, x, scales, directions)
