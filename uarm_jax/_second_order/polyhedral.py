"""Minimizes a quadratic model over all that is polyhedral: bounds, simplices, `L1` and rows.

It works in float64 wherever the platform has it, and returns the type of the model's arrays.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from uarm_jax._prox.piecewise_linear import PiecewiseLinear
from uarm_jax._second_order import kkt
from uarm_jax._second_order.crossover import FEASIBLE, solve_program
from uarm_jax._second_order.interior_point import InteriorPoint
from uarm_jax._second_order.program import NOISE_ULPS, Program, product
from uarm_jax._second_order.scaling import Model, Scaled, scale
from uarm_jax._utils.precision import in_float64
from uarm_jax._utils.tree import abs_inner

_MAX_STEPS, _MAX_NEWTON_STEPS = 150, 50  # Factorizations: for a minimum, and for a Newton step.
# Powers of the data's ε. Later steps improve on the residual, but only a far smaller gap tells
# the entries that are barely held by a bound from those that are barely off it.
_NEWTON_ACCURACY, _NEWTON_GAP = 0.75, 1.1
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
    dtype = model.x.dtype
    solve = functools.partial(_minimize, soft, float(jnp.finfo(dtype).eps))
    return in_float64(solve, dtype, model, y, warm, budget, depth)


def newton_step(model: Model, fall: Array, *, soft: bool) -> tuple[Array, Array, Array, Array]:
    """Minimizes a model without rows by one interior path, which compiles in half the time.

    Args:
        model: Its x is in the domain.
        fall: At least about by how much the model can fall.
        soft: As for `minimize_model`.

    Returns:
        The minimizer, a bound on the fall, whether the model was solved, and the factorizations.
    """
    solve = functools.partial(_newton_step, soft, float(jnp.finfo(fall.dtype).eps))
    return in_float64(solve, fall.dtype, model, fall)


def _newton_step(
    soft: bool, data_eps: float, model: Model, fall: Array
) -> tuple[Array, Array, Array, Array]:
    info = jnp.finfo(fall.dtype)
    scaled = scale(model, soft, data_eps, jnp.maximum(fall, info.tiny / info.eps**3))
    program, zero = scaled.program, jnp.zeros_like(fall)
    y = _first_multipliers(program, jnp.zeros(len(model.C), fall.dtype))
    if not len(y):
        d = kkt.factor(program, y)(-program.g, y)[0]
        fall = -jnp.sum(program.g * d) / 2
        return model.x + scaled.by_column * d, scaled.by_value * fall, fall >= 0, jnp.int32(1)
    method, accuracy = InteriorPoint.of(program), data_eps**_NEWTON_ACCURACY
    budget = jnp.int32(_MAX_NEWTON_STEPS)
    first, weight = method.start(y, 1, 1), accuracy / data_eps**_NEWTON_GAP
    end, residual, steps = method.run(first, zero + accuracy, zero, budget, weight)
    d, left = end.d, jnp.sum(end.slacks * end.duals)
    change = jnp.sum(d * (program.g + product(program.H, d) / 2))
    change += program.soft_change(program.matvec(d)) if soft else 0
    x, reach = model.x + scaled.by_column * d, accuracy**0.5 * (1 + jnp.abs(d).max())
    x = _snapped(model, program, x, d, method.face(end), reach)
    solved = (residual <= data_eps**0.5) & (left <= 1 + jnp.abs(change))
    return x, scaled.by_value * (jnp.maximum(-change, 0) + left), solved, steps


def _minimize(
    soft: bool, data_eps: float, model: Model, y: Array, warm: Array, budget: Array, depth: Array
) -> Minimum:
    scaled = scale(model, soft, data_eps, centring=depth > 0)
    program, m = scaled.program, len(model.C)
    # Scaled as the slopes are, a multiplier that equals one still does.
    y = _first_multipliers(program, y * scaled.by_slope[:m] / scaled.steepness)
    d, y, solved, steps = solve_program(program, y, warm, jnp.minimum(budget, _MAX_STEPS), depth**2)

    noise, length = NOISE_ULPS * program.eps, jnp.maximum(jnp.abs(d).max(), program.length)
    x = model.x + scaled.by_column * d
    x = jnp.where(jnp.abs(x) <= noise * length * scaled.by_column, 0, x)
    x = _snapped(model, program, x, d, y, program.eps**FEASIBLE * (length + program.sizes))

    d = (x - model.x) / scaled.by_column
    z, held = program.matvec(d), jnp.sum(scaled.damped * d * d)
    error = abs_inner(y, z - program.nearest(z, y)[0])
    error += abs_inner(program.slope(d, y), x / scaled.by_column)
    curvature = jnp.sum(d * product(program.H, d))
    change = jnp.sum(program.g * d) + (curvature - held) / 2
    change += program.soft_change(z) if soft else 0
    blocked = jnp.where(z > 0, program.most, -program.least) == jnp.inf
    blocked &= jnp.abs(z) > NOISE_ULPS * data_eps * jnp.abs(d).max()
    ray = (change < 0) & (held > jnp.maximum(-_HELD_BY_DAMPING * change, curvature / 2))
    # Where the slope vanishes, multipliers of rounding alone would spoil the certificate.
    lost = jnp.abs(y) <= noise * jnp.maximum(jnp.abs(program.g).max(), noise**0.5)
    y = jnp.where(lost | (solved & (scaled.by_value == 0)), 0, y)
    y = _unscaled_multipliers(y, scaled, model.pieces)[:m]
    change, curvature, error = (scaled.by_value * v for v in (change, curvature, error))
    ray &= ~blocked.any()
    return Minimum(x, y, change, curvature, error, solved, scaled.damping, ray, steps)


def _snapped(model: Model, program: Program, x: Array, d: Array, y: Array, reach: Array) -> Array:
    """Puts the entries of x exactly on the kinks at which y holds d, to within `reach`."""
    target, held = program.nearest(z := program.matvec(d), y)
    held &= jnp.abs(z - target) <= reach
    kinks = jnp.where(y > 0, model.pieces.upper, model.pieces.lower)
    for start in reversed(range(len(model.C), len(y), len(x))):
        x = jnp.where(held[start : start + len(x)], kinks[start : start + len(x)], x)
    return x


def _first_multipliers(program: Program, of_rows: Array) -> Array:
    """Extends those of the rows to the bounds and kinks, which balance what slope they can."""
    m, n = program.C.shape
    y = jnp.clip(jnp.pad(of_rows, (0, len(program.lower) - m)), program.least, program.most)
    if program.soft:
        y = jnp.where((program.upper < 0) & (program.most < jnp.inf) & (y == 0), program.most, y)
        y = jnp.where((program.lower > 0) & (program.least > -jnp.inf) & (y == 0), program.least, y)
    for start in reversed(range(m, len(y), n)):
        wanted = jnp.pad(-program.g - program.rmatvec(y), (start, len(y) - start - n))
        y = jnp.where((wanted != 0) & (y == 0), program.subgradient(jnp.zeros_like(y), wanted), y)
    return y


def _unscaled_multipliers(y: Array, scaled: Scaled, pieces: PiecewiseLinear) -> Array:
    """Those of rows beyond a kink are exactly the slope there, which marks the face."""
    found, program = y * scaled.steepness / scaled.by_slope, scaled.program
    if not program.soft:
        return found
    found = jnp.where((y > 0) & (y >= program.most), pieces.most, found)
    return jnp.where((y < 0) & (y <= program.least), pieces.least, jnp.clip(found, *pieces[2:]))
