"""The value and the gap of a point, in float64 NumPy that belongs to no solver."""

from typing import Any

import numpy as np
from scipy.special import expit, xlogy

from benchmarks.problems import Case


def judge(case: Case, x: Any) -> tuple[float, float]:
    """Returns the value at `x`, and a bound on its distance from the optimum."""
    value, gap = _JUDGES[case.family](np.asarray(x, float), **case.data)
    return float(value), float(gap)


def primal_value(case: Case, weights: np.ndarray) -> float:
    """For an SVM, minus the primal objective of `weights`: a lower bound on the dual's optimum."""
    X, C = case.data["X"], case.data["C"]
    scores = X @ weights
    if case.family == "svm":
        hinge = np.maximum(1 - case.data["y"] * scores, 0)
    else:
        Y = case.data["Y"]
        hinge = (scores + 1 - Y).max(axis=1) - (scores * Y).sum(axis=1)
    return -float(np.sum(weights**2) / 2 + C * hinge.sum())


def _multiclass(x: Any, X: Any, Y: Any, C: float) -> tuple[Any, Any]:
    weights = X.T @ (C * Y - x)
    gradient = Y - 1 - X @ weights
    value = np.sum(weights**2) / 2 + np.sum((Y - 1) * x)
    return value, np.sum(gradient * x) - C * gradient.min(axis=1).sum()


def _traffic(x: Any, A: Any, mask: Any, demand: Any, **links: Any) -> tuple[Any, Any]:
    time, power, flow = links["free_flow_time"], links["power"], A @ x.ravel()
    delay = links["b"] * np.maximum(flow / links["capacity"], 1e-12) ** power
    costs = (A.T @ (time * (1 + delay))).reshape(x.shape)
    cheapest = np.where(mask, costs, np.inf).min(axis=1)
    return np.sum(time * flow * (1 + delay / (1 + power))), np.sum(costs * x) - demand @ cheapest


def _svm(x: Any, X: Any, y: Any, C: float) -> tuple[Any, Any]:
    weights = X.T @ (y * x)
    gradient = y * (X @ weights) - 1
    return weights @ weights / 2 - x.sum(), gradient @ x - C * np.minimum(gradient, 0).sum()


def _lasso(x: Any, X: Any, y: Any, weight: float) -> tuple[Any, Any]:
    error = y - X @ x
    dual = error * min(1, weight / np.abs(X.T @ error).max())
    value = error @ error / 2 + weight * np.abs(x).sum()
    return value, value - dual @ (y - dual / 2)


def _logistic(x: Any, X: Any, y: Any, weight: float) -> tuple[Any, Any]:
    margins = y * (X @ x)
    wrong = expit(-margins)
    wrong *= min(1, weight / np.abs(X.T @ (y * wrong)).max())
    value = np.logaddexp(0, -margins).sum() + weight * np.abs(x).sum()
    return value, value + np.sum(xlogy(wrong, wrong) + xlogy(1 - wrong, 1 - wrong))


def _least_squares(x: Any, A: Any, b: Any) -> tuple[Any, Any]:
    return np.sum((A @ x - b) ** 2) / 2, np.inf


def _box_qp(x: Any, A: Any, q: Any, lower: Any, upper: Any) -> tuple[Any, Any]:
    gradient = A @ x + q
    away = np.where(gradient == 0, 0, x - np.where(gradient > 0, lower, upper))
    return x @ (gradient + q) / 2, gradient @ away


def _simplex_qp(x: Any, P: Any, q: Any) -> tuple[Any, Any]:
    gradient = P @ x + q
    return x @ (gradient + q) / 2, gradient @ x - gradient.min()


_JUDGES: dict[str, Any] = {
    "multiclass": _multiclass,
    "traffic": _traffic,
    "svm": _svm,
    "lasso": _lasso,
    "logistic": _logistic,
    "lsq": _least_squares,
    "nnls": _least_squares,
    "simplexqp": _simplex_qp,
    "boxqp": _box_qp,
}
