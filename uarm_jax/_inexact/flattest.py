"""The search for a valley where there are too many variables to make all directions conjugate.

Conjugate gradients minimize the curvature ⟨v, Hv⟩ from a random v. They remove its steep parts and
leave its flat ones. So either v vanishes, and there is no valley; or it comes to run along one.
A product with H takes two values for each variable.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from uarm_jax._inexact.face import along_face, axis_lengths, meets_bound, side
from uarm_jax._inexact.lines import RISE, Descent, Lines, Parabola, TotalEvaluator
from uarm_jax._inexact.point_estimate import PointEstimate
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._utils.control_flow import select
from uarm_jax._utils.draws import draw
from uarm_jax._utils.numerics import norm, safe_divide
from uarm_jax._utils.tree import ravel

_VANISHED = 1e-3  # The part of v along a valley is standard normal, so rarely is it this small.
_LEAST_GAIN, _PATIENCE = 1e-3, 3  # So many steps that remove a lesser share of ⟨v, Hv⟩ end it.


class _Search(NamedTuple):
    """The state between two steps. v is lengthened as it flattens, and all else with it.

    Attributes:
        line: Its step is v.
        stretch: The factor by which v has been lengthened.
        product: The last Hv, times the lengths of the axes.
        direction: The last conjugate direction.
        idle: The steps in a row that gained next to nothing.
        resolved: Whether v has vanished, or is as flat as it gets.
    """

    line: Parabola
    stretch: Array
    product: Array
    direction: Array
    idle: Array
    steps: Array
    resolved: Array
    used: Array


def flattest_descent(
    evaluator: TotalEvaluator, point: PointEstimate, target: Array, needed: Array
) -> tuple[Descent, Array]:
    """Searches from `point` if `needed`, for a tolerance of `target`. Also returns the count."""
    problem, space = evaluator.problem, evaluator.problem.space
    evaluator = evaluator._replace(allowed=jnp.where(needed, evaluator.allowed, 0))
    # Lines that rise by the tolerance give the products many more digits than shorter ones.
    lines = Lines.through(evaluator, point._replace(noise=jnp.maximum(point.noise, target / RISE)))
    lengths = axis_lengths(point, RISE * lines.noise)
    margins = space.unravel(2 * lengths)
    free = ravel(space.map(_is_free, point.x, margins))

    def tangent(shares: Array) -> Array:
        """Returns the move along the face, for one that is given in the lengths of the axes."""
        largest = jnp.abs(shares := jnp.where(free, shares, 0)).max()
        move = along_face(space, point, margins, lengths * safe_divide(shares, largest))
        return jnp.where(free, largest * move, 0)

    def slopes(at: Array, used: Array, needed: Array) -> tuple[Array, Array]:
        def of_axis(used: Array, j: Array) -> tuple[Array, Array]:
            axis = tangent((jnp.arange(space.size, dtype=j.dtype) == j).astype(at.dtype))
            nodes = jnp.asarray([1, -1], at.dtype)
            (ahead, behind), used = lines.rises(at, axis, nodes, used, needed & free[j])
            return used, jnp.nan_to_num((ahead - behind) / (RISE * lines.noise), posinf=0, neginf=0)

        used, found = lax.scan(of_axis, used, jnp.arange(space.size, dtype=jnp.int32))
        return found, used

    def fit(direction: Array, used: Array) -> tuple[Parabola, Array, Array]:
        line, length, used = lines.fit(direction, used)
        return line, jnp.where(jnp.any(line.step * jnp.sign(direction) < 0), -length, length), used

    def step(last: _Search) -> _Search:
        product, used = slopes(lines.x + last.line.step, last.used, needed)
        product -= at_x
        # The choice of Polak and Ribière restarts by itself where products are inexact.
        beta = safe_divide(product @ (product - last.product), last.product @ last.product)
        direction = jnp.maximum(beta, 0) * last.direction - tangent(product)
        across, _, used = fit(direction, used)
        share, used = lines.share(last.line, across, used)
        line, length, used = fit(last.line.step - share * across.step, used)
        shape, used = lines.verify(line, used)
        gain = 1 - line.quadratic / length / length / last.line.quadratic
        stretch, idle = length * last.stretch, jnp.where(gain > _LEAST_GAIN, 0, last.idle + 1)
        vanished = norm(line.step / lengths) <= _VANISHED * jnp.abs(stretch)
        resolved = vanished | ~shape.curved | (idle >= _PATIENCE)
        new = line, stretch, length * product, length * direction
        new = select(gain > 0, new, (last.line, last.stretch, 0 * product, 0 * direction))
        return _Search(*new, idle, last.steps + 1, resolved, used)

    def unfinished(search: _Search) -> Array:
        return ~search.resolved & (search.steps < space.size) & (search.used < evaluator.allowed)

    at_x, used = lax.cond(
        needed, slopes, lambda x, used, _: (0 * x, used), lines.x, none := jnp.int32(0), needed
    )
    key = jax.random.fold_in(evaluator.key, jnp.uint32(2**32 - 1))
    v = tangent(draw(jax.random.normal, key, lengths.shape).astype(lengths.dtype))
    line, stretch, used = fit(v, used)
    first = _Search(line, stretch, 0 * v, 0 * v, none, none, ~(line.quadratic > 0), used)
    end = lax.while_loop(unfinished, step, first)
    shape, used = lines.verify(end.line, end.used)
    x, value, _, used = lines.descend(lines.x, point.value, end.line, shape.sloped, used)
    to = problem.project(space.unravel(x))
    return Descent(to, value, end.resolved, meets_bound(space, point.x, to, margins)), used


def _is_free(prox: BlockProx, x: Array, margin: Array) -> Array:
    """Marks the entries that are neither near a bound nor at the kink of a penalty."""
    return (side(prox, x, margin) == 0) & ((x != 0) | (not prox.penalized))
