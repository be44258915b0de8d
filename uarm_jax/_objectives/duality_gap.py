"""The duality gap of a loss of Ax: a proven bound on the distance from the optimum.

For any dual point θ, F(x) − F* is at most the sum of two Fenchel–Young gaps: that of the loss at
(Ax, θ), and that of the domain and penalty at (x, Aᵀθ + linear). With θ = ∇loss(Ax) the first is 0
and the second is the Frank–Wolfe gap. Where that is infinite, a nearby θ may make it finite.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from uarm_jax._linalg.krylov import conjugate_residuals
from uarm_jax._objectives.structured import StructuredProblem
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks

_MAX_FREE = 200  # With more free entries, the correction would be a second solve.
_MAX_STEPS = 50


def rescaled_dual_gap(
    problem: StructuredProblem, x: Blocks, Ax: Array, gradient: Blocks
) -> Array | None:
    """Returns the gap at t·∇loss(Ax), for the largest t ≤ 1 that is dual feasible."""
    space, loss, base = problem.space, problem.objective, problem.unflatten(problem.linear)
    penalized = [leaf for leaf in space.leaves if leaf.prox.penalized and not leaf.prox.is_simplex]
    if not penalized:
        return None
    theta, slope, ignored = loss._slope(Ax), optax.tree.sub(gradient, base), jnp.zeros((), Ax.dtype)
    # One weight for all entries cannot leave a few of them unpenalized.
    if len(space.leaves) > 1 or any(penalized[0].varies) or penalized[0].may_have_free_entries:
        theta, slope, ignored = _orthogonalize(problem, x, Ax, theta, slope)
    scale = jnp.min(jnp.concatenate(space.map(BlockProx.dual_scale, base, slope)))
    theta = scale * theta
    slack = loss._fenchel_young(Ax, theta)
    scaled = space.sum(lambda prox, x, b, s: prox.gap(x, b + scale * s), x, base, slope)
    feasible = (scale > 0) & jnp.isfinite(slack)
    return jnp.where(feasible, scaled + jnp.maximum(slack, 0), jnp.inf) + ignored


def _orthogonalize(
    problem: StructuredProblem, x: Blocks, Ax: Array, theta: Array, slope: Blocks
) -> tuple[Array, Blocks, Array]:
    """Corrects θ so that the gradient vanishes on free entries, such as an intercept.

    The correction is a Newton step on those entries. Weighted by the curvature, it keeps θ where
    the conjugate is finite. What rounding leaves of the gradient is taken as 0. The last result is
    what that could gain over a move as long as x.
    """
    columns, linear = problem.columns, problem.linear
    free = problem.flatten(problem.space.map(BlockProx.free, x))
    _, loss_hvp = jax.linearize(problem.objective._slope, Ax)
    counted = jnp.ones((1, Ax.shape[1])) if (rows := problem.weighted_rows) is None else rows
    lengths = jnp.sqrt(columns.diagonal(jnp.asarray(counted, Ax.dtype)))
    level = jnp.sqrt(jnp.sum(theta * theta))
    rounding = 4 * jnp.finfo(Ax.dtype).eps * (lengths * level + jnp.abs(linear))
    curvature = jnp.mean(problem.objective._curvature(Ax))
    scale = jnp.where(free, safe_divide(1, lengths * jnp.sqrt(jnp.abs(curvature))), 0)

    def operator(v: Blocks) -> tuple[Blocks, tuple[Array, Array]]:
        change = loss_hvp(columns.matvec(scale * v[0]))
        product = columns.rmatvec(change)
        return (scale * product,), (change, product)

    def is_small(residual: Blocks) -> Array:
        return jnp.all(jnp.abs(residual[0]) <= scale * rounding)

    count, flat = jnp.sum(free, dtype=jnp.int32), problem.flatten(slope)
    limit = jnp.where(count <= _MAX_FREE, jnp.minimum(2 * count + 1, _MAX_STEPS), 0)
    correction = conjugate_residuals(operator, (scale * (flat + linear),), is_small, limit).aux
    theta, flat = optax.tree.sub((theta, flat), correction)
    vanished = free & (jnp.abs(flat + linear) <= rounding)
    ignored = jnp.sum(jnp.where(vanished, rounding * jnp.abs(problem.flatten(x)), 0))
    return theta, problem.unflatten(jnp.where(vanished, -linear, flat)), ignored
