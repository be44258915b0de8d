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

from uarm_jax._inexact.face import along_face, axis_lengths, meets_bound
from uarm_jax._inexact.lines import RISE, Descent, Lines, Parabola, Shape, TotalEvaluator
from uarm_jax._inexact.point_estimate import PointEstimate
from uarm_jax._utils.control_flow import select

_LEAST_PIVOT = 0.01  # An entry that follows its move by a lesser share is held by the prox.
_CANCELLATION = 0.5  # A pass that removes this share of a line's curvature is repeated.
_LEAST_DAMPING = 1 / 8  # If no larger share of a correction helps, the curvature is the line's own.
_MAX_PASSES = 16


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
    if space.size <= 1:
        return Descent(point.x, point.value, yes, ~yes), used
    lines = Lines.through(evaluator, point)
    rise = RISE * lines.noise
    lengths = axis_lengths(point, rise)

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

    margins = space.unravel(widths := axis_lengths(point, jnp.maximum(rise, target)))
    tangents = jax.vmap(lambda move: along_face(space, point, margins, move))(jnp.diag(widths))
    tangents /= widths[:, None]
    basis = _Basis(Parabola.blank(tangents), jnp.int32(0))
    end = lax.while_loop(
        unfinished, add_line, _Sweep(tangents, basis, lines.x, point.value, yes, used)
    )
    x = problem.project(space.unravel(end.x))
    return Descent(x, end.value, end.resolved, meets_bound(space, point.x, x, margins)), end.used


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
    """Returns the part of a step that lies in the basis, the rise that it causes, and the count."""

    def add(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (part, rise, used), other = carry, jax.tree.map(lambda rows: rows[j], basis.parabolas)
        share, used = lines.share(parabola, other, used)
        return part + share * other.step, rise + share * share * other.quadratic, used

    start = jnp.zeros_like(lines.x), jnp.zeros_like(lines.value), used
    return lax.fori_loop(jnp.int32(0), basis.size, add, start)
