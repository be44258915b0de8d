"""The Newton system of a `Program`, for a weight W_i ≥ 0 on each row of A:

    (H + ρ)·dx + Aᵀ·dy = b,    dy = W·A·dx + shift.

The weight is huge on an active row. Eliminating such a row would square the condition, so the
stiffest rows stay in the matrix, which is then indefinite and is factored with pivoting. Where
H is diagonal and the rows are few, only the softest columns stay, by the same reasoning.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from uarm_jax._linalg.columns import at_rows, einsum_highest
from uarm_jax._second_order.program import Program, diagonal_of, plus_diagonal, product, rescaled
from uarm_jax._utils.numerics import safe_divide

# Takes the two right sides, and returns dx and dy.
Solver = Callable[[Array, Array], tuple[Array, Array]]

# 1/W is at least ε to this power. Dependent rows then leave the matrix regular.
REGULARIZATION = 0.85
_SPARE = 32  # Rows or columns that are kept beyond those of a vertex, for degenerate ones.


def factor(program: Program, weights: Array, rho: Array | float = 0.0) -> Solver:
    """Factors the system."""
    (m, n), C = program.C.shape, program.C
    matrix = plus_diagonal(program.H, program.by_entry(weights) + rho)
    if matrix.ndim == 1 and not n > m + _SPARE:
        matrix = jnp.diag(matrix)
    if not m:
        cholesky = lax.linalg.cholesky(matrix, symmetrize_input=False)

        def solve_definite(b: Array, shift: Array) -> tuple[Array, Array]:
            dx = cho_solve((cholesky, True), b - program.by_entry(shift))
            return dx, weights * program.matvec(dx) + shift

        return solve_definite

    kept: Array | slice = slice(m)
    if m > n + _SPARE:
        kept = lax.top_k(weights[:m], n + _SPARE)[1]
        matrix += einsum_highest("mi,mj->ij", C * weights[:m].at[kept].set(0)[:, None], C)
    # With these scales no entry exceeds 1 by much, which partial pivoting relies on.
    stiff = weights[kept]
    by_column, by_row = lax.rsqrt(1 + diagonal_of(matrix)), jnp.sqrt(stiff / (1 + stiff))
    rows, corner = C[kept] * by_row[:, None] * by_column[None], jnp.diag(-1 / (1 + stiff))
    saddle = (_pivoted if matrix.ndim == 2 else _wide)(rescaled(matrix, by_column), rows, corner)

    def solve(b: Array, shift: Array) -> tuple[Array, Array]:
        b = by_column * (b - program.rmatvec(shift.at[kept].set(0)))
        dx, dy = saddle(b, -by_row * safe_divide(shift[kept], stiff))
        dx *= by_column
        return dx, (weights * program.matvec(dx) + shift).at[kept].set(by_row * dy)

    return solve


def _pivoted(matrix: Array, rows: Array, corner: Array) -> Solver:
    """Factors [[matrix, rowsᵀ], [rows, corner]]."""
    lu, _, order = lax.linalg.lu(jnp.block([[matrix, rows.T], [rows, corner]]))

    def solve(b: Array, c: Array) -> tuple[Array, Array]:
        v = at_rows(jnp.concatenate([b, c]), order)
        v = solve_triangular(lu, solve_triangular(lu, v, lower=True, unit_diagonal=True))
        return v[: len(b)], v[len(b) :]

    return solve


def _wide(diagonal: Array, rows: Array, corner: Array) -> Solver:
    """Does so for a diagonal matrix, after eliminating all but its smallest entries."""
    kept = lax.top_k(-diagonal, len(rows) + _SPARE)[1]
    inverse = (1 / diagonal).at[kept].set(0)
    corner -= einsum_highest("in,jn->ij", rows * inverse[None], rows)
    rest = _pivoted(jnp.diag(diagonal[kept]), rows[:, kept], corner)

    def solve(b: Array, c: Array) -> tuple[Array, Array]:
        dx, dy = rest(b[kept], c - product(rows, inverse * b))
        return (inverse * (b - product(rows.T, dy))).at[kept].set(dx), dy

    return solve
