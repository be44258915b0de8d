"""Derivatives and paths through kinks, against closed forms and finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import uarm_jax as uarm
from uarm_jax import L1, Composed, LinearComposite, losses

quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
RNG = np.random.default_rng(0)
X, T = RNG.normal(size=(12, 3)), RNG.normal(size=12)


def along(solve, parameters):
    """Returns a function of t that solves at `parameters` plus t times a fixed direction."""
    direction = jax.tree.map(
        lambda v: np.random.default_rng(1).normal(size=np.shape(v)), parameters
    )

    def point(t):
        result = solve(*jax.tree.map(lambda v, d: v + t * d, parameters, direction))
        return jnp.where(result.success, jnp.append(result.x, result.value), jnp.nan)

    return point


def ridge_quantile(X, target, quantile, weight, offset):
    objective = LinearComposite(X, losses.Quantile(target, quantile, weight), offset=offset)
    return uarm.minimize(objective, np.zeros(3), penalty=uarm.SquaredL2(2.0), tol=1e-12)


def groups_in_a_ball(X, target, weight, radius, offset):
    penalty = Composed(uarm.GroupL2(weight), lambda x: (X[:4] @ x).reshape(2, 2), offset)
    cap, objective = Composed(uarm.Ball(radius), X[4:7]), LinearComposite(X, losses.Squared(target))
    return uarm.minimize(objective, np.zeros(3), penalty=penalty, constraints=cap, tol=1e-11)


@pytest.mark.parametrize(
    ("solve", "parameters"),
    [
        (ridge_quantile, (X, T, 0.3, 1 + RNG.random(12), 0.1)),
        pytest.param(
            groups_in_a_ball, (X, 3 * T, 0.7, 0.4, T[:4].reshape(2, 2)), marks=pytest.mark.slow
        ),
    ],
)
@pytest.mark.slow
def test_reverse_mode_agrees_with_differences(solve, parameters):
    point = along(solve, parameters)
    both = quick_jit(jax.jacrev(lambda t: (point(t),) * 2, has_aux=True))
    (_, before), (slope, _), (_, after) = (both(t) for t in (-1e-4, 0.0, 1e-4))
    assert np.abs(slope).min() > 1e-3
    assert_allclose(slope, (after - before) / 2e-4, rtol=1e-3)


@pytest.mark.slow
def test_a_mapped_path_of_total_variation_in_single_precision(single_precision):
    def path(signal):
        objective, steps = LinearComposite(1, losses.Squared(signal)), Composed(L1(1.0), jnp.diff)
        return uarm.regularization_path(objective, signal, penalty=steps, scales=[9.0, 2.0, 0.0])

    paths = jax.vmap(path)(jnp.array([[1.0, 2, 6], [6, 2, 1]]))
    right = np.array([[3, 3, 3], [2.5, 2.5, 4], [1, 2, 6]])
    assert paths.success.all()
    assert_allclose(paths.x, [right, right[:, ::-1]], rtol=1e-5)


def svm_on_many_features(features, weight, ridge):
    model = LinearComposite({"w": features, "b": 1}, losses.Hinge(np.sign(T), weight))
    start, penalty = {"w": np.zeros(310), "b": 0.0}, {"w": uarm.SquaredL2(ridge), "b": None}
    result = uarm.minimize(model, start, penalty=penalty, tol=1e-12)
    return result._replace(x=jnp.append(result.x["w"][:4], result.x["b"]))


def multiclass_svm(features, weight, ridge):
    model = LinearComposite(features, losses.Hinge(np.arange(12) % 3, weight))
    return uarm.minimize(model, np.zeros((3, 3)), penalty=uarm.SquaredL2(ridge), tol=1e-12)


@pytest.mark.parametrize(
    ("solve", "features"),
    [(svm_on_many_features, np.random.default_rng(2).normal(size=(12, 310))), (multiclass_svm, X)],
)
@pytest.mark.slow
def test_a_problem_that_is_solved_on_its_dual_is_differentiated_there(solve, features):
    point = along(solve, (features, np.linspace(0.003, 0.02, 12), 1.5))
    both = quick_jit(jax.jacrev(lambda t: (point(t),) * 2, has_aux=True))
    (_, before), (slope, _), (_, after) = (both(t) for t in (-1e-7, 0.0, 1e-7))
    assert np.abs(slope).min() > 1e-4
    assert_allclose(slope, (after - before) / 2e-7, rtol=1e-4)


@pytest.mark.slow
def test_the_derivative_of_the_value_by_a_weight_is_the_loss_of_its_row():
    """Beside an intercept, the gap needs multipliers that are shrunk off their slopes."""

    def value(weight, features):
        model = LinearComposite({"w": features, "b": 1}, losses.Hinge(np.sign(T), weight))
        start, penalty = {"w": np.zeros(310), "b": 0.0}, {"w": uarm.SquaredL2(1.0), "b": None}
        result = uarm.minimize(model, start, penalty=penalty)
        return result.value, features @ result.x["w"] + result.x["b"]

    slopes, rng = quick_jit(jax.grad(value, has_aux=True)), np.random.default_rng(0)
    for _ in range(10):
        slope, z = slopes(rng.uniform(0.001, 0.006, 12), rng.normal(size=(12, 310)))
        assert_allclose(slope, np.maximum(1 - np.sign(T) * z, 0), atol=1e-6)
