"""Equilibrating a matrix of rows, and damping a Hessian until it is positive definite."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from chex import Numeric
from jax import Array, lax

from uarm_jax._utils.numerics import safe_divide

_ROUNDS = 4  # Of each kind of scaling. Each about halves the logarithm of the imbalance.


def equilibrate(C: Array, of_objective: Array) -> tuple[Array, Array]:
    """Returns scales for the rows and columns of C that bring its entries near to 1.

    Geometric means come first, since their fixed point does not depend on the units of x. Ruiz's
    method then brings the largest entry of each row and column to 1. The rows `of_objective` only
    keep a column from growing far stiffer than the rest.
    """
    matrix = jnp.abs(jnp.vstack([C, of_objective]))
    stored, logs = (matrix > 0).astype(matrix.dtype), jnp.log(jnp.where(matrix > 0, matrix, 1))
    (of_columns, in_columns), (of_rows, in_rows) = ((logs.sum(k), stored.sum(k)) for k in (0, 1))
    sizes, is_objective = jnp.where(matrix > 0, logs, -jnp.inf), jnp.arange(len(matrix)) >= len(C)
    Logs = tuple[Array, Array]  # Of the scales.

    def row_means(by_column: Array) -> Array:
        return safe_divide(of_rows + jnp.matmul(stored, by_column), in_rows)

    def by_means(_: Numeric, scales: Logs) -> Logs:
        by_row = -row_means(scales[1])
        return by_row, -safe_divide(of_columns + jnp.matmul(by_row, stored), in_columns)

    def halfway(scale: Array, largest: Array) -> Array:
        return jnp.where(largest > -jnp.inf, (scale - largest) / 2, scale)

    def by_largest(_: Numeric, scales: Logs) -> Logs:
        by_row, by_column = scales
        by_row = halfway(by_row, jnp.max(sizes + by_column[None], 1))
        by_row = jnp.where(is_objective, -row_means(by_column), by_row)
        return by_row, halfway(by_column, jnp.max(sizes + by_row[:, None], 0))

    scales = lax.fori_loop(
        0, _ROUNDS, by_means, (jnp.zeros_like(of_rows), jnp.zeros_like(of_columns))
    )
    by_row, by_column = lax.fori_loop(0, _ROUNDS, by_largest, scales)
    return jnp.exp(by_row[: len(C)]), jnp.exp(by_column)


class Convexity(NamedTuple):
    """How definite a Hessian H is, where the sums of simplices are constant.

    Attributes:
        sizes: A diagonal D on the scale of H's. It is 0 on rows of zeros.
        damping: A δ for which H + δ·D is definite. It is 0 if H is so beyond its rounding.
        modulus: A μ with H ⪰ μ·D, or 0.
    """

    sizes: Array
    damping: Array
    modulus: Array


def diagonal_scale(H: Array) -> Array:
    """Returns the size of each diagonal entry, or where that is 0, the largest in its row."""
    sizes = jnp.abs(jnp.diagonal(H))
    return jnp.where(sizes > 0, sizes, jnp.abs(H).max(axis=1))


def convexity(H: Array, sums: Array, data_eps: float, *, constant: bool) -> Convexity:
    """Shifts H by ever more until Cholesky's method succeeds. A `constant` one gets a modulus.

    A direction counts as flat if rounding the data of a sum of squares could make it so.
    """
    zero = jnp.zeros((), H.dtype)
    if H.ndim == 1:
        return Convexity(H, zero, zero + 1)
    sizes = diagonal_scale(H)
    identity, roots = jnp.eye(len(H), dtype=H.dtype), jnp.where(sizes > 0, lax.rsqrt(sizes), 0)
    matrix = H * roots[:, None] * roots[None] + identity * (sizes == 0)[None]
    if len(sums):  # They share no entry, so scaling them makes them orthonormal.
        normals = sums * roots[None]
        normals = safe_divide(normals, jnp.sqrt(jnp.sum(normals * normals, axis=1, keepdims=True)))
        across = normals.T @ normals
        matrix = (identity - across) @ matrix @ (identity - across) + across
    rounding = 4 * len(H) ** 0.5 * float(jnp.finfo(H.dtype).eps)
    flat = max(rounding, 4 * data_eps**2)
    dampings = np.geomspace(max(2 * flat, min(data_eps, 1e-7) ** 1.25), 1e4, 16)
    shifts = jnp.asarray([-max(100 * rounding, flat), -flat, *dampings], H.dtype)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k = carry[1] + 1
        factor = lax.linalg.cholesky(matrix + shifts[k] * identity, symmetrize_input=False)
        return jnp.isnan(factor[-1, -1]) & (k < len(shifts) - 1), k

    k = lax.while_loop(lambda c: c[0], attempt, (jnp.bool_(True), jnp.int32(-int(constant))))[1]
    return Convexity(sizes, jnp.maximum(2 * shifts[k], 0), jnp.where(k == 0, -shifts[0] / 2, 0))
