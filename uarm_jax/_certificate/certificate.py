"""The certificate of a point x and its multipliers y: a value, a duality gap and the KKT residuals.

For any y, the optimum is at least the minimum of the Lagrangian f(s) + g(s) + ⟨y, Cs⟩ − h*(y).
Replacing f by its tangent plane makes that minimum one closed form for each block. The certificate
is a function of the problem and the point alone, whichever method found it.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from uarm_jax._certificate.feasibility import measure_rows
from uarm_jax._certificate.point import Point, Scaling
from uarm_jax._certificate.tolerances import rounding_unit
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.rows import Rows
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, abs_inner, max_abs, sums


class Multipliers(NamedTuple):
    """Multipliers of the rows.

    Attributes:
        y: They lie in the domain of h*.
        conjugate: h*(y).
        exact: Whether y was solved for, so that it cancels the gradient to rounding where no bound
            or penalty can.
        found: The method's own, if y had to be adjusted for the gap. These are kept, because
            derivatives read the face from those that equal a slope exactly.
    """

    y: Array
    conjugate: Array
    exact: Array | bool
    found: Array | None = None


class Certificate(NamedTuple):
    """The numbers by which a point is judged. Up to `violation` they have the units of the value.

    Attributes:
        value: f + g + the finite part of h.
        block_gap: How far the Lagrangian at x may be above its minimum; `inf` if that is unknown.
        row_gap: h(Cx) + h*(y) − ⟨y, Cx⟩, which vanishes with complementary slackness.
        cost: Σ|y|·violation, by about which the value may lie below the optimum.
        residual_sq: See `Scaling`.
        rounding: The allowance for the error of the value.
        resolution: The squared residual that rounding alone can cause.
        magnitude: The size of the terms of the value.
        at_bounds: Σ|y·b|, for the bounds and kinks b that the multipliers point to.
        x_norm_sq: Σ H_jj·x_j².
        spread_sq: The same about the mean of x or without its largest term, with the curvature
            of g. So neither a common offset nor an intercept changes it. It is `inf` where no
            curvature is known.
        variation: How much the terms of the value change along x. No constant changes it.
        slope_sq: Σ ∇_j f²/H_jj and the change of the kinked terms, which is what holds x back.
            No constant or offset changes it.
        violation: The largest amount by which a row is broken.
        excess: The largest violation over what its row is allowed. At most 1 for success.
        largest: ‖x‖∞.
    """

    value: Array
    block_gap: Array
    row_gap: Array
    cost: Array
    residual_sq: Array
    rounding: Array
    resolution: Array
    magnitude: Array
    at_bounds: Array
    x_norm_sq: Array
    spread_sq: Array
    variation: Array
    slope_sq: Array
    violation: Array
    excess: Array
    largest: Array

    @property
    def finite(self) -> Array:
        """Whether the value and the gradient are."""
        return jnp.isfinite(self.value) & jnp.isfinite(self.magnitude)

    @property
    def gap(self) -> Array:
        """A bound on `value` − optimum, but for `rounding`."""
        gap = jnp.maximum(self.block_gap + self.row_gap, 0)
        return jnp.where(self.finite & (gap >= 0), gap, jnp.inf)


def certify(
    problem: Problem,
    rows: Rows | None,
    point: Point,
    scaling: Scaling,
    multipliers: Multipliers | None,
    modulus: Blocks | None,
    tol: Array,
) -> Certificate:
    """Measures a point. `modulus` is a diagonal that the Hessian is known to exceed, or None."""
    space, x, unit = problem.space, point.x, rounding_unit(problem)
    sizes = space.map(_sizes, x, point.gradient, scaling.diagonal)
    by_leaf = map(sums, *zip(*sizes, strict=True))
    totals = functools.reduce(jnp.add, by_leaf)
    x_norm_sq, moment, weight, of_penalty, penalty_norm_sq, slope_sq = totals
    of_offset = jnp.maximum(moment * safe_divide(moment, weight), max_abs([s[0] for s in sizes]))
    spread_sq = jnp.maximum(x_norm_sq - of_offset, 0) + penalty_norm_sq
    spread_sq = jnp.where(weight + penalty_norm_sq > 0, spread_sq, jnp.inf)
    value, slope, magnitude = point.value, point.gradient, point.magnitude + of_penalty
    variation = abs_inner(slope, x) + of_penalty
    row_gap = violation = excess = cost = at_bounds = jnp.zeros_like(value)

    if rows is None or multipliers is None:
        block_gap = space.sum(BlockProx.gap, x, slope)
        if (rescaled := problem.rescaled_gap(x, point.Ax, slope)) is not None:
            block_gap = jnp.minimum(block_gap, rescaled)
    else:
        y, z = multipliers.y, rows.matvec(x)
        slope, pulls = optax.tree.add(slope, rows.rmatvec(y)), rows.absolute().rmatvec(jnp.abs(y))
        values, priced = rows.values(z), jnp.abs(y * rows.bounds_of(y))
        terms = values, jnp.abs(values), y * z, priced, jnp.abs(y * (z - z.mean()))
        of_rows, size, product, at_bounds, by_rows = sums(*terms)
        variation, slope_sq = variation + by_rows, slope_sq + jnp.minimum(by_rows, size)
        value, row_gap = value + of_rows, of_rows + multipliers.conjugate - product
        # Cx is a plain sum, which needs none of the margin for the user's code.
        share = max(space.size**0.5 / 2, 2) * problem.eps / unit
        magnitude += size + share * abs_inner(pulls, x) + at_bounds
        gap_of_block = functools.partial(_gap_to_rounding, jnp.where(multipliers.exact, unit, 0))
        block_gap = space.sum(gap_of_block, x, slope, point.gradient, pulls)
        if rows.constrained:
            violation, excess, cost = measure_rows(rows, x, z, y, tol, unit)
    if modulus is not None and any(_uses_modulus(leaf.prox) for leaf in space.leaves):
        # The modulus counts the ridge, as a block's own gap does, so each may use half of it.
        block_gap = jnp.fmin(block_gap, 2 * space.sum(_strongly_convex_gap, x, slope, modulus))

    resolution = unit**2 * (x_norm_sq + penalty_norm_sq + space.size * magnitude)
    if rows is not None and rows.penalized:
        rest = jnp.abs(point.value) - resolution - unit * point.magnitude
        resolution += _rounding_of_exact_fit(rows, x, rest, unit)
    hidden = problem.hidden_magnitude(jnp.abs(point.smooth), x_norm_sq)
    return Certificate(
        value=value,
        block_gap=block_gap * (1 + unit) + point.slack,
        row_gap=row_gap,
        cost=cost,
        residual_sq=scaling.residual_sq,
        rounding=unit * (magnitude + hidden) + resolution,
        resolution=resolution,
        magnitude=magnitude,
        at_bounds=at_bounds,
        x_norm_sq=x_norm_sq + penalty_norm_sq,
        spread_sq=spread_sq,
        variation=variation,
        slope_sq=slope_sq,
        violation=violation,
        excess=excess,
        largest=max_abs(x),
    )


def _sizes(prox: BlockProx, x: Array, g: Array, diagonal: Array) -> tuple[Array, ...]:
    """A block's terms of Σ D·x², Σ D·x, Σ D, the size of g, xᵀ∇²g·x and `slope_sq`, by entry."""
    ridge, entropy = (getattr(prox.penalty, name, None) for name in ("l2", "entropy"))
    curved = jnp.zeros_like(x) if ridge is None else ridge * x * x
    curved = curved if entropy is None else curved + entropy * x
    diagonal, size = jnp.broadcast_to(diagonal, x.shape), prox.magnitude(x) / len(x)
    return (
        diagonal * x * x,
        diagonal * x,
        diagonal,
        jnp.broadcast_to(jnp.abs(size), x.shape),
        curved,
        g * safe_divide(g, diagonal),
    )


