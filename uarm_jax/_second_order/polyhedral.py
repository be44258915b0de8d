"""Minimizes a quadratic model over all that is polyhedral: bounds, simplices, `L1` and rows.

It works in float64 wherever the platform has it, and returns the type of the model's arrays.
"""

import functools
from typing import NamedTuple

from jax import Array

from uarm_jax._prox.piecewise_linear import PiecewiseLinear
from uarm_jax._second_order.conditioning import least_damping
from uarm_jax._second_order.crossover import FEASIBLE, solve_program
from uarm_jax._second_order.dense import cho_solve, cholesky
from uarm_jax._second_order.interior_point import InteriorPoint
from uarm_jax._second_order.program import NOISE_ULPS, Program, plus_diagonal, product
from uarm_jax._second_order.scaling import Model, Scaled, scale
from uarm_jax._tracing.phases import phase
from uarm_jax._utils.host import is_numpy, xp
from uarm_jax._utils.precision import in_float64
from uarm_jax._utils.tree import abs_inner

_MAX_STEPS, _MAX_NEWTON_STEPS = 150, 50  # Factorizations: for a minimum, and for a Newton step.
# Powers of the data's ε. Later steps improve on the residual, but only a far smaller gap tells
# the entries that are barely held by a bound from those that are barely off it.
_NEWTON_ACCURACY, _NEWTON_GAP = 0.75, 1.1
# With more rows, the steps gain enough from being fused to be worth compiling in an eager call.
_MOST_HOST_ROWS = 10_000
_HELD_BY_DAMPING = 0.25  # The share of the fall that it takes. With no other curvature that is 1.


class Minimum(NamedTuple):
    """The solution of a `Model`.

    Attributes:
        x: The minimizer. Entries on a bound or a kink are exactly there.
        y: The multipliers of the rows of C. Where those conflict, they tend to a proof of it.
        change: That of the model's value, without the damping.
        curvature: ⟨d, Hd⟩ for the move d, with the damping.
        error: How far `change` may be from the least.
        solved: Whether the rows are kept and the slopes balance, but for rounding.
        damping: What H needed, as a share of its diagonal.
        ray: Whether the model falls without limit along d, but for the damping.
        steps: The number of factorizations.
    """

    x: Array
    y: Array
    change: Array
    curvature: Array
    error: Array
    solved: Array
    damping: Array
    ray: Array
    steps: Array


def minimize_model(
    model: Model, y: Array, warm: Array, budget: Array, depth: Array, *, soft: bool
) -> Minimum:
    """Minimizes the model exactly, with its multipliers.

    Args:
        model: Its x need not keep the rows.
        y: A guess at the multipliers of the rows.
        warm: Whether the face of x and y is worth more than one try.
        budget: The most factorizations.
        depth: If positive, the objective is ignored, and x moves inside the rows and bounds by
            about this share of its length.
        soft: Whether any of the pieces may have a finite slope.
    """
    on_host = is_numpy() and len(model.pieces.lower) <= _MOST_HOST_ROWS
    solve = _minimum if on_host else _compiled_minimum
    return solve(model, y, warm, budget, depth, soft=soft)[1]


def _minimum(
    model: Model, y: Array, warm: Array, budget: Array, depth: Array, *, soft: bool
) -> tuple[None, Minimum]:
    solve = functools.partial(_minimize, soft, float(xp.finfo(y.dtype).eps))
    return None, in_float64(solve, y.dtype, model, y, warm, budget, depth)


_compiled_minimum = phase(_minimum)


def newton_step(model: Model, fall: Array, *, soft: bool) -> tuple[Array, Array, Array, Array]:
    """Minimizes a model without rows; traced, by one path, which compiles in half the time.

    Args:
        model: Its x is in the domain.
        fall: At least about by how much the model can fall.
        soft: As for `minimize_model`.

    Returns:
        The minimizer, a bound on the fall, whether the model was solved, and the factorizations.
    """
    solve = functools.partial(_newton_step, soft, float(xp.finfo(fall.dtype).eps))
    return in_float64(solve, fall.dtype, model, fall)


def _newton_step(
    soft: bool, data_eps: float, model: Model, fall: Array
) -> tuple[Array, Array, Array, Array]:
    if not len(model.pieces.lower):
        return _free_newton_step(model, data_eps)
    info = xp.finfo(fall.dtype)
    scaled = scale(model, soft, data_eps, xp.maximum(fall, info.tiny / info.eps**3))
    program, zero = scaled.program, xp.zeros_like(fall)
    y = _first_multipliers(program, xp.zeros(len(model.C), fall.dtype))
    accuracy, budget = data_eps**_NEWTON_ACCURACY, xp.int32(_MAX_NEWTON_STEPS)
    if is_numpy():  # Faces save steps of the path, and here they cost no compilation.
        (d, y, solved, steps), left = solve_program(program, y, xp.bool_(False), budget, zero), zero
    else:
        method, weight = InteriorPoint.of(program), accuracy / data_eps**_NEWTON_GAP
        end, residual, steps = method.run(
            method.start(y, 1, 1), zero + accuracy, zero, budget, weight
        )
        d, y, left, solved = (
            end.d,
            method.face(end),
            xp.sum(end.slacks * end.duals),
            residual <= data_eps**0.5,
        )
    change = xp.sum(d * (program.g + product(program.H, d) / 2))
    change += program.soft_change(program.matvec(d)) if soft else 0
    x, reach = model.x + scaled.by_column * d, accuracy**0.5 * (1 + xp.abs(d).max())
    fall = scaled.by_value * (xp.maximum(-change, 0) + left)
    return (
        _snapped(model, program, x, d, y, reach),
        fall,
        solved & (left <= 1 + xp.abs(change)),
        steps,
    )


