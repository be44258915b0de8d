"""Real problems with known optima, shared by the tests and the benchmarks.

The data is public, and is read from the folder that the environment variable `UARM_DATA` names.
"""

import dataclasses
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from sklearn.datasets import load_digits

import uarm_jax as uarm


class MissingData(Exception):
    """The problem needs a file from `UARM_DATA`."""


@dataclasses.dataclass
class Case:
    """One problem.

    Attributes:
        family: Which kind of problem it is.
        data: Its arrays and numbers, for solvers and judges that do not use this package.
        pose: Returns the arguments of `minimize` from `data`.
        optimum: The published or independently computed optimal value, if there is one.
        digits: How many digits of `optimum` can be trusted.
    """

    family: str
    data: dict[str, Any]
    pose: Callable[..., dict[str, Any]]
    optimum: float | None = None
    digits: int = 9

    def solve(self, dtype: Any = np.float64, **options: Any) -> uarm.Result:
        """Builds the objective and solves it, which is what a benchmark times."""
        data = {name: _cast(value, dtype) for name, value in self.data.items()}
        arguments = self.pose(**data)
        return uarm.minimize(**arguments | {"x0": arguments["x0"].astype(dtype)} | options)


def _cast(value: Any, dtype: Any) -> Any:
    is_float = getattr(value, "ndim", 0) and value.dtype.kind == "f"
    return value.astype(dtype, copy=False) if is_float else value


def _load(name: str) -> dict[str, Any]:
    path = Path(os.environ.get("UARM_DATA", "")) / f"{name}.npz"
    if "UARM_DATA" not in os.environ or not path.exists():
        raise MissingData(f"set UARM_DATA to a folder that holds {path.name}")
    with np.load(path) as stored:
        data = dict(stored)
    if "indptr" in data:
        parts = data.pop("data").astype(float), data.pop("indices"), data.pop("indptr")
        data["A"] = scipy.sparse.csc_array(parts, shape=tuple(data.pop("shape")))
    return data


def _multiclass(name: str, C: float, optimum: float | None, geometry: Any = "euclidean") -> Case:
    if name == "digits":
        pixels, y = load_digits(return_X_y=True)
        X = pixels / 16
    else:
        X, y = map(_load(f"classes_{name}").get, "Xy")
    digits = 7 if name == "letter" else 9
    return dataclasses.replace(multiclass_of(X, y, C, geometry), optimum=optimum, digits=digits)


def multiclass_of(X: Any, y: Any, C: float, geometry: Any = "euclidean") -> Case:
    """The dual of the Crammer–Singer SVM: one simplex for each sample."""
    Y = (y[:, None] == np.unique(y)).astype(float)

    def pose(X: Any, Y: Any, C: float) -> dict[str, Any]:
        objective = uarm.LinearComposite(X.T, uarm.losses.Squared(C * X.T @ Y), linear=Y - 1)
        x0 = C * Y if geometry == "euclidean" else np.full_like(Y, C / Y.shape[1])
        return {"fun": objective, "x0": x0, "domain": uarm.Simplex(C, geometry=geometry)}

    data = {"X": np.ascontiguousarray(X, float), "Y": Y, "C": C}
    return Case("multiclass", data, pose)


def link_cost(flow: Any, time: Any, b: Any, capacity: Any, power: Any) -> Any:
    """The integral of a link's travel time, time·(1 + b·(flow/capacity)^power), up to `flow`."""
    use = jnp.maximum(flow / capacity, 1e-12)  # Fractional powers have no derivatives at 0.
    return flow * time * (1 + b / (1 + power) * use**power)


def _traffic(name: str, optimum: float) -> Case:
    return dataclasses.replace(traffic_of(_load(f"traffic_{name}")), optimum=optimum)


