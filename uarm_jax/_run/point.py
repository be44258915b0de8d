"""Everything that one check learns about a point, computed on the whole problem."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from uarm_jax._pieces.problem import Problem
from uarm_jax._pieces.space import Blocks
from uarm_jax._pieces.structured import StructuredProblem
from uarm_jax._pieces.term import Term
from uarm_jax._run import certificate
from uarm_jax._run.curvature import (
    Constants,
    Curvature,
    matrix_curvature,
    probed_curvature,
    reach,
)

# Units of the last place that a sum of many terms is taken to lose.
_ULPS = 4
# Local curvature can vanish, so one step moves a block by at most 1/_TRUST times its size.
_TRUST = 1e-3


class Point(NamedTuple):
    """A feasible point and its measures.

    Attributes:
        x: The point.
        image: Its image, see `Problem.image`.
        gradient: ∇f(x).
        constants: The L_i > 0 to step with near x.
        moves: For each block, L_i‖d_i‖², where d is the prox-gradient step.
        smooth: f(x).
        value: f(x) + h(x).
        gap: A bound on `value` − optimum, rounding included.
        residual_sq: The sum of `moves`. It has the units of the value.
        energy: Σ L_i‖x_i‖², which measures x in the same units.
        rounding: The likely error of `value`.
        concave: Whether negative curvature was seen.
    """

    x: Blocks
    image: Any
    gradient: Blocks
    constants: Constants
    moves: Constants
    smooth: Array
    value: Array
    gap: Array
    residual_sq: Array
    energy: Array
    rounding: Array
    concave: Array

    @property
    def finite(self) -> Array:
        """Whether the value and the gradient are."""
        return jnp.stack([jnp.isfinite(v).all() for v in (self.value, *self.gradient)]).all()

    @property
    def noise(self) -> Array:
        """A generous `rounding`, for comparing values: a function may cancel out of our sight."""
        return 2 * self.rounding + _ULPS * jnp.finfo(self.value.dtype).eps * self.energy

    @property
    def floor_sq(self) -> Array:
        """The `residual_sq` that rounding alone can cause."""
        return (_ULPS * jnp.finfo(self.value.dtype).eps) ** 2 * (self.energy + jnp.abs(self.value))


def assess(
    problem: Problem, x: Blocks, known: Curvature | None, guess: Constants, cold: Array, seed: Array
) -> Point:
    """Measures `x`. The curvature is `known` if it is constant; see `probed_curvature` else."""
    space, eps = problem.space, float(jnp.finfo(problem.dtype).eps)
    image = problem.image(x)
    smooth, gradient = problem.evaluate(x, image)
    penalty = problem.penalty(x)
    floors = reach(problem, x, smooth, gradient)
    if known is not None:
        curvature = known
    elif isinstance(problem, StructuredProblem):
        curvature = matrix_curvature(problem, image, local=True)
    else:
        guess = tuple(jnp.where(cold, f, g) for f, g in zip(floors, guess, strict=True))
        curvature = probed_curvature(problem, x, guess, cold, seed)

    # The residual uses the true curvature, however small: that is how bad scaling is noticed.
    pairs = list(zip(curvature.constants, floors, strict=True))
    sharp = tuple(jnp.where(c > 0, jnp.maximum(c, eps**2 * f), eps**0.5 * f) for c, f in pairs)
    safe = sharp if problem.quadratic else tuple(jnp.maximum(c, _TRUST * f) for c, f in pairs)
    moves = space.map(_move, x, gradient, sharp)
    residual_sq = jnp.sum(jnp.concatenate(moves))
    energy = space.sum(lambda t, x, c: _weighted(t, x, c), x, curvature.constants)

    size = jnp.abs(smooth) + jnp.abs(penalty)
    size += space.sum(lambda _, x, g: jnp.sum(jnp.abs(x * g)), x, gradient)
    if isinstance(problem, StructuredProblem):
        size += problem.magnitude(x, image, energy)
    else:
        size += jnp.sqrt(jnp.abs(smooth)) * jnp.sqrt(energy)
    rounding = _ULPS * eps * (size + _ULPS * eps * energy)
    gap = certificate.gap(problem, x, image, gradient) * (1 + 16 * _ULPS * eps) + rounding
    gap = jnp.where(jnp.isnan(gap), jnp.inf, gap)
    measures = smooth, smooth + penalty, gap, residual_sq, energy, rounding
    return Point(x, image, gradient, safe, moves, *measures, curvature.concave)


def _weighted(term: Term, d: Array, constant: Array) -> Array:
    """L‖d‖², in an order that does not overflow on the way."""
    return (term.euclidean() if term.entropic else term).norm_sq(jnp.sqrt(constant) * d)


def _move(term: Term, x: Array, g: Array, constant: Array) -> Array:
    term = term.euclidean() if term.entropic else term
    return _weighted(term, term.prox(x, g, 1 / constant) - x, constant)
