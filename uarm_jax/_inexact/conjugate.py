"""Newton's step from values alone, along conjugate directions of the face that x lies on.

In a narrow valley across the axes every axis is steep, so the residual is small far from the
optimum. Gram–Schmidt in the inner product of the Hessian turns the axes into conjugate directions,
one of which runs along the valley. The falls along those add up to that of Newton's step, whatever
the conditioning. It takes two values for each pair of directions, in each pass.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from uarm_jax._inexact.lines import RISE, Lines, Parabola, Shape, TotalEvaluator
from uarm_jax._inexact.point_estimate import PointEstimate
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Space
from uarm_jax._utils.control_flow import select
from uarm_jax._utils.tree import Blocks, ravel

_MOST_VARIABLES = 300  # Beyond this, the search would cost many times as much as the run.
_LEAST_PIVOT = 0.01  # An entry that follows its move by a lesser share is held by the prox.
_CANCELLATION = 0.5  # A pass that removes this share of a line's curvature is repeated.
_LEAST_DAMPING = 1 / 8  # If no larger share of a correction helps, the curvature is the line's own.
_MAX_PASSES = 16


class Descent(NamedTuple):
    """What a search found.

    Attributes:
        x: The lowest point.
        value: Its f + h.
        resolved: Whether all directions became conjugate.
        met_bound: Whether x is on a smaller face, which has yet to be searched.
    """

    x: Blocks
    value: Array
    resolved: Array
    met_bound: Array


class _Basis(NamedTuple):
    """Conjugate lines with a clear curvature, in the first `size` rows of `parabolas`."""

    parabolas: Parabola
    size: Array


class _Sweep(NamedTuple):
    tangents: Array  # Its rows span what is left of the face.
    basis: _Basis
    x: Array
    value: Array
    resolved: Array
    used: Array


class _Refinement(NamedTuple):
    """A line on its way to being conjugate.

    Attributes:
        correction: The part of `parabola.step` that lies in the basis.
        promised: The share of the line's curvature that is due to that part.
        damping: The share of the correction that the next pass removes.
    """

    parabola: Parabola
    shape: Shape
    correction: Array
    promised: Array
    damping: Array
    passes: Array
    settled: Array
    used: Array


def conjugate_descent(
    evaluator: TotalEvaluator, point: PointEstimate, target: Array, needed: Array
) -> tuple[Descent, Array]:
    """Searches from `point` if `needed`, for a tolerance of `target`. Also returns the count."""
    problem, space, yes = evaluator.problem, evaluator.problem.space, jnp.asarray(True)
    used = jnp.int32(0)
    if not 1 < space.size <= _MOST_VARIABLES:
        return Descent(point.x, point.value, yes, ~yes), used
    limits = jnp.finfo(problem.dtype)
    lines = Lines(evaluator, ravel(point.x), point.value, point.noise + limits.tiny / limits.eps)
    rise = RISE * lines.noise
    lengths = _lengths(point, rise)

    def add_line(sweep: _Sweep) -> _Sweep:
        # Pivoted elimination takes the entries near a bound last, so the others have room.
        pivot = jnp.argmax(jnp.diag(sweep.tangents))
        tangent = sweep.tangents[pivot] / sweep.tangents[pivot, pivot]
        tangents = sweep.tangents - sweep.tangents[:, pivot, None] * tangent[None]
        line = _conjugate(lines, sweep.basis, lengths[pivot] * tangent, sweep.used)
        parabola, shape, resolved = line.parabola, line.shape, sweep.resolved & line.settled
        x, value, blocked, used = lines.descend(
            sweep.x, sweep.value, parabola, shape.sloped, line.used
        )
        rows, size = sweep.basis
        rows = jax.tree.map(lambda rows, row: rows.at[size].set(row), rows, parabola)
        # As in an active-set method, later lines leave alone what a bound or a kink holds.
        free = shape.curved & ~shape.kinked & ~blocked
        basis = _Basis(rows, size + free.astype(jnp.int32))
        return _Sweep(tangents.at[pivot].set(0), basis, x, value, resolved, used)

    def unfinished(sweep: _Sweep) -> Array:
        left = jnp.diag(sweep.tangents).max() > _LEAST_PIVOT
        return needed & left & (sweep.used < evaluator.allowed)

    margins = space.unravel(_lengths(point, jnp.maximum(rise, target)))
    tangents = _tangents(space, point, margins)
    basis = _Basis(Parabola.blank(tangents), jnp.int32(0))
    end = lax.while_loop(
        unfinished, add_line, _Sweep(tangents, basis, lines.x, point.value, yes, used)
    )
    x = problem.project(space.unravel(end.x))
    before, after = (ravel(space.map(_side, at, margins)) for at in (point.x, x))
    return Descent(x, end.value, end.resolved, jnp.any((after != 0) & (after != before))), end.used


def _lengths(point: PointEstimate, rise: Array) -> Array:
    """For each entry, the move that raises f by about `rise`, and that rounding leaves intact."""
    least = RISE * jnp.finfo(rise.dtype).eps
    pairs = zip(point.x, point.model.lipschitz_lower, strict=True)
    moves = (
        jnp.maximum(jnp.sqrt(2 * rise) / jnp.sqrt(L)[:, None], least * abs(x)) for x, L in pairs
    )
    return ravel(tuple(moves))


def _side(prox: BlockProx, x: Array, margin: Array) -> Array:
    """Marks the entries near their lower bound by −1, and those near their upper by 1."""
    lower, upper = prox.bounding_box(x)
    return jnp.where(x < lower + margin, -1, (x > upper - margin).astype(x.dtype))


def _tangents(space: Space, point: PointEstimate, margins: Blocks) -> Array:
    """Returns the Jacobian of the prox-gradient step, whose rows span the face.

    Differences over `margins` serve any piece, and keep an entry that a bound holds only weakly.
    Such an entry is pressed against its bound while others move, so it has a row to itself.
    """

    def step(prox: BlockProx, x: Array, g: Array, L: Array, move: Array, margin: Array) -> Array:
        press = 2 * margin.max() * _side(prox, x, margin)
        return prox.euclidean().step(x + jnp.where(move == 0, press, move), g, 1 / L)

    def moved(move: Array) -> Array:
        model = point.x, point.model.gradient, point.model.lipschitz_lower
        return ravel(space.map(step, *model, space.unravel(move), margins))

    lengths = ravel(margins)
    moves = jnp.diag(lengths)
    ahead, behind = jnp.split(jax.vmap(moved)(jnp.concatenate([moves, -moves])), 2)
    return (ahead - behind) / (2 * lengths[:, None])


def _conjugate(lines: Lines, basis: _Basis, direction: Array, used: Array) -> _Refinement:
    """Makes a direction conjugate to the basis, or as flat as the noise can tell.

    Where most of the curvature cancels, what is left may be the error of the pass. The line is then
    lengthened until it rises as much as before, and the pass is repeated.
    """

    def refine(last: _Refinement) -> _Refinement:
        parabola, length, used = lines.fit(
            last.parabola.step - last.damping * last.correction, last.used
        )
        shape, used = lines.verify(parabola, used)
        first = last.passes == 0
        removed = 1 - parabola.quadratic / length / length / last.parabola.quadratic
        gained, worse = ~first & (removed >= _CANCELLATION), ~first & (removed < 0)
        # Away from a quadratic a correction can overshoot, so one that disappoints is halved.
        damping = jnp.where(first | gained, last.damping, last.damping / 2)
        spent = (last.promised < _CANCELLATION) | (damping < _LEAST_DAMPING)
        settled = jnp.where(first, basis.size == 0, spent & ~gained) | ~(worse | shape.curved)
        others = basis._replace(size=jnp.where(settled | worse, 0, basis.size))
        correction, rise, used = _projection(lines, others, parabola, used)
        promised = rise / parabola.quadratic
        new = last._replace(
            parabola=parabola, shape=shape, correction=correction, promised=promised
        )
        kept = select(worse, last, new)
        return kept._replace(damping=damping, passes=last.passes + 1, settled=settled, used=used)

    zero, no, blank = jnp.zeros_like(lines.value), jnp.asarray(False), Parabola.blank(direction)
    line = blank._replace(step=direction), Shape(no, no, no)
    start = _Refinement(*line, blank.step, zero, zero + 1, jnp.int32(0), no, used)
    return lax.while_loop(lambda now: ~now.settled & (now.passes < _MAX_PASSES), refine, start)


def _projection(
    lines: Lines, basis: _Basis, parabola: Parabola, used: Array
) -> tuple[Array, Array, Array]:
    """Returns the part of a step that lies in the basis, the rise that it causes, and the count.

    An inner product is the change in the slope along a line of the basis, from x to x + step.
    """
    end, nodes = lines.x + parabola.step, jnp.asarray([1, -1], lines.x.dtype)

    def add(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (part, rise, used), other = carry, jax.tree.map(lambda rows: rows[j], basis.parabolas)
        (ahead, behind), used = lines.rises(
            end, other.step, nodes, used, other.two_sided | (nodes > 0)
        )
        forward = ahead - parabola.slope - parabola.quadratic - other.quadratic
        product = jnp.where(other.two_sided, (ahead - behind) / 2, forward) - other.slope
        share = jnp.where(jnp.isfinite(product), product / (2 * other.quadratic), 0)
        return part + share * other.step, rise + share * share * other.quadratic, used

    start = jnp.zeros_like(end), jnp.zeros_like(lines.value), used
    return lax.fori_loop(jnp.int32(0), basis.size, add, start)
