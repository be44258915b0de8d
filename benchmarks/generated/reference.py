"""The unscaled problem without this package: its optimum by CVXPY, its values by NumPy."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks.generated.recipes import Instance, penalty_weights

_ACCURACY = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


def optimum(instance: Instance) -> float | None:
    """The value of Clarabel's point, made feasible; `-inf` if unbounded, None if Clarabel fails.

    It is never below the true optimum, so a gap that it refutes is wrong whatever its accuracy.
    """
    x = cp.Variable((instance.kind.n, instance.kind.p))
    problem = cp.Problem(cp.Minimize(_expression(instance, x)), _constraints(instance, x))
    for settings in (_ACCURACY, {}):
        try:
            with warnings.catch_warnings(action="ignore"):
                problem.solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND, **settings)
        except cp.SolverError:
            continue
        if problem.status == cp.UNBOUNDED:
            return -np.inf
        if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return float(value(instance, made_feasible(instance, x.value)))
    return None


def made_feasible(instance: Instance, x: np.ndarray) -> np.ndarray:
    """Moves a point that is nearly feasible into the domain."""
    name, data, x = instance.kind.domain, instance.data, x.astype(np.longdouble)
    if name == "ball":
        lengths = np.sqrt(np.sum((x - data["center"]) ** 2, axis=1))
        shrink = data["radius"] / np.maximum(lengths, data["radius"])
        return data["center"] + (x - data["center"]) * shrink[:, None]
    if "simplex" in name:
        x = np.maximum(x, 0) * data["mask"]
        return x * (data["total"] / x.sum(axis=1))[:, None]
    return np.clip(x, data.get("lower", 0 if name == "nonnegative" else -np.inf), data.get("upper"))


def value(instance: Instance, x: np.ndarray) -> Any:
    """F(x), in extended precision where the platform has it."""
    kind, data, x = instance.kind, instance.data, x.astype(np.longdouble)
    z, target = data["A"] @ (x if kind.by_rows else x.ravel()), data.get("target", 0)
    losses = {
        "quadratic": lambda: z**2 / 2,
        "squared": lambda: (z - target) ** 2 / 2,
        "logistic": lambda: np.logaddexp(0, -target * z),
        "huber": lambda: ((z - target) ** 2 - np.maximum(abs(z - target) - 0.5, 0) ** 2) / 2,
        "poisson": lambda: np.exp(z) - target * z,
        "multinomial": lambda: np.logaddexp.reduce(z - z[_one_hot(instance) == 1][:, None], axis=1),
        "separable": lambda: np.sqrt(1 + (z - target) ** 2),
    }
    penalties = {
        "L1": lambda: abs(x),
        "SquaredL2": lambda: x**2 / 2,
        "GroupL2": lambda: np.sqrt(np.sum(x**2, axis=1)),
        "Entropy": lambda: x * np.log(np.where(x > 0, x, 1)),
    }
    total = np.sum(losses[kind.loss]()) + np.sum(data["linear"] * x)
    return total + sum(np.sum(w * penalties[n]()) for n, w in penalty_weights(instance).items())


def _one_hot(instance: Instance) -> np.ndarray:
    return np.eye(instance.kind.p)[instance.data["target"].astype(int)]


def _expression(instance: Instance, x: Any) -> Any:
    kind, data = instance.kind, instance.data
    z, target = data["A"] @ (x if kind.by_rows else cp.vec(x, "C")), data.get("target", 0)
    losses = {
        "quadratic": lambda: cp.sum_squares(z) / 2,
        "squared": lambda: cp.sum_squares(z - target) / 2,
        "logistic": lambda: cp.logistic(cp.multiply(-target, z)),
        "huber": lambda: cp.huber(z - target, 0.5) / 2,
        "poisson": lambda: cp.exp(z) - cp.multiply(target, z),
        "multinomial": lambda: cp.log_sum_exp(z, 1) - cp.sum(cp.multiply(_one_hot(instance), z), 1),
        "separable": lambda: cp.norm(cp.vstack([cp.vec(z - target, "C"), np.ones(z.size)]), 2, 0),
    }
    penalties = {
        "L1": lambda: cp.abs(x),
        "SquaredL2": lambda: cp.square(x) / 2,
        "GroupL2": lambda: cp.norm(x, 2, axis=1),
        "Entropy": lambda: -cp.entr(x),
    }
    terms = [losses[kind.loss](), cp.multiply(data["linear"], x)]
    terms += [cp.multiply(w, penalties[n]()) for n, w in penalty_weights(instance).items()]
    return sum(map(cp.sum, terms))


def _constraints(instance: Instance, x: Any) -> list[Any]:
    name, data = instance.kind.domain, instance.data
    if name == "box":
        sides = [(1, data["lower"]), (-1, data["upper"])]
        sides = [(sign, bound, np.isfinite(bound)) for sign, bound in sides]
        return [sign * (x[kept] - bound[kept]) >= 0 for sign, bound, kept in sides if kept.any()]
    if name == "ball":
        return [cp.norm(x - data["center"], 2, axis=1) <= data["radius"]]
    if "simplex" in name:
        return [x >= 0, cp.sum(x, axis=1) == data["total"], cp.multiply(1 - data["mask"], x) == 0]
    return [x >= 0] if name == "nonnegative" else []
