"""Estimating the noise in an objective's values from the values alone.

Along a short segment a smooth function is a polynomial, so what a fit leaves over is noise. On a
segment that is too long it is the function's own shape, which shows as it vanishes on a shorter.
Moré and Wild's ECnoise has the same idea, with a table of differences in place of the fit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from chex import Numeric
from jax import Array, lax

from uarm_jax._oracles.evaluator import CountingEvaluator
from uarm_jax._oracles.subspace import as_blocks
from uarm_jax._utils.draws import draw
from uarm_jax._utils.numerics import norm
from uarm_jax._utils.tree import Blocks, inner

_POINTS = 12
# Uneven, so as not to fall in step with a function's rounding. They keep away from x, where a
# kink would look the same on segments of every length.
_NODES = 0.5 + (np.arange(_POINTS) + 0.4 * np.sin(np.arange(_POINTS) ** 2)) / (2 * _POINTS)
_BASIS = np.linalg.qr(np.vander(_NODES - 0.75, 6, increasing=True), mode="complete")[0]
_CUBIC_RESIDUAL = _BASIS[:, 4:].T
_RATIO, _MAX_SEGMENTS = 30.0, 10  # The ratio of one segment's length to the next's.
_DEVIATIONS = 2.0  # Δ in standard deviations.

FIRST_PROBE_RADIUS = 1e-2
NOISE_VALUES = 3 * _POINTS  # A typical search takes three segments.


class _Search(NamedTuple):
    probe_radius: Array
    deviation: Array  # Left over on the last segment that showed anything; inf before one did.
    segments: Array
    done: Array
    used: Array


def estimate_noise(
    evaluator: CountingEvaluator, x: Blocks, used: Array, probe_radius: Numeric = FIRST_PROBE_RADIUS
) -> tuple[Array, Array, Array]:
    """Returns a level Δ that bounds most errors near x, the next `probe_radius`, and the count.

    The first segment is `probe_radius` times as long as each entry of x, or as 1.
    """
    dtype = evaluator.problem.dtype
    eps, nodes = jnp.finfo(dtype).eps, jnp.asarray(_NODES, dtype)

    def shorten(search: _Search) -> _Search:
        radius = jnp.maximum(search.probe_radius, FIRST_PROBE_RADIUS)
        e = _feasible_direction(evaluator, x, radius, search.used)
        shorter = jnp.minimum(search.probe_radius / FIRST_PROBE_RADIUS, 1)
        values, _, used = evaluator.along(x, e, shorter * nodes, search.used)
        residual = _left_over(values)
        deviation = norm(residual) / len(residual) ** 0.5
        irregular = (
            norm(residual[2:]) > norm(residual) / 4
        )  # Two more degrees explain little of noise.
        finite, first = jnp.isfinite(deviation), jnp.isinf(search.deviation)
        # Equal neighbours mean that the segment is too short for the function's own rounding.
        flat = jnp.sum(values[1:] == values[:-1]) > _POINTS // 2
        lengthen = flat & first & (deviation == 0)
        only_rounding = deviation <= 2 * eps * jnp.abs(values).min()
        persists = irregular & (deviation > search.deviation / 8)  # A shape would fall far more.
        done = finite & jnp.where(lengthen, search.segments >= 3, flat | only_rounding | persists)
        agrees = (flat | persists) & ~first
        deviation = jnp.where(agrees, jnp.maximum(deviation, search.deviation), deviation)
        return _Search(
            jnp.where(lengthen, search.probe_radius * _RATIO, search.probe_radius / _RATIO),
            jnp.where(finite & ~lengthen, deviation, search.deviation),
            search.segments + 1,
            done | (search.segments + 1 >= _MAX_SEGMENTS),
            used,
        )

    probe_radius, unknown = jnp.asarray(probe_radius, dtype), jnp.asarray(jnp.inf, dtype)
    search = _Search(probe_radius, unknown, jnp.int32(0), jnp.asarray(False), used)
    search = lax.while_loop(lambda search: ~search.done, shorten, search)
    longest = jnp.maximum(probe_radius, FIRST_PROBE_RADIUS)
    probe_radius = jnp.clip(search.probe_radius * _RATIO**2, eps**2, longest)
    return _DEVIATIONS * jnp.nan_to_num(search.deviation, posinf=0), probe_radius, search.used


def noise_along(
    evaluator: CountingEvaluator, x: Blocks, e: Blocks, used: Array, needed: Numeric
) -> tuple[Array, Array, Array]:
    """Returns the level Δ between x + e/2 and x + e, the value at the former, and the count."""
    nodes = jnp.asarray(_NODES, evaluator.problem.dtype)
    values, _, used = evaluator.along(x, e, nodes, used, needed)
    residual = _left_over(values)
    return _DEVIATIONS * norm(residual) / len(residual) ** 0.5, values[0], used


def _left_over(values: Array) -> Array:
    """What a cubic leaves of the values at `_NODES`, in an orthonormal basis."""
    return jnp.sum(_CUBIC_RESIDUAL.astype(values.dtype) * (values - values[0])[None], axis=1)


def _feasible_direction(
    evaluator: CountingEvaluator, x: Blocks, probe_radius: Array, used: Array
) -> Blocks:
    """Returns a random e with x + e in the domain, about `probe_radius` times each entry."""
    problem = evaluator.problem
    key = jax.random.fold_in(jax.random.fold_in(evaluator.key, np.uint32(2**32 - 2)), used)
    heads = draw(jax.random.uniform, key, (problem.space.size,)) < 0.5
    entries = jnp.where(heads, 1, -1).astype(probe_radius.dtype)
    signs = as_blocks(problem.space, entries)

    def towards(side: Array) -> Blocks:
        far = (r + side * s * jnp.maximum(jnp.abs(r), 1) for r, s in zip(x, signs, strict=True))
        return optax.tree.sub(problem.project(tuple(far)), x)

    both = jax.vmap(towards)(jnp.stack([probe_radius, -probe_radius]))
    ahead, behind = (tuple(rows[side] for rows in both) for side in (0, 1))
    return optax.tree.where(inner(ahead, ahead) >= inner(behind, behind), ahead, behind)
