"""Problems of the form loss(Xw + b) + ⟨linear, w⟩ + h(w), generated on the device, and their judge.

Each is written twice: for `minimize`, and in plain JAX for the peers and the judge.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.experimental.sparse import BCOO
from jax.scipy.special import xlogy

import uarm_jax as uarm


class Loss(NamedTuple):
    """Ours, the sum and its conjugate as functions of targets and z, and a bound on the Hessian."""

    ours: Callable[[Array], Any]
    value: Callable[[Array, Array], Array]
    conjugate: Callable[[Array, Array], Array]
    curvature: float


def _negative_entropy(p: Array) -> Array:
    return jnp.sum(xlogy(p, p))


SQUARED = Loss(
    uarm.losses.Squared,
    lambda y, z: jnp.sum((z - y) ** 2) / 2,
    lambda y, slope: jnp.sum(slope * (slope / 2 + y)),
    1.0,
)
LOGISTIC = Loss(
    uarm.losses.Logistic,
    lambda y, z: jnp.sum(jax.nn.softplus(-y * z)),
    lambda y, slope: _negative_entropy(jnp.stack([-y * slope, 1 + y * slope])),
    0.25,
)
MULTINOMIAL = Loss(
    uarm.losses.Multinomial,
    lambda y, z: jnp.sum(optax.softmax_cross_entropy_with_integer_labels(z, y)),
    lambda y, slope: _negative_entropy(slope + jax.nn.one_hot(y, slope.shape[1])),
    0.5,
)


class Piece(NamedTuple):
    """The domain or penalty h.

    Attributes:
        ours: Its keyword argument of `minimize`.
        value: h(w).
        prox: Of a point and a step size.
        least: For a slope g, a t ≤ 1 and the minimum of ⟨t·g, w⟩ + h(w), which t makes finite.
        smooth: Whether h is.
    """

    ours: dict[str, Any]
    value: Callable[[Array], Any]
    prox: Callable[[Array, Array], Array]
    least: Callable[[Array], tuple[Any, Any]]
    smooth: bool = False


def l1(weight: float) -> Piece:
    return Piece(
        {"penalty": uarm.L1(weight)},
        lambda w: weight * jnp.abs(w).sum(),
        lambda v, step: v - jnp.clip(v, -step * weight, step * weight),
        lambda g: (jnp.minimum(weight / jnp.abs(g).max(), 1), 0),
    )


RIDGE = Piece(
    {"penalty": uarm.SquaredL2(1.0)},
    lambda w: jnp.sum(w * w) / 2,
    lambda v, step: v / (1 + step),
    lambda g: (1, -jnp.sum(g * g) / 2),
    smooth=True,
)
UNIT_BOX = Piece(
    {"domain": uarm.Box(0, 1)},
    lambda w: 0,
    lambda v, step: jnp.clip(v, 0, 1),
    lambda g: (1, jnp.minimum(g, 0).sum()),
)
SIMPLICES = Piece(
    {"domain": uarm.Simplex()},
    lambda w: 0,
    lambda v, step: jax.vmap(optax.projections.projection_simplex)(v),
    lambda g: (1, g.min(axis=1).sum()),
)


@dataclasses.dataclass(frozen=True)
class Fit:
    """One problem. Its points are dicts of "w" and, if there is an intercept, "b"."""

    matrix: Array | BCOO
    loss: Loss
    targets: Array
    piece: Piece
    start: dict[str, Array]
    linear: Array | float = 0.0

    @property
    def stored(self) -> Any:
        """The matrix as an objective holds it, whose sparse pattern stays concrete under `jit`."""
        return uarm.LinearComposite(self.matrix, self.loss.ours(self.targets)).A

    def solve(self, stored: Any, **options: Any) -> uarm.Result:
        """Runs `minimize`."""

        def by_leaf(w: Any, b: Any) -> dict[str, Any]:
            return {"w": w, "b": b} if "b" in self.start else {"w": w}

        loss, linear = self.loss.ours(self.targets), by_leaf(self.linear, 0.0)
        options |= {name: by_leaf(piece, None) for name, piece in self.piece.ours.items()}
        objective = uarm.LinearComposite(by_leaf(stored, 1), loss, linear)
        return uarm.minimize(objective, self.start, **options)

    def predict(self, matrix: Any, x: dict[str, Array]) -> Array:
        """Returns Xw + b."""
        w = x["w"] if len(x["w"]) == matrix.shape[1] else x["w"].ravel()
        return matrix @ w + x.get("b", 0)

    def smooth(self, matrix: Any, x: dict[str, Array]) -> Array:
        """Returns the objective without h."""
        z = self.predict(matrix, x)
        return self.loss.value(self.targets, z) + jnp.sum(self.linear * x["w"])

    def gap(self, matrix: Any, x: dict[str, Array]) -> Array:
        """The judge: a relative duality gap in float64, which x64 must allow."""
        matrix, x = matrix.astype(float), optax.tree.cast(x, float)
        z, slope_at = self.predict(matrix, x), jax.grad(lambda z: self.loss.value(self.targets, z))
        slope = slope_at(z)
        if "b" in x:  # A Newton step on the intercept makes the slopes of each output sum to 0.
            change, units = jax.linearize(slope_at, z)[1], jnp.eye(x["b"].size)
            sums = jax.vmap(lambda unit: change(jnp.ones_like(z) * unit).sum(axis=0).ravel())(units)
            step = jnp.linalg.lstsq(sums, slope.sum(axis=0).ravel(), rcond=1e-10)[0]
            slope -= change(jnp.ones_like(z) * step)
        scale, least = self.piece.least((matrix.T @ slope).reshape(x["w"].shape) + self.linear)
        value = self.smooth(matrix, x) + self.piece.value(x["w"])
        return (value - least + self.loss.conjugate(self.targets, scale * slope)) / jnp.abs(value)


def _normal(seed: int, *shape: int) -> Array:
    return jax.random.normal(jax.random.key(seed), shape, jnp.float32)


@jax.jit(static_argnums=(0, 1))
def _features(m: int, n: int) -> Array:
    """Each is correlated with its four neighbours on either side."""
    noise = _normal(0, m, n + 4)
    return sum(noise[:, k : k + n] for k in range(5)) / 5**0.5


def _sparse(m: int, n: int, rows: Array, columns: Array) -> BCOO:
    values = jax.random.uniform(jax.random.key(4), rows.shape, jnp.float32, 0.5, 1.5)
    return BCOO((values, jnp.stack([rows, columns], axis=1).astype(jnp.int32)), shape=(m, n))


def _with_intercept(n: int, *outputs: int) -> dict[str, Array]:
    return {"w": jnp.zeros((n, *outputs), jnp.float32), "b": jnp.zeros(outputs, jnp.float32)}


def _signs(z: Array) -> Array:
    return jnp.where(z / z.std() + _normal(2, len(z)) / 2 > 0.3, 1, -1).astype(jnp.float32)


def lasso(m: int, n: int, share: float = 0.05) -> Fit:
    """With an intercept. The weight is that `share` of the least that makes w zero."""
    X = _features(m, n)
    chosen = X[:, :: 10 * n // m]
    y = chosen @ _normal(1, chosen.shape[1]) + _normal(2, m) + 10
    weight = share * float(jnp.abs((y - y.mean()) @ X).max())
    return Fit(X, SQUARED, y, l1(weight), _with_intercept(n))


def logistic(m: int, n: int) -> Fit:
    """With a ridge and an intercept."""
    X = _features(m, n)
    return Fit(X, LOGISTIC, _signs(X @ _normal(1, n)), RIDGE, _with_intercept(n))


def multinomial(m: int, n: int, classes: int) -> Fit:
    """Likewise."""
    X = _features(m, n)
    labels = jnp.argmax(X @ _normal(1, n, classes) / n**0.5 + _normal(2, m, classes), axis=1)
    return Fit(X, MULTINOMIAL, labels, RIDGE, _with_intercept(n, classes))


def sparse_logistic(m: int, n: int, words: int, share: float = 0.02) -> Fit:
    """Documents whose words follow Zipf's law, with an L1 penalty and an intercept."""
    ranks = (n + 1) ** jax.random.uniform(jax.random.key(0), (m * words,), jnp.float32)
    X = _sparse(m, n, jnp.arange(m * words) // words, jnp.minimum(ranks - 1, n - 1))
    X = X.sum_duplicates()
    z = X @ jnp.where(jnp.arange(n) % 20 == 19, _normal(1, n), 0)
    y = _signs(z - z.mean())
    weight = share * float(jnp.abs(X.T @ (y - y.mean())).max()) / 2
    return Fit(X, LOGISTIC, y, l1(weight), _with_intercept(n))


def svm(m: int, n: int) -> Fit:
    """The dual of a linear SVM on m samples."""
    X = _features(m, n) / n**0.5
    signed = (_signs(X @ _normal(1, n))[:, None] * X).T
    start = {"w": jnp.zeros(m, jnp.float32)}
    return Fit(signed, SQUARED, jnp.zeros(n, jnp.float32), UNIT_BOX, start, -1.0)


def simplices(count: int, size: int, links: int) -> Fit:
    """Each of `count` trips splits over `size` routes, and each route loads four random links."""
    routes = jnp.arange(4 * count * size) // 4
    rows = jax.random.randint(jax.random.key(0), routes.shape, 0, links)
    loads = 4 * count / links * (1 + _normal(1, links) / 2)
    start = {"w": jnp.full((count, size), 1 / size, jnp.float32)}
    matrix, tolls = _sparse(links, count * size, rows, routes), jnp.abs(_normal(2, count, size))
    return Fit(matrix, SQUARED, loads, SIMPLICES, start, tolls)
