"""Terms that are known by their prox, in float32, in large units and far from the origin."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn import datasets

import uarm_jax as uarm
from uarm_jax import Composed, LinearComposite, losses
from uarm_jax._utils.validation import Checks

pytestmark = pytest.mark.usefixtures("optimized", "single_precision")


def rounded(values):
    return np.float64(np.float32(values))


def least(value, *rules):
    return cp.Problem(cp.Minimize(value), list(rules)).solve(cp.CLARABEL, tol_gap_rel=1e-10)


def assert_honest(result, optimum):
    error = float(result.value) - optimum
    assert error <= result.gap + 1e-8 * abs(optimum), result
    assert abs(error) <= 1e-4 * abs(optimum) or not result.success, result


def multiclass_hinge(scores, classes):
    own = np.eye(classes.max() + 1)[classes]
    return cp.sum(cp.max(scores + 1 - own, axis=1) - cp.sum(cp.multiply(scores, own), axis=1))


@pytest.mark.slow
def test_a_median_of_far_points_claims_no_gap_below_its_rounding():
    for seed in range(6):
        points, x = np.random.default_rng(seed).normal(size=(200, 2)) * 50, cp.Variable(2)
        far = rounded(points + np.array([5e3, 4e4]))
        distances = Composed(uarm.GroupL2(1.0), lambda x: jnp.broadcast_to(x, (200, 2)), -far)
        result = uarm.minimize(lambda x: 0 * x.sum(), np.zeros(2), penalty=distances)
        optimum = least(cp.sum(cp.norm(x[None] - (far - far[0]), axis=1)))
        assert_honest(result, optimum)
        assert result.value == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("step", [1.0, 1e4, 1e9])
def test_a_long_step_keeps_the_margins_of_classes(step):
    loss = losses.Hinge([0])._bind((1, 3), np.float32, Checks())
    np.testing.assert_allclose(
        loss.prox(jnp.zeros((3, 1)), step)[:, 0], [2 / 3, -1 / 3, -1 / 3], 1e-6
    )


@pytest.mark.slow
def test_a_sparse_multiclass_svm_in_large_units_leaves_its_start():
    for seed, unit in enumerate([2.0**15, 2.0**22]):
        rng, W = np.random.default_rng(seed), cp.Variable((5, 3))
        classes = rng.integers(3, size=60)
        X = rounded(rng.normal(size=(60, 5)) + 2 * np.eye(5)[classes] + 32)
        model = LinearComposite(unit * X, losses.Hinge(classes))
        result = uarm.minimize(model, np.zeros((5, 3)), penalty=uarm.L1(unit), max_steps=3000)
        optimum = least(multiclass_hinge(X @ W, classes) + cp.sum(cp.abs(W)))
        assert_honest(result, optimum)
        assert result.value < 1.1 * optimum


@pytest.mark.slow
def test_newton_steps_that_gain_more_than_they_predict_end_no_run():
    for seed in range(12):
        rng, unit, w, b = np.random.default_rng(seed), 2.0**22, cp.Variable(6), cp.Variable()
        X = rounded(rng.normal(size=(60, 6)) + 10**0.5)
        signs = np.sign(X[:, 0] - 10**0.5 + rng.normal(size=60))
        result = uarm.minimize(
            LinearComposite({"w": unit * X, "b": 1}, losses.Hinge(signs)),
            {"w": np.zeros(6), "b": 0.0},
            domain={"w": uarm.Ball(0.5 / unit), "b": None},
        )
        hinge = cp.sum(cp.pos(1 - cp.multiply(signs, X @ w + b)))
        assert_honest(result, least(hinge, cp.norm(w) <= 0.5))


@pytest.mark.slow
def test_a_robust_linear_program_is_solved_in_any_units():
    rng, x = np.random.default_rng(0), cp.Variable(8)
    A, c = rounded(0.3 * rng.normal(size=(6, 3, 8))), rounded(-rng.uniform(0.5, 1, 8))
    A[:, 0] = -rounded(rng.uniform(0.5, 1, (6, 8)))
    optimum = least(c @ x, x >= 0, *(cp.norm(a[1:] @ x) <= a[0] @ x + 1 for a in A))
    for unit in 2.0 ** np.array([-20, 0, 22, 30]):
        cones = Composed(uarm.SecondOrderCone(), lambda x: A @ x, unit * np.eye(3)[[0] * 6])
        result = uarm.minimize(
            lambda x: c @ x, np.zeros(8), domain=uarm.NonNegative(), constraints=cones
        )
        assert result.success and result.value == pytest.approx(unit * optimum, rel=1e-4)


@pytest.mark.parametrize(("bias", "mapped"), [(True, False), (False, False), (True, True)])
@pytest.mark.ci_every(3)
@pytest.mark.slow
def test_a_multiclass_svm_on_raw_measurements_is_proved(bias, mapped):
    X, classes = datasets.load_wine(return_X_y=True)
    X, weights, names = rounded(X), np.float32([0.1, 1.0]), ["w", "b"][: 1 + bias]

    def chosen(**parts):
        return {name: parts[name] for name in names}

    def fit(weight):
        model = LinearComposite(chosen(w=X, b=1), losses.Hinge(classes, weight))
        start, ridge = chosen(w=np.zeros((13, 3)), b=np.zeros(3)), uarm.SquaredL2(1.0)
        result = uarm.minimize(model, start, penalty=chosen(w=ridge, b=None))
        return result.success, result.value, result.gap, result.x["w"]

    found = zip(*jax.jit(jax.vmap(fit))(weights), strict=True) if mapped else map(fit, weights)
    for weight, (success, value, gap, x) in zip(weights, found, strict=True):
        W, b = cp.Variable((13, 3)), cp.Variable((1, 3))
        hinge = multiclass_hinge(X @ W + bias * np.ones((len(X), 1)) @ b, classes)
        optimum = least(float(weight) * hinge + cp.sum_squares(W) / 2)
        assert success and x.dtype == value.dtype == np.float32
        assert -1e-5 * optimum <= value - optimum <= gap <= 1e-4 * value


@pytest.mark.slow
def test_tiny_bounds_hide_no_residual_of_a_straight_objective():
    def residual_sq(unit):
        slope = lambda x: -jnp.sum(x) / unit  # noqa: E731
        result = uarm.minimize(slope, np.zeros(3), domain=uarm.Box(-unit, unit), max_steps=0)
        return float(result.residual) ** 2

    assert residual_sq(2.0**-24) == pytest.approx(residual_sq(1.0), rel=1e-3)


def test_an_empty_row_of_a_kinked_loss_beside_huge_units():
    A = 1e12 * np.array([[1.0], [2], [0], [1], [1]])
    objective = uarm.LinearComposite(A, uarm.losses.Absolute(np.array([1.0, 4, 3, 5, 0.5])))
    result = uarm.minimize(objective, np.zeros(1), penalty=uarm.SquaredL2(1e22))
    assert result.success and result.gap <= 1e-4 * result.value
    assert 1e12 * float(result.x[0]) == pytest.approx(2, rel=1e-6)


@pytest.mark.slow
def test_a_kinked_fit_whose_ridge_is_a_tiny_part_of_its_value():
    """Steps on the dual stall long before the gap is a millionth of the ridge."""
    rng = np.random.default_rng(0)
    A, target = rng.normal(size=(3000, 400)), rng.normal(size=3000) + 0.3
    loss = losses.Absolute(target, rng.uniform(0.003, 0.02, 3000) / 4)
    start, penalty = {"w": np.zeros(400), "b": 0.0}, {"w": uarm.SquaredL2(1.0), "b": None}
    with jax.enable_x64(True):
        fit = jax.jit(lambda model: uarm.minimize(model, start, penalty=penalty))
        result = fit(LinearComposite({"w": A, "b": 1}, loss))
        assert result.success and result.gap <= 1e-6 * result.value


def test_a_slight_ridge_beside_a_kinked_loss():
    rng = np.random.default_rng(0)
    A, target, v = rounded(rng.normal(size=(30, 5))), rounded(rng.normal(size=30)), cp.Variable(5)
    optimum = cp.Problem(cp.Minimize(cp.norm1(A @ v - target))).solve(cp.CLARABEL)
    for ridge in 1e-9, 1e-12, 1e-20:
        objective = LinearComposite(A, losses.Absolute(target))
        result = uarm.minimize(objective, np.zeros(5), penalty=uarm.SquaredL2(ridge))
        assert result.success and float(result.value) == pytest.approx(optimum, rel=1e-6)
