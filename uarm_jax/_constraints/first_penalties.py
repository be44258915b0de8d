"""The first penalty σ of each row, from the objective's curvature near the start."""

import jax.numpy as jnp
import optax
from jax import Array, lax

from uarm_jax._estimation.lipschitz import fallback_lipschitz, local_curvature
from uarm_jax._estimation.matrix_norms import matrix_curvature
from uarm_jax._estimation.probing import Curvature
from uarm_jax._objectives.problem import Problem, degree
from uarm_jax._objectives.rows import Rows
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._utils.numerics import geometric_mean, safe_divide
from uarm_jax._utils.tree import Blocks

_STIFFNESS = 10.0  # The least first σ, over the one that would halve the violation in each update.
_EXPLOSIVE = 32  # Twice the move changes no polynomial of degree five by more than this factor.


def first_penalties(
    problem: Problem, rows: Rows, x: Blocks, by_blocks: bool
) -> tuple[Array, Curvature]:
    """Returns σ_i = κ / Σ_j C_ij²/L_j, whatever the scale of the rows, and the L_j.

    If f were separable and all entries free, an update would divide the violation by 1 + κ.
    Block steps feel the penalty only through the diagonal, so for them a long row allows more.
    """
    inside = _just_inside(problem, x)
    fallback = fallback_lipschitz(problem, inside, *problem.value_and_grad(inside))
    if problem.structured:
        curvature = matrix_curvature(problem, problem.matvec(x), local=not problem.quadratic)
    else:
        warm_start = fallback, jnp.bool_(True), jnp.uint32(0)
        curvature = local_curvature(problem, inside, problem.matvec(inside), fallback, *warm_start)
    # Where a block is nearly straight, its slope sets the scale.
    lengths = tuple(
        jnp.broadcast_to(1 / jnp.fmax(jnp.where(jnp.inf > L, L, 0), least)[:, None], v.shape)
        for L, least, v in zip(curvature.lipschitz, fallback, x, strict=True)
    )
    compliance = rows.squared().matvec(lengths)
    kappa = jnp.asarray(_STIFFNESS, problem.dtype)
    if by_blocks:  # A row has about ‖c‖₁²/‖c‖₂² entries that count.
        sums = rows.absolute().row_sums(), jnp.sqrt(rows.squared().row_sums())
        kappa = jnp.maximum(kappa, safe_divide(*sums))
    sigma = safe_divide(kappa, rows.pooled(compliance), 1)
    return (_softened(rows, x, sigma) if rows.penalized else sigma), curvature


def _softened(rows: Rows, x: Blocks, sigma: Array) -> Array:
    """Limits the σ of a finite term to about the curvature of a parabola through its value.

    A far larger one leaves its kinks as sharp as they were.
    """
    z = rows.matvec(x)
    away = z - jnp.clip(z, rows.lower, rows.upper)
    away = rows.over_terms(lambda term, z: z + term.offset, away, z)
    limited = []
    for own, values, distances in zip(*map(rows.split, (sigma, rows.values(z), away)), strict=True):
        limit = _STIFFNESS * safe_divide(jnp.sum(values), jnp.sum(distances**2))
        limited.append(own * jnp.where(limit > 0, jnp.minimum(limit / geometric_mean(own), 1), 1))
    return jnp.concatenate([own.ravel() for own in limited])


def _just_inside(problem: Problem, x: Blocks) -> Blocks:
    """Leaves the boundary, but not so far that an exponential in small units of x explodes."""
    inside = problem.space.map(BlockProx.inward, x)
    if degree(problem) <= 2:
        return inside
    move, start = optax.tree.sub(inside, x), problem.value(x)
    one, never = jnp.ones_like(start), jnp.full_like(start, jnp.inf)
    Carry = tuple[Array, Array, Array]  # A share of the move, and how f changes over it and half.

    def explodes(carry: Carry) -> Array:
        share, whole, half = carry
        tame = jnp.isfinite(whole) & (whole <= _EXPLOSIVE * half)
        return ~tame & jnp.isfinite(start) & (share > jnp.finfo(start.dtype).eps ** 2)

    def halve(carry: Carry) -> Carry:
        share, _, half = carry
        return (
            share / 2,
            half,
            jnp.abs(problem.value(optax.tree.add_scale(x, share / 4, move)) - start),
        )

    # Two halvings fill in the changes for the whole move.
    share = lax.while_loop(explodes, halve, (4 * one, never, never))[0]
    return optax.tree.add_scale(x, jnp.minimum(share, 1), move)
