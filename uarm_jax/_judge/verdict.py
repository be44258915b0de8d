"""Whether a point and its multipliers solve a problem with rows, whichever method found them."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from uarm_jax._estimation.probing import Curvature, random_entries
from uarm_jax._judge import evidence
from uarm_jax._judge.feasibility import Feasibility, measure
from uarm_jax._judge.point import Evaluated, Measures, Point, Tilt, assess
from uarm_jax._judge.tolerances import ULPS, ZERO_ULPS
from uarm_jax._loop.run import Limits
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.rows import Rows
from uarm_jax._tracing.phases import phase
from uarm_jax._utils.control_flow import cond
from uarm_jax._utils.host import xp
from uarm_jax._utils.numerics import norm
from uarm_jax._utils.tree import Blocks

# Of the tolerance. The cost of the violation rests on multipliers that are only estimates.
COST_SHARE = 0.25
_INDEPENDENT = 4  # Standard deviations that a sum of independent errors is allowed.
_LONG_SUM = 4  # What a sum over all rows may lose, over a short one.


class Proposal(NamedTuple):
    """A point of the domain with its multipliers.

    Attributes:
        x: The point.
        y: The multipliers.
        measures: Those of the objective and the penalty. The gap is that of the Lagrangian dual.
        rows: How well they are kept.
        above: By how much the method has evidence that the value at most exceeds the optimum.
        below: Likewise, falls short of it. Both are `inf` without evidence.
    """

    x: Blocks
    y: Array
    measures: Measures
    rows: Feasibility
    above: Array
    below: Array


class Verdict(NamedTuple):
    """What the judge finds.

    Attributes:
        rows: Those of the proposal, at a cost that its evidence may have lowered.
        target: The error that is allowed in the value.
        kept: Whether the rows are kept, and so well that the value is not too low.
        certified: Whether the gap proves that it is not too high.
        accepted: Whether the point is a solution.
    """

    rows: Feasibility
    target: Array
    kept: Array
    certified: Array
    accepted: Array

    @classmethod
    def rejecting(cls, rows: Feasibility, target: Array) -> "Verdict":
        """Returns one that grants nothing, for a rehearsal of the step that follows."""
        return cls(rows, target, *[xp.bool_(False)] * 3)


def assess_with_rows(
    problem: Problem,
    rows: Rows,
    at: Evaluated,
    y: Array,
    diagonal: Blocks,
    modulus: Blocks | None,
    balanced: Array,
    tol: Array,
    mismatch: Callable[[Array], Array] | None = None,
) -> tuple[Point, tuple[Measures, Measures, Feasibility]]:
    """Measures a point and its multipliers: for f + g alone, for all terms, and for the rows.

    Args:
        problem: f + g.
        rows: The other terms.
        at: A point of the domain.
        y: Multipliers that the terms allow.
        diagonal: About that of f's Hessian.
        modulus: A diagonal that the Hessian is known to exceed, if there is one.
        balanced: See `Tilt`.
        tol: The relative tolerance.
        mismatch: h(z) + h*(y) − ⟨y, z⟩ as a function of z, unless h is piecewise linear.
    """
    curvature = Curvature(tuple(v.sum(axis=1) for v in diagonal), jnp.bool_(False), diagonal)
    tilt = Tilt(rows.rmatvec(y, accurate=True), rows.absolute().rmatvec(jnp.abs(y)), balanced)
    point, own = assess(problem, at, curvature, modulus, tilt=tilt)
    z, unit = rows.accurate_matvec(x := at.x), ULPS * jnp.finfo(y.dtype).eps
    values, effects = rows.values(z), jnp.abs(y) * rows.sizes(x)
    total, walled = jnp.sum(values), rows.against_walls(y) != 0
    gap = jnp.sum(values + y * (rows.bounds_of(y) - z)) if mismatch is None else mismatch(z)
    gap = jnp.maximum(gap, 0) + unit * jnp.sum(jnp.where(walled, effects, 0))
    rounding = rounding_of_terms(rows, x, z, y)
    measures = own._replace(
        value=own.value + total,
        gap=jnp.nan_to_num(own.gap + gap + rounding, nan=jnp.inf, posinf=jnp.inf),
        rounding=own.rounding + rounding,
        noise=own.noise + 2 * rounding,
    )
    return point, (own, measures, measure(rows, x, z, y, tol))


def rounding_of_terms(rows: Rows, x: Blocks, z: Array, y: Array, *, with_y: bool = True) -> Array:
    """Returns the likely error in the value of the terms that are no constraints.

    It counts the part that the multipliers y explain only `with_y`.
    """
    if not rows.penalized:
        return jnp.zeros((), z.dtype)
    unit = ULPS * jnp.finfo(z.dtype).eps
    errors, values = unit * rows.sizes(x), rows.values(z)
    # At a kink, rounding meets a slope that may be far steeper than y.
    # The signs of y keep it from cancelling in a difference, as between two classes.
    shift = jnp.where(y < 0, -errors, errors)
    rises = lax.map(rows.values, jnp.stack([z - shift, z + shift])).max(axis=0) - values
    slopes = jnp.where(rows.against_walls(y) != 0, 0, jnp.abs(y)) if with_y else 0
    effects = jnp.maximum(slopes * errors, rises)
    # The errors of many rows partly cancel, but those of one long sum may not.
    of_rows = jnp.minimum(_INDEPENDENT * norm(effects), effects.sum())
    return of_rows + unit * _LONG_SUM * jnp.abs(values).sum()


def judge(problem: Problem, rows: Rows, limits: Limits, new: Proposal) -> Verdict:
    """Judges a proposal."""
    measures, feasibility = new.measures, new.rows
    # No relative test is met at an optimum of 0. The data limits the floor, so that rounding at
    # a point that has run away excuses nothing.
    size, eps = xp.abs(measures.value + measures.constant), xp.finfo(problem.dtype).eps
    scale = cond(size <= measures.rounding, lambda: data_scale(problem, rows)[1], lambda: size)
    limit = ZERO_ULPS * eps * (scale + feasibility.at_bounds)
    zero = size <= xp.fmin(measures.rounding, limit)
    floor = xp.where(zero, xp.fmin(ULPS * measures.rounding, limit), 0)
    target = xp.maximum(evidence.target(limits, measures), floor)

    cost = xp.minimum(feasibility.cost, new.below)
    kept = (feasibility.excess <= 1) & (cost <= COST_SHARE * target)
    certified = measures.gap <= target
    evident = xp.maximum(new.above, measures.rounding) <= target
    accepted = measures.finite & kept & (certified | evident)
    return Verdict(feasibility._replace(cost=cost), target, kept, certified, accepted)


@phase
def data_scale(problem: Problem, rows: Rows) -> tuple[None, Array]:
    """Reads the size of the value at 0 and at a typical point, which the data alone fixes."""
    length = rows.length()
    direction = random_entries(problem.space, jnp.uint32(0), problem.dtype)

    def size(t: Array) -> Array:
        x = problem.project(tuple(t * rows for rows in direction))
        terms = jnp.abs(rows.values(rows.matvec(x))).sum() if rows.penalized else 0
        return jnp.abs(problem.value(x)) + jnp.abs(problem.penalty(x)) + terms

    return None, lax.map(size, jnp.stack([0 * length, jnp.maximum(length, 1)])).sum()
