"""Derivatives through `minimize`, against finite differences and closed forms."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from sklearn.linear_model import Lasso

import uarm_jax as uarm
from uarm_jax.losses import Logistic, Squared

quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
# Differences of solutions need every digit.
solve = functools.partial(uarm.minimize, tol=0.0, max_steps=3000)

rng = np.random.default_rng(0)
A, B = rng.normal(size=(12, 5)), rng.normal(size=12)


class Hinge(uarm.Penalty):
    weight: float

    def value(self, x):
        return jnp.sum(self.weight * jnp.maximum(x, 0))

    def prox(self, v, step):
        return v - jnp.clip(v, 0, step * self.weight)


class Halfspace(uarm.Domain):
    budget: float

    def project(self, v):
        return v - jnp.maximum(v.sum() - self.budget, 0) / v.size


# Each pair is one leaf of a problem that couples them all.
MASK = np.array([True, True, False, True])
GROUPS = {
    "boxes": [
        (uarm.Reals(), uarm.L1(1.0) + uarm.SquaredL2(0.5)),
        (uarm.Box(-0.2, 0.3), uarm.L1(0.2)),
        (uarm.NonNegative(), uarm.GroupL2(0.7)),
        (uarm.Reals(2.0), Hinge(0.6)),
        (uarm.Box(0.2, 0.6), uarm.Entropy(0.5)),
    ],
    "balls": [(uarm.Ball(0.5, 0.1), None), (uarm.Ball(0.4), uarm.L1(0.3)), (Halfspace(-2.0), None)],
    "simplices": [
        (uarm.Simplex(0.8, MASK), uarm.SquaredL2(0.3)),
        (uarm.Simplex(1.5, geometry="entropy"), None),
        (uarm.Simplex(2.0, MASK, "entropy"), uarm.Entropy(0.5)),
    ],
}


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.slow
def test_every_domain_and_penalty_agrees_with_differences_to_second_order(group):
    rng, size = np.random.default_rng(1), 8 * len(GROUPS[group])
    matrix = np.eye(size) + rng.normal(size=(size, size)) / (3 * size**0.5)
    parameters = matrix, 1.5 * rng.normal(size=size), *map(list, zip(*GROUPS[group], strict=True))
    direction = jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)), parameters)

    def solution(t):
        def moved(leaf, change):
            return leaf if np.result_type(leaf) == np.bool_ else leaf + t * change

        matrix, target, domain, penalty = jax.tree.map(moved, parameters, direction)

        def fun(x, target):  # The matrix is closed over.
            z = matrix @ jnp.stack(x).ravel() - target
            return jnp.sum(z**2 / 2 + jnp.logaddexp(z, 0) / 4)

        start = [np.full((2, 4), 0.25)] * len(domain)
        result = solve(fun, start, (target,), domain=domain, penalty=penalty)
        return jnp.append(jnp.stack(result.x).ravel(), result.value)

    @quick_jit
    def taylor(t):
        (point, slope), (_, bend) = jax.jvp(lambda t: jax.jvp(solution, (t,), (1.0,)), (t,), (1.0,))
        return point, slope, bend

    h = 1e-5
    before, (_, slope, bend), after = (taylor(t) for t in (-h, 0.0, h))
    assert_allclose(slope, (after[0] - before[0]) / (2 * h), rtol=1e-5, atol=1e-5)
    assert_allclose(bend, (after[1] - before[1]) / (2 * h), rtol=1e-4, atol=1e-4)


def ridge(matrix, target, weight):
    x = jnp.linalg.solve(matrix.T @ matrix + jnp.diag(weight), matrix.T @ target)
    return x, jnp.sum((matrix @ x - target) ** 2) / 2 + weight @ x**2 / 2


def ridge_by_composite(matrix, target, weight):
    objective = uarm.LinearComposite(matrix, Squared(target))
    result = solve(objective, jnp.zeros(5, matrix.dtype), penalty=uarm.SquaredL2(weight))
    return result.x, result.value


def ridge_by_quadratic(matrix, target, weight):
    objective = uarm.Quadratic(matrix.T @ matrix + jnp.diag(weight), -matrix.T @ target)
    result = solve(objective, np.zeros(5))
    return result.x, result.value + target @ target / 2


@pytest.mark.parametrize(
    ("ours", "dtype"),
    [(ridge_by_composite, "f8"), (ridge_by_composite, "f4"), (ridge_by_quadratic, "f8")],
)
@pytest.mark.ci_every(3)
def test_ridge_in_reverse_mode_at_any_scale(ours, dtype):
    jacobian, tolerance = quick_jit(jax.jacrev(ours, (0, 1, 2))), 1e-7 if dtype == "f8" else 1e-4
    truth = quick_jit(jax.jacrev(ridge, (0, 1, 2)))(A, B, np.full(5, 0.5))
    for columns, unit in [(np.ones(5), 1), (np.geomspace(1e-6, 1e6, 5), 1), (np.ones(5), 1e-6)]:
        units = unit * columns, unit, (unit * columns) ** 2
        inputs = (value * own for value, own in zip((A, B, 0.5), units, strict=True))
        with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
            of_x, of_value = jax.device_get(jacobian(*(array.astype(dtype) for array in inputs)))
        of_x = tuple(((part * own).T * columns).T for part, own in zip(of_x, units, strict=True))
        of_value = tuple(part * own / unit**2 for part, own in zip(of_value, units, strict=True))
        chex.assert_trees_all_close((of_x, of_value), truth, rtol=tolerance, atol=tolerance)


@pytest.mark.slow
def test_hessians_of_ridge_outside_jit():
    def summary(solver):
        def of_weight(weight):
            x, value = solver(A, B, weight)
            return jnp.sum(x**3) + value

        return jax.hessian(of_weight)(np.full(5, 0.5))

    assert_allclose(summary(ridge_by_composite), summary(ridge), rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("geometry", ["euclidean", "entropy"])
@pytest.mark.ci_every(2)
def test_sparsemax_under_vmap(geometry):
    def sparsemax(scores):
        distance = lambda x: jnp.sum((x - scores) ** 2) / 2  # noqa: E731
        return uarm.minimize(distance, np.ones(4) / 4, domain=uarm.Simplex(geometry=geometry)).x

    scores = np.array([[1.0, 0.8, -1.0, 0.7], [3.0, 0.0, 0.1, 0.2], [0.1, 0.2, 0.3, 0.2]])
    support = np.array([[1, 1, 0, 1], [1, 0, 0, 0], [1, 1, 1, 1]])
    truth = [np.diag(s) - np.outer(s, s) / s.sum() for s in support]
    assert_allclose(quick_jit(jax.vmap(jax.jacrev(sparsemax)))(scores), truth, atol=1e-10)


@pytest.mark.slow
def test_softmax_with_weights_over_many_decades():
    def gibbs(costs):
        simplex = uarm.Simplex(geometry="entropy")
        return solve(lambda x: x @ costs, np.ones(60), domain=simplex, penalty=uarm.Entropy(1.0)).x

    costs = np.append(np.linspace(0, 60, 59), 2000)
    x = softmax(-costs)
    slopes = quick_jit(jax.jacrev(gibbs))(costs)
    assert_allclose(slopes, np.outer(x, x) - np.diag(x), atol=1e-10)
    # Those of log x, as in a cross-entropy, need the tiny rows to be right on their own scale.
    assert_allclose(slopes[:-1] / x[:-1, None], (x - np.eye(60))[:-1], atol=1e-6)


@pytest.mark.slow
def test_a_linear_program_moves_with_its_bounds_only():
    def vertex(costs, upper, start):
        result = uarm.minimize(lambda x: x @ costs, start, domain=uarm.Box(0, upper))
        return result.x, result.value

    costs = np.array([-2e-12, 3e-12, 0.0])
    of_x, of_value = quick_jit(jax.jacrev(vertex, (0, 1, 2)))(costs, 4.0, np.ones(3))
    assert_array_equal(of_x[0][:2], 0)
    assert_array_equal(of_x[1], [1, 0, 0])
    assert_array_equal(of_x[2], 0)
    assert_allclose(np.append(*of_value[:2]), [4, 0, 1, -2e-12])


@pytest.mark.slow
def test_a_solution_that_is_not_unique_has_finite_derivatives():
    repeated = np.column_stack([A, A[:, 0], np.zeros(12)])

    def fit(target, linear):
        return solve(uarm.LinearComposite(repeated, Squared(target), linear), np.zeros(7)).x

    of_target, of_linear = quick_jit(jax.jacrev(fit, (0, 1)))(B, np.zeros(7))
    # The predictions are unique, so their derivative must be right.
    assert_allclose(repeated @ of_target, A @ np.linalg.pinv(A), atol=1e-6)
    assert np.abs(of_linear).max() < 100 * np.abs(np.linalg.inv(A.T @ A)).max()


@pytest.mark.slow
def test_infinite_curvature_on_a_bound_and_a_custom_vjp():
    @jax.custom_vjp
    def power(x):
        return x**1.5

    power.defvjp(lambda x: (power(x), x), lambda x, g: (1.5 * jnp.sqrt(x) * g,))

    def best(price):
        return solve(lambda x: jnp.sum(power(x) - price * x), [1, 1], domain=uarm.NonNegative()).x

    # Where the price is positive, x = (price/1.5)².
    assert_allclose(
        quick_jit(jax.jacrev(best))(np.array([3.0, -1])), [[8 / 3, 0], [0, 0]], atol=1e-6
    )


@pytest.mark.slow
def test_sparse_matrices_constant_and_differentiated():
    sparse, labels = scipy.sparse.coo_array(A * (np.abs(A) > 0.5)), np.sign(B)

    def fit(matrix, weight):
        objective = uarm.LinearComposite(matrix, Logistic(labels, weight))
        return jnp.sum(solve(objective, np.zeros(5), penalty=uarm.L1(0.4)).x ** 2)

    def scaled(factor):
        return fit(BCOO((factor * sparse.data, np.column_stack(sparse.coords)), shape=A.shape), 1.0)

    for fn in (functools.partial(fit, sparse), scaled):
        both = quick_jit(jax.value_and_grad(fn))
        assert_allclose(both(1.0)[1], (both(1 + 1e-4)[0] - both(1 - 1e-4)[0]) / 2e-4, rtol=1e-5)


@pytest.mark.slow
def test_the_value_of_an_svm_dual_grows_with_its_simplices_as_the_primal_says():
    """The data are constants of the compiled program here, which XLA treats differently."""
    rng = np.random.default_rng(0)
    features, labels = rng.random((600, 64)), np.eye(10)[rng.integers(10, size=600)]

    def dual(c):
        objective = uarm.LinearComposite(features.T, Squared(c * features.T @ labels), labels)
        result = uarm.minimize(objective, c * labels, domain=uarm.Simplex(c), tol=1e-11)
        return result.value - 600 * c, features.T @ (c * labels - result.x)

    slope, weights = jax.jit(jax.grad(dual, has_aux=True))(0.01)
    scores = features @ weights
    hinges = (scores + 1 - labels).max(axis=1) - (scores * labels).sum(axis=1)
    assert_allclose(-slope, hinges.sum(), rtol=1e-7)


@pytest.mark.slow
def test_a_lasso_weight_is_tuned_by_gradient_descent():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(240, 30))
    target = features[:, :4] @ [2, -2, 1, 1] + rng.normal(size=240)
    objective = uarm.LinearComposite(features[:40], Squared(target[:40]))

    def validation(x):
        return jnp.mean((features[40:] @ x - target[40:]) ** 2)

    def descend(log_weight, _):
        def loss(log_weight):
            penalty = uarm.L1(jnp.exp(log_weight))
            return validation(uarm.minimize(objective, np.zeros(30), penalty=penalty).x)

        value, slope = jax.value_and_grad(loss)(log_weight)
        return log_weight - 0.3 * slope, value

    _, losses = quick_jit(lambda: jax.lax.scan(descend, np.log(30.0), length=40))()
    lassos = (Lasso(w / 40, fit_intercept=False, max_iter=9999) for w in np.geomspace(0.5, 50, 40))
    best = min(validation(lasso.fit(features[:40], target[:40]).coef_) for lasso in lassos)
    assert losses[0] > 1.3 * best and losses[-1] < 1.01 * best


def test_the_backward_pass_keeps_nothing_of_the_iterations():
    def kept(max_steps):
        def fit(target):
            objective = uarm.LinearComposite(A, Squared(target))
            return uarm.minimize(objective, np.zeros(5), max_steps=max_steps).x

        pullback = jax.eval_shape(lambda target: jax.vjp(fit, target)[1], B)
        return sum(leaf.size for leaf in jax.tree.leaves(pullback))

    assert kept(10) == kept(10**6) < 10 * A.size


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd, jax.vmap])
def test_a_black_box_refuses_by_name(transform):
    def best(shift):
        box = uarm.black_box(lambda x, shift: np.sum((x - shift) ** 2))
        return uarm.minimize(box, np.zeros(2), (shift,)).value

    with pytest.raises(TypeError, match="`black_box`"):
        jax.eval_shape(transform(best), np.ones(2))


def test_random_values_refuse_by_name():
    def noisy(x, shift, key):
        return jnp.sum((x - shift) ** 2) + 1e-6 * jax.random.normal(key)

    def best(shift):
        source = uarm.oracles.FiniteDifference(1e-6, random=True)
        oracle = uarm.oracles.Coordinate(derivative=source)
        return uarm.minimize(noisy, np.zeros(2), (shift,), oracle=oracle).value

    with pytest.raises(TypeError, match="`key=`"):
        jax.eval_shape(jax.grad(best), 1.0)
