"""Minimizes a quadratic model over all that is polyhedral: bounds, simplices, `L1` and rows.

The model is scaled and damped. The active-set method tries the face of the start. If that fails,
the interior-point method finds the face, and the active-set method finishes on it.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from uarm_jax._prox.piecewise_linear import PiecewiseLinear
from uarm_jax._second_order.active_set import Face, solve_on_face
from uarm_jax._second_order.interior_point import InteriorPoint, Iterate
from uarm_jax._second_order.program import NOISE_ULPS, Program, plus_diagonal, product, rescaled
from uarm_jax._second_order.scaling import equilibrate, least_damping
from uarm_jax._utils.conditional import when
from uarm_jax._utils.numerics import geometric_mean, safe_divide
from uarm_jax._utils.precision import in_float64
from uarm_jax._utils.tree import abs_inner

# Powers of ε, in the precision that the model is solved in.
_FIRST_ACCURACY = 0.45  # Of the interior point that first shows a face. The second gets its square.
_FEASIBLE = 0.7  # The residual at which an interior point solves the model.
_DIVERGED = 0.65  # Multipliers beyond its inverse have met conflicting rows, and now prove it.
_FLAT = 0.55  # The proximal weight on a face, along which rounding would otherwise move x.
_EXCHANGES = 4  # Of the active-set method. If it needs more, it is likely to cycle.
_MARGIN = 100.0  # Of a second start, over the size that the first path reached.
_MAX_STEPS = 150
_HELD_BY_DAMPING = 0.25  # The share of the fall that it takes. With no other curvature that is 1.


class Model(NamedTuple):
    """Minimize ⟨g, s − x⟩ + ½⟨s − x, H·(s − x)⟩ + Σ `pieces` of Cs, and of s once or twice.

    Attributes:
        units: H is given for the variables (s − x)/units, in which it does not underflow.
        sums: The rows of C that belong to simplices, on which alone H need be convex.
    """

    x: Array
    g: Array
    H: Array
    units: Array
    C: Array
    sums: Array
    pieces: PiecewiseLinear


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
    model: Model, y: Array, warm: Array, budget: Array, depth: Array | None, *, soft: bool
) -> Minimum:
    """Minimizes the model in float64, and returns the type of its arrays.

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


class _Scaled(NamedTuple):
    """A program with what undoes its scaling: x moves by `by_column`·d, and so on."""

    program: Program
    by_slope: Array
    steepness: Array
    by_column: Array
    by_value: Array
    damped: Array
    damping: Array


def _minimize(
    soft: bool,
    data_eps: float,
    model: Model,
    y: Array,
    warm: Array,
    budget: Array,
    depth: Array | None,
) -> Minimum:
    centring = False if depth is None else depth > 0
    scaled = _scale(model, soft, data_eps, centring)
    program, m = scaled.program, len(model.C)
    # Scaled as the slopes are, a multiplier that equals one still does.
    y = safe_divide(y * scaled.by_slope[:m], scaled.steepness)
    y = _first_multipliers(program, y)
    budget = jnp.minimum(budget, _MAX_STEPS)
    least_mu = jnp.zeros_like(scaled.damping) if depth is None else depth**2
    d, y, solved, steps = _solve(program, y, warm, budget, least_mu)

    noise = NOISE_ULPS * program.eps
    z = program.matvec(d)
    target, active = program.nearest(z, y)
    x, length = model.x + scaled.by_column * d, jnp.maximum(jnp.abs(d).max(), program.length)
    x = jnp.where(jnp.abs(x) <= noise * scaled.by_column * length, 0, x)
    active &= jnp.abs(z - target) <= program.eps**_FEASIBLE * (length + program.sizes)
    kinks = jnp.where(y > 0, model.pieces.upper, model.pieces.lower)
    for start in reversed(range(m, len(y), len(x))):
        x = jnp.where(active[start : start + len(x)], kinks[start : start + len(x)], x)

    d = (x - model.x) / scaled.by_column
    z, held = program.matvec(d), jnp.sum(scaled.damped * d * d)
    error = abs_inner(y, z - program.nearest(z, y)[0])
    error += abs_inner(program.slope(d, y), x / scaled.by_column)
    curvature = jnp.sum(d * product(program.H, d))
    change = jnp.sum(program.g * d) + (curvature - held) / 2
    change += program.soft_change(z) if soft else 0
    blocked = jnp.where(z > 0, program.most, -program.least) == jnp.inf
    blocked &= jnp.abs(z) > NOISE_ULPS * data_eps * jnp.abs(d).max()
    ray = (
        (change < 0) & (held > -_HELD_BY_DAMPING * change) & (held > curvature / 2) & ~blocked.any()
    )
    y = jnp.where(jnp.abs(y) > noise * jnp.abs(program.g).max(), y, 0)
    change, curvature, error = (scaled.by_value * v for v in (change, curvature, error))
    y = _unscaled_multipliers(y, scaled, model.pieces)[:m]
    return Minimum(x, y, change, curvature, error, solved, scaled.damping, ray, steps)


