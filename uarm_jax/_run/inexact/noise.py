"""Estimating the noise in an objective's values from the values alone.

Along a short segment a smooth function is a polynomial, so what a fit leaves over is noise. On a
segment that is too long it is the function's own shape, which shows as it vanishes on a shorter.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from uarm_jax._base.module import select
from uarm_jax._pieces.numerics import norm
from uarm_jax._pieces.problem import inner
from uarm_jax._pieces.sampling import Sampler
from uarm_jax._pieces.space import Blocks
from uarm_jax._pieces.subspace import as_blocks

_POINTS = 12
# Uneven, so as not to fall in step with a function's rounding. They keep away from x, where a sharp
# bend would look the same on segments of every length.
_NODES = 0.5 + (np.arange(_POINTS) + 0.4 * np.sin(np.arange(_POINTS) ** 2)) / (2 * _POINTS)
_BASIS = np.linalg.qr(np.vander(_NODES - 0.75, 6, increasing=True), mode="complete")[0]
_BEYOND_CUBIC = _BASIS[:, 4:].T
_RATIO, _MOST_SEGMENTS = 30.0, 10
_DEVIATIONS = 2.0

FIRST_REACH = 1e-2
TYPICAL_COST = 3 * _POINTS


class _Search(NamedTuple):
    reach: Array
    deviation: Array  # Left over on the last segment that showed anything; inf before one did.
    segments: Array
    done: Array
    used: Array


def estimate_noise(
    sampler: Sampler, x: Blocks, used: Array, reach: Any = FIRST_REACH
) -> tuple[Array, Array, Array]:
    """Returns a level Δ that most errors near x stay within, the next `reach`, and the count.

    The first segment is `reach` times as long as each entry of x, or as 1.
    """
    dtype = sampler.problem.dtype
    eps, nodes = jnp.finfo(dtype).eps, jnp.asarray(_NODES, dtype)

    def shorten(search: _Search) -> _Search:
        e = _feasible_direction(sampler, x, jnp.maximum(search.reach, FIRST_REACH), search.used)
        shorter = jnp.minimum(search.reach / FIRST_REACH, 1)
        values, _, used = sampler.along(x, e, shorter * nodes, search.used)
        rest = jnp.sum(_BEYOND_CUBIC.astype(dtype) * (values - values[0])[None], axis=1)
        deviation = norm(rest) / len(rest) ** 0.5
        irregular = norm(rest[2:]) > norm(rest) / 4  # Two more degrees explain little of noise.
        finite, first = jnp.isfinite(deviation), jnp.isinf(search.deviation)
        # Equal neighbours mean that the segment is too short for the function's own rounding.
        flat = jnp.sum(values[1:] == values[:-1]) > _POINTS // 2
        lengthen = flat & first & (deviation == 0)
        only_rounding = deviation <= 2 * eps * jnp.abs(values).min()
        stays = irregular & (deviation > search.deviation / 8)
        done = finite & jnp.where(lengthen, search.segments >= 3, flat | only_rounding | stays)
        deviation = jnp.where(
            (flat | stays) & ~first, jnp.maximum(deviation, search.deviation), deviation
        )
        return _Search(
            jnp.where(lengthen, search.reach * _RATIO, search.reach / _RATIO),
            jnp.where(finite & ~lengthen, deviation, search.deviation),
            search.segments + 1,
            done | (search.segments + 1 >= _MOST_SEGMENTS),
            used,
        )

    reach, unknown = jnp.asarray(reach, dtype), jnp.asarray(jnp.inf, dtype)
    search = _Search(reach, unknown, jnp.int32(0), jnp.asarray(False), used)
    search = lax.while_loop(lambda search: ~search.done, shorten, search)
    reach = jnp.clip(search.reach * _RATIO**2, eps**2, jnp.maximum(reach, FIRST_REACH))
    return _DEVIATIONS * jnp.nan_to_num(search.deviation, posinf=0), reach, search.used


def _feasible_direction(sampler: Sampler, x: Blocks, reach: Array, used: Array) -> Blocks:
    """Returns a random e with x + e in the domain, about `reach` times the size of each entry."""
    problem = sampler.problem
    key = jax.random.fold_in(jax.random.fold_in(sampler.key, np.uint32(2**32 - 2)), used)
    signs = as_blocks(problem.space, jax.random.rademacher(key, (problem.space.size,), reach.dtype))

    def towards(side: Array) -> Blocks:
        far = (r + side * s * jnp.maximum(jnp.abs(r), 1) for r, s in zip(x, signs, strict=True))
        return tuple(near - rows for near, rows in zip(problem.project(tuple(far)), x, strict=True))

    both = jax.vmap(towards)(jnp.stack([reach, -reach]))
    ahead, behind = (tuple(rows[side] for rows in both) for side in (0, 1))
    return select(inner(ahead, ahead) >= inner(behind, behind), ahead, behind)
