"""CVXPY's solvers as peers. Only the solver's own time counts, not CVXPY's preparation."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from benchmarks.everyday.task import Peer, Timed

_TOLERANCES = {cp.CLARABEL: ("tol_gap_abs", "tol_gap_rel"), cp.SCS: ("eps_abs", "eps_rel")}


def conic(
    x: cp.Expression,
    value: cp.Expression,
    rules: Sequence[cp.Constraint] = (),
    solver: str = cp.CLARABEL,
) -> Peer:
    """Returns a peer that minimizes `value` under the `rules`, and gives x."""
    problem = cp.Problem(cp.Minimize(value), list(rules))

    def fit(tol: float) -> Timed:
        problem.solve(solver, warm_start=False, **dict.fromkeys(_TOLERANCES[solver], tol))
        return Timed(np.asarray(x.value), problem.solver_stats.solve_time)

    return fit
