"""A ball as a box and one row, which have the same derivatives at a solution.

A ball's projection spreads each move over all entries, so that the curvature of the stiffest would
hide that of the softest. In a box, every entry has its own scale. An ℓ₁ ball becomes an orthant. A
Euclidean one becomes its tangent plane, and its curvature a part of f.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from uarm_jax._certificate.tolerances import ULPS
from uarm_jax._derivatives.lifting import at_kink, is_built_in, plus_term, with_box
from uarm_jax._derivatives.sensitivity import Program, Solution, finite
from uarm_jax._linalg.columns import DenseColumns
from uarm_jax._objectives.rows import RowGroup, Rows
from uarm_jax._prox.ball import Ball
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.l1_ball import L1Ball
from uarm_jax._prox.penalty_sum import as_sum, or_zero
from uarm_jax._utils.numerics import norm, safe_divide
from uarm_jax._utils.tree import Blocks

_ROUNDING = 0.6  # A power of ε: the share of a sum that may be its error.


class Face(NamedTuple):
    """Where a block lies in its ball. It does not move with the data.

    Attributes:
        normal: The row: signs, or a unit vector.
        multiplier: That of the row, which is 0 unless the ball is active.
        held: The entries that the ball holds in place.
    """

    normal: Array
    multiplier: Array
    held: Array


def faces(program: Program, solution: Solution) -> dict[int, Face]:
    """Returns those of the leaves that lie in balls, by their position."""
    problem, x = program.problem, program.primal(solution)
    leaves = problem.space.leaves
    kinds = {
        k: _KINDS[type(leaf.prox.domain)]
        for k, leaf in enumerate(leaves)
        if type(leaf.prox.domain) in _KINDS and is_built_in(leaf.prox.penalty)
    }
    if not kinds:
        return {}
    fixed, point = lax.stop_gradient((problem, x))
    diagonal = problem.space.unravel(jnp.diagonal(fixed.hessian(point, fixed.matvec(point))))
    local = x, finite(problem.value_and_grad(x)[1]), finite(program.slope(solution)), diagonal
    return {k: leaves[k].map(kind, *(blocks[k] for blocks in local)) for k, kind in kinds.items()}


def as_rows(
    program: Program, solution: Solution, found: dict[int, Face]
) -> tuple[Program, Solution]:
    """Returns the same program without those balls, and its solution. Their rows come last."""
    if not found:
        return program, solution
    problem, rows, _ = program
    leaves, x, spheres = list(problem.space.leaves), program.primal(solution), {}
    if rows is None:
        none = jnp.zeros(0, x[0].dtype)
        rows, y = Rows((), none, none, None, None, tuple((leaf.n, leaf.p) for leaf in leaves)), none
    else:
        y = solution[-1]
    for k, face in found.items():
        if isinstance(leaves[k].prox.domain, L1Ball):
            lower, upper, bounds = leaves[k].map(_orthant, *face)
        else:
            lower, upper, bounds, *spheres[k] = leaves[k].map(_tangent_plane, *face)
        leaves[k] = with_box(leaves[k], lower, upper)
        rows, y = _with_row(rows, k, face.normal, bounds), jnp.concatenate([y, face.multiplier])
    problem = problem._replace(space=problem.space._replace(leaves=tuple(leaves)))
    return Program(plus_term(problem, Partial(_bend, spheres)) if spheres else problem, rows), (
        *x,
        y,
    )


def _is_active(
    room: Array, multiplier: Array, reach: Array, size: Array, x: Array, gradient: Array
) -> Array:
    """Whether a step with each entry's own curvature would cross the boundary."""
    rounding = float(jnp.finfo(x.dtype).eps) ** _ROUNDING
    crosses = (multiplier > 0) & (room <= multiplier * reach + rounding * size)
    return crosses & (multiplier * size >= rounding * jnp.abs(x * gradient).sum())


