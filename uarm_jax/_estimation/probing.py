"""The scale of an operator's rows, from its products with random vectors."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from uarm_jax._linalg.krylov import Operator
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Space, build_space
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.shuffle import hash_uint32
from uarm_jax._utils.tree import Blocks, PerBlock
from uarm_jax._utils.validation import Checks
from uarm_jax._utils.xla import before_reduction, block_max

_PROBES = 4  # They give a row's norm within a factor of two or so.
_RUIZ_ROUNDS = 8  # Each halves the logarithm of the imbalance.
_AVERAGED_ROUNDS = 4  # Further ones. Their mean has half the noise, which saves many steps.
_STALE = 16  # A scale that grows by more than this was no good guess, and needs another round.


class Curvature(NamedTuple):
    """For each block, the curvature of f near a point; and whether some was clearly negative.

    `diagonal` bounds that of the Hessian, entry by entry, where a matrix tells it.
    """

    lipschitz: PerBlock
    concave: Array
    diagonal: Blocks | None = None


def random_entries(space: Space, seed: Array, dtype: jnp.dtype) -> Blocks:
    """Returns random signs with sizes from ½ to 1½, so that equal entries cannot cancel."""
    blocks = []
    for number, leaf in enumerate(space.leaves):
        entries = jnp.arange(leaf.n * leaf.p, dtype=jnp.uint32).reshape(leaf.n, leaf.p)
        bits = hash_uint32(entries + hash_uint32(seed + jnp.uint32(number + 1)))
        sizes = 0.5 + (bits >> 8).astype(dtype) / 2**24
        blocks.append(jnp.where(bits & 1 == 1, sizes, -sizes))
    return tuple(blocks)


def random_direction(space: Space, seed: Array, dtype: jnp.dtype) -> Blocks:
    """Returns `random_entries`, projected on the directions in which x can move."""
    return space.map(BlockProx.tangent, random_entries(space, seed, dtype))


def row_norms(
    space: Space, operator: Operator, scales: PerBlock, seed: Array
) -> tuple[PerBlock, Blocks, Blocks]:
    """Estimates D^½ times the row norms of M·D^−½. Also returns stacks of probes and products."""
    seeds = hash_uint32(seed + jnp.arange(_PROBES, dtype=jnp.uint32))
    # Without the barrier, each use of a probe would draw it anew.
    probes = jax.vmap(lambda s: random_direction(space, s, scales[0].dtype))(seeds)
    probes = lax.optimization_barrier(probes)
    scaled = tuple(v * lax.rsqrt(d)[None, :, None] for v, d in zip(probes, scales, strict=True))
    try:
        products = jax.vmap(operator)(scaled)
    except (AssertionError, NotImplementedError):  # 0.10.2 cannot map some explicit shardings.
        each = (operator(tuple(v[k] for v in scaled)) for k in range(_PROBES))
        products = tuple(map(jnp.stack, zip(*each, strict=True)))

    def of_block(prox: BlockProx, probes: Blocks, products: Blocks, scale: Array) -> Array:
        prox = prox.euclidean() if prox.entropic else prox
        products = tuple(map(prox.tangent, products))
        largest = block_max(functools.reduce(jnp.maximum, map(jnp.abs, products)))
        squares = sum(prox.dual_norm_sq(safe_divide(h, largest)) for h in products)
        ratio = safe_divide(squares, jnp.asarray(sum(map(prox.norm_sq, probes))))
        return largest * jnp.sqrt(scale) * jnp.sqrt(ratio)

    apart = ([jnp.unstack(stack) for stack in stacks] for stacks in (probes, products))
    return space.map(of_block, *apart, scales), scaled, products


def equilibrate(
    space: Space,
    hvp: Operator,
    fallback: PerBlock,
    guess: PerBlock,
    cold: Array,
    seed: Array,
    *,
    constant: bool = False,
) -> Curvature:
    """Ruiz's equilibration: finds D such that the rows of D^−½·H·D^−½ have norm 1.

    It follows any rescaling of the blocks, and gives 0 for rows of zeros. If `cold` it starts from
    `fallback`; a `guess` needs one round. Negative curvature far below `fallback` may be rounding.
    A `constant` H is probed only while cold, and more closely. Its `guess` is the last result.
    """
    root_eps = float(jnp.finfo(guess[0].dtype).eps) ** 0.5
    State = tuple[Array, Array, PerBlock, Curvature]

    def balance(state: State) -> State:
        _, count, scales, curvature = state
        found, probes, products = row_norms(space, hvp, scales, seed + count * _PROBES)
        terms = [before_reduction(v * h) for v, h in zip(probes, products, strict=True)]
        forms, size = sum(v.sum((1, 2)) for v in terms), sum(jnp.abs(v).sum() for v in terms)
        for least, scale, leaf in zip(fallback, scales, space.leaves, strict=True):
            size += jnp.sum(least / scale) * leaf.p
        found = jax.tree.map(lambda f, d: jnp.where(jnp.isfinite(f), f, d), found, scales)
        if constant:
            share = 1 / jnp.maximum(count.astype(found[0].dtype) + 2 - _RUIZ_ROUNDS, 1)
            mean = optax.incremental_update(found, scales, share)
            found = jax.tree.map(lambda f, mean: jnp.where(f > 0, mean, 0), found, mean)
        stale = jnp.stack(jax.tree.map(lambda f, d: (f > _STALE * d).any(), found, scales)).any()
        scales = jax.tree.map(lambda f, d: jnp.where(f > 0, f, d), found, scales)
        concave = curvature.concave | jnp.any(forms < -root_eps * size)
        return cold & (space.n_blocks > 1) | stale, count + 1, scales, Curvature(found, concave)

    guess = optax.tree.where(cold, fallback, guess)
    first = cold | jnp.bool_(not constant), jnp.uint32(0), guess, Curvature(guess, jnp.bool_(False))
    rounds = _RUIZ_ROUNDS + constant * _AVERAGED_ROUNDS
    return lax.while_loop(lambda state: state[0] & (state[1] < rounds), balance, first)[-1]


def _by_entry(operator: Operator, x: Blocks) -> tuple[Space, Operator, Blocks]:
    """Returns a space in which each entry is a block, the operator on it, and a 1 for each."""
    space = build_space(x, None, None, x[0].dtype, Checks())
    ones = tuple(jnp.ones(rows.size, rows.dtype) for rows in x)
    return space, lambda v: space.split(operator(space.join(v))), ones


def entry_norms(operator: Operator, like: Blocks) -> Blocks:
    """Estimates the norm of each row of the operator."""
    space, operator, ones = _by_entry(operator, like)
    return space.join(row_norms(space, operator, ones, seed=jnp.uint32(0))[0])


def entry_curvature(hvp: Operator, like: Blocks) -> Blocks:
    """Returns each entry's curvature, by equilibration from no guess."""
    space, hvp, ones = _by_entry(hvp, like)
    found = equilibrate(space, hvp, ones, guess=ones, cold=jnp.bool_(True), seed=jnp.uint32(0))
    return space.join(found.lipschitz)
