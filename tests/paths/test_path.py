"""`regularization_path`, against scikit-learn and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn import linear_model

import uarm_jax as uarm
from uarm_jax import losses

RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 1100))
Y = X[:, :4] @ [3.0, -2.0, 2.0, 1.0] + RNG.normal(size=30)
TARGET = np.array([4.0, -2.0, 0.5])


def distance(x, target=TARGET):
    return 0.5 * jnp.sum((x - target) ** 2)


def soft_threshold(scales, target=TARGET):
    return jnp.sign(target) * jnp.maximum(jnp.abs(target) - jnp.asarray(scales)[:, None], 0)


class Absolute(uarm.Penalty):
    weight: float
    per_entry = ("weight",)

    def value(self, x):
        return jnp.sum(self.weight * jnp.abs(x))

    def prox(self, v, step):
        return v - jnp.clip(v, -step * self.weight, step * self.weight)

    def conjugate(self, g):
        return jnp.where(jnp.all(jnp.abs(g) <= self.weight), 0, jnp.inf)


def assert_lasso_gaps_hold(path, features, y, w, b, tol):
    """Each gap covers the distance to scikit-learn's value, and meets the tolerance."""
    scales, w, b = (np.asarray(v, float) for v in (path.scales, w, b))
    columns, target = (features - features.mean(0), y - y.mean()) if b.any() else (features, y)
    options = {"alphas": scales / len(y), "tol": 1e-12, "max_iter": 10**6}
    peer = linear_model.lasso_path(columns, target, **options)[1].T
    least = 0.5 * ((peer @ columns.T - target) ** 2).sum(1) + scales * np.abs(peer).sum(1)
    value = 0.5 * ((w @ features.T + b[..., None] - y) ** 2).sum(1) + scales * np.abs(w).sum(1)
    assert path.success.all()
    np.testing.assert_array_less(value - least, path.gap)
    np.testing.assert_array_less(path.gap, tol * value)
    np.testing.assert_allclose(path.value, value, rtol=tol / 10)


def test_a_wide_lasso_is_compiled_once(capsys, caplog):
    objective, x0 = uarm.LinearComposite(X, losses.Squared(Y)), np.zeros(1100)
    options = {"penalty": uarm.L1(2.0), "scales": 12, "progress": True}
    with jax.log_compiles():
        path = uarm.regularization_path(objective, x0, **options)
    assert isinstance(path, uarm.Result) and repr(path) == "Result of 12 runs: 12 CONVERGED"
    assert "12/12" in capsys.readouterr().err
    np.testing.assert_allclose(path.scales, np.abs(X.T @ Y).max() / 2 * np.geomspace(1, 0.01, 12))
    assert not path.x[0].any() and path.x[1].any()
    assert_lasso_gaps_hold(path._replace(scales=2 * path.scales), X, Y, path.x, 0, 1e-6)
    # One program starts a solve, one continues it and one ends it, for all members.
    assert caplog.text.count("Compiling jit(_compiled)") == 3

    path = uarm.regularization_path(objective, x0 + 0.01, penalty=uarm.L1(1), scales=[30, 0.5])
    assert_lasso_gaps_hold(path, X, Y, path.x, 0, 1e-6)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"scales": 0}, ValueError, "`scales`"),
        ({"scales": 0.5}, ValueError, "integer or a vector"),
        ({"scales": []}, ValueError, "integer or a vector"),
        ({"scales": [1.0, -1.0]}, ValueError, "`scales` must not be negative"),
        ({"penalty": None}, ValueError, "needs a `penalty`"),
        ({"tolerance": 1e-3}, TypeError, "`tolerance`"),
        ({"fun": uarm.black_box(np.sum)}, ValueError, "List the `scales`"),
    ],
)
def test_messages(options, error, message):
    defaults = {"fun": distance, "x0": np.zeros(3), "penalty": uarm.L1(1.0)}
    with pytest.raises(error, match=message):
        uarm.regularization_path(**defaults | options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "storage"), [("f8", np.asarray), ("f4", np.asarray), ("f8", scipy.sparse.csr_array)]
)
def test_an_intercept_beside_uncentred_columns(dtype, storage):
    features, y = (X + 5).astype(dtype), (Y + 20).astype(dtype)
    with jax.enable_x64(dtype == "f8"):
        objective = uarm.LinearComposite({"w": storage(features), "b": 1}, losses.Squared(y))
        x0, penalty = {"w": np.zeros(1100), "b": 0.0}, {"w": uarm.L1(1.0), "b": None}
        path = uarm.regularization_path(objective, x0, penalty=penalty, scales=8)
    features, y, tol = features.astype(float), y.astype(float), 1e-6 if dtype == "f8" else 1e-4
    np.testing.assert_allclose(path.scales[0], np.abs(features.T @ (y - y.mean())).max(), 10 * tol)
    assert not np.any(path.x["w"][0])
    assert_lasso_gaps_hold(path, features, y, path.x["w"], path.x["b"], tol)