def _l1_face(prox: BlockProx, x: Array, gradient: Array, slope: Array, diagonal: Array) -> Face:
    assert isinstance(prox.domain, L1Ball)
    penalty, sizes = as_sum(prox.penalty), jnp.abs(x)
    total = sizes.sum()
    # A projection can leave the last digits of the radius in an entry that should be 0.
    zero = sizes <= ULPS * jnp.finfo(x.dtype).eps * total
    signs = lax.stop_gradient(jnp.where(jnp.where(zero, -slope, x) < 0, -1, 1).astype(x.dtype))
    pull = -signs * slope - or_zero(penalty.l1) - or_zero(penalty.l2) * sizes
    # The error of x shows least in the slope of the softest entry.
    softest = jnp.argmin(jnp.where(zero, jnp.inf, diagonal))
    multiplier = jnp.where(total > 0, pull[softest], pull.max())
    reach = safe_divide(1, diagonal + or_zero(penalty.l2), jnp.inf).sum(where=~zero)
    active = _is_active(prox.domain.radius - total, multiplier, reach, total, x, gradient)
    # Were the others bounded too, the error of the multiplier could push a soft entry to 0.
    return Face(signs, jnp.where(active, multiplier, 0), active & zero & (pull < multiplier))


def _orthant(prox: BlockProx, signs: Array, multiplier: Array, held: Array) -> tuple[Array, ...]:
    """Returns the bounds of the entries, and that of the row."""
    assert isinstance(prox.domain, L1Ball)
    far = jnp.full_like(signs, jnp.inf)
    lower, upper = jnp.where(held & (signs > 0), 0, -far), jnp.where(held & (signs < 0), 0, far)
    return lower, upper, prox.domain.radius


def _euclidean_face(
    prox: BlockProx, x: Array, gradient: Array, slope: Array, diagonal: Array
) -> Face:
    assert isinstance(prox.domain, Ball)
    ball, penalty = prox.domain, as_sum(prox.penalty)
    offset, free = ball._offset(x), ~at_kink(penalty, x)
    pull = -jnp.where(free, slope + jax.grad(prox.value)(x), 0)
    # A ball of radius 0 grows against the slope, as far as the penalty lets it.
    point = ball.radius == 0
    growth = penalty._step(0 * x, slope, jnp.square(jnp.finfo(x.dtype).eps))
    outward = jnp.where(point, jnp.where(x.any(), pull, growth), offset)
    normal, length = safe_divide(outward, norm(outward)), norm(offset)
    # The error of x shows least in the slopes of the soft entries.
    curvature = lax.stop_gradient(diagonal + or_zero(penalty.l2))
    bend = lax.stop_gradient(safe_divide(norm(pull), length))
    weights = jnp.where(free, safe_divide(bend, curvature + bend), 0) * normal
    multiplier = safe_divide(weights @ pull, weights @ normal)
    reach = jnp.sum(safe_divide(normal * normal, curvature, jnp.inf), where=free & (normal != 0))
    active = _is_active(ball.radius - length, multiplier, reach, length, offset, gradient)
    return Face(normal, jnp.where(active & ~point, multiplier, 0), jnp.full(x.shape, point))


def _tangent_plane(
    prox: BlockProx, normal: Array, multiplier: Array, held: Array
) -> tuple[Array, ...]:
    """Returns those bounds too, and the curvature of the sphere with the point that it is about."""
    assert isinstance(prox.domain, Ball)
    center, radius = or_zero(prox.domain.center), prox.domain.radius
    radius = jnp.where((multiplier > 0) | held.any(), radius, 0)  # It may be infinite.
    touching = center + radius * normal
    lower, upper = (jnp.where(held, touching, far) for far in (-jnp.inf, jnp.inf))
    return lower, upper, normal @ touching, safe_divide(multiplier, radius), touching


def _bend(spheres: dict[int, list[Array]], x: Blocks) -> Array:
    terms = (jnp.sum(c[:, None] * jnp.square(x[k] - about)) for k, (c, about) in spheres.items())
    return sum(terms, jnp.zeros((), x[0].dtype)) / 2


def _with_row(rows: Rows, k: int, normals: Array, bounds: Array) -> Rows:
    """Adds ⟨normal, x⟩ ≤ bound for each block of leaf `k`."""
    n, infinite = len(normals), jnp.full_like(bounds, jnp.inf)
    matrix = DenseColumns(normals[:, :, None] * jnp.eye(n, dtype=normals.dtype)[:, None])
    added = {"lower": -infinite, "upper": bounds, "least": -infinite, "most": infinite}
    joined = {
        name: jnp.concatenate([own, new])
        for name, new in added.items()
        if (own := getattr(rows, name)) is not None
    }
    group = RowGroup((matrix,), ((k, k + 1),), n, (), False)
    return rows._replace(groups=(*rows.groups, group), **joined)


_KINDS = {L1Ball: _l1_face, Ball: _euclidean_face}
