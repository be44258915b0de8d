"""Other losses, penalties and domains, each beside the tool that is made for it."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import skglm
from jax import Array
from sklearn import linear_model

import uarm_jax as uarm
from benchmarks.everyday.conic import conic
from benchmarks.everyday.data import append_ones, autoregressive
from benchmarks.everyday.task import Task
from uarm_jax import LinearComposite, losses


def tweedie_claims(rng: np.random.Generator, size: int) -> Task:
    """50,000 policies, most without a claim, on 30 columns and with a ridge."""
    X = autoregressive(rng, 50_000 * size, 30, 0.5)
    y = rng.gamma(2 * rng.poisson(0.3 * np.exp(X @ rng.normal(0, 0.1, 30))), 500)
    A, ridge = append_ones(X), np.r_[np.ones(30), 0]

    def value(x: np.ndarray) -> float:
        root = np.exp(A @ x / 4)
        return 2 * np.sum((root - np.sqrt(y) / root) ** 2) + ridge @ x**2 / 2

    def fit(solver: str, tol: float) -> np.ndarray:
        model = linear_model.TweedieRegressor(power=1.5, alpha=1 / len(y), solver=solver, tol=tol)
        return np.r_[model.set_params(max_iter=1000).fit(X, y).coef_, model.intercept_]

    loss, penalty = losses.Tweedie(y, 1.5), uarm.SquaredL2(ridge)
    return Task(
        lambda: uarm.minimize(LinearComposite(A, loss), np.zeros(31), penalty=penalty),
        value,
        {f"scikit-learn {s}": lambda tol, s=s: fit(s, tol) for s in ("lbfgs", "newton-cholesky")},
    )


def cox_lasso(rng: np.random.Generator, size: int) -> Task:
    """5,000 subjects, a third of them censored, and 200 columns of which ten count."""
    X = np.asfortranarray(autoregressive(rng, 5000 * size, 200, 0.5))
    times, events = rng.exponential(np.exp(-X[:, ::20].sum(1) / 3)), rng.random(len(X)) < 2 / 3
    order, strength = np.argsort(-times), 0.02 * len(X)

    def value(x: np.ndarray) -> float:
        z = X[order] @ x
        return events[order] @ (np.logaddexp.accumulate(z) - z) + strength * np.sum(abs(x))

    def fit(tol: float) -> np.ndarray:
        model = skglm.CoxEstimator(strength / len(X), l1_ratio=1, method="breslow", tol=tol)
        return model.fit(X, np.c_[times, events]).coef_

    loss, penalty = losses.Cox(times, events), uarm.L1(strength)
    return Task(
        lambda: uarm.minimize(LinearComposite(X, loss), np.zeros(200), penalty=penalty),
        value,
        {"skglm": fit},
    )


def unequal_groups(rng: np.random.Generator, size: int) -> Task:
    """A group lasso on 1,000 rows, with 500 groups of 1 to 15 columns."""
    sizes = rng.integers(1, 16, 500 * size)
    labels = np.repeat(np.arange(len(sizes)), sizes)
    X = np.asfortranarray(autoregressive(rng, 1000, len(labels), 0.5))
    y = rng.normal(X @ np.where(labels % (25 * size), 0, rng.normal(size=len(labels))))

    def norms(v: np.ndarray) -> np.ndarray:
        return np.sqrt(np.bincount(labels, v * v))

    weights = np.sqrt(sizes) * 0.05 * np.max(norms(X.T @ y) / np.sqrt(sizes))

    def fit(tol: float) -> np.ndarray:
        model = skglm.GroupLasso(sizes.tolist(), 1 / len(y), weights, tol=tol, fit_intercept=False)
        return model.fit(X, y).coef_

    loss, penalty = losses.Squared(y), uarm.GroupL2(weights, groups=labels)
    return Task(
        lambda: uarm.minimize(LinearComposite(X, loss), np.zeros(len(labels)), penalty=penalty),
        lambda x: np.sum((X @ x - y) ** 2) / 2 + weights @ norms(x),
        {"skglm": fit},
    )


def matrix_completion(rng: np.random.Generator, size: int) -> Task:
    """A third of the entries of a noisy 100 × 80 matrix of rank 5, under the nuclear norm."""
    data = rng.normal(rng.normal(size=(100 * size, 5)) @ rng.normal(size=(5, 80)), 0.1)
    seen, zeros, weight = 1.0 * (rng.random(data.shape) < 1 / 3), np.zeros_like(data), 2.0

    def misfit(x: Array) -> Array:
        return jnp.sum(seen * (x - data) ** 2) / 2

    def shrink(v: Array, weight: float, step: float) -> Array:
        left, sizes, right = jnp.linalg.svd(v, full_matrices=False)
        return (left * jnp.maximum(sizes - step * weight, 0)) @ right

    @jax.jit
    def fit(tol: float) -> Array:
        solver = jaxopt.ProximalGradient(misfit, shrink, stepsize=1.0, maxiter=3000, tol=tol)
        return solver.run(zeros, weight).params

    return Task(
        lambda: uarm.minimize(misfit, zeros, penalty=uarm.NuclearNorm(weight)),
        lambda x: float(misfit(x)) + weight * np.linalg.svdvals(x).sum(),
        {"jaxopt, given the step": lambda tol: np.asarray(fit(tol))},
    )


def nearest_correlation(rng: np.random.Generator, size: int) -> Task:
    """The correlation matrix nearest to a perturbed one of 100 × 100, to 1e-5."""
    noise, x = np.triu(rng.normal(0, 0.14, (100, 100)), 1), cp.Variable((100, 100), PSD=True)
    given = np.corrcoef(autoregressive(rng, 60, 100, 0.8).T) + noise + noise.T
    rules = {"domain": uarm.PSD(), "constraints": uarm.LinearConstraint(jnp.diag, 1, 1)}

    def distance(x: Array) -> Array:
        return ((x - given) ** 2).sum() / 2

    def value(x: np.ndarray) -> float:
        sizes, axes = np.linalg.eigh(x + x.T)
        factor = axes * np.sqrt(np.maximum(sizes, 0))
        factor /= np.linalg.norm(factor, axis=1, keepdims=True)
        return float(distance(factor @ factor.T))

    peer = conic(x, cp.sum_squares(x - given) / 2, [cp.diag(x) == 1], cp.SCS)
    return Task(lambda: uarm.minimize(distance, np.eye(100), **rules), value, {"SCS": peer}, 1e-5)
