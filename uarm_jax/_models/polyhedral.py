"""Minimizes a quadratic model over all that is polyhedral: bounds, simplices, `L1` and rows."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from uarm_jax._models.crossover import FEASIBLE, solve_program
from uarm_jax._models.model import Minimum, Request, has_l1, simplex_rows
from uarm_jax._models.program import NOISE_ULPS, Program, plus_diagonal, product, rescaled
from uarm_jax._models.scaling import Model, Scaled, scale
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.rows import Rows
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.piecewise_linear import PiecewiseLinear
from uarm_jax._prox.space import Space
from uarm_jax._utils.tree import abs_inner, ravel, sums

_HELD_BY_DAMPING = 0.25  # The share of the fall that it takes. With no other curvature that is 1.


def count_multipliers(space: Space, rows: Rows | None) -> int:
    """Returns the length of `Minimum.y`: one for each row, and one for each simplex."""
    return (rows.size if rows else 0) + sum(v.n for v in space.leaves if v.prox.is_simplex)


def minimize(problem: Problem, rows: Rows | None, request: Request) -> Minimum:
    """Minimizes the model exactly, with its multipliers. Its x need not keep the rows."""
    model, presolved = _build_model(problem.space, rows, request)
    if not len(model.pieces.lower):
        return _by_cholesky(model, request.y)
    soft = has_l1(problem.space) or (rows is not None and rows.least is not None)
    found = _by_interior_point(model, request, soft)
    found = found._replace(change=found.change + presolved)
    if rows is None:
        return found
    y = found.y[: rows.size]
    if rows.least is not None:  # An empty row has no scale, so its slope may have been lost.
        z, empty = rows.beyond_kinks(0 * y), ~model.C[: rows.size].any(axis=1)
        slope = jnp.where(z > 0, rows.pieces.most, rows.pieces.least)
        y = jnp.where(empty & (z != 0) & jnp.isfinite(slope), slope, y)
        found = found._replace(y=found.y.at[: rows.size].set(y))
    error = found.error + (0 if request.widths is None else abs_inner(y, request.widths))
    return found._replace(conjugate=jnp.sum(y * rows.bounds_of(y)), error=error)


def _build_model(space: Space, rows: Rows | None, request: Request) -> tuple[Model, Array]:
    """Joins the model of f to the pieces. Also returns the change of the value by presolving."""
    point, x = request.point, ravel(request.point.x)
    # A slope is infinite only on a bound where x stays, or at a start that is being moved inside.
    gradient = tuple(jnp.where(jnp.isfinite(g), g, 0) for g in point.gradient)
    by_leaf = space.map(BlockProx.as_polyhedral, point.x, gradient)
    lower, upper, g, l1, l2 = map(ravel, zip(*by_leaf, strict=True))
    C, parts = simplex_rows(space, x.dtype), []
    simplices, sizes = len(C), request.convexity.sizes
    if rows is not None:
        pieces, widths = rows.pieces, 0 if request.widths is None else request.widths
        parts.append(pieces._replace(lower=pieces.lower - widths, upper=pieces.upper + widths))
        C = jnp.vstack([request.C, C])  # type: ignore[list-item]
    for leaf in space.leaves:
        if leaf.prox.is_simplex:
            totals = jnp.broadcast_to(leaf.prox.domain.total, leaf.n)  # type: ignore[attr-defined]
            parts.append(PiecewiseLinear.bounds(totals, totals))
    # An entry without curvature or rows has no scale beside the others, and is solved by itself.
    resting = jnp.where(l1 > 0, jnp.clip(0, lower, upper), x)
    best = jnp.where(g > l1, lower, jnp.where(g < -l1, upper, resting))
    alone = (sizes == 0) & ~C.any(axis=0) & jnp.isfinite(best) & point.finite
    best, free = jnp.where(alone, best, x), (lower < upper) & ~alone
    presolved, x = jnp.sum(g * (best - x) + l1 * (jnp.abs(best) - jnp.abs(x))), best
    H = rescaled(plus_diagonal(request.hessian, l2), free.astype(x.dtype))
    if all(leaf.prox.unconstrained for leaf in space.leaves) and not has_l1(space):
        C = jnp.where(free[None], C, 0)  # Only an infinite weight fixes an entry, and at 0.
    else:
        parts.append(PiecewiseLinear.bounds(jnp.where(free, lower, x), jnp.where(free, upper, x)))
    if has_l1(space):
        parts.append(PiecewiseLinear(jnp.zeros_like(l1), jnp.zeros_like(l1), -l1, l1))
    pieces = PiecewiseLinear(*map(jnp.concatenate, zip(*parts, [x[:0]] * 4, strict=True)))
    g, sizes = jnp.where(free, g, 0), jnp.where(free, sizes, 0)
    return Model(x, g, H, sizes, request.convexity.damping, C, simplices, pieces), presolved


def _by_cholesky(model: Model, y: Array) -> Minimum:
    """Solves a model without bounds or kinks. An entry without curvature moves very far."""
    x, g, eps = model.x, model.g, float(jnp.finfo(model.x.dtype).eps)
    given = jnp.where(g == 0, 1, eps**0.5 * jnp.abs(g) / jnp.maximum(jnp.abs(x), 1))
    damped = jnp.where(model.sizes > 0, model.damping * model.sizes, given)
    if (matrix := plus_diagonal(model.H, damped)).ndim == 1:
        d = -g / matrix
    else:
        d = cho_solve((lax.linalg.cholesky(matrix, symmetrize_input=False), True), -g)
    to = jnp.where(jnp.abs(x + d) <= NOISE_ULPS * eps * jnp.abs(x), 0, x + d)
    curvature, held, unbounded = sums(-g * d, damped * d * d, (model.sizes == 0) * jnp.abs(g))
    solved, zero = (curvature >= 0) & (unbounded == 0), 0 * curvature
    change = -(curvature + held) / 2
    return Minimum(to, y, zero, change, curvature, zero, solved, jnp.bool_(False), jnp.int32(1))


def _by_interior_point(model: Model, request: Request, soft: bool) -> Minimum:
    y, depth = request.y, request.depth
    scaled, warm = scale(model, soft, None if depth is None else depth > 0), y.any()
    least_mu = jnp.zeros((), y.dtype) if depth is None else depth**2
    program, m = scaled.program, len(model.C)
    # Scaled as the slopes are, a multiplier that equals one still does.
    y = _first_multipliers(program, y * scaled.by_slope[:m] / scaled.steepness)
    d, y, solved, steps = solve_program(program, y, warm, request.budget, least_mu)

    noise, length = NOISE_ULPS * program.eps, jnp.maximum(jnp.abs(d).max(), program.length)
    x = model.x + scaled.by_column * d
    x = jnp.where(jnp.abs(x) <= noise * length * scaled.by_column, 0, x)
    x = _snapped(model, program, x, d, y, program.eps**FEASIBLE * (length + program.sizes))

    # Rounding x costs only its square, which matters where x is far from 0.
    error, rounding = abs_inner(program.slope(d, y), x / scaled.by_column), d
    d = (x - model.x) / scaled.by_column
    z, held, rounding = program.matvec(d), jnp.sum(scaled.damped * d * d), d - rounding
    error += abs_inner(y, z - program.nearest(z, y)[0])
    rounding = jnp.where(x == 0, 0, rounding)  # At x = 0, no tolerance would cover it.
    error += jnp.sum(rounding * product(program.H, rounding)) / 2
    curvature = jnp.sum(d * product(program.H, d))
    change = jnp.sum(program.g * d) + (curvature - held) / 2
    change += program.soft_change(z) if soft else 0
    blocked = jnp.where(z > 0, program.most, -program.least) == jnp.inf
    blocked &= jnp.abs(z) > noise * jnp.abs(d).max()
    ray = (change < 0) & (held > jnp.maximum(-_HELD_BY_DAMPING * change, curvature / 2))
    # Where the slope vanishes, multipliers of rounding alone would spoil the certificate.
    lost = jnp.abs(y) <= noise * jnp.maximum(jnp.abs(program.g).max(), noise**0.5)
    y = jnp.where(lost | (solved & (scaled.by_value == 0)), 0, y)
    y = _unscaled_multipliers(y, scaled, model.pieces)[:m]
    change, curvature, error = (scaled.by_value * v for v in (change, curvature, error))
    ray &= ~blocked.any()
    return Minimum(x, y, 0 * change, change, curvature, error, solved, ray, steps)


def _snapped(model: Model, program: Program, x: Array, d: Array, y: Array, reach: Array) -> Array:
    """Puts the entries of x exactly on the kinks at which y holds d, to within `reach`."""
    target, held = program.nearest(z := program.matvec(d), y)
    held = held & (jnp.abs(z - target) <= reach)
    kinks = jnp.where(y > 0, model.pieces.upper, model.pieces.lower)
    for start in reversed(range(len(model.C), len(y), len(x))):
        x = jnp.where(held[start : start + len(x)], kinks[start : start + len(x)], x)
    return x


def _first_multipliers(program: Program, of_rows: Array) -> Array:
    """Extends those of the rows to the bounds and kinks, which balance what slope they can."""
    m, n = program.C.shape
    y = jnp.clip(_placed(of_rows, 0, len(program.lower)), program.least, program.most)
    if program.soft:
        y = jnp.where((program.upper < 0) & (program.most < jnp.inf) & (y == 0), program.most, y)
        y = jnp.where((program.lower > 0) & (program.least > -jnp.inf) & (y == 0), program.least, y)
    for start in reversed(range(m, len(y), n)):
        wanted = _placed(-program.g - program.rmatvec(y), start, len(y))
        y = jnp.where((wanted != 0) & (y == 0), program.subgradient(jnp.zeros_like(y), wanted), y)
    return y


def _placed(part: Array, start: int, size: int) -> Array:
    before, after = (jnp.zeros(count, part.dtype) for count in (start, size - start - len(part)))
    return jnp.concatenate([before, part, after])


def _unscaled_multipliers(y: Array, scaled: Scaled, pieces: PiecewiseLinear) -> Array:
    """Those of rows beyond a kink are exactly the slope there, which marks the face."""
    found, program = y * scaled.steepness / scaled.by_slope, scaled.program
    if not program.soft:
        return found
    found = jnp.where((y > 0) & (y >= program.most), pieces.most, found)
    return jnp.where((y < 0) & (y <= program.least), pieces.least, jnp.clip(found, *pieces[2:]))
