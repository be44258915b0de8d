"""Random permutations that are evaluated at single positions, without a sort."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def hash_uint32(bits: Array) -> Array:
    """Hashes 32-bit integers by alternating shifts and odd multipliers."""
    bits = (bits ^ (bits >> 16)) * jnp.uint32(0x7FEB352D)
    bits = (bits ^ (bits >> 15)) * jnp.uint32(0x846CA68B)
    return bits ^ (bits >> 16)


def shuffled(seed: Array, positions: Array, size: ArrayLike, rounds: int) -> Array:
    """Returns the entries at `positions` of a permutation of `range(size)` chosen by `seed`.

    This is the swap-or-not shuffle of Hoang, Morris and Rogaway: each round pairs every index with
    its reflection about a random pivot, and swaps half of the pairs. It works for any `size` below
    2³¹, traced or not. `seed` holds uniform uint32 and broadcasts against `positions`.
    """
    count = jnp.asarray(size).astype(jnp.uint32)

    def wrap(index: Array) -> Array:
        return jnp.where(index >= count, index - count, index)

    index = wrap(positions.astype(jnp.uint32) + seed % count)  # Makes every entry uniform.
    for _ in range(rounds):
        seed = hash_uint32(seed + jnp.uint32(0x9E3779B9))
        partner = wrap(seed % count + count - index)
        swaps = hash_uint32(seed ^ jnp.maximum(index, partner)) >> 31 == 1
        index = jnp.where(swaps, partner, index)
    return index.astype(jnp.int32)


def shuffled_sweeps(
    seed: Array, sweep: Array, positions: Array, size: ArrayLike, rounds: int
) -> Array:
    """Like `shuffled`, with a new permutation for each `sweep`: random reshuffling."""
    return shuffled(hash_uint32(seed + sweep.astype(jnp.uint32)), positions, size, rounds)
