"""The derivative of a quadratic program's solution, from its KKT system in exact arithmetic."""

from fractions import Fraction

import numpy as np

from benchmarks.constrained.problems import QP

_EXCHANGES = 4
_exact = np.frompyfunc(lambda v: Fraction(float(v)), 1, 1)


def exact_derivative(
    qp: QP, x: np.ndarray, y: np.ndarray, slope: np.ndarray, shift: np.ndarray
) -> np.ndarray | None:
    """Returns how the solution moves as `q` does by `slope`, and the rows' bounds by `shift`.

    x and y only suggest the active set. None if no solution is found at which the system is
    regular and complementarity is strict, as there may then be no derivative.
    """
    n, A = len(x), np.r_[qp.A, np.eye(len(x))]
    lower, upper = np.r_[qp.row_lower, qp.lower], np.r_[qp.row_upper, qp.upper]
    sides = np.r_[np.sign(y), 1 * (x >= qp.upper) - (x <= qp.lower)]
    equal, shift = lower == upper, np.r_[shift, np.zeros(n)]
    for _ in range(_EXCHANGES):
        held = (sides != 0) | equal
        matrix = np.block([[qp.P, A[held].T], [A[held], np.zeros((held.sum(),) * 2)]])
        bounds = np.where(sides > 0, upper, lower)[held]
        found = _solve(matrix, np.c_[np.r_[-qp.q, bounds], np.r_[-slope, shift[held]]])
        if found is None:
            return None
        z, multipliers = _exact(A) @ found[:n, 0], np.zeros(len(A), object)
        multipliers[held] = found[n:, 0]
        released = held & ~equal & (multipliers * sides <= 0)
        below, above = ~held & (z <= lower), ~held & (z >= upper)
        if not (released | below | above).any():
            return found[:n, 1].astype(float)
        sides = np.where(released, 0, sides) + above - below
    return None


def _solve(matrix: np.ndarray, sides: np.ndarray) -> np.ndarray | None:
    """Gauss-Jordan elimination. None if the matrix is singular."""
    table, n = _exact(np.c_[matrix, sides]), len(matrix)
    for k in range(n):
        if not len(pivots := k + np.flatnonzero(table[k:, k])):
            return None
        table[[k, pivots[0]]] = table[[pivots[0], k]]
        table[k] /= table[k, k]
        for row in np.flatnonzero(table[:, k]):
            if row != k:
                table[row] -= table[row, k] * table[k]
    return table[:, n:]
