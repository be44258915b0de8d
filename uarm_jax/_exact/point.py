"""Everything that one check learns about a point, computed on the whole problem."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from uarm_jax._estimation.lipschitz import (
    fallback_lipschitz,
    local_curvature,
    min_fallback_lipschitz,
)
from uarm_jax._estimation.matrix_norms import matrix_curvature
from uarm_jax._estimation.probing import Curvature
from uarm_jax._objectives.problem import Problem
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._utils.tree import Blocks, PerBlock

# Units of the last place that a sum of many terms is taken to lose.
_ULPS = 4
# Local curvature can vanish, so one step moves a block by at most 1/_TRUST times its size.
_TRUST = 1e-3


class Measures(NamedTuple):
    """The numbers by which a point is judged.

    Attributes:
        smooth: f(x).
        value: f(x) + h(x).
        exact_gap: The certificate, as if there were no rounding.
        residual_sq: Σ L_i‖d_i‖² for the prox-gradient step d. It has the units of the value.
        x_norm_sq: Σ L_i‖x_i‖², which measures x in the same units.
        magnitude: The total size of the terms that add up to the value.
        largest: The largest absolute entry of x.
        concave: Whether negative curvature was seen.
    """

    smooth: Array
    value: Array
    exact_gap: Array
    residual_sq: Array
    x_norm_sq: Array
    magnitude: Array
    largest: Array
    concave: Array

    @property
    def _unit(self) -> float:
        return _ULPS * float(jnp.finfo(self.value.dtype).eps)

    @property
    def finite(self) -> Array:
        """Whether the value and the gradient are. `magnitude` holds Σ|x·∇f|, so it tells."""
        return jnp.isfinite(self.value) & jnp.isfinite(self.magnitude)

    @property
    def rounding(self) -> Array:
        """The likely error of `value`."""
        return self._unit * (self.magnitude + self._unit * self.x_norm_sq)

    @property
    def noise(self) -> Array:
        """A generous `rounding`, for comparing values: a function may cancel out of our sight."""
        return 2 * self.rounding + self._unit * self.x_norm_sq

    @property
    def gap(self) -> Array:
        """A bound on `value` − optimum, rounding included."""
        gap = self.exact_gap * (1 + 16 * self._unit) + self.rounding
        return jnp.where(jnp.isnan(gap), jnp.inf, gap)

    @property
    def floor_sq(self) -> Array:
        """The `residual_sq` that rounding alone can cause."""
        return self._unit**2 * (self.x_norm_sq + jnp.abs(self.value))


class Point(NamedTuple):
    """A feasible point, ready to start a stage from.

    Attributes:
        x: The point.
        Ax: Its image, see `Problem.Ax`.
        gradient: ∇f(x).
        lipschitz: The L_i > 0 to step with near x.
        moves: Each block's share of the squared residual.
        measures: Its `Measures`, or None while the ledger holds them.
    """

    x: Blocks
    Ax: Any
    gradient: Blocks
    lipschitz: PerBlock
    moves: PerBlock
    measures: Any


class Secant(NamedTuple):
    """The slopes of f along the segment d from one point to the next.

    Attributes:
        before: ⟨∇f, d⟩ at the first.
        bend: By how much it is larger at the second.
        size: The total size of the terms of both slopes.
    """

    before: Array
    bend: Array
    size: Array


def secant(old: Point, new: Point) -> Secant:
    """Compares two points."""
    sums = []
    for x, g, to, to_g in zip(old.x, old.gradient, new.x, new.gradient, strict=True):
        d = to - x
        sums.append(_sums(g * d, (to_g - g) * d, (jnp.abs(g) + jnp.abs(to_g)) * jnp.abs(d)))
    return Secant(*sum(sums[1:], sums[0]))


def fixed_curvature(problem: Problem, Ax: Any) -> Curvature | None:
    """Returns the curvature if it is the same everywhere, and else None."""
    if not problem.quadratic:
        return None
    return matrix_curvature(problem, Ax, local=False)


def assess(
    problem: Problem,
    x: Blocks,
    fixed: Curvature | None,
    guess: PerBlock,
    cold: Array,
    seed: Array,
) -> Point:
    """Measures `x`. The last three arguments are for `equilibrate`."""
    space, Ax = problem.space, problem.matvec(x)
    smooth, gradient = problem.evaluate(x, Ax)
    fallback = fallback_lipschitz(problem, x, smooth, gradient)
    curvature = fixed or local_curvature(problem, x, Ax, fallback, guess, cold, seed)
    safe = sharp = _sharp(curvature.lipschitz, fallback)
    if fixed is None:
        safe = tuple(jnp.maximum(c, _TRUST * f) for c, f in zip(sharp, fallback, strict=True))

    moves = space.map(_move, x, gradient, sharp, curvature.lipschitz, fallback)
    shares = space.map(_shares, x, gradient, curvature.lipschitz)
    residual_sq, x_norm_sq, penalty, terms = functools.reduce(
        jnp.add, (_sums(own, *others) for own, others in zip(moves, shares, strict=True))
    )
    magnitude = jnp.abs(smooth) + problem.magnitude(x, Ax, smooth, x_norm_sq)
    measures = Measures(
        smooth=smooth,
        value=smooth + penalty,
        exact_gap=problem.duality_gap(x, Ax, gradient),
        residual_sq=residual_sq,
        x_norm_sq=x_norm_sq,
        magnitude=magnitude + terms,
        largest=jnp.max(jnp.stack([jnp.max(jnp.abs(rows), initial=0) for rows in x])),
        concave=curvature.concave,
    )
    return Point(x, Ax, gradient, safe, moves, measures)


def _sharp(lipschitz: PerBlock, fallback: PerBlock) -> PerBlock:
    """The true curvature wherever there is any, however small: so bad scaling is noticed."""
    eps = float(jnp.finfo(fallback[0].dtype).eps)
    pairs = zip(lipschitz, fallback, strict=True)
    return tuple(jnp.where(c > 0, jnp.maximum(c, eps**2 * f), eps**0.5 * f) for c, f in pairs)


def _sums(*terms: Array) -> Array:
    """Adds up arrays of one size together, since each sum alone compiles into four kernels."""
    return jnp.sum(jnp.stack([prox.ravel() for prox in terms]), axis=1)


def _weighted(prox: BlockProx, d: Array, constant: Array) -> Array:
    """L‖d‖², in an order that does not overflow on the way."""
    return (prox.euclidean() if prox.entropic else prox).norm_sq(jnp.sqrt(constant) * d)


def _shares(prox: BlockProx, x: Array, g: Array, constant: Array) -> tuple[Array, Array, Array]:
    """A block's part in the energy, in the penalty, and in the magnitude."""
    return _weighted(prox, x, constant), prox.value(x), jnp.sum(jnp.abs(x * g)) + prox.magnitude(x)


def _move(
    prox: BlockProx, x: Array, g: Array, constant: Array, curvature: Array, floor: Array
) -> Array:
    prox = prox.euclidean() if prox.entropic else prox
    move = _weighted(prox, prox.step(x, g, 1 / constant) - x, constant)
    # Where the right constant would underflow, a short step is no sign of an optimum.
    held_back, gap = (curvature == 0) & (floor <= min_fallback_lipschitz(x.dtype)), prox.gap(x, g)
    return jnp.where(held_back & (move < gap) & (gap < jnp.inf), gap, move)