def traffic_of(data: dict[str, Any]) -> Case:
    """A traffic equilibrium: each trip splits its demand over its routes."""

    def pose(A: Any, mask: Any, demand: Any, **links: Any) -> dict[str, Any]:
        parameters = map(links.get, ("free_flow_time", "b", "capacity", "power"))
        objective = uarm.LinearComposite(A, uarm.losses.Separable(link_cost, *parameters))
        return {"fun": objective, "x0": mask, "domain": uarm.Simplex(demand, mask)}

    return Case("traffic", data, pose)


def svm(name: str, C: float, optimum: float) -> Case:
    """The dual of the binary SVM without an intercept."""
    stored = _load(f"binary_{name}")

    def pose(X: Any, y: Any, C: float) -> dict[str, Any]:
        signed = scipy.sparse.csr_array(
            (X.data * np.repeat(y, np.diff(X.indptr)), X.indices, X.indptr), X.shape
        )
        objective = uarm.LinearComposite(signed.T, uarm.losses.Squared(0.0), linear=-1.0)
        return {"fun": objective, "x0": np.zeros(len(y)), "domain": uarm.Box(0.0, C)}

    return Case("svm", {"X": stored["A"].tocsr(), "y": stored["y"] * 1.0, "C": C}, pose, optimum)


def logistic(name: str, ratio: float, optimum: float) -> Case:
    """L1-penalized logistic regression, at `ratio` times the weight that makes x zero."""
    X, y = map(_load(f"binary_{name}").get, "Ay")

    def pose(X: Any, y: Any, weight: float) -> dict[str, Any]:
        objective = uarm.LinearComposite(X, uarm.losses.Logistic(y))
        return {"fun": objective, "x0": np.zeros(X.shape[1]), "penalty": uarm.L1(weight)}

    data = {"X": X, "y": y * 1.0, "weight": ratio * float(np.abs(X.T @ y).max()) / 2}
    return Case("logistic", data, pose, optimum, 7)


def _lasso(name: str, ratio: float, optimum: float | None) -> Case:
    X, y = correlated(500, 5000) if name == "generated" else map(_load(f"binary_{name}").get, "Xy")
    return dataclasses.replace(lasso_of(X, y, ratio), optimum=optimum)


def lasso_of(X: Any, y: Any, ratio: float) -> Case:
    """The lasso, at `ratio` times the weight that makes x zero."""

    def pose(X: Any, y: Any, weight: float) -> dict[str, Any]:
        objective = uarm.LinearComposite(X, uarm.losses.Squared(y))
        return {"fun": objective, "x0": np.zeros(X.shape[1]), "penalty": uarm.L1(weight)}

    X, y = np.asfortranarray(X, float), y * 1.0
    return Case("lasso", {"X": X, "y": y, "weight": ratio * float(abs(X.T @ y).max())}, pose)


