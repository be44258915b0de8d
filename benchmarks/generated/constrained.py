"""Adds random rows to the generated problems, and lists the promises that a result breaks."""

import dataclasses
import random
import warnings
from pathlib import Path
from typing import Any, NamedTuple, Self

import cvxpy as cp
import jax
import numpy as np
import scipy.sparse

import uarm_jax as uarm
from benchmarks.generated import reference
from benchmarks.generated.instances import Instance, Kind, made_feasible
from benchmarks.generated.kinds import draw_kind
from benchmarks.generated.posing import arguments
from benchmarks.generated.promises import TOLERANCES
from benchmarks.generated.recipes import draw_instance
from benchmarks.generated.solving import solve

_REFERENCE_ERROR = 1e-9  # Clarabel's point breaks the rows a little, so its value may be too low.
_PROOF_ULPS = 32  # The package's allowance, and as much for the rounding of what it returns.
_ACCURACY = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
_STORED = "row_shape", "row_matrix", "row_lower", "row_upper", "row_factors"
_GRID = 256  # Bounds are multiples of its inverse, so that dependent rows agree exactly.


class Shape(NamedTuple):
    """What a compilation depends on: the `kind`, and how many rows act on x or on its ravel."""

    kind: Kind
    rows: int
    by_rows: bool
    sparse: bool


class Constrained(NamedTuple):
    """A problem with lower ≤ C @ x ≤ upper. The solver gets each row times its factor."""

    shape: Shape
    instance: Instance
    C: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    factors: np.ndarray

    def product(self, C: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Returns C @ x, with one column for each right-hand side."""
        return C @ (x if self.shape.by_rows else x.reshape(-1, 1))

    def save(self, path: Path) -> None:
        """Writes a `.npz` file, which does not depend on how problems are drawn."""
        rows = dict(zip(_STORED, (np.array(self.shape[1:]), *self[2:]), strict=True))
        dataclasses.replace(self.instance, data=self.instance.data | rows).save(path)

    @classmethod
    def load(cls, path: Path) -> Self:
        """Reads what `save` wrote."""
        instance = Instance.load(path)
        (count, by_rows, sparse), *rows = (instance.data.pop(name) for name in _STORED)
        return cls(Shape(instance.kind, int(count), bool(by_rows), bool(sparse)), instance, *rows)


class Outcome(NamedTuple):
    """The result, Clarabel's optimum (None if it failed), and the promises that were broken."""

    result: uarm.Result
    optimum: float | None
    broken: list[str]


def draw_shape(choices: random.Random) -> Shape:
    """Half are quadratic programs, which have a method of their own."""
    pick = choices.choice
    kind = draw_kind(choices, pick(("none", "none", "none", "boundary", "relu", "nearly straight")))
    if kind.hazard == "none" and choices.random() < 0.6:
        kind = kind._replace(loss=pick(("squared", "quadratic")), by_rows=False, oracle="default")
    if kind.oracle not in ("full", "block", "batch"):
        kind = kind._replace(oracle="default")
    return Shape(
        kind, pick((1, 2, 4, 7)), kind.by_rows and pick((True, False)), pick((True, False))
    )


def draw_constrained(shape: Shape, choices: random.Random) -> Constrained:
    """Returns rows that often repeat, depend, are empty or have no bound. A third may conflict."""
    kind, instance = shape.kind, draw_instance(shape.kind, choices)
    rng = np.random.default_rng(choices.getrandbits(64))
    C = np.round(4 * rng.normal(size=_pattern(shape).shape)) / 4 * _pattern(shape)
    if not shape.sparse:
        for k in range(1, len(C)):
            C[k] = (C[k], C[k], C[k], C[k], -2 * C[0], C[0] + C[k - 1], 0, 1)[rng.integers(8)]
    anchor = made_feasible(kind.domain, instance.data, np.abs(rng.normal(size=(kind.n, kind.p))))
    anchor = np.round(_GRID * anchor.astype(float)) / _GRID
    z = C @ (anchor if shape.by_rows else anchor.reshape(-1, 1))
    below, above = rng.choice([0.125, 0.125, 1, np.inf, np.inf], (2, *z.shape))
    equal = rng.random(z.shape) < rng.choice([0, 0.3, 0.6])
    z += (rng.random() < 1 / 3) * rng.choice([-8, -1, 0, 1, 8], z.shape)
    lower, upper = np.where(equal, z, z - below), np.where(equal, z, z + above)
    spread = choices.choice((0, 0, 10))
    return Constrained(
        shape, instance, C, lower, upper, 2.0 ** rng.integers(-spread, spread + 1, (len(C), 1))
    )


def _pattern(shape: Shape) -> np.ndarray:
    size = shape.rows, shape.kind.n * (1 if shape.by_rows else shape.kind.p)
    return np.random.default_rng(size).random(size) < (0.5 if shape.sparse else 1)


def examine(problem: Constrained, compute_dtype: str | None = None) -> Outcome:
    """Solves the problem, with x64 off for float32, and holds the result against Clarabel's."""
    shape, instance, kind = problem.shape, problem.instance, problem.shape.kind
    units = np.broadcast_to(instance.units, (kind.n, kind.p))
    A = problem.factors * problem.C / (units[:, 0] if shape.by_rows else units.ravel())
    A, stored = A.astype(kind.dtype), _pattern(shape)
    if shape.sparse:
        A = scipy.sparse.coo_array((A[stored], np.nonzero(stored)), A.shape)
    bounds = [problem.factors * bound for bound in (problem.lower, problem.upper)]
    rows = uarm.LinearConstraint(A, *(v if shape.by_rows else v[:, 0] for v in bounds))
    with jax.enable_x64(kind.dtype == "float64"):
        posed = arguments(instance, kind.form) | {"constraints": rows}
        result = jax.device_get(solve(dict, posed, compute_dtype=compute_dtype))
    optimum = _optimum(problem)
    return Outcome(result, optimum, broken_promises(problem, result, optimum))


def _optimum(problem: Constrained) -> float | None:
    instance, kind = problem.instance, problem.shape.kind
    x = cp.Variable((kind.n, kind.p))
    flat = cp.vec(x, "C")
    z = problem.C @ (x if problem.shape.by_rows else cp.reshape(flat, (flat.size, 1), "C"))
    equal, rows = problem.lower == problem.upper, reference._constraints(instance, x)
    rows += [z[equal] == problem.lower[equal]] if equal.any() else []
    for sign, bound in ((1, problem.lower), (-1, problem.upper)):
        if (kept := np.isfinite(bound) & ~equal).any():
            rows.append(sign * (z[kept] - bound[kept]) >= 0)
    value = reference._expression(instance, x, instance.data["A"] @ (x if kind.by_rows else flat))
    return sure_optimum(cp.Problem(cp.Minimize(value), rows))


def sure_optimum(program: cp.Problem) -> float | None:
    """Clarabel's: `inf` if infeasible, `-inf` if unbounded, and None if it is not sure."""
    try:
        with warnings.catch_warnings(action="ignore"):
            program.solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND, **_ACCURACY)
    except cp.SolverError:
        return None
    sure = program.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)
    if program.status == cp.OPTIMAL:
        # Under huge multipliers, the reference's own violation lowers its value visibly.
        rows = [row for row in program.constraints if not isinstance(row, cp.SOC)]
        cost = sum(np.sum(np.abs(row.dual_value) * row.violation()) for row in rows)
        sure = cost <= _REFERENCE_ERROR * max(abs(program.solution.opt_val), 1)
    return float(program.solution.opt_val) if sure else None


