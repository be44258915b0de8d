"""Learning the gradient, the constants and the difference steps at a point from values alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from uarm_jax._estimation.stencil import VALUES, fit_stencil
from uarm_jax._oracles.evaluator import CountingEvaluator
from uarm_jax._oracles.lines import axis, length
from uarm_jax._oracles.subspace import as_blocks
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Space
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, PerBlock, inner

_FIRST_SPACING = 1e-3


class LocalModel(NamedTuple):
    """The objective around one point.

    Attributes:
        gradient: ∇f, NaN where it could not be measured.
        error: An estimate of each entry's error.
        least: The largest curvature along a block's lines, below which its L_i cannot be.
        most: Their sum, which bounds L_i as a trace bounds an eigenvalue.
        steps: The best step of a central difference in each block.
        spacings: For each line, where the next survey should start. NaN: from the line before.
        gain: What exact searches along the lines promise, added up over each unpenalized block.
        smooth: Whether no line shows a kink.
        concave: Whether some line clearly bends down.
    """

    gradient: Blocks
    error: Blocks
    least: PerBlock
    most: PerBlock
    steps: PerBlock
    spacings: Array
    gain: PerBlock
    smooth: Array
    concave: Array


def no_spacings(space: Space, dtype: jnp.dtype) -> Array:
    """The `spacings` with which a first survey starts."""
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
    ones = tuple(jnp.ones(len(rows), rows.dtype) for rows in x)

    def examine(carry: tuple, where: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (gradient, error, before, used), (block, j, remembered, later) = carry, where
        e, dual = axis(space, x, block, j)
        size = length(space, e, ones)
        position = safe_divide(inner(*(tuple(map(jnp.abs, v)) for v in (x, e))), inner(e, e))
        unit = jnp.maximum(position, safe_divide(1, size, jnp.inf))
        guess = jnp.where(jnp.isnan(remembered), before, remembered) / size
        guess = jnp.where(jnp.isnan(guess) & (size > 0), _FIRST_SPACING * unit, guess)
        sparing = evaluator._replace(allowed=evaluator.allowed - VALUES * later)
        found, used = fit_stencil(sparing, x, e, value, noise, guess, unit, used)
        gradient, error = (
            tuple(jnp.where(d == 0, t, t + factor * d) for t, d in zip(total, lift, strict=True))
            for total, factor, lift in (
                (gradient, found.slope, dual),
                (error, found.error, tuple(map(jnp.abs, dual))),
            )
        )
        spacing = jnp.where(found.curvature > 0, found.spacing * size, jnp.nan)
        curvature = found.curvature * space.sum(BlockProx.dual_norm_sq, dual)
        entry = (curvature, found.step * size, found.cramped, found.gain)
        before = jnp.where(found.cramped, before, spacing)
        return (gradient, error, before, used), (entry, spacing, found.smooth, found.concave)

    zeros, later = tuple(map(jnp.zeros_like, x)), jnp.arange(space.size, dtype=jnp.int32)[::-1]
    (gradient, error, _, used), (entries, spacings, smooth, concave) = lax.scan(
        examine,
        (zeros, zeros, jnp.full_like(value, jnp.nan), used),
        (*_lines(space), spacings, later),
    )
    least, most, steps, gain = zip(
        *space.map(_gather, *(as_blocks(space, column) for column in entries)), strict=True
    )
    found = LocalModel(
        gradient, error, least, most, steps, spacings, gain, smooth.all(), concave.any()
    )
    return found, used


def _lines(space: Space) -> tuple[Array, Array]:
    """The block of each entry of x, and its place in the block."""
    parts, first = [], 0
    for leaf in space.leaves:
        block, j = jnp.divmod(jnp.arange(leaf.n * leaf.p, dtype=jnp.int32), leaf.p)
        parts.append((first + block, j))
        first += leaf.n
    return jax.tree.map(lambda *columns: jnp.concatenate(columns), *parts)


def _gather(
    prox: BlockProx, curvature: Array, step: Array, cramped: Array, gain: Array
) -> tuple[Array, Array, Array, Array]:
    """Reduces a block's lines to the block's `least`, `most`, `steps` and `gain`."""
    most = curvature.max() if prox.entropic else curvature.sum()
    step = jnp.where(cramped, step.max(), step).min()
    step = jnp.where(step > 0, step, 1)  # A fixed block takes no difference.
    # `max_step` knows only boxes and simplices, and a line knows nothing of a penalty.
    counts = not prox.penalized and (prox.separable or prox.unconstrained or prox.is_simplex)
    return curvature.max(), most, step, gain.sum() if counts else jnp.zeros_like(most)