def correlated(m: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Regression data whose columns i and j have the correlation 0.9^|i − j|; m/5 of them count."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(m, n))
    for j in range(1, n):
        X[:, j] = 0.9 * X[:, j - 1] + 0.19**0.5 * X[:, j]
    signal = X[:, rng.choice(n, m // 5, replace=False)] @ rng.normal(size=m // 5)
    return X, signal + rng.normal(size=m) * signal.std() / 3


def least_squares(name: str, nonnegative: bool, optimum: float) -> Case:
    """Sparse least squares, free or with x ≥ 0."""

    def pose(A: Any, b: Any) -> dict[str, Any]:
        objective = uarm.LinearComposite(A, uarm.losses.Squared(b))
        domain = uarm.NonNegative() if nonnegative else None
        return {"fun": objective, "x0": np.zeros(A.shape[1]), "domain": domain}

    return Case("nnls" if nonnegative else "lsq", _load(f"lsq_{name}"), pose, optimum)


def simplex_qp(name: str, optimum: float) -> Case:
    """A dense quadratic on one simplex."""

    def pose(P: Any, q: Any) -> dict[str, Any]:
        return {"fun": uarm.Quadratic(P, q), "x0": np.ones(len(q)), "domain": uarm.Simplex()}

    return Case("simplexqp", _load(f"simplexqp_{name}"), pose, optimum)


def box_qp(name: str, optimum: float) -> Case:
    """A sparse quadratic on a box."""
    data = _load(f"boxqp_{name}")
    constant = float(data.pop("constant"))

    def pose(A: Any, q: Any, lower: Any, upper: Any) -> dict[str, Any]:
        return {"fun": uarm.Quadratic(A, q), "x0": 0 * q, "domain": uarm.Box(lower, upper)}

    return Case("boxqp", data, pose, optimum - constant)


_RECIPES: dict[str, tuple[Any, ...]] = {
    "digits-1": (_multiclass, "digits", 1.0, -119.672999189),
    "digits-10": (_multiclass, "digits", 10.0, -226.950554944),
    "digits-1-entropy": (_multiclass, "digits", 1.0, -119.672999189, "entropy"),
    "vehicle-1": (_multiclass, "vehicle", 1.0, -481.376759696),
    "vehicle-10": (_multiclass, "vehicle", 10.0, -3889.45394480),
    "vehicle-1-entropy": (_multiclass, "vehicle", 1.0, -481.376759696, "entropy"),
    "satimage-1": (_multiclass, "satimage", 1.0, -1359.68425704),
    "satimage-10": (_multiclass, "satimage", 10.0, -12754.4521869),
    "letter-1": (_multiclass, "letter", 1.0, -9736.787),
    "letter-10": (_multiclass, "letter", 10.0, None),
    "siouxfalls": (_traffic, "siouxfalls", 4231335.287107),
    "anaheim": (_traffic, "anaheim", 1286032.171096),
    "barcelona": (_traffic, "barcelona", 1265654.922032),
    "svm-a9a-1": (svm, "a9a", 1.0, -11433.8076970),
    "svm-a9a-100": (svm, "a9a", 100.0, -1142271.58754),
    "svm-w8a-1": (svm, "w8a", 1.0, -6604.88662107),
    "svm-w8a-100": (svm, "w8a", 100.0, -617484.857981),
    "logistic-a9a": (logistic, "a9a", 1e-3, 10795.839099),
    "lasso-colon-1e-2": (_lasso, "colon", 1e-2, 3.93361273659),
    "lasso-colon-1e-3": (_lasso, "colon", 1e-3, 2.75031926582),
    "lasso-generated-1e-2": (_lasso, "generated", 1e-2, None),
    "lasso-generated-1e-3": (_lasso, "generated", 1e-3, None),
    "lsq-well1033": (least_squares, "well1033", False, 0.282870730067),
    "lsq-illc1033": (least_squares, "illc1033", False, 0.282870729723),
    "lsq-well1850": (least_squares, "well1850", False, 0.81682009443),
    "nnls-well1033": (least_squares, "well1033", True, 1008167.16192),
    "nnls-illc1033": (least_squares, "illc1033", True, 1881016.67838),
    "nnls-well1850": (least_squares, "well1850", True, 1358246.83941),
    "simplexqp-dual1": (simplex_qp, "dual1", 0.0350129657335),
    "simplexqp-dual2": (simplex_qp, "dual2", 0.0337336761227),
    "boxqp-torsion484": (box_qp, "torsion484", -0.456087712732),
    "boxqp-obstacle1024": (box_qp, "obstacle1024", 1.74827003226),
    "boxqp-bearing1024": (box_qp, "bearing1024", -0.180301539767),
}
NAMES = tuple(_RECIPES)


@functools.cache
def case(name: str) -> Case:
    """Returns the problem of that name, or raises `MissingData`."""
    build, *arguments = _RECIPES[name]
    return build(*arguments)


def matching(words: list[str]) -> list[str]:
    """Returns the names that contain any of `words`, or all if there are none."""
    return [name for name in NAMES if not words or any(word in name for word in words)]