def broken_promises(problem: Constrained, result: uarm.Result, optimum: float | None) -> list[str]:
    """Judges `result` in extended precision, by nothing of the package's."""
    instance, kind, status = problem.instance, problem.shape.kind, result.status.name
    eps, tol = float(np.finfo(kind.dtype).eps), TOLERANCES[kind.dtype]
    x = np.asarray(result.x, np.longdouble) / instance.units
    claimed, gap = float(result.value) / instance.scale, float(result.gap) / instance.scale
    y = np.reshape(result.multipliers, problem.lower.shape) * problem.factors
    z, sizes = problem.product(problem.C, x), problem.product(np.abs(problem.C), np.abs(x))
    nearest = np.clip(z, problem.lower, problem.upper)
    broken, value = np.abs(z - nearest), float(reference.value(instance, x))
    sizes = np.maximum(sizes, np.abs(nearest))
    # Where all terms of a row vanish, it has no scale but that of an ordinary point.
    kept = np.all((broken <= (tol + 4 * eps) * sizes) | (sizes <= 1e-3 * tol))
    known = optimum is not None and np.isfinite(optimum)
    error = max(value, claimed) - optimum if known else 0.0
    doubt = _REFERENCE_ERROR * max(abs(value), 1)
    # No relative test can be met at an optimum of 0, or where the terms of the value cancel.
    allowed = (
        tol * abs(claimed) + doubt + 32 * eps * kind.terms * (abs(value) < 32 * eps * kind.terms)
    )
    accurate = optimum != -np.inf and abs(error) <= allowed and abs(value - claimed) <= allowed
    reported = abs(np.max(problem.factors * broken) - result.violation)
    rounded = (
        8 * eps * np.maximum(abs(x), abs(instance.data.get("center", 0))).max(1, keepdims=True)
    )
    promises = {
        "changed the type": result.x.dtype == result.multipliers.dtype == kind.dtype,
        "left the domain": np.all(abs(x - made_feasible(kind.domain, instance.data, x)) <= rounded),
        "wrong violation": not reported > 8 * eps * np.max(problem.factors * sizes),
        "wrong sign": np.isfinite(np.where(y > 0, problem.upper, problem.lower)[y != 0]).all(),
        "invalid gap": gap >= 0
        and not error > gap + doubt
        and (optimum != -np.inf or gap == np.inf),
        "false success": not result.success or (kept and accurate),
        "false proof": status != "INFEASIBLE" or (not known and _separates(problem, y, eps)),
        "false accusation": status not in ("NONCONVEX", "INVALID_INPUT", "DIVERGED"),
        "falsely unbounded": status != "UNBOUNDED" or not known,
    }
    return [name for name, holds in promises.items() if not holds]


def _separates(problem: Constrained, y: np.ndarray, eps: float) -> bool:
    """Whether ⟨y, Cx⟩ exceeds throughout the domain what the bounds allow."""
    kind, y = problem.shape.kind, y.astype(np.longdouble)
    data: dict[str, Any] = problem.instance.data
    g, sizes = (
        (C.T @ v).reshape(kind.n, kind.p) for C, v in ((problem.C, y), (abs(problem.C), abs(y)))
    )
    if kind.domain == "ball":
        least = np.sum(g * data["center"]) - data["radius"] @ np.sqrt(np.sum(g * g, axis=1))
    elif "simplex" in kind.domain:
        least = data["total"] @ np.where(data["mask"] == 1, g, np.inf).min(axis=1)
    else:
        lower = data.get("lower", 0 if kind.domain == "nonnegative" else -np.inf)
        corner = np.where(g > 0, lower, data.get("upper", np.inf))
        vanishes = np.isinf(corner) & (abs(g) <= _PROOF_ULPS * eps * sizes)
        least = np.sum(g * np.where(vanishes, 0, corner))
    bounds = np.where(y == 0, 0, np.where(y > 0, problem.upper, problem.lower))
    return bool(least > np.sum(y * bounds))
