"""Training problems with constraints or penalties. Their judges do not use this package."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
import scipy.sparse
import scipy.special
from chex import ArrayTree
from jax import Array
from sklearn.datasets import load_digits

import uarm_jax as uarm
from benchmarks.problems import _load


@dataclasses.dataclass
class Task:
    """The mean of a loss over samples, plus a penalty, on a domain.

    Attributes:
        loss: The mean loss of the parameters on the samples at some indices.
        samples: How many there are.
        start: The first parameters.
        pieces: The `domain` and `penalty`, for our transformation.
        prox: The same for the peers: it takes a point, and a step for each entry.
        penalty: The value of the penalty.
        support: Counts the nonzero weights, or the units that are left.
        pooled: Averages a value for each entry over the entries that share a prox.
        optimum: Finds a minimizer with SciPy, if the problem is convex.
    """

    loss: Callable[[ArrayTree, Any], Array]
    samples: int
    start: ArrayTree
    pieces: dict[str, Any]
    prox: Callable[[ArrayTree, ArrayTree], ArrayTree]
    penalty: Callable[[ArrayTree], Any] = lambda params: 0.0
    support: Callable[[ArrayTree], Any] = jnp.count_nonzero
    pooled: Callable[[ArrayTree], ArrayTree] = lambda tree: tree
    optimum: Callable[[], np.ndarray] | None = None
    batch: int = 64
    steps: int = 4000


def _nonnegative_minimizer(fun: Callable[[np.ndarray], tuple], start: np.ndarray) -> np.ndarray:
    options = {"maxiter": 20_000, "maxfun": 40_000, "ftol": 1e-14, "gtol": 1e-10}
    bounds = scipy.optimize.Bounds(0, np.inf)
    return scipy.optimize.minimize(
        fun, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).x


def _by_column(tree: ArrayTree) -> ArrayTree:
    return jax.tree.map(lambda v: v.mean(0, keepdims=True) if v.ndim == 2 else v, tree)


def _lasso_logistic(X: scipy.sparse.csr_array, y: np.ndarray, weight: float, **sizes: int) -> Task:
    (m, n), lengths = X.shape, np.diff(X.indptr)
    used = np.arange(lengths.max()) < lengths[:, None]
    columns, values = np.zeros(used.shape, np.int32), np.zeros(used.shape, np.float32)
    columns[used], values[used] = X.indices, X.data
    columns, values, labels = map(jnp.asarray, (columns, values, y.astype(np.float32)))

    def loss(w: Array, rows: Any) -> Array:
        return jax.nn.softplus(-labels[rows] * (w[columns[rows]] * values[rows]).sum(1)).mean()

    def optimum() -> np.ndarray:
        """In the positive and negative parts of w, each scaled by the length of its column."""
        scale = np.sqrt(m / np.maximum((X * X).sum(0), 1))

        def split(parts: np.ndarray) -> tuple[float, np.ndarray]:
            up, down = parts.reshape(2, n) * scale
            margins = y * (X @ (up - down))
            slope = X.T @ (-y * scipy.special.expit(-margins)) / m
            value = np.logaddexp(0, -margins).mean() + weight * (up + down).sum()
            return value, (np.stack([weight + slope, weight - slope]) * scale).ravel()

        up, down = _nonnegative_minimizer(split, np.zeros(2 * n)).reshape(2, n) * scale
        return up - down

    return Task(
        loss,
        m,
        jnp.zeros(n),
        {"penalty": uarm.L1(weight)},
        lambda w, step: jnp.sign(w) * jnp.maximum(jnp.abs(w) - step * weight, 0),
        lambda w: weight * jnp.abs(w).sum(),
        optimum=optimum,
        **sizes,
    )


def census() -> Task:
    """L1 logistic regression on a9a."""
    data = _load("binary_a9a")
    return _lasso_logistic(data["A"].tocsr(), data["y"], 1e-3)


def words() -> Task:
    """L1 logistic regression on generated documents, whose words follow Zipf's law."""
    rng, m, n, length = np.random.default_rng(0), 100_000, 2**14, 16
    frequencies = 1 / np.arange(1, n + 1)
    drawn = rng.choice(n, m * length, p=frequencies / frequencies.sum())
    X = scipy.sparse.csr_array((np.ones(m * length), (np.arange(m).repeat(length), drawn)), (m, n))
    truth = np.where(rng.random(n) < 0.1, rng.normal(0, 1.5, n), 0)
    y = np.where(rng.random(m) < scipy.special.expit(X @ truth), 1.0, -1.0)
    return _lasso_logistic(X, y, 3 / m, batch=256)


def nonnegative() -> Task:
    """A softmax classifier of digits whose weights are not negative, with a small ridge."""
    (pixels, labels), ridge = load_digits(return_X_y=True), 1e-3
    X, y = jnp.asarray(pixels / 16), jnp.asarray(labels)

    def loss(W: Array, rows: Any) -> Array:
        return optax.softmax_cross_entropy_with_integer_labels(X[rows] @ W, y[rows]).mean()

    def whole(w: np.ndarray) -> tuple[float, np.ndarray]:
        logs = scipy.special.log_softmax(pixels / 16 @ w.reshape(64, 10), axis=1)
        slope = (pixels / 16).T @ (np.exp(logs) - np.eye(10)[labels]) / len(labels)
        value = -logs[np.arange(len(labels)), labels].mean()
        return value + ridge * w @ w / 2, slope.ravel() + ridge * w

    return Task(
        loss,
        len(y),
        jnp.zeros((64, 10)),
        {"domain": uarm.NonNegative(), "penalty": uarm.SquaredL2(ridge)},
        lambda W, step: jnp.maximum(W, 0) / (1 + step * ridge),
        lambda W: ridge * jnp.sum(W * W) / 2,
        optimum=lambda: _nonnegative_minimizer(whole, np.zeros(640)).reshape(64, 10),
    )


