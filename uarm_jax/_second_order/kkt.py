"""The Newton system of a `Program`, for a weight W_i ≥ 0 on each row of A:

    (H + ρ)·dx + Aᵀ·dy = b,    dy = W·A·dx + shift.

The weight is huge on an active row. Eliminating such a row would square the condition, so the
stiffest rows stay in the matrix, which is then indefinite and is factored with pivoting.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from uarm_jax._linalg.columns import at_rows, einsum_highest
from uarm_jax._second_order.program import Program
from uarm_jax._utils.numerics import safe_divide

# Takes b and the shift, and returns dx and dy.
Solver = Callable[[Array, Array], tuple[Array, Array]]

# 1/W is at least ε to this power. Dependent rows then leave the matrix regular.
REGULARIZATION = 0.85
_SPARE_ROWS = 32  # Kept beyond the n of a vertex, for degenerate ones.


def factor(program: Program, weights: Array, rho: Array | float = 0.0) -> Solver:
    """Factors the system."""
    (m, n), C = program.C.shape, program.C
    matrix = program.H + jnp.diag(program.by_entry(weights) + rho)
    if not m:
        cholesky = lax.linalg.cholesky(matrix, symmetrize_input=False)

        def solve_definite(b: Array, shift: Array) -> tuple[Array, Array]:
            dx = cho_solve((cholesky, True), b - program.by_entry(shift))
            return dx, weights * program.matvec(dx) + shift

        return solve_definite

    kept: Array | slice = slice(m)
    if m > n + _SPARE_ROWS:
        kept = lax.top_k(weights[:m], n + _SPARE_ROWS)[1]
        matrix += einsum_highest("mi,mj->ij", C * weights[:m].at[kept].set(0)[:, None], C)
    # With these scales no entry exceeds 1 by much, which partial pivoting relies on.
    stiff = weights[kept]
    by_column, by_row = lax.rsqrt(1 + jnp.diagonal(matrix)), jnp.sqrt(stiff / (1 + stiff))
    matrix = matrix * by_column[:, None] * by_column[None]
    rows = C[kept] * by_row[:, None] * by_column[None]
    lu, _, order = lax.linalg.lu(jnp.block([[matrix, rows.T], [rows, jnp.diag(-1 / (1 + stiff))]]))

    def solve(b: Array, shift: Array) -> tuple[Array, Array]:
        b = by_column * (b - program.rmatvec(shift.at[kept].set(0)))
        v = at_rows(jnp.concatenate([b, -by_row * safe_divide(shift[kept], stiff)]), order)
        v = solve_triangular(lu, solve_triangular(lu, v, lower=True, unit_diagonal=True))
        dx = by_column * v[:n]
        return dx, (weights * program.matvec(dx) + shift).at[kept].set(by_row * v[n:])

    return solve
