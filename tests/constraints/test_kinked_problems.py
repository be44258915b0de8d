"""Each route for kinks behind a linear map, against CVXPY. x64 is off unless a case says so."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import uarm_jax as uarm
from uarm_jax import L1, Composed, LinearComposite, SquaredL2, losses
from uarm_jax._minimize import routes

pytestmark = pytest.mark.usefixtures("optimized")
RNG = np.random.default_rng(0)
X = np.float32(RNG.normal(size=(80, 6)) * (RNG.random((80, 6)) < 0.7))
RAW = np.float32(np.round(X * [1, 30, 1000, 0.01, 5, 1] + [0, 2000, 0, 0, 0, 50], 3))
T = np.float32(X @ RNG.normal(size=6) + 3 + RNG.standard_t(3, 80))
SIGNS, CLASSES = np.sign(T - 3.5), np.digitize(T, [2, 4])
SIGNAL = np.float32(np.repeat([0, 2, -1, 1], 6) + 0.3 * RNG.normal(size=24))
LINE = {"w": np.zeros(6), "b": 0.0}


def edges(image):
    down, across = (jnp.diff(image, axis=k, append=image.take(np.array([-1]), k)) for k in (0, 1))
    return jnp.stack([down, across], -1)


def variation(x):
    down, across = (np.diff(np.eye(n), axis=0, append=np.eye(n)[-1:]) for n in x.shape)
    pairs = cp.vstack([cp.vec(down @ x, "C"), cp.vec(x @ across.T, "C")])
    return cp.sum(cp.norm(pairs, 2, axis=0))


def quantile_on_raw_data():
    x = cp.Variable(7)
    r = T - np.c_[np.ones(80), RAW] @ x
    objective = LinearComposite({"w": RAW, "b": 1}, losses.Quantile(T, 0.875))
    return {"fun": objective, "x0": LINE}, x, cp.sum(cp.maximum(7 * r / 8, -r / 8))


def wide_quantile_lasso():
    x = cp.Variable(80)
    objective = LinearComposite(X.T, losses.Absolute(T[:6], 0.25))
    value = cp.sum(cp.pos(cp.abs(X.T @ x - T[:6]) - 0.25)) + cp.norm1(x)
    return {"fun": objective, "x0": np.zeros(80), "penalty": L1(1.0)}, x, value


def svm_with_a_bias():
    x = cp.Variable(7)
    objective = LinearComposite({"w": scipy.sparse.csr_array(X), "b": 1}, losses.Hinge(SIGNS))
    margins = cp.multiply(SIGNS, x[0] + X @ x[1:])
    value = cp.sum(cp.pos(1 - margins)) + cp.sum_squares(x[1:])
    return {"fun": objective, "x0": LINE, "penalty": {"w": SquaredL2(2.0), "b": None}}, x, value


def elastic_net_regression():
    x = cp.Variable(6)
    objective = LinearComposite(X, losses.Absolute(T, 0.5), offset=3.0)
    value = cp.sum(cp.pos(cp.abs(X @ x + 3 - T) - 0.5)) + 8 * cp.norm1(x) + cp.sum_squares(x)
    return {"fun": objective, "x0": np.zeros(6), "penalty": L1(8.0) + SquaredL2(2.0)}, x, value


def multiclass_svm():
    x = cp.Variable((6, 3))
    own, objective = np.eye(3)[CLASSES], LinearComposite(X, losses.Hinge(CLASSES))
    value = cp.sum(cp.max(X @ x + 1 - own, axis=1)) - cp.sum(cp.multiply(own, X @ x))
    options = {"fun": objective, "x0": np.zeros((6, 3)), "penalty": SquaredL2(1.0)}
    return options, x, value + cp.sum_squares(x) / 2


def multiclass_svm_with_intercepts():
    x, own = cp.Variable((7, 3)), np.eye(3)[CLASSES]
    scores = np.c_[np.ones(len(X)), X] @ x
    value = cp.sum(cp.max(scores + 1 - own, axis=1)) - cp.sum(cp.multiply(own, scores))
    options = {
        "fun": LinearComposite({"w": X, "b": 1}, losses.Hinge(CLASSES)),
        "x0": {"w": np.zeros((6, 3)), "b": np.zeros(3)},
        "penalty": {"w": SquaredL2(1.0), "b": None},
    }
    return options, x, value + cp.sum_squares(x[1:]) / 2


def fused_lasso():
    x = cp.Variable(24)
    penalty = L1(0.125) + Composed(L1(0.5), jnp.diff)
    value = cp.sum_squares(x - SIGNAL) / 2 + cp.norm1(x) / 8 + cp.norm1(cp.diff(x)) / 2
    objective = LinearComposite(1, losses.Squared(SIGNAL))
    return {"fun": objective, "x0": np.zeros(24), "penalty": penalty}, x, value


def denoising():
    x = cp.Variable((6, 4))
    image = SIGNAL.reshape(6, 4)
    objective = LinearComposite(lambda x: x, losses.Squared(image))
    options = {"fun": objective, "x0": image, "penalty": Composed(uarm.GroupL2(0.25), edges)}
    return options, x, cp.sum_squares(x - image) / 2 + variation(x) / 4


def deblurring():
    x = cp.Variable((6, 4))
    image, blur = SIGNAL.reshape(6, 4), (np.eye(6) + np.eye(6, k=1) / 2).astype("f4")
    objective = LinearComposite(lambda x: blur @ x, losses.Squared(image))
    options = {"fun": objective, "x0": image, "penalty": Composed(uarm.GroupL2(0.25), edges)}
    return options, x, cp.sum_squares(blur @ x - image) / 2 + variation(x) / 4


def rebalancing():
    x = cp.Variable(6)
    held, gain, root = np.float32([4, 2, 1, 1, 0, 0]) / 8, T[:6] / 8, X[:8]
    options = {
        "fun": lambda x: -gain @ x,
        "x0": held,
        "domain": uarm.Simplex(),
        "penalty": Composed(L1(1 / 64), 1, offset=-held),
        "constraints": Composed(uarm.Ball(1.0), root),
    }
    rules = x >= 0, cp.sum(x) == 1, cp.norm(root @ x) <= 1
    return options, x, cp.norm1(x - held) / 64 - gain @ x, *rules


def smooth_and_kinked_terms_on_a_logistic_loss():
    x = cp.Variable(6)
    penalty = Composed(SquaredL2(4.0), jnp.diff) + Composed(losses.Hinge(1.0), X[:3], -0.5)
    options = {
        "fun": LinearComposite(X, losses.Logistic(SIGNS)),
        "x0": np.zeros(6),
        "penalty": penalty + Composed(losses.Squared(1.0), np.ones(6)),
        "constraints": [Composed(uarm.NonNegative(), X[3:6]), uarm.LinearConstraint(1, -0.5, 0.5)],
    }
    value = cp.sum(cp.logistic(-cp.multiply(SIGNS, X @ x))) + 2 * cp.sum_squares(cp.diff(x))
    value += cp.sum(cp.pos(1.5 - X[:3] @ x)) + cp.square(cp.sum(x) - 1) / 2
    return options, x, value, X[3:6] @ x >= 0, cp.abs(x) <= 0.5


class Deviation(losses.Loss):
    target: jax.Array

    def value(self, z):
        return jnp.abs(z - self.target)

    def prox(self, v, step):
        return v - jnp.clip(v - self.target, -step, step)


def a_loss_of_the_user():
    x = cp.Variable(6)
    options = {
        "fun": LinearComposite(X, Deviation(T)),
        "x0": np.zeros(6),
        "domain": uarm.Box(-1, 1),
    }
    return options, x, cp.norm1(X @ x - T), cp.abs(x) <= 1


CASES = [
    (quantile_on_raw_data, "ProximalNewton", False),
    (multiclass_svm, "OnDual", False),
    (rebalancing, "MethodOfMultipliers", False),
    (fused_lasso, "ProximalNewton", True),
    (wide_quantile_lasso, "ProximalNewton", False),
    (svm_with_a_bias, "ProximalNewton", True),
    (smooth_and_kinked_terms_on_a_logistic_loss, "ProximalNewton", False),
    (svm_with_a_bias, "OnDual", True),
    (elastic_net_regression, "OnDual", False),
    (denoising, "OnDual", False),
    (multiclass_svm_with_intercepts, "OnDual", False),
    (deblurring, "MethodOfMultipliers", False),
    (a_loss_of_the_user, "MethodOfMultipliers", True),
    (wide_quantile_lasso, "MethodOfMultipliers", True),
]


@pytest.mark.parametrize(("pose", "route", "x64"), CASES)
@pytest.mark.ci_every(14)
def test_the_value_and_its_gap_agree_with_cvxpy(pose, route, x64, monkeypatch):
    taken, choose = [], routes.RunInputs.choose_run

    def spy(*arguments, **options):
        taken.append(choose(*arguments, **options))
        return taken[-1]

    monkeypatch.setattr(routes.RunInputs, "choose_run", spy)
    if route != "ProximalNewton":  # The other routes are for problems that are too large to factor.
        monkeypatch.setattr(routes, "_LARGEST_MATRIX", 0)
    options, x, value, *rules = pose()
    optimum = cp.Problem(cp.Minimize(value), rules).solve(cp.CLARABEL, tol_gap_rel=1e-10)
    with jax.enable_x64(x64):
        result = jax.device_get(uarm.minimize(**options))
    assert type(taken[-1].method).__name__ == route and result.success, result
    x.value = np.concatenate([np.ravel(v) for v in jax.tree.leaves(result.x)]).reshape(x.shape)
    tol = 1e-6 if x64 else 1e-4
    assert [value.value, result.value] == pytest.approx([optimum] * 2, rel=tol)
    assert value.value - optimum <= result.gap + 1e-8 * abs(optimum)
    assert result.gap <= tol * abs(optimum) or pose in (
        deblurring,
        smooth_and_kinked_terms_on_a_logistic_loss,
        wide_quantile_lasso,
    )
    assert all(np.max(rule.violation()) <= 10 * tol for rule in rules)
    assert (result.multipliers is None) == ("constraints" not in options)


@pytest.mark.parametrize(("pose", "route", "x64"), CASES)
@pytest.mark.ci_every(14)
def test_no_type_or_rank_is_promoted_implicitly(pose, route, x64, monkeypatch):
    if route != "ProximalNewton":
        monkeypatch.setattr(routes, "_LARGEST_MATRIX", 0)
    options = pose()[0]
    options["x0"] = jax.tree.map(np.float32, options["x0"])
    with (
        jax.enable_x64(x64),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        assert jax.eval_shape(lambda: uarm.minimize(**options).value).dtype == np.float32
