"""The gap: a proven bound on the distance of a convex objective from its optimum.

For any dual point θ, F(x) − F* is at most the sum of two Fenchel–Young gaps: that of the loss at
(Ax, θ), and that of the domain and penalty at (x, Aᵀθ + linear). With θ = ∇loss(Ax) the first is 0
and the second needs only the gradient, so it holds for any function. Where the second is infinite,
a nearby θ may make it finite.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from uarm_jax._objectives.composite import CompositeProblem
from uarm_jax._objectives.problem import Problem
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks

_MOST_FREE = 200
_MOST_ROUNDS = 50


def gap(problem: Problem, x: Blocks, Ax: Any, gradient: Blocks) -> Array:
    """Bounds F(x) − F*, but for rounding. Returns `inf` where no bound is found."""
    space = problem.space
    direct = space.sum(lambda prox, x, g: prox.gap(x, g), x, gradient)
    penalized = [leaf for leaf in space.leaves if leaf.prox.penalized and not leaf.prox.is_simplex]
    if not isinstance(problem, CompositeProblem) or not penalized:
        return direct

    loss, base = problem.objective, problem.unflatten(problem.linear)
    theta, slope, ignored = loss._slope(Ax), optax.tree.sub(gradient, base), jnp.zeros_like(direct)
    # One weight for all entries cannot leave a few of them unpenalized.
    if len(space.leaves) > 1 or any(penalized[0].varies):
        theta, slope, ignored = _orthogonal(problem, x, Ax, theta, slope)
    scales = space.map(lambda prox, base, slope: prox.dual_scale(base, slope), base, slope)
    scale = jnp.min(jnp.concatenate(scales))
    theta = scale * theta
    slack = jnp.sum(loss.value(Ax)) + jnp.sum(loss.conjugate(theta) - theta * Ax)
    scaled = space.sum(lambda prox, x, b, s: prox.gap(x, b + scale * s), x, base, slope)
    scaled = jnp.where((scale > 0) & jnp.isfinite(slack), scaled + jnp.maximum(slack, 0), jnp.inf)
    return jnp.minimum(direct, scaled + ignored)


def _orthogonal(
    problem: CompositeProblem, x: Blocks, Ax: Array, theta: Array, slope: Blocks
) -> tuple[Array, Blocks, Array]:
    """Corrects θ so that the gradient vanishes on free entries, such as an intercept.

    The correction is a Newton step on those entries, by conjugate gradients. Weighted by the
    curvature, it keeps θ where the conjugate is finite. What rounding leaves of the gradient is
    taken as 0. The last result is what that could gain over a move as long as x.
    """
    loss, columns = problem.objective, problem.columns
    free = problem.flatten(problem.space.map(lambda prox, x: prox.free(x), x))
    _, hessian = jax.linearize(loss._slope, Ax)
    lengths = jnp.sqrt(columns.diagonal(jnp.ones((1, Ax.shape[1]), Ax.dtype)))
    level = jnp.sqrt(jnp.sum(theta * theta))
    rounding = 4 * jnp.finfo(Ax.dtype).eps * (lengths * level + jnp.abs(problem.linear))

    def error(slope: Array) -> Array:
        return jnp.where(free, slope + problem.linear, 0)

    def unfinished(carry: tuple[Any, ...]) -> Array:
        count, _, slope, *_ = carry
        return (count < limit) & jnp.any(jnp.abs(error(slope)) > rounding)

    def improve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, theta, slope, direction, previous = carry
        scaled = safe_divide(error(slope), lengths)
        size = jnp.sum(scaled * scaled)
        direction = safe_divide(scaled, lengths) + safe_divide(size, previous) * direction
        change = hessian(columns.matvec(direction))
        turn = columns.rmatvec(change)
        length = safe_divide(size, jnp.sum(direction * turn))
        return count + 1, theta - length * change, slope - length * turn, direction, size

    count = jnp.sum(free, dtype=jnp.int32)
    limit = jnp.where(count <= _MOST_FREE, jnp.minimum(2 * count + 1, _MOST_ROUNDS), 0)
    flat = problem.flatten(slope)
    start = jnp.int32(0), theta, flat, jnp.zeros_like(flat), jnp.zeros((), flat.dtype)
    _, theta, flat, *_ = lax.while_loop(unfinished, improve, start)
    vanished = free & (jnp.abs(error(flat)) <= rounding)
    ignored = jnp.sum(jnp.where(vanished, rounding * jnp.abs(problem.flatten(x)), 0))
    return theta, problem.unflatten(jnp.where(vanished, -problem.linear, flat)), ignored
