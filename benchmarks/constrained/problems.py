"""Problems with linear constraints, shared by the tests and the benchmark."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

import uarm_jax as uarm
from benchmarks.problems import _load

Matrix = np.ndarray | sp.sparray


class QP(NamedTuple):
    """Minimize ½xᵀPx + qᵀx with row_lower ≤ Ax ≤ row_upper and lower ≤ x ≤ upper."""

    P: Matrix
    q: np.ndarray
    A: Matrix
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def arguments(self) -> dict[str, Any]:
        """Those of `minimize`."""
        return {
            "fun": uarm.Quadratic(self.P, self.q),
            "x0": np.zeros(self.q.shape, self.q.dtype),
            "domain": uarm.Box(self.lower, self.upper),
            "constraints": uarm.LinearConstraint(self.A, self.row_lower, self.row_upper),
        }

    def judge(self, x: np.ndarray) -> tuple[float, float]:
        """Returns the value at x, clipped to its bounds, and the largest relative violation."""
        x = np.clip(np.asarray(x, float), self.lower, self.upper)
        z = self.A @ x
        broken = np.abs(z - np.clip(z, self.row_lower, self.row_upper))
        sizes = np.maximum(abs(self.A) @ np.abs(x), 1e-3 * np.abs(x).max())
        violation = np.divide(broken, sizes, out=np.where(broken > 0, np.inf, 0), where=sizes > 0)
        return float(x @ (self.P @ x) / 2 + self.q @ x), float(violation.max())


def stored_qp(name: str) -> tuple[QP, float]:
    """Returns a file's program, and its optimum without the constant."""
    data = _load(name)
    n, m = len(data["q"]), len(data["row_lower"])
    P, A = (
        sp.csc_array(tuple(data[f"{key}_{part}"] for part in ("data", "indices", "indptr")), shape)
        for key, shape in (("P", (n, n)), ("A", (m, n)))
    )
    bounds = (data[key] for key in ("row_lower", "row_upper", "lower", "upper"))
    return QP(P, data["q"], A, *bounds), float(data["optimum"] - data["constant"])


@dataclasses.dataclass
class Case:
    """One problem of the benchmark.

    Attributes:
        pose: Returns the arguments of `minimize`.
        qp: The form for general solvers. Products with a factor become variables after x.
        factor: F, if they are F @ x.
        data: What a specialist needs.
        targets: For each group of peers, the least ratio of its best time to ours that we aim at.
    """

    pose: Callable[[], dict[str, Any]]
    qp: QP
    factor: Matrix | None
    data: dict[str, Any]
    targets: dict[str, float]

    def judge(self, x: np.ndarray) -> tuple[float, float]:
        """Judges the entries of x alone, whatever a solver has made of the products."""
        if self.factor is None:
            return self.qp.judge(np.ravel(x))
        n = self.factor.shape[1]
        x = np.clip(np.ravel(x)[:n], self.qp.lower[:n], self.qp.upper[:n])
        return self.qp.judge(np.append(x, self.factor @ x))


def _lifted(factor: Matrix, qp: QP) -> QP:
    """Adds ½‖Fx‖² through new variables, which keeps the program sparse."""
    k, zeros, free = factor.shape[0], np.zeros(factor.shape[0]), np.full(factor.shape[0], np.inf)
    return QP(
        sp.block_diag([qp.P, sp.eye_array(k)], "csc"),
        np.append(qp.q, zeros),
        sp.block_array(
            [[sp.csc_array(qp.A), None], [sp.csc_array(factor), -sp.eye_array(k)]], format="csc"
        ),
        *(np.append(bound, zeros) for bound in (qp.row_lower, qp.row_upper)),
        np.append(qp.lower, -free),
        np.append(qp.upper, free),
    )


def _svm_dual(P: Matrix, y: np.ndarray) -> QP:
    ones, zero = np.ones(len(y)), np.zeros(1)
    return QP(P, -ones, y[None], zero, zero, 0 * ones, ones)


def _svm_arguments(objective: Callable[[], Any], y: np.ndarray) -> dict[str, Any]:
    bias = uarm.LinearConstraint(y, 0, 0)
    return {"fun": objective(), "x0": 0 * y, "domain": uarm.Box(0, 1), "constraints": bias}


