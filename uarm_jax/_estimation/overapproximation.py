"""Constants for a batch of blocks: an expected separable overapproximation.

Let H bound the Hessian, L_i its diagonal blocks, and ⟨h, Hh⟩ ≤ σ·Σ L_i‖h_i‖². A batch S holds each
block with probability p, and with it any other with probability at most γ. Then

    E⟨h_S, H h_S⟩ ≤ p·(1 − β + γσ)·Σ L_i‖h_i‖²,

where β is that second probability for two blocks of one device. So every L_i is multiplied by
1 − β + γσ. σ runs from 1 for orthogonal columns to the number of blocks for equal ones.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from uarm_jax._estimation.lipschitz import _probe
from uarm_jax._estimation.matrix_norms import dual_direction
from uarm_jax._objectives.composite import CompositeProblem
from uarm_jax._objectives.structured import StructuredProblem
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, PerBlock, inner

_LANCZOS_STEPS = 16
_MARGIN = 1.1  # The Lanczos method approaches σ from below.


def batch_lipschitz(problem: StructuredProblem, x: Blocks, own: PerBlock, batch: int) -> PerBlock:
    """Enlarges the blocks' `own` constants for `batch` blocks drawn uniformly from all."""
    sigma = coupling(problem, problem.matvec(x), own, local=False)
    return tuple(enlargement(sigma, batch, problem.space.n_blocks) * values for values in own)


def enlargement(sigma: Array, batch: int, count: Any, devices: int = 1) -> Array:
    """Returns the factor on L_i, where each of the `devices` draws `batch` of `count` blocks."""
    count = jnp.asarray(count, sigma.dtype)
    size = jnp.minimum(count, batch)
    together = safe_divide(size - 1, count - 1, 1)
    return 1 - together + (together if devices == 1 else size / count) * sigma


def coupling(problem: StructuredProblem, Ax: Array, lipschitz: PerBlock, *, local: bool) -> Array:
    """Returns σ for the blocks whose `lipschitz` are finite.

    H is the curvature at the point with this `Ax` if `local`, and else everywhere if it can be.
    """
    space, hessian = problem.space, _hessian(problem, Ax, local)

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
        dual, primal = (tuple(safe_divide(v, length) for v in own) for own in (residual, primal))
        bent = hessian(primal)
        height = inner(primal, bent)
        triples = zip(bent, dual, previous, strict=True)
        return (dual, tuple(b - height * d - length * p for b, d, p in triples)), (height, length)

    noise = _probe(space, jnp.uint32(0), problem.dtype)
    first = tuple(v * jnp.sqrt(own)[:, None] for v, own in zip(noise, lipschitz, strict=True))
    first = tuple(jnp.where(jnp.isfinite(v), v, 0) for v in first)
    carry = tuple(map(jnp.zeros_like, first)), first
    _, (heights, lengths) = lax.scan(lanczos, carry, length=_LANCZOS_STEPS)
    tridiagonal = jnp.diag(heights) + jnp.diag(lengths[1:], -1)
    sigma = _MARGIN * jnp.linalg.eigvalsh(tridiagonal, symmetrize_input=False)[-1]
    count = sum(jnp.sum(own < jnp.inf, dtype=problem.dtype) for own in lipschitz)
    return jnp.where(sigma < count, jnp.maximum(sigma, 1), count)


def _hessian(problem: StructuredProblem, Ax: Array, local: bool) -> Callable[[Blocks], Blocks]:
    if not isinstance(problem, CompositeProblem):
        return lambda v: problem.unflatten(problem.matvec(v).T)
    weights = None if local else problem.objective._max_curvature()
    if weights is None:
        weights = problem.objective._curvature(Ax)
    weights = jnp.where(jnp.isfinite(weights), jnp.maximum(weights, 0), 0)
    return lambda v: problem.unflatten(problem.columns.rmatvec(weights * problem.matvec(v)))
