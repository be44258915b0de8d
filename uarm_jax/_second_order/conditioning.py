"""Equilibrating a matrix of rows, and damping a Hessian until it is positive definite."""

import jax.numpy as jnp
from jax import Array, lax

from uarm_jax._linalg.columns import einsum_highest
from uarm_jax._utils.numerics import safe_divide

_ROUNDS = 4  # Of each kind of scaling. Each about halves the logarithm of the imbalance.
_DAMPING_GROWTH = 16
_MOST_DAMPING = 1e6  # Ends the search where the matrix is not finite.


def equilibrate(C: Array, of_objective: Array) -> tuple[Array, Array]:
    """Returns scales for the rows and columns of C that bring its entries near to 1.

    Geometric means come first, since their fixed point does not depend on the units of x. Ruiz's
    method then brings the largest entry of each row and column to 1. The rows `of_objective` only
    keep a column from growing far stiffer than the rest.
    """
    matrix = jnp.abs(jnp.vstack([C, of_objective]))
    stored, logs = matrix > 0, jnp.log(jnp.where(matrix > 0, matrix, 1))
    is_objective = jnp.arange(len(matrix)) >= len(C)

    def typical(logs: Array, axis: int, by_mean: Array) -> Array:
        count = stored.sum(axis, logs.dtype)
        mean = safe_divide(jnp.sum(jnp.where(stored, logs, 0), axis), count)
        largest = jnp.max(jnp.where(stored, logs, -jnp.inf), axis)
        return jnp.where(by_mean | (count == 0), mean, largest / 2)

    def balance(k: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        (by_row, by_column), by_mean = scales, k < _ROUNDS
        by_row -= typical(logs + by_row[:, None] + by_column[None], 1, by_mean | is_objective)
        by_column -= typical(logs + by_row[:, None] + by_column[None], 0, by_mean)
        return by_row, by_column

    first = jnp.zeros_like(logs[:, 0]), jnp.zeros_like(logs[0])
    by_row, by_column = lax.fori_loop(0, 2 * _ROUNDS, balance, first)
    return jnp.exp(by_row[: len(C)]), jnp.exp(by_column)


def least_damping(H: Array, sums: Array, rounding: float) -> tuple[Array, Array]:
    """Returns a diagonal D, and a δ for which H + δ·D is definite where `sums` are constant.

    δ is 0 if the least eigenvalue is beyond the `rounding` of H. Rows of zeros get D = 0.
    """
    if H.ndim == 1:
        return H, jnp.zeros((), H.dtype)
    sizes, identity = jnp.abs(jnp.diagonal(H)), jnp.eye(len(H), dtype=H.dtype)
    sizes = jnp.where(sizes > 0, sizes, jnp.abs(H).max(axis=1))
    roots = jnp.where(sizes > 0, lax.rsqrt(sizes), 0)
    matrix = H * roots[:, None] * roots[None] + jnp.diag(jnp.where(sizes > 0, 0, 1 + 0 * sizes))
    if len(sums):  # They share no entry, so scaling them makes them orthonormal.
        normals = sums * roots[None]
        normals = safe_divide(normals, jnp.linalg.norm(normals, axis=1, keepdims=True))
        across = einsum_highest("ki,kj->ij", normals, normals)
        along = identity - across
        matrix = einsum_highest("ij,jk,kl->il", along, matrix, along) + across

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        damping = carry[1]
        factor = lax.linalg.cholesky(
            matrix + (damping - rounding) * identity, symmetrize_input=False
        )
        failed = jnp.isnan(factor[-1, -1]) & (damping < _MOST_DAMPING)
        following = jnp.where(damping > 0, _DAMPING_GROWTH * damping, 2 * rounding)
        return failed, jnp.where(failed, following, damping)

    return sizes, lax.while_loop(lambda c: c[0], attempt, (jnp.bool_(True), 0 * sizes[0]))[1]