@pytest.mark.slow
def test_groups_with_a_logistic_loss_meet_the_optimality_condition():
    labels = Y > 1
    objective = uarm.LinearComposite((X, 1), losses.Logistic(labels))
    x0, penalty = (np.zeros((550, 2)), 0.0), (uarm.GroupL2(1.0), None)
    path = uarm.regularization_path(objective, x0, penalty=penalty, scales=6)
    z = path.x[0].reshape(6, -1) @ X.T + path.x[1][:, None]
    slopes = np.linalg.norm(((1 / (1 + np.exp(-z)) - labels) @ X).reshape(6, -1, 2), axis=2)
    assert path.success.all() and not path.x[0][0].any()
    np.testing.assert_allclose(slopes.max(1), path.scales, rtol=1e-4)


@pytest.mark.slow
def test_a_penalty_of_the_user_on_a_plain_function():
    weights = np.array([2.0, 1.0, 0.0])
    path = uarm.regularization_path(distance, np.zeros(3), penalty=Absolute(weights), scales=4)
    np.testing.assert_allclose(path.scales, [2, 0.2, 0.02, 0.002], rtol=1e-6)
    exact = TARGET - np.sign(TARGET) * np.outer(path.scales, weights)
    assert path.success.all()
    np.testing.assert_allclose(path.x, exact, atol=1e-5)


@pytest.mark.slow
def test_ridge_needs_its_scales_and_an_infinite_weight_outlasts_them():
    penalty = uarm.SquaredL2([1.0, 1.0, np.inf])
    with pytest.raises(ValueError, match="List the `scales`"):
        uarm.regularization_path(distance, np.zeros(3), penalty=penalty)
    path = uarm.regularization_path(distance, np.zeros(3), penalty=penalty, scales=[3, 0])
    np.testing.assert_allclose(path.x, [[1, -0.5, 0], [4, -2, 0]], atol=1e-5)


@pytest.mark.slow
def test_jit_and_vmap_on_a_wide_path(capsys):
    def solve(y):
        objective = uarm.LinearComposite(X, losses.Squared(y))
        options = {"penalty": uarm.L1(1.0), "scales": 5, "progress": True}
        return uarm.regularization_path(objective, np.zeros(1100), **options)

    paths = jax.jit(jax.vmap(solve))(np.stack([Y, Y[::-1], Y * np.nan]))
    for k, y in enumerate([Y, Y[::-1]]):
        path = jax.tree.map(lambda leaf, k=k: leaf[k], paths)
        assert_lasso_gaps_hold(path, X, y, path.x, 0, 1e-6)
    assert (paths.status[2] == uarm.Status.INVALID_INPUT).all()
    assert capsys.readouterr().err.count("\n") == 1  # One bar.


@pytest.mark.slow
def test_derivatives_in_the_data_and_the_scales():
    def ours(target, scales):
        x0, penalty = np.zeros(3), uarm.L1(1.0)
        path = uarm.regularization_path(distance, x0, (target,), penalty=penalty, scales=scales)
        return jnp.sum(path.x**2) + jnp.sum(path.value)

    def exact(target, scales):
        x = soft_threshold(scales, target)
        return jnp.sum(x**2) + distance(x, target) + jnp.sum(scales[:, None] * x * jnp.sign(x))

    inputs = TARGET, np.array([3.0, 1.0, 0.1])
    for found, wanted in zip(*(jax.grad(f, (0, 1))(*inputs) for f in (ours, exact)), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit])
@pytest.mark.parametrize("kind", ["black box", "sharded"])
def test_what_only_minimize_serves(kind, wrap):
    fun = uarm.black_box(lambda x: 0.5 * np.sum((x - TARGET) ** 2))
    if kind == "sharded":
        rows = jax.NamedSharding(jax.make_mesh((4,), ("rows",)), jax.P("rows"))
        fun = uarm.LinearComposite(jax.device_put(np.eye(4, 3), rows), losses.Squared([*TARGET, 1]))

    def solve(scales):
        return uarm.regularization_path(fun, [0, 0, 0], penalty=uarm.L1(1.0), scales=scales)

    path = wrap(solve)(np.array([3.0, 1.0]))
    np.testing.assert_allclose(path.x, soft_threshold([3.0, 1.0]), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["eager", "jit", "repeated solves"])
def test_a_member_without_a_minimizer_leaves_no_trace_on_later_ones(way):
    features, labels = 50 * X[:, :6] + 100, np.argmax(X[:, :3], axis=1)
    objective = uarm.LinearComposite((features, 1), losses.Multinomial(labels))
    options = {"penalty": (uarm.L1(1.0), None), "max_steps": 20_000}

    def path(scales):
        if way == "repeated solves":
            return uarm.regularization_path(
                lambda x: (objective(x), ()), x0, scales=scales, has_aux=True, **options
            )
        return uarm.regularization_path(objective, x0, scales=scales, **options)

    x0, path = (np.zeros((6, 3)), np.zeros(3)), jax.jit(path) if way == "jit" else path
    with_zeros, without = path(np.array([30.0, 0, 0, 10])), path(np.array([30.0, 10, 10, 10]))
    assert with_zeros.value[2] < 1e-6 and with_zeros.success[3]
    assert with_zeros.value[3] == pytest.approx(float(without.value[1]), rel=1e-6)
    assert with_zeros.steps[3] == without.steps[1]
