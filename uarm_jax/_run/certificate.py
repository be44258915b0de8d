"""The gap: a proven bound on the distance of a convex objective from its optimum.

For any dual point θ, F(x) − F* is at most the sum of two Fenchel–Young gaps: that of the loss at
(Ax, θ), and that of the domain and penalty at (x, Aᵀθ + linear). With θ = ∇loss(Ax) the first is 0
and the second needs only the gradient, so it holds for any function. Where the second is infinite,
a nearby θ may make it finite.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from uarm_jax._pieces.composite import CompositeProblem
from uarm_jax._pieces.numerics import divide
from uarm_jax._pieces.problem import Problem, difference
from uarm_jax._pieces.space import Blocks

_MOST_FREE = 200
_MOST_ROUNDS = 50


def gap(problem: Problem, x: Blocks, image: Any, gradient: Blocks) -> Array:
    """Bounds F(x) − F*, but for rounding. Returns `inf` where no bound is found."""
    space = problem.space
    direct = space.sum(lambda term, x, g: term.gap(x, g), x, gradient)
    penalized = [leaf for leaf in space.leaves if leaf.term.penalized and not leaf.term.flat]
    if not isinstance(problem, CompositeProblem) or not penalized:
        return direct

    loss, base = problem.objective, problem.unflatten(problem.linear)
    theta, slope, ignored = loss._slope(image), difference(gradient, base), jnp.zeros_like(direct)
    # One weight for all entries cannot leave a few of them unpenalized.
    if len(space.leaves) > 1 or any(penalized[0].varies):
        theta, slope, ignored = _orthogonal(problem, x, image, theta, slope)
    scales = space.map(lambda term, base, slope: term.dual_scale(base, slope), base, slope)
    scale = jnp.min(jnp.concatenate(scales))
    theta = scale * theta
    slack = jnp.sum(loss.value(image)) + jnp.sum(loss.conjugate(theta) - theta * image)
    scaled = space.sum(lambda term, x, b, s: term.gap(x, b + scale * s), x, base, slope)
    scaled = jnp.where((scale > 0) & jnp.isfinite(slack), scaled + jnp.maximum(slack, 0), jnp.inf)
    return jnp.minimum(direct, scaled + ignored)


def _orthogonal(
    problem: CompositeProblem, x: Blocks, image: Array, theta: Array, slope: Blocks
) -> tuple[Array, Blocks, Array]:
    """Corrects θ so that the gradient vanishes on free entries, such as an intercept.

    The correction is a Newton step on those entries, by conjugate gradients. Weighted by the
    curvature, it keeps θ where the conjugate is finite. What rounding leaves of the gradient is
    taken as 0. The last result is what that could gain over a move as long as x.
    """
    loss, columns = problem.objective, problem.columns
    free = problem.flatten(problem.space.map(lambda term, x: term.free(x), x))
    _, hessian = jax.linearize(loss._slope, image)
    lengths = jnp.sqrt(columns.diagonal(jnp.ones((1, image.shape[1]), image.dtype)))
    level = jnp.sqrt(jnp.sum(theta * theta))
    rounding = 4 * jnp.finfo(image.dtype).eps * (lengths * level + jnp.abs(problem.linear))

    def error(slope: Array) -> Array:
        return jnp.where(free, slope + problem.linear, 0)

    def unfinished(carry: tuple[Any, ...]) -> Array:
        count, _, slope, *_ = carry
        return (count < limit) & jnp.any(jnp.abs(error(slope)) > rounding)

    def improve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, theta, slope, direction, previous = carry
        scaled = divide(error(slope), lengths)
        size = jnp.sum(scaled * scaled)
        direction = divide(scaled, lengths) + divide(size, previous) * direction
        change = hessian(columns.times(direction))
        turn = columns.transposed_times(change)
        length = divide(size, jnp.sum(direction * turn))
        return count + 1, theta - length * change, slope - length * turn, direction, size

    count = jnp.sum(free, dtype=jnp.int32)
    limit = jnp.where(count <= _MOST_FREE, jnp.minimum(2 * count + 1, _MOST_ROUNDS), 0)
    flat = problem.flatten(slope)
    start = jnp.int32(0), theta, flat, jnp.zeros_like(flat), jnp.zeros((), flat.dtype)
    _, theta, flat, *_ = lax.while_loop(unfinished, improve, start)
    vanished = free & (jnp.abs(error(flat)) <= rounding)
    ignored = jnp.sum(jnp.where(vanished, rounding * jnp.abs(problem.flatten(x)), 0))
    return theta, problem.unflatten(jnp.where(vanished, -problem.linear, flat)), ignored
