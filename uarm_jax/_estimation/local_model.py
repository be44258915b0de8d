"""Estimating the gradient, the L_i and the difference steps at a point from values alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from uarm_jax._estimation.stencil import STENCIL_VALUES, fit_stencil
from uarm_jax._oracles.evaluator import CountingEvaluator
from uarm_jax._oracles.lines import axis, length
from uarm_jax._oracles.subspace import as_blocks
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.simplex import Simplex
from uarm_jax._prox.space import Space
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, PerBlock, abs_inner, inner

_FIRST_SPACING = 1e-3  # Relative to the size of x.
_PROX_TRIALS = 4  # Constants between a block's least and largest curvature.


class LocalModel(NamedTuple):
    """The objective around one point.

    Attributes:
        gradient: ∇f, NaN where it could not be measured.
        error: An estimate of each entry's error.
        lipschitz_lower: The largest curvature along a block's lines.
        lipschitz_upper: Their sum, which bounds L_i as a trace bounds an eigenvalue.
        steps: The best step of a central difference in each block.
        spacings: For each line, where the next fit should start. NaN: from the line before.
        decrease: What exact line searches, or a long prox step, promise in each block.
        smooth: Whether no line shows a kink.
        concave: Whether some line has clearly negative curvature.
    """

    gradient: Blocks
    error: Blocks
    lipschitz_lower: PerBlock
    lipschitz_upper: PerBlock
    steps: PerBlock
    spacings: Array
    decrease: PerBlock
    smooth: Array
    concave: Array


def no_spacings(space: Space, dtype: jnp.dtype) -> Array:
    """The `spacings` with which a first fit starts."""
    return jnp.full(space.size, jnp.nan, dtype)


def fit_local_model(
    evaluator: CountingEvaluator,
    x: Blocks,
    value: Array,
    noise: Array,
    spacings: Array,
    used: Array,
) -> tuple[LocalModel, Array]:
    """Examines every line of every block, at four values or more each. Also returns the count."""
    space = evaluator.problem.space
    ones = space.ones(value.dtype)

    def fit_line(carry: tuple, where: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (gradient, error, previous, used), (block, j, remembered, lines_left) = carry, where
        e, dual = axis(space, x, block, j)
        size = length(space, e, ones)
        position = safe_divide(abs_inner(x, e), inner(e, e))
        unit = jnp.maximum(position, safe_divide(1, size, jnp.inf))
        guess = jnp.where(jnp.isnan(remembered), previous, remembered) / size
        guess = jnp.where(jnp.isnan(guess) & (size > 0), _FIRST_SPACING * unit, guess)
        reserving = evaluator._replace(allowed=evaluator.allowed - STENCIL_VALUES * lines_left)
        fit, used = fit_stencil(reserving, x, e, value, noise, guess, unit, used)
        gradient = _add_scaled(gradient, fit.slope, dual)
        error = _add_scaled(error, fit.error, tuple(map(jnp.abs, dual)))
        spacing = jnp.where(fit.curvature > 0, fit.spacing * size, jnp.nan)
        curvature = fit.curvature * space.sum(BlockProx.dual_norm_sq, dual)
        entry = (curvature, fit.step * size, fit.constrained, fit.decrease)
        previous = jnp.where(fit.constrained, previous, spacing)
        return (gradient, error, previous, used), (entry, spacing, fit.smooth, fit.concave)

    zeros, lines_left = tuple(map(jnp.zeros_like, x)), jnp.arange(space.size, dtype=jnp.int32)[::-1]
    start = zeros, zeros, jnp.full_like(value, jnp.nan), used
    end, fits = lax.scan(fit_line, start, (*_lines(space), spacings, lines_left))
    (gradient, error, _, used), (entries, spacings, smooth, concave) = end, fits
    columns = [as_blocks(space, column) for column in entries]
    lower, upper, steps, decrease = zip(*space.map(_per_block, *columns), strict=True)
    by_prox = space.map(_prox_decrease, x, gradient, error, columns[0])
    decrease = jax.tree.map(jnp.fmax, decrease, by_prox)
    flags = smooth.all(), concave.any()
    return LocalModel(gradient, error, lower, upper, steps, spacings, decrease, *flags), used


def _add_scaled(total: Blocks, factor: Array, d: Blocks) -> Blocks:
    """Returns total + factor·d. A factor of NaN spoils only the entries in which d is not 0."""
    return jax.tree.map(lambda t, d: jnp.where(d == 0, t, t + factor * d), total, d)


def _lines(space: Space) -> tuple[Array, Array]:
    """The block of each entry of x, and its place in the block."""
    parts, first = [], 0
    for leaf in space.leaves:
        block, j = jnp.divmod(jnp.arange(leaf.n * leaf.p, dtype=jnp.int32), leaf.p)
        parts.append((first + block, j))
        first += leaf.n
    return jax.tree.map(lambda *columns: jnp.concatenate(columns), *parts)


def _prox_decrease(prox: BlockProx, x: Array, g: Array, error: Array, curvature: Array) -> Array:
    """The fall that prox steps promise, with the curvature of some lines as the block's constant.

    Unlike a line search, they know the penalty and the domain. For curvatures c_j along the lines,
    ⟨d, Hd⟩ ≤ (Σ √c_j·|d_j|)².
    """
    if len(x) == 1 or prox.has_metric:
        return jnp.zeros((), x.dtype)
    prox, least = prox.euclidean(), jnp.min(jnp.where(curvature > 0, curvature, curvature.max()))

    def decrease(lipschitz: Array) -> Array:
        d = prox.step(x, g, 1 / lipschitz) - x
        rounding = jnp.finfo(x.dtype).eps * (prox.magnitude(x) + jnp.sum(jnp.abs(g * x)))
        fall = (
            prox.value(x) - prox.value(x + d) - jnp.sum(g * d + error * jnp.abs(d)) - 8 * rounding
        )
        t = jnp.clip(safe_divide(fall, jnp.sum(jnp.sqrt(curvature) * jnp.abs(d)) ** 2, 1), 0, 1)
        return t * fall / 2

    shares = jnp.linspace(0, 1, _PROX_TRIALS, endpoint=False, dtype=x.dtype)
    return jnp.nanmax(jax.vmap(decrease)(least ** (1 - shares) * curvature.max() ** shares))


def _per_block(
    prox: BlockProx, curvature: Array, step: Array, constrained: Array, decrease: Array
) -> tuple[Array, Array, Array, Array]:
    """Reduces a block's lines to its two bounds on L_i, its step and its decrease."""
    upper = curvature.max() if prox.entropic else curvature.sum()
    step = jnp.where(constrained, step.max(), step).min()
    step = jnp.where(step > 0, step, 1)  # A fixed block takes no difference.
    # `max_step` knows only boxes and uncapped simplices, and a line knows nothing of a penalty.
    known = prox.separable or prox.unconstrained or isinstance(prox.domain, Simplex)
    counts = known and not prox.penalized
    return curvature.max(), upper, step, decrease.sum() if counts else jnp.zeros_like(upper)
