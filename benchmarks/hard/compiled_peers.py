"""The compiled specialists. Each solves from the start, to a tolerance of its own kind."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
from sklearn import linear_model, svm

from benchmarks.problems import Case


class Specialist(NamedTuple):
    """A solver for one problem.

    Attributes:
        solve: Takes the tolerance, and returns x; for an SVM, the primal weights.
        has_gap: Whether the solver can prove its accuracy.
        loosest: The first tolerance to try.
    """

    solve: Callable[[float], np.ndarray]
    has_gap: bool
    loosest: float


def specialists(case: Case) -> dict[str, Specialist]:
    """Returns the specialists for a problem, by name."""
    build = _FAMILIES.get(case.family)
    return build(**case.data) if build else {}


def _multiclass(X: Any, Y: Any, C: float) -> dict[str, Specialist]:
    def solve(tol: float) -> np.ndarray:
        model = svm.LinearSVC(
            C=C, tol=tol, multi_class="crammer_singer", fit_intercept=False, random_state=0
        )
        return model.fit(X, Y.argmax(axis=1)).coef_.T

    return {"liblinear": Specialist(solve, False, 1e-3)}


def _svm(X: Any, y: Any, C: float) -> dict[str, Specialist]:
    def solve(tol: float) -> np.ndarray:
        model = svm.LinearSVC(
            C=C, tol=tol, loss="hinge", fit_intercept=False, max_iter=10**7, random_state=0
        )
        return model.fit(X, y).coef_[0]

    return {"liblinear": Specialist(solve, False, 1e-1)}


def _lasso(X: Any, y: Any, weight: float) -> dict[str, Specialist]:
    import celer
    import skglm

    def solver(kind: Any, **limits: int) -> Callable[[float], np.ndarray]:
        options = {"alpha": weight / len(y), "fit_intercept": False, **limits}
        return lambda tol: kind(tol=tol, **options).fit(X, y).coef_

    return {
        "skglm": Specialist(solver(skglm.Lasso, max_iter=1000), False, 1e-3),
        "celer": Specialist(solver(celer.Lasso, max_iter=1000), True, 1e-6),
        "scikit-learn": Specialist(solver(linear_model.Lasso, max_iter=10**6), True, 1e-6),
    }


def _logistic(X: Any, y: Any, weight: float) -> dict[str, Specialist]:
    import skglm

    by_rows = X.tocsr()

    def liblinear(tol: float) -> np.ndarray:
        model = linear_model.LogisticRegression(
            C=1 / weight, l1_ratio=1, solver="liblinear", tol=tol, fit_intercept=False
        )
        return model.set_params(max_iter=10**4, random_state=0).fit(by_rows, y).coef_[0]

    def prox_newton(tol: float) -> np.ndarray:
        model = skglm.SparseLogisticRegression(
            weight / len(y), tol=tol, max_iter=1000, fit_intercept=False
        )
        return model.fit(X, y).coef_[0]

    return {
        "liblinear": Specialist(liblinear, False, 1e-2),
        "skglm": Specialist(prox_newton, False, 1e-3),
    }


def _quasi_newton(fun: Any, lower: np.ndarray, upper: np.ndarray) -> dict[str, Specialist]:
    def solve(tol: float) -> np.ndarray:
        options = {"ftol": tol, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6}
        bounds, x0 = scipy.optimize.Bounds(lower, upper), np.clip(0, lower, upper)
        return scipy.optimize.minimize(
            fun, x0, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        ).x

    return {"L-BFGS-B": Specialist(solve, False, 1e-6)}


def _box_qp(A: Any, q: Any, lower: Any, upper: Any) -> dict[str, Specialist]:
    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = A @ x + q
        return x @ (gradient + q) / 2, gradient

    return _quasi_newton(fun, lower, upper)


def _nonnegative(A: Any, b: Any) -> dict[str, Specialist]:
    transposed = A.T

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        error = A @ x - b
        return error @ error / 2, transposed @ error

    return _quasi_newton(fun, np.zeros(A.shape[1]), np.full(A.shape[1], np.inf))


_FAMILIES: dict[str, Any] = {
    "multiclass": _multiclass,
    "svm": _svm,
    "lasso": _lasso,
    "logistic": _logistic,
    "boxqp": _box_qp,
    "nnls": _nonnegative,
}
