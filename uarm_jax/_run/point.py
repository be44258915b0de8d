"""Everything that one check learns about a point, computed on the whole problem."""

import functools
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
    least_reach,
    matrix_curvature,
    probed_curvature,
    reach,
)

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
        energy: Σ L_i‖x_i‖², which measures x in the same units.
        magnitude: The total size of the terms that add up to the value.
        largest: The largest absolute entry of x.
        concave: Whether negative curvature was seen.
    """

    smooth: Array
    value: Array
    exact_gap: Array
    residual_sq: Array
    energy: Array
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
        return self._unit * (self.magnitude + self._unit * self.energy)

    @property
    def noise(self) -> Array:
        """A generous `rounding`, for comparing values: a function may cancel out of our sight."""
        return 2 * self.rounding + self._unit * self.energy

    @property
    def gap(self) -> Array:
        """A bound on `value` − optimum, rounding included."""
        gap = self.exact_gap * (1 + 16 * self._unit) + self.rounding
        return jnp.where(jnp.isnan(gap), jnp.inf, gap)

    @property
    def floor_sq(self) -> Array:
        """The `residual_sq` that rounding alone can cause."""
        return self._unit**2 * (self.energy + jnp.abs(self.value))


class Point(NamedTuple):
    """A feasible point, ready to start a stage from.

    Attributes:
        x: The point.
        image: Its image, see `Problem.image`.
        gradient: ∇f(x).
        constants: The L_i > 0 to step with near x.
        moves: Each block's share of the squared residual.
        measures: Its `Measures`, or None while the ledger holds them.
    """

    x: Blocks
    image: Any
    gradient: Blocks
    constants: Constants
    moves: Constants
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


def fixed_curvature(problem: Problem, image: Any) -> Curvature | None:
    """Returns the curvature if it is the same everywhere, and else None."""
    if not (isinstance(problem, StructuredProblem) and problem.quadratic):
        return None
    return matrix_curvature(problem, image, local=False)


def assess(
    problem: Problem,
    x: Blocks,
    fixed: Curvature | None,
    guess: Constants,
    cold: Array,
    seed: Array,
) -> Point:
    """Measures `x`. The last three arguments are for `probed_curvature`."""
    space, image = problem.space, problem.image(x)
    smooth, gradient = problem.evaluate(x, image)
    floors = reach(problem, x, smooth, gradient)
    if fixed is not None:
        curvature = fixed
    elif isinstance(problem, StructuredProblem):
        curvature = matrix_curvature(problem, image, local=True)
    else:
        curvature = probed_curvature(problem, x, floors, guess, cold, seed)
    safe = sharp = _sharp(curvature.constants, floors)
    if fixed is None:
        safe = tuple(jnp.maximum(c, _TRUST * f) for c, f in zip(sharp, floors, strict=True))

    moves = space.map(_move, x, gradient, sharp, curvature.constants, floors)
    shares = space.map(_shares, x, gradient, curvature.constants)
    residual_sq, energy, penalty, terms = functools.reduce(
        jnp.add, (_sums(own, *others) for own, others in zip(moves, shares, strict=True))
    )
    magnitude = jnp.abs(smooth) + problem.magnitude(x, image, smooth, energy)
    measures = Measures(
        smooth=smooth,
        value=smooth + penalty,
        exact_gap=certificate.gap(problem, x, image, gradient),
        residual_sq=residual_sq,
        energy=energy,
        magnitude=magnitude + terms,
        largest=jnp.max(jnp.stack([jnp.max(jnp.abs(rows), initial=0) for rows in x])),
        concave=curvature.concave,
    )
    return Point(x, image, gradient, safe, moves, measures)


def _sharp(constants: Constants, floors: Constants) -> Constants:
    """The true curvature wherever there is any, however small: so bad scaling is noticed."""
    eps = float(jnp.finfo(floors[0].dtype).eps)
    pairs = zip(constants, floors, strict=True)
    return tuple(jnp.where(c > 0, jnp.maximum(c, eps**2 * f), eps**0.5 * f) for c, f in pairs)


def _sums(*terms: Array) -> Array:
    """Adds up arrays of one size together, since each sum alone compiles into four kernels."""
    return jnp.sum(jnp.stack([term.ravel() for term in terms]), axis=1)


def _weighted(term: Term, d: Array, constant: Array) -> Array:
    """L‖d‖², in an order that does not overflow on the way."""
    return (term.euclidean() if term.entropic else term).norm_sq(jnp.sqrt(constant) * d)


def _shares(term: Term, x: Array, g: Array, constant: Array) -> tuple[Array, Array, Array]:
    """A block's part in the energy, in the penalty, and in the magnitude."""
    return _weighted(term, x, constant), term.value(x), jnp.sum(jnp.abs(x * g)) + term.magnitude(x)


def _move(term: Term, x: Array, g: Array, constant: Array, curvature: Array, floor: Array) -> Array:
    term = term.euclidean() if term.entropic else term
    move = _weighted(term, term.prox(x, g, 1 / constant) - x, constant)
    # Where the right constant would underflow, a short step is no sign of an optimum.
    held_back, gap = (curvature == 0) & (floor <= least_reach(x.dtype)), term.gap(x, g)
    return jnp.where(held_back & (move < gap) & (gap < jnp.inf), gap, move)
