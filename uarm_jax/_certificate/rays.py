"""The evidence that a problem is unbounded: a ray along which the value falls to the very end."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from uarm_jax._certificate.tolerances import end_of_range, rounding_unit
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.rows import Rows
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, inner, max_abs


def may_be_unbounded(problem: Problem) -> bool:
    """False if the kinds of its pieces alone bound the problem below."""
    return not all(leaf.prox.bounded for leaf in problem.space.leaves)


def falls_along_ray(
    problem: Problem,
    rows: Rows | None,
    origin: Blocks,
    x: Blocks,
    value: Array,
    fall: Array,
    diagonal: Blocks,
    exact: bool,
) -> Array:
    """Whether the value, which fell by `fall` from `origin` to x, keeps half that slope for ever.

    By convexity one value at the far end tells. That end is where x leaves the range of its type,
    or where the curvature that rounding can hide would first show. Points that keep the rows
    `exact`ly show a ray more sharply, and so tell it from a narrower wedge.
    """
    unit = rounding_unit(problem)

    def moving(start: Array, end: Array) -> Array:
        """Drops the entries that have converged, whose last digits would lead off the ray."""
        return jnp.where(jnp.abs(end - start) > unit**0.5 * jnp.abs(end), end - start, 0)

    d = jax.tree.map(moving, origin, x)
    by_range = safe_divide(end_of_range(problem.dtype), max_abs(d))
    by_rounding = safe_divide(fall, unit * inner(optax.tree.mul(diagonal, d), d), jnp.inf)
    t = jnp.maximum(jnp.minimum(by_range, by_rounding), 1)
    far = problem.project(optax.tree.add_scale(x, t, d))
    far_value = problem.value(far) + problem.penalty(far)
    if rows is None:
        return far_value <= value - t * fall / 2
    z = rows.matvec(far)
    angle = unit ** (0.8 if exact else 0.5)
    recedes = jnp.all(jnp.abs(z - rows.nearest(z)) <= angle * rows.sizes(far))
    return recedes & (far_value + jnp.sum(rows.values(z)) <= value - t * fall / 2)