def _linear_svm() -> Case:
    data = _load("binary_a9a")
    X, y = data["A"], data["y"].astype(float)
    factor = sp.csc_array(X.T * y)

    def objective() -> uarm.LinearComposite:
        return uarm.LinearComposite(factor, uarm.losses.Squared(0.0), linear=-1.0)

    qp = _lifted(factor, _svm_dual(sp.csc_array((len(y), len(y))), y))
    pose, targets = (
        functools.partial(_svm_arguments, objective, y),
        {"libsvm": 10, "QP": 2, "JAX": 5},
    )
    return Case(pose, qp, factor, {"X": X, "y": y, "kernel": "linear"}, targets)


def _kernel_svm(samples: int = 4000) -> Case:
    data = _load("binary_a9a")
    X, y = sp.csr_array(data["A"])[:samples].toarray(), data["y"][:samples].astype(float)
    kernel = np.exp(-cdist(X, X, "sqeuclidean") / (X.shape[1] * X.var()))  # scikit-learn's default.
    P = kernel * y * y[:, None]
    pose = functools.partial(_svm_arguments, lambda: uarm.Quadratic(P, -1.0), y)
    data = {"X": kernel, "y": y, "kernel": "precomputed"}
    return Case(pose, _svm_dual(P, y), None, data, {"libsvm": 0.7, "JAX": 5})


def _portfolio(assets: int = 5000, factors: int = 30, sectors: int = 11) -> Case:
    rng = np.random.default_rng(0)
    loadings = 0.05 * rng.normal(size=(factors, assets))
    loadings[0] += 0.15  # The market.
    variances, returns = rng.uniform(0.1, 0.4, assets) ** 2, rng.normal(0.05, 0.03, assets)
    A = np.vstack([np.ones(assets), np.eye(sectors)[rng.integers(sectors, size=assets)].T])
    low, high = (np.append(1, np.full(sectors, share / sectors)) for share in (0.8, 1.2))
    aversion, cap = 10.0, 0.005
    factor, ridge = aversion**0.5 * loadings, aversion * variances

    def pose() -> dict[str, Any]:
        return {
            "fun": uarm.LinearComposite(factor, uarm.losses.Squared(0.0), linear=-returns),
            "x0": np.full(assets, 1 / assets),
            "domain": uarm.Box(0, cap),
            "penalty": uarm.SquaredL2(ridge),
            "constraints": uarm.LinearConstraint(A, low, high),
        }

    qp = QP(sp.diags_array(ridge), -returns, A, low, high, np.zeros(assets), np.full(assets, cap))
    return Case(pose, _lifted(factor, qp), factor, {}, {"QP": 3, "JAX": 5})


def _assignment(points: int = 20_000, sites: int = 20) -> Case:
    rng = np.random.default_rng(0)
    costs = cdist(rng.random((points, 2)), rng.random((sites, 2)), "sqeuclidean")
    capacity, ones = np.full(sites, 1.1 * points / sites), np.ones(points)

    def pose() -> dict[str, Any]:
        return {
            "fun": lambda x: jnp.sum(costs * x),
            "x0": np.full(costs.shape, 1 / sites),
            "domain": uarm.Simplex(),
            "constraints": uarm.LinearConstraint(ones, upper=capacity),
        }

    sums = (
        sp.kron(sp.eye_array(points), np.ones((1, sites))),
        sp.kron(ones[None], sp.eye_array(sites)),
    )
    rows = np.append(ones, np.full(sites, -np.inf)), np.append(ones, capacity)
    bounds = np.zeros(costs.size), np.full(costs.size, np.inf)
    qp = QP(sp.csc_array((costs.size,) * 2), costs.ravel(), sp.vstack(sums, "csc"), *rows, *bounds)
    return Case(pose, qp, None, {"costs": costs, "capacity": capacity}, {"POT": 1, "JAX": 5})


CASES: dict[str, Callable[[], Case]] = {
    "linear-svm": _linear_svm,
    "kernel-svm": _kernel_svm,
    "portfolio": _portfolio,
    "assignment": _assignment,
}


def small_qps(count: int = 1000, n: int = 20, m: int = 10) -> tuple[np.ndarray, ...]:
    """Returns stacks of P, q, G and h, for ½xᵀPx + qᵀx with Gx ≤ h and Σx = 1."""
    rng = np.random.default_rng(0)
    roots, G = rng.normal(size=(count, n, n)), rng.normal(size=(count, m, n))
    P = roots @ roots.mT / n + 0.1 * np.eye(n)
    return P, rng.normal(size=(count, n)), G, G.mean(axis=2) + rng.random((count, m))