def _scale(model: Model, soft: bool, data_eps: float, centring: Array | bool) -> _Scaled:
    """Returns a program in the move d, in which entries, lengths and slopes are about 1."""
    x, g, H, units, C, sums, (lower, upper, least, most) = model
    (m, n), eps = C.shape, float(jnp.finfo(x.dtype).eps)
    g, C = g * units, C * units[None]
    sizes, damping = least_damping(H, sums * units[None], data_eps * n**0.5)
    by_row, by_column = jnp.ones(0, x.dtype), jnp.where(sizes > 0, lax.rsqrt(sizes), 1)
    if m:
        of_objective = jnp.stack([jnp.sqrt(sizes), jnp.where(sizes > 0, 0, g)])
        by_row, by_column = equilibrate(C, of_objective)
        by_row = 1 / by_row
    g, H, sizes = g * by_column, rescaled(H, by_column), sizes * by_column**2
    C, by_column = C * by_column[None] / by_row[:, None], by_column * units
    by_row = jnp.concatenate([by_row, *[by_column] * ((len(lower) - m) // n)])
    least, most = jnp.where(lower > -jnp.inf, least, 0), jnp.where(upper < jnp.inf, most, 0)
    least, most = least * by_row, most * by_row
    if centring is not False:
        g, H = (
            jnp.where(centring, 0, g),
            jnp.where(centring, plus_diagonal(0 * H, jnp.ones_like(g)), H),
        )
        sizes, damping = jnp.where(centring, 1, sizes), jnp.where(centring, 0, damping)
        least, most = (jnp.where(centring & jnp.isfinite(v), 0, v) for v in (least, most))

    z = jnp.concatenate([product(model.C, x), *[x] * ((len(lower) - m) // n)])
    lower, upper, x = (lower - z) / by_row, (upper - z) / by_row, jnp.abs(x) / by_column
    terms = jnp.concatenate([product(jnp.abs(C), x), *[x] * ((len(lower) - m) // n)])
    free_step = safe_divide(jnp.abs(g).max(), sizes.max(), jnp.inf)
    length = _length(jnp.concatenate([upper, -lower]), x.max(), free_step, eps)
    steepness = jnp.maximum(jnp.abs(g).max(), sizes.max() * length)
    if soft:
        caps = jnp.concatenate([most, -least])
        steepness = jnp.where(steepness > 0, steepness, jnp.where(caps < jnp.inf, caps, 0).max())
    unit, steepness = steepness, jnp.where(steepness > 0, steepness, 1)

    sizes *= length / steepness
    damped = jnp.where(sizes > 0, damping * sizes, NOISE_ULPS / 16 * eps)
    flat = eps**_FLAT * jnp.where(sizes > 0, jnp.where(damping > 0, sizes, 0), 1)
    resolved = jnp.maximum(
        x.max(), jnp.where(free_step < jnp.inf, jnp.minimum(free_step, length), 0)
    )
    program = Program(
        plus_diagonal(H * (length / steepness), damped),
        g / steepness,
        C,
        lower / length,
        upper / length,
        least / steepness,
        most / steepness,
        soft,
        terms / length,
        jnp.maximum(resolved / length, eps**0.5),
        flat,
    )
    return _Scaled(program, by_row, unit, by_column * length, unit * length, damped, damping)


def _length(rooms: Array, size: Array, free_step: Array, eps: float) -> Array:
    """Guesses how far x must move. Too long a guess costs less than too short a one."""
    known = jnp.maximum(size, -rooms.min(initial=0))
    typical = geometric_mean(rooms)
    # Huge bounds often stand for none.
    nearest = jnp.where(known > 0, known, jnp.where(rooms > 0, rooms, jnp.inf).min(initial=jnp.inf))
    reach = jnp.where(typical > 0, jnp.minimum(typical, nearest * eps**-0.5), jnp.inf)
    reach = jnp.minimum(reach, free_step)
    length = jnp.maximum(known, jnp.where(reach < jnp.inf, reach, 0))
    return jnp.where(length > 0, length, 1)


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


def _unscaled_multipliers(y: Array, scaled: _Scaled, pieces: PiecewiseLinear) -> Array:
    """Those of rows beyond a kink are exactly the slope there, which marks the face."""
    found, program = y * scaled.steepness / scaled.by_slope, scaled.program
    if not program.soft:
        return found
    found = jnp.where((y > 0) & (y >= program.most), pieces.most, found)
    return jnp.where((y < 0) & (y <= program.least), pieces.least, jnp.clip(found, *pieces[2:]))


def _solve(
    program: Program, y: Array, warm: Array, budget: Array, least_mu: Array
) -> tuple[Array, Array, Array, Array]:
    """Returns d, y, whether they solve the program, and the factorizations."""
    zero, no = jnp.zeros_like(least_mu), jnp.bool_(False)
    guess = Face(jnp.zeros_like(program.g), y, no, jnp.int32(0))
    if not len(y):
        found = solve_on_face(program, guess.d, y, jnp.int32(1))
        return found.d, y, found.verified, found.steps
    method, eps = InteriorPoint.of(program), program.eps

    Carry = tuple[Array, Face, Iterate, Array]  # The attempt, its face, the path and its residual.

    def follow_path(carry: Carry) -> Carry:
        attempt, face, inner, residual = carry
        # A path that began too near the origin stalls, but shows how far off the solution is.
        sizes = (jnp.abs(v).max(initial=1) for v in (inner.d, method.multipliers(inner)))
        margin = jnp.where(attempt > 1, _MARGIN, 1).astype(zero.dtype)
        fresh = method.start(*(margin * size for size in sizes))
        inner = optax.tree.where(residual <= eps**_FIRST_ACCURACY, inner, fresh)
        accuracy = (eps**_FIRST_ACCURACY + zero) ** attempt.astype(zero.dtype)
        accuracy = jnp.where(least_mu > 0, eps**_FEASIBLE, accuracy)
        inner, residual, steps = method.run(inner, accuracy, least_mu, budget - face.steps)
        return attempt, Face(inner.d, method.face(inner), no, face.steps + steps), inner, residual

    def attempt(carry: Carry) -> Carry:
        count, start, inner, residual = carry
        tries = jnp.where(least_mu > 0, 0, jnp.where(warm | (count > 0), _EXCHANGES, 1))
        face = solve_on_face(program, start.d, start.y, jnp.minimum(tries, budget - start.steps))
        face = face._replace(steps=start.steps + face.steps)
        again = ~face.verified & (count < jnp.where(least_mu > 0, 1, 2)) & (face.steps < budget)
        again &= jnp.abs(method.multipliers(inner)).max() < eps**-_DIVERGED
        following = when(again, follow_path, (count + 1, face, inner, residual))
        return jnp.where(again, count + 1, -1), *following[1:]

    first = jnp.int32(0), guess, optax.tree.zeros_like(method.start(1, 1)), zero + jnp.inf
    _, face, inner, residual = lax.while_loop(lambda carry: carry[0] >= 0, attempt, first)
    solved = residual <= eps**_FEASIBLE
    y = jnp.where(solved, method.face(inner), method.multipliers(inner))
    d, y = optax.tree.where(face.verified, (face.d, face.y), (inner.d, y))
    return d, y, face.verified | solved, face.steps