def _rounding_of_exact_fit(rows: Rows, x: Blocks, rest: Array, unit: float) -> Array:
    """What the kinks make of the rounding of Cx, if the value and its `rest` hold nothing else.

    The multipliers may then vanish, and so do not show it. Beside any other value it is not
    granted, as a huge weight would widen the tolerance.
    """
    z, noise = rows.matvec(x), unit * rows.sizes(x)
    values, away = rows.values(z), rows.beyond_kinks(z)
    on_kink = jnp.abs(away) <= noise
    moved = rows.values(jnp.where(on_kink, z + jnp.copysign(noise, away), z))
    rise, of_others = sums(jnp.abs(moved - values), jnp.where(on_kink, 0, jnp.abs(values)))
    return jnp.where(rest + of_others <= 0, rise, 0)


def _gap_to_rounding(
    unit: Array, prox: BlockProx, x: Array, slope: Array, gradient: Array, pull: Array
) -> Array:
    """A block's gap, without the part of its slope that is rounding.

    That part counts over a move as long as x, which the allowance for rounding includes.
    """
    if prox.bounded:
        return prox.gap(x, slope)
    rounding = unit * (jnp.abs(gradient) + pull)
    gap = prox.gap(x, slope)
    return jnp.where(gap < jnp.inf, gap, prox.gap(x, slope - jnp.clip(slope, -rounding, rounding)))


def _uses_modulus(prox: BlockProx) -> bool:
    return prox.separable and not prox.penalized


def _strongly_convex_gap(prox: BlockProx, x: Array, g: Array, modulus: Array) -> Array:
    """Maximizes −⟨g, d⟩ − ½⟨d, μd⟩ over a box. Other blocks keep their own gap."""
    if not _uses_modulus(prox):
        return prox.gap(x, g)
    lower, upper = prox.bounding_box(x)
    d = jnp.clip(-g / modulus, lower - x, upper - x)
    return jnp.sum(jnp.where(modulus > 0, -d * (g + modulus * d / 2), jnp.inf))