def mixtures() -> Task:
    """For each kind of digit, the likeliest mixture of Gaussians around 100 fixed images."""
    (pixels, labels), size = load_digits(return_X_y=True), 100
    images, kinds = pixels[size:] / 16, labels[size:]
    distances = np.square(images[:, None] - pixels[None, :size] / 16).sum(2)
    # Each row is scaled to a largest entry of 1, so the loss is at least 0.
    densities = np.exp((distances.min(1, keepdims=True) - distances) / 2)
    X, y = jnp.asarray(densities), jnp.asarray(kinds)

    def loss(W: Array, rows: Any) -> Array:
        return -jnp.log((X[rows] * W.T[y[rows]]).sum(1)).mean()

    def best_for(kind: int) -> np.ndarray:
        """The multiplier of the sum is 1, so adding Σw to the loss enforces it."""
        own = densities[kinds == kind]

        def relaxed(w: np.ndarray) -> tuple[float, np.ndarray]:
            mixed = own @ w + 1e-300
            return w.sum() - np.log(mixed).mean(), 1 - (1 / mixed) @ own / len(own)

        w = _nonnegative_minimizer(relaxed, np.full(size, 1 / size))
        return w / w.sum()

    return Task(
        loss,
        len(y),
        jnp.full((size, 10), 1 / size),
        {"domain": uarm.Simplex(axis=0)},
        lambda W, step: jax.vmap(optax.projections.projection_simplex, 1, 1)(W),
        pooled=_by_column,
        optimum=lambda: np.stack([best_for(kind) for kind in range(10)], axis=1),
    )


def _network(X: np.ndarray, labels: np.ndarray, units: int) -> tuple[Callable, int, ArrayTree]:
    """Returns the loss, the number of samples and the start of one hidden layer of ReLUs."""
    X, y, classes = jnp.asarray(X), jnp.asarray(labels), labels.max() + 1
    draw, keys = jax.nn.initializers.lecun_normal(), jax.random.split(jax.random.key(0))
    kernels = {"hidden": draw(keys[0], (X.shape[1], units)), "out": draw(keys[1], (units, classes))}

    def loss(params: ArrayTree, rows: Any) -> Array:
        logits = jax.nn.relu(X[rows] @ params["hidden"] + params["bias"]) @ params["out"]
        return optax.softmax_cross_entropy_with_integer_labels(logits, y[rows]).mean()

    return loss, len(y), kernels | {"bias": jnp.zeros(units)}


def _lengths(kernel: Array) -> Array:
    return jnp.linalg.norm(kernel, axis=0)


def _units(params: ArrayTree) -> Array:
    return params["hidden"].any(axis=0).sum()


def pruning() -> Task:
    """A network on digits, with a group lasso on its 64 units and a ridge on the layer after."""
    (pixels, labels), weight, ridge = load_digits(return_X_y=True), 5e-3, 1e-3

    def prox(params: ArrayTree, steps: ArrayTree) -> ArrayTree:
        threshold = weight * steps["hidden"][0]
        kept = 1 - threshold / jnp.maximum(_lengths(params["hidden"]), threshold + 1e-30)
        out = params["out"] / (1 + ridge * steps["out"])
        return params | {"hidden": kept * params["hidden"], "out": out}

    penalty = {"hidden": uarm.GroupL2(weight, axis=0), "out": uarm.SquaredL2(ridge), "bias": None}
    return Task(
        *_network(pixels / 16, labels, 64),
        {"penalty": penalty},
        prox,
        lambda p: weight * _lengths(p["hidden"]).sum() + ridge * jnp.sum(p["out"] ** 2) / 2,
        _units,
        lambda tree: tree | {"hidden": _by_column(tree["hidden"])},
    )


def norm_caps() -> Task:
    """A network on the letter data, with a cap of 2 on the norm of each unit's weights."""
    data, cap = _load("classes_letter"), 2.0
    X = (data["X"] - data["X"].mean(0)) / data["X"].std(0)

    def prox(params: ArrayTree, steps: ArrayTree) -> ArrayTree:
        return jax.tree.map(
            lambda v: v * cap / jnp.maximum(_lengths(v), cap) if v.ndim == 2 else v, params
        )

    def domain(params: ArrayTree) -> ArrayTree:
        return jax.tree.map(lambda v: uarm.Ball(cap, axis=0) if v.ndim == 2 else None, params)

    labels = np.unique(data["y"], return_inverse=True)[1]
    return Task(
        *_network(X, labels, 64), {"domain": domain}, prox, support=_units, pooled=_by_column
    )


TASKS = {make.__name__: make for make in (census, words, nonnegative, mixtures, pruning, norm_caps)}
