"""Constants for a batch of blocks: an expected separable overapproximation (ESO).

Let H bound the Hessian, L_i its diagonal blocks, and ⟨h, Hh⟩ ≤ σ·Σ L_i‖h_i‖². A batch S holds each
block with probability p, and with it any other with probability at most γ. Then

    E⟨h_S, H h_S⟩ ≤ p·(1 − β + γσ)·Σ L_i‖h_i‖²,

where β is that second probability for two blocks of one device. So every L_i is multiplied by
1 − β + γσ. σ runs from 1 for orthogonal columns to the number of blocks for equal ones.
"""

from typing import Any

import jax.numpy as jnp
from chex import Numeric
from jax import Array, lax

from uarm_jax._estimation.matrix_norms import dual_direction
from uarm_jax._estimation.probing import random_direction
from uarm_jax._objectives.problem import Problem
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, PerBlock, inner

_LANCZOS_STEPS = 16
_MARGIN = 1.1  # The Lanczos method approaches σ from below.


def batch_lipschitz(problem: Problem, x: Blocks, single: PerBlock, batch: int) -> PerBlock:
    """Enlarges the constants of `single` blocks for `batch` blocks drawn uniformly from all."""
    sigma = coupling(problem, problem.matvec(x), single, local=False)
    return tuple(enlargement(sigma, batch, problem.space.n_blocks) * values for values in single)


def enlargement(sigma: Array, batch: int, count: Numeric, devices: int = 1) -> Array:
    """Returns the factor on L_i, where each of the `devices` draws `batch` of `count` blocks."""
    count = jnp.asarray(count, sigma.dtype)
    size = jnp.minimum(count, batch)
    together = safe_divide(size - 1, count - 1, 1)
    return 1 - together + (together if devices == 1 else size / count) * sigma


def coupling(problem: Problem, Ax: Array, lipschitz: PerBlock, *, local: bool) -> Array:
    """Returns σ for the blocks whose `lipschitz` are finite.

    H is the curvature at the point with this `Ax` if `local`, and else everywhere if it can be.
    """
    space, hvp = problem.space, problem.hvp_bound((), Ax, local=local)

    def restricted(prox: BlockProx, g: Array, constant: Array) -> Array:
        return jnp.where(constant < jnp.inf, prox.tangent(g), 0)

    def direction(prox: BlockProx, g: Array, constant: Array) -> Array:
        # On sums of zero, ‖d‖₂² ≤ ½‖d‖₁².
        return dual_direction(prox, g) / (2 * constant if prox.entropic else constant)

    def lanczos(carry: tuple[Blocks, Blocks], _: None) -> tuple[tuple[Blocks, Blocks], Any]:
        """One step in the inner product Σ L_i⟨B_i·, ·⟩, on dual vectors."""
        previous, residual = carry
        residual = space.map(restricted, residual, lipschitz)
        primal = space.map(direction, residual, lipschitz)
        length = jnp.sqrt(jnp.maximum(inner(residual, primal), 0))
        dual, primal = (
            tuple(safe_divide(v, length) for v in vector) for vector in (residual, primal)
        )
        product = hvp(primal)
        height = inner(primal, product)
        triples = zip(product, dual, previous, strict=True)
        return (dual, tuple(b - height * d - length * p for b, d, p in triples)), (height, length)

    noise = random_direction(space, jnp.uint32(0), problem.dtype)
    first = tuple(v * jnp.sqrt(L)[:, None] for v, L in zip(noise, lipschitz, strict=True))
    first = tuple(jnp.where(jnp.isfinite(v), v, 0) for v in first)
    carry = tuple(map(jnp.zeros_like, first)), first
    _, (heights, lengths) = lax.scan(lanczos, carry, length=_LANCZOS_STEPS)
    tridiagonal = jnp.diag(heights) + jnp.diag(lengths[1:], -1)
    sigma = _MARGIN * jnp.linalg.eigvalsh(tridiagonal, symmetrize_input=False)[-1]
    count = sum(jnp.sum(jnp.isfinite(L), dtype=problem.dtype) for L in lipschitz)
    return jnp.where(sigma < count, jnp.maximum(sigma, 1), count)
