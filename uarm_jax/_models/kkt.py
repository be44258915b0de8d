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

from uarm_jax._linalg.columns import at_rows
from uarm_jax._models.program import Program, diagonal_of, plus_diagonal, rescaled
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
    if not m:
        return _without_rows(program, matrix, weights)
    if matrix.ndim == 1 and n <= m + _SPARE:
        matrix = jnp.diag(matrix)
    kept: Array | slice = slice(m)
    if m > n + _SPARE:
        kept = _largest(weights[:m], n + _SPARE)
        matrix = matrix + (C.T * weights[:m].at[kept].set(0)[None]) @ C

    # With these scales no entry exceeds 1 by much, which partial pivoting relies on.
    stiff = weights[kept]
    by_column, by_row = lax.rsqrt(1 + diagonal_of(matrix)), jnp.sqrt(stiff / (1 + stiff))
    rows, corner = C[kept] * by_row[:, None] * by_column[None], jnp.diag(-1 / (1 + stiff))
    solver = saddle_point if matrix.ndim == 2 else _wide
    saddle = solver(rescaled(matrix, by_column), rows, corner)

    def solve(b: Array, shift: Array) -> tuple[Array, Array]:
        eliminated = program.by_entry(shift)
        if not isinstance(kept, slice):
            eliminated += shift[:m].at[kept].set(0) @ C
        dx, dy = saddle(by_column * (b - eliminated), -by_row * safe_divide(shift[kept], stiff))
        dx, dy = by_column * dx, by_row * dy
        others = weights * program.matvec(dx) + shift
        if isinstance(kept, slice):
            return dx, jnp.concatenate([dy, others[m:]])
        return dx, others.at[kept].set(dy)

    return solve


def _without_rows(program: Program, matrix: Array, weights: Array) -> Solver:
    lower = None if matrix.ndim == 1 else lax.linalg.cholesky(matrix, symmetrize_input=False)

    def solve(b: Array, shift: Array) -> tuple[Array, Array]:
        b = b - program.by_entry(shift)
        dx = b / matrix if lower is None else cho_solve((lower, True), b)
        return dx, weights * program.matvec(dx) + shift

    return solve


def saddle_point(matrix: Array, rows: Array, corner: Array) -> Solver:
    """Factors [[matrix, rowsᵀ], [rows, corner]]."""
    lu, _, order = lax.linalg.lu(jnp.block([[matrix, rows.T], [rows, corner]]))

    def solve(b: Array, c: Array) -> tuple[Array, Array]:
        v = at_rows(jnp.concatenate([b, c]), order)
        v = solve_triangular(lu, solve_triangular(lu, v, lower=True, unit_diagonal=True))
        return v[: len(b)], v[len(b) :]

    return solve


def _wide(diagonal: Array, rows: Array, corner: Array) -> Solver:
    """Does so for a diagonal matrix, after eliminating all but its smallest entries."""
    kept = _largest(-diagonal, len(rows) + _SPARE)
    inverse = (1 / diagonal).at[kept].set(0)
    corner = corner - (rows * inverse[None]) @ rows.T
    rest = saddle_point(jnp.diag(diagonal[kept]), rows[:, kept], corner)

    def solve(b: Array, c: Array) -> tuple[Array, Array]:
        dx, dy = rest(b[kept], c - rows @ (inverse * b))
        return (inverse * (b - dy @ rows)).at[kept].set(dx), dy

    return solve


def _largest(values: Array, count: int) -> Array:
    """Returns the indices of that many largest values, as far as float32 tells them apart."""
    return lax.top_k(values.astype(jnp.float32), count)[1]  # XLA would sort all of a wider type.
