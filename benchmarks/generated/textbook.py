"""Textbook programs that are hard for their geometry, each with a parameter to sweep.

All are padded to one shape, and so share a compilation. Their optima come from closed forms, or
from HiGHS and Clarabel on a form that is well conditioned, after the data has been rounded.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import numpy as np
import scipy.optimize

import uarm_jax as uarm
from benchmarks.constrained.problems import QP
from benchmarks.generated.kkt import exact_derivative
from benchmarks.generated.promises import TOLERANCES
from benchmarks.generated.solving import solve

N, M, INF = 16, 24, np.inf
_DERIVATIVE_ERRORS = {"float64": 1e-4, "float32": 0.02}

# Takes a generator, a hardness from 0 to 1 and a function that rounds to the working precision.
Round = Callable[[np.ndarray | float], np.ndarray]
Family = Callable[[np.random.Generator, float, Round], tuple[QP, float]]


class Program(NamedTuple):
    """A padded program, with its start, its optimum, and the factors on its objective and x."""

    qp: QP
    x0: np.ndarray
    multipliers: np.ndarray
    optimum: float
    scale: float
    units: np.ndarray


def _qp(
    q: np.ndarray,
    A: np.ndarray,
    rows: tuple[np.ndarray | float, np.ndarray | float],
    bounds: tuple[np.ndarray | float, np.ndarray | float] = (-INF, INF),
    P: np.ndarray | None = None,
) -> QP:
    m, n = np.shape(A)
    ends = [np.broadcast_to(v, m) for v in rows] + [np.broadcast_to(v, n) for v in bounds]
    return QP(np.zeros((n, n)) if P is None else P, np.asarray(q, float), np.asarray(A), *ends)


def _highs(qp: QP) -> float:
    rows = scipy.optimize.LinearConstraint(qp.A, qp.row_lower, qp.row_upper)
    return scipy.optimize.milp(qp.q, constraints=rows, bounds=(qp.lower, qp.upper)).fun


def _digits(rounded: Round, single: float, double: float) -> float:
    """How many digits a family may ask for, by precision."""
    return single if rounded(1 + 1e-10) == 1 else double


def wedge(rng: np.random.Generator, hardness: float, rounded: Round) -> tuple[QP, float]:
    """Two rows that meet at a narrow angle, far from the start."""
    slope = rounded(1 - 10 ** (-1 - hardness * _digits(rounded, 4, 8)))
    qp = _qp([-1, -1], [[1, -1], [-slope, 1]], (-INF, 1), (rng.choice([0, -INF]), INF))
    return qp, 1 - 4 / (1 - slope)


def flattest_line(rng: np.random.Generator, hardness: float, rounded: Round) -> tuple[QP, float]:
    """The least slope within 1 of some points, whose abscissae lie far from zero."""
    k, level = np.arange(12.0), np.round(10 ** (hardness * _digits(rounded, 5, 8)))
    y = rounded(k / 2 + rng.uniform(-0.3, 0.3, 12))
    qp = _qp([1, 0], np.c_[k, np.ones(12)], (rounded(y - 1), rounded(y + 1)))
    return qp._replace(A=np.c_[level + k, np.ones(12)]), _highs(qp)


def growth_equations(rng: np.random.Generator, hardness: float, rounded: Round) -> tuple[QP, float]:
    """Unstable dynamics, which leave one feasible point."""
    rate, first = rounded(1.1 + 2 * hardness), np.eye(N)[0]
    x = rate ** np.arange(N)
    return _qp(0 * x, np.eye(N) - rate * np.eye(N, k=-1), (first, first), P=np.eye(N)), x @ x / 2


def growth_bounds(rng: np.random.Generator, hardness: float, rounded: Round) -> tuple[QP, float]:
    """The most that compound growth can give."""
    n, rate = int(rng.integers(5, 12)), rounded(1.2 + 6 * hardness)
    A, bounds = np.eye(n - 1, n, 1) - rate * np.eye(n - 1, n), (0, np.r_[1, [INF] * (n - 1)])
    return _qp(-np.eye(n)[-1], A, (-INF, 0), bounds), -(rate ** (n - 1))


def decisions(rng: np.random.Generator, hardness: float, rounded: Round) -> tuple[QP, float]:
    """The values of a Markov decision process, by policy iteration."""
    discount, states = 1 - 10 ** (-1 - hardness * _digits(rounded, 3, 6)), np.arange(8)
    A = rounded(np.tile(np.eye(8), (3, 1)) - discount * rng.dirichlet(np.full(8, 0.3), 24))
    reward, policy = rounded(rng.random(24)), states
    for _ in range(30):
        values = np.linalg.solve(A[policy], reward[policy])
        policy = states + 8 * np.argmax((reward - A @ values).reshape(3, 8), axis=0)
    return _qp(np.ones(8), A, (reward, INF)), values.sum()


def big_m(rng: np.random.Generator, hardness: float, rounded: Round) -> tuple[QP, float]:
    """Plants that produce only as far as they are opened, relaxed: the cheapest serves all."""
    big, demand = rounded(10 ** (2 + 7 * hardness)), rounded(rng.uniform(1, 50))
    running, opening = rounded(rng.uniform(1, 2, 6)), rounded(rng.uniform(10, 1000, 6))
    A = np.r_[np.c_[np.eye(6), -big * np.eye(6)], [np.repeat([1, 0], 6)]]
    rows = np.r_[[-INF] * 6, demand], np.r_[[0] * 6, INF]
    qp = _qp(np.r_[running, opening], A, rows, (0, np.repeat([INF, 1], 6)))
    return qp, demand * np.min(running + opening / big)


def apex(rng: np.random.Generator, hardness: float, rounded: Round) -> tuple[QP, float]:
    """A projection onto a cone that lands at 0, with up to three rows for each variable."""
    A = np.round(8 * rng.normal(size=(4 + int(20 * hardness), 8))) / 8
    return _qp(-A.T @ rng.integers(1, 5, len(A)), A, (-INF, 0), P=np.eye(8)), 0.0


def dust(rng: np.random.Generator, hardness: float, rounded: Round) -> tuple[QP, float]:
    """Trades from holdings that an earlier solve has left tiny but not 0."""
    held = rounded(rng.dirichlet(np.ones(3)).tolist() + [10 ** (-6 - 24 * hardness)] * 2)
    gain, eye, x = rounded(rng.normal(size=5)), np.eye(5), cp.Variable(5)
    value = cp.sum_squares(x) / 2 - gain @ x + cp.norm1(x - held) / 8
    accuracy = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11}
    best = cp.Problem(cp.Minimize(value), [x >= 0, cp.sum(x) == 1]).solve(cp.CLARABEL, **accuracy)
    A, sums = np.r_[[np.repeat([1, 0, 0], 5)], np.c_[eye, -eye, eye]], np.r_[1, held]
    P = np.diag(np.repeat([1.0, 0, 0], 5))
    return _qp(np.r_[-gain, [1 / 8] * 10], A, (sums, sums), (0, 1), P), best


def heavy_slack(rng: np.random.Generator, hardness: float, rounded: Round) -> tuple[QP, float]:
    """A heavily weighted slack, which another row forces to give way."""
    weight, rows = rounded(10 ** (2 + 10 * hardness)), ([3, -INF], [INF, 1])
    return _qp([0, 0], [[1, 1], [1, 0]], rows, P=np.diag([1, weight])), 0.5 + 2 * weight


def transport(rng: np.random.Generator, hardness: float, rounded: Round) -> tuple[QP, float]:
    """Dependent equations that rounding leaves inconsistent, with costs that tie ever more."""
    costs = 1 + np.round(rng.random(16) * 2 ** (10 - 9 * hardness))
    A = np.r_[np.kron(np.eye(4), np.ones(4)), np.kron(np.ones(4), np.eye(4))]
    sums = rng.dirichlet(np.ones(4), 2).ravel() if rng.random() < 0.7 else np.full(8, 0.25)
    qp = _qp(costs, A, (sums, sums), (0, INF))
    return qp, _highs(qp)


def slack_row(rng: np.random.Generator, hardness: float, rounded: Round) -> tuple[QP, float]:
    """Strongly correlated variables beside a row that plays no part."""
    c = 1 - 2.0 ** -np.round(3 + hardness * _digits(rounded, 10, 25))
    P, x = (1 - c) * np.eye(4) + c, rng.permutation(4) + 1.0
    return _qp(-P @ x, np.ones((1, 4)), (-INF, 100), P=P), -x @ P @ x / 2


FAMILIES: tuple[Family, ...] = (
    *(wedge, flattest_line, growth_equations, growth_bounds, decisions, big_m),
    *(apex, dust, heavy_slack, transport, slack_row),
)


def draw_program(family: Family, dtype: str, seed: int) -> Program:
    """Returns a member in other units, perhaps from a far start or with wrong multipliers."""
    rng = np.random.default_rng([seed, FAMILIES.index(family)])
    qp, optimum = family(rng, rng.random(), lambda v: np.asarray(v, dtype).astype(float))
    (m, n), spread = qp.A.shape, rng.choice([0, 0, 12])
    by_row, units, scale = (2.0 ** rng.integers(-spread, spread + 1, k) for k in (m, n, ()))
    P, A = scale * qp.P * units * units[:, None], by_row[:, None] * qp.A * units
    rows = (
        np.r_[by_row * bound, [sign * INF] * (M - m)]
        for bound, sign in ((qp.row_lower, -1), (qp.row_upper, 1))
    )
    bounds = (np.pad(bound / units, (0, N - n)) for bound in (qp.lower, qp.upper))
    q, A = np.pad(scale * qp.q * units, (0, N - n)), np.pad(A, ((0, M - m), (0, N - n)))
    padded = QP(np.pad(P, (0, N - n)), q, A, *rows, *bounds)
    x0 = np.pad(rng.choice([0, 0, 1, 1e6]) * rng.normal(size=n) / units, (0, N - n))
    y = np.pad(rng.choice([0, 0, 1e5]) * rng.normal(size=m) * scale / by_row, (0, M - m))
    padded = QP(*(part.astype(dtype) for part in padded))
    factors = float(scale), np.pad(units, (0, N - n))
    return Program(padded, x0.astype(dtype), y.astype(dtype), float(scale * optimum), *factors)


def examine(program: Program, compute_dtype: str | None = None) -> tuple[uarm.Result, list[str]]:
    """Solves a program, with x64 off for float32, and lists the promises that were broken."""
    qp, dtype, optimum = program.qp, program.x0.dtype, program.optimum
    with jax.enable_x64(dtype == np.float64):
        result = solve(_arguments, qp, program.x0, program.multipliers, compute_dtype=compute_dtype)
        result = jax.device_get(result)
    exact, tol = QP(*(part.astype(np.longdouble) for part in qp)), TOLERANCES[dtype.name]
    x = np.asarray(result.x, np.longdouble)
    z, value = exact.A @ x, x @ exact.P @ x / 2 + exact.q @ x
    nearest = np.clip(z, qp.row_lower, qp.row_upper)
    sizes = np.maximum(abs(exact.A) @ abs(x), abs(nearest))
    negligible = sizes <= 1e-3 * tol * abs(exact.A).max(axis=1) * abs(x).max()
    kept = np.all((abs(z - nearest) <= 1.01 * tol * sizes) | negligible)
    error = max(abs(value - optimum), abs(result.value - optimum))
    doubt = 0.01 * tol * (abs(optimum) or program.scale)  # The references have errors too.
    promises = {
        "left the domain": np.all((qp.lower <= x) & (x <= qp.upper)),
        "invalid gap": not value - optimum > result.gap + doubt,
        "false success": not result.success or (kept and error <= tol * abs(optimum) + doubt),
        "false claim": result.status.name not in ("INFEASIBLE", "UNBOUNDED", "NONCONVEX"),
    }
    return result, [name for name, holds in promises.items() if not holds]


def derivative_error(
    program: Program, result: uarm.Result, compute_dtype: str | None = None
) -> float:
    """Returns the error of a derivative of x, over what is allowed. NaN if either has none."""
    qp, rng, dtype = program.qp, np.random.default_rng(0), program.x0.dtype
    bounds = np.where(np.isfinite(qp.row_upper), qp.row_upper, qp.row_lower)
    slope, shift = (
        (np.nan_to_num(v, neginf=0) * rng.normal(size=v.shape)).astype(dtype)
        for v in (qp.q, bounds)
    )
    if (right := exact_derivative(qp, result.x, result.multipliers, slope, shift)) is None:
        return np.nan
    with jax.enable_x64(dtype == np.float64):
        start = program.x0, program.multipliers
        found = np.asarray(_derivative(qp, start, slope, shift, compute_dtype))
    error, *sizes = (abs(v * program.units).max() for v in (found - right, right, result.x))
    return error / (_DERIVATIVE_ERRORS[dtype.name] * max(*sizes, np.finfo(dtype).eps))


def _arguments(qp: QP, x0: np.ndarray, multipliers: np.ndarray) -> dict[str, Any]:
    return qp.arguments() | {"x0": x0, "multipliers": multipliers}


@functools.partial(jax.jit, static_argnames="compute_dtype")
def _derivative(
    qp: QP,
    start: tuple[np.ndarray, np.ndarray],
    slope: np.ndarray,
    shift: np.ndarray,
    compute_dtype: str | None,
) -> jax.Array:
    def solution(q: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        moved = qp._replace(q=q, row_lower=lower, row_upper=upper)
        return solve(_arguments, moved, *start, compute_dtype=compute_dtype).x

    return jax.jvp(solution, (qp.q, qp.row_lower, qp.row_upper), (slope, shift, shift))[1]