def _free_newton_step(model: Model, data_eps: float) -> tuple[Array, Array, Array, Array]:
    sizes, damping = least_damping(model.H, model.sums, data_eps * len(model.x) ** 0.5)
    factor = cholesky(plus_diagonal(model.H, xp.where(sizes > 0, damping * sizes, 1)))
    move = model.units * cho_solve(factor, -model.g * model.units)
    fall = -xp.sum(model.g * move) / 2
    return model.x + move, fall, fall >= 0, xp.int32(1)


def _minimize(
    soft: bool, data_eps: float, model: Model, y: Array, warm: Array, budget: Array, depth: Array
) -> Minimum:
    scaled = scale(model, soft, data_eps, centring=depth > 0)
    program, m = scaled.program, len(model.C)
    # Scaled as the slopes are, a multiplier that equals one still does.
    y = _first_multipliers(program, y * scaled.by_slope[:m] / scaled.steepness)
    d, y, solved, steps = solve_program(program, y, warm, xp.minimum(budget, _MAX_STEPS), depth**2)

    noise, length = NOISE_ULPS * program.eps, xp.maximum(xp.abs(d).max(), program.length)
    x = model.x + scaled.by_column * d
    x = xp.where(xp.abs(x) <= noise * length * scaled.by_column, 0, x)
    x = _snapped(model, program, x, d, y, program.eps**FEASIBLE * (length + program.sizes))

    d = (x - model.x) / scaled.by_column
    z, held = program.matvec(d), xp.sum(scaled.damped * d * d)
    error = abs_inner(y, z - program.nearest(z, y)[0])
    error += abs_inner(program.slope(d, y), x / scaled.by_column)
    curvature = xp.sum(d * product(program.H, d))
    change = xp.sum(program.g * d) + (curvature - held) / 2
    change += program.soft_change(z) if soft else 0
    blocked = xp.where(z > 0, program.most, -program.least) == xp.inf
    blocked &= xp.abs(z) > NOISE_ULPS * data_eps * xp.abs(d).max()
    ray = (change < 0) & (held > xp.maximum(-_HELD_BY_DAMPING * change, curvature / 2))
    # Where the slope vanishes, multipliers of rounding alone would spoil the certificate.
    lost = xp.abs(y) <= noise * xp.maximum(xp.abs(program.g).max(), noise**0.5)
    y = xp.where(lost | (solved & (scaled.by_value == 0)), 0, y)
    y = _unscaled_multipliers(y, scaled, model.pieces)[:m]
    change, curvature, error = (scaled.by_value * v for v in (change, curvature, error))
    ray &= ~blocked.any()
    return Minimum(x, y, change, curvature, error, solved, scaled.damping, ray, steps)


def _snapped(model: Model, program: Program, x: Array, d: Array, y: Array, reach: Array) -> Array:
    """Puts the entries of x exactly on the kinks at which y holds d, to within `reach`."""
    target, held = program.nearest(z := program.matvec(d), y)
    held = held & (xp.abs(z - target) <= reach)
    kinks = xp.where(y > 0, model.pieces.upper, model.pieces.lower)
    for start in reversed(range(len(model.C), len(y), len(x))):
        x = xp.where(held[start : start + len(x)], kinks[start : start + len(x)], x)
    return x


def _first_multipliers(program: Program, of_rows: Array) -> Array:
    """Extends those of the rows to the bounds and kinks, which balance what slope they can."""
    m, n = program.C.shape
    y = xp.clip(_placed(of_rows, 0, len(program.lower)), program.least, program.most)
    if program.soft:
        y = xp.where((program.upper < 0) & (program.most < xp.inf) & (y == 0), program.most, y)
        y = xp.where((program.lower > 0) & (program.least > -xp.inf) & (y == 0), program.least, y)
    for start in reversed(range(m, len(y), n)):
        wanted = _placed(-program.g - program.rmatvec(y), start, len(y))
        y = xp.where((wanted != 0) & (y == 0), program.subgradient(xp.zeros_like(y), wanted), y)
    return y


def _placed(part: Array, start: int, size: int) -> Array:
    before, after = (xp.zeros(count, part.dtype) for count in (start, size - start - len(part)))
    return xp.concatenate([before, part, after])


def _unscaled_multipliers(y: Array, scaled: Scaled, pieces: PiecewiseLinear) -> Array:
    """Those of rows beyond a kink are exactly the slope there, which marks the face."""
    found, program = y * scaled.steepness / scaled.by_slope, scaled.program
    if not program.soft:
        return found
    found = xp.where((y > 0) & (y >= program.most), pieces.most, found)
    return xp.where((y < 0) & (y <= program.least), pieces.least, xp.clip(found, *pieces[2:]))
