"""A quadratic model in the user's units, and the `Program` that it is scaled to."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from uarm_jax._models.conditioning import equilibrate
from uarm_jax._models.program import (
    NOISE_ULPS,
    Program,
    plus_diagonal,
    product,
    rescaled,
)
from uarm_jax._prox.piecewise_linear import PiecewiseLinear
from uarm_jax._utils.numerics import geometric_mean, safe_divide

_FLAT = 0.55  # A power of ε: the proximal weight on a face, along which rounding would move x.
_LEAST_CURVATURE_ULPS = NOISE_ULPS / 16  # It bounds a linear model, and stays below the noise.


class Model(NamedTuple):
    """Minimize ⟨g, s − x⟩ + ½⟨s − x, H·(s − x)⟩ + Σ `pieces` of Cs, and of s once or twice.

    Attributes:
        sizes: With `damping`, the `Convexity` of H.
        simplices: How many of the last rows of C are the sums of simplices.
    """

    x: Array
    g: Array
    H: Array
    sizes: Array
    damping: Array
    C: Array
    simplices: int
    pieces: PiecewiseLinear


class Scaled(NamedTuple):
    """A program, with what undoes its scaling.

    Attributes:
        by_column: x moves by this times d.
        by_slope: With `steepness`, a slope of the program is `by_slope`/`steepness` of the model's.
        by_value: The model's value over the program's. It is 0 without an objective.
        damped: The diagonal that was added to H.
    """

    program: Program
    by_column: Array
    by_slope: Array
    steepness: Array
    by_value: Array
    damped: Array


def scale(model: Model, soft: bool, centring: Array | None) -> Scaled:
    """Returns a program in the move d, in which entries, lengths and slopes are about 1.

    Args:
        model: What is scaled.
        soft: See `Program`.
        centring: If true, the objective is replaced by the distance from x.
    """
    x, g, H, sizes, damping, C, simplices, (lower, upper, least, most) = model
    (m, n), eps = C.shape, float(jnp.finfo(x.dtype).eps)
    if m > simplices:
        by_row, by_column = equilibrate(C, jnp.stack([jnp.sqrt(sizes), jnp.where(sizes > 0, 0, g)]))
    else:
        by_column = jnp.where(sizes > 0, 1 / jnp.sqrt(sizes), 0)
        # An entry without curvature takes the scale of its simplex.
        by_slope = jnp.sqrt(safe_divide(C @ x, jnp.max(C * jnp.abs(g)[None], axis=1)))
        curved = jnp.max(C * by_column[None], axis=1)
        shared = jnp.where(curved > 0, curved, jnp.where(by_slope > 0, by_slope, C @ x)) @ C
        by_column = jnp.where(sizes > 0, by_column, jnp.where(shared > 0, shared, 1))
        by_row = safe_divide(1, jnp.max(C * by_column[None], axis=1), 1)
    g, H, sizes = g * by_column, rescaled(H, by_column), sizes * by_column**2
    C = C * by_column[None] * by_row[:, None]

    def over_rows(of_rows: Array, of_entries: Array) -> Array:
        return jnp.concatenate([of_rows, *[of_entries] * ((len(lower) - m) // n)])

    by_slope, z = over_rows(1 / by_row, by_column), over_rows(product(model.C, x), x)
    least = jnp.where(lower > -jnp.inf, least, 0) * by_slope
    most = jnp.where(upper < jnp.inf, most, 0) * by_slope
    lower, upper, x = (lower - z) / by_slope, (upper - z) / by_slope, jnp.abs(x) / by_column
    x = jnp.where((sizes > 0) | (g != 0) | C.any(axis=0), x, 0)  # The others have no scale.
    if centring is not None:
        H = jnp.where(centring, plus_diagonal(jnp.zeros_like(H), jnp.ones_like(g)), H)
        g, sizes, damping = (
            jnp.where(centring, *pair) for pair in ((0, g), (1, sizes), (0, damping))
        )
        least, most = (jnp.where(centring & jnp.isfinite(v), 0, v) for v in (least, most))

    free_step = safe_divide(jnp.abs(g).max(), sizes.max(), jnp.inf)
    length = _length(jnp.concatenate([upper, -lower]), x.max(), free_step, eps)
    unit = jnp.maximum(jnp.abs(g).max(), sizes.max() * length)
    if soft:
        caps = jnp.concatenate([most, -least])
        caps = jnp.where(caps < jnp.inf, caps, 0)
        # A row beyond its kink has that slope, beside which a slight objective is no unit.
        beyond = jnp.concatenate([upper, -lower]) < -(eps**0.5) * length
        slight = eps**0.5 * caps.max(where=beyond, initial=0)
        unit = jnp.where(unit > 0, jnp.maximum(unit, slight), caps.max())
    reach = jnp.where(free_step < jnp.inf, jnp.minimum(free_step, length), 0)
    resolved = jnp.maximum(jnp.maximum(x.max(), reach) / length, eps**0.5)
    steepness = jnp.where(unit > 0, unit, 1)

    sizes = sizes * (length / steepness)
    damped = jnp.where(sizes > 0, damping * sizes, _LEAST_CURVATURE_ULPS * eps)
    program = Program(
        H=plus_diagonal(H * (length / steepness), damped),
        g=g / steepness,
        C=C,
        lower=lower / length,
        upper=upper / length,
        least=least / steepness,
        most=most / steepness,
        soft=soft,
        sizes=over_rows(product(jnp.abs(C), x), x) / length,
        length=resolved,
        flat=eps**_FLAT * jnp.where(sizes > 0, jnp.where(damping > 0, sizes, 0), 1),
    )
    return Scaled(program, by_column * length, by_slope, steepness, unit * length, damped)


def _length(rooms: Array, size: Array, free_step: Array, eps: float) -> Array:
    """Guesses how far x must move. Too long a guess costs less than too short a one."""
    known, typical = jnp.maximum(size, -rooms.min(initial=0)), geometric_mean(rooms)
    # Huge bounds often stand for none.
    nearest = jnp.where(known > 0, known, jnp.where(rooms > 0, rooms, jnp.inf).min(initial=jnp.inf))
    reach = jnp.where(typical > 0, jnp.minimum(typical, nearest * eps**-0.5), jnp.inf)
    reach = jnp.minimum(reach, free_step)
    length = jnp.maximum(known, jnp.where(reach < jnp.inf, reach, 0))
    return jnp.where(length > 0, length, 1)
