"""Rows of weight 0 do not count, whatever they hold. With x64 off, where filler overflows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from sklearn.linear_model import Lasso

import uarm_jax as uarm
from uarm_jax import losses

pytestmark = pytest.mark.usefixtures("single_precision")

rng = np.random.default_rng(0)
X, KEPT, OFFSET = rng.normal(size=(60, 24)) + 2, np.arange(60) >= 10, rng.normal(size=60)
Y = X[:, :5].sum(1) + rng.normal(size=60)
FILLERS = [0.0, -999_999.0, 1e18, -3e38, 1e300]
LOSSES = {
    "squared": (losses.Squared, Y),
    "huber": (lambda y, w: losses.Huber(y, y * 0 + 0.5, w), Y),
    "logistic": (losses.Logistic, 1.0 * (Y > 10)),
    "squared hinge": (losses.SquaredHinge, np.sign(Y - 10)),
    "poisson": (losses.Poisson, np.arange(60.0) % 4),
    "tweedie": (lambda y, w: losses.Tweedie(y, 1.5, w), np.arange(60.0) % 4),
    "cox": (lambda y, w: losses.Cox(y, y > 1, w), np.arange(60.0) % 7),
    "multinomial": (losses.Multinomial, np.arange(60.0) % 3),
}


def padded(array, filler):
    return np.where(KEPT, array.T, filler).T


def lasso(A, y, offset, weights):
    model = uarm.LinearComposite((A, 1), losses.Squared(y, weights), offset=offset)
    return uarm.minimize(model, (np.zeros(24), 0.0), penalty=(uarm.L1(5.0), None))


@pytest.mark.ci_every(4)
@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("traced", [True, False])
def test_a_lasso_is_that_of_the_other_rows(storage, traced):
    peer = Lasso(5 / 50, tol=1e-12, max_iter=10**5).fit(X[KEPT], (Y - OFFSET)[KEPT])
    residuals = (peer.predict(X) + OFFSET - Y)[KEPT]
    optimum = residuals @ residuals / 2 + 5 * np.abs(peer.coef_).sum()
    solve = jax.jit(lambda model: lasso(*model)) if traced else lambda model: lasso(*model)
    for filler in FILLERS[1:-1] if traced else FILLERS[1:]:
        A = uarm.LinearComposite(storage(padded(X, filler)), losses.Squared(0)).A  # A pytree.
        result = solve((A, padded(Y, -filler), padded(OFFSET, filler), 1.0 * KEPT))
        assert result.success and abs(result.value - optimum) <= result.gap
        np.testing.assert_allclose(result.x[0], peer.coef_, atol=1e-2)


@pytest.mark.ci_every(4)
@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csc_array, BCOO.fromdense])
@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.slow
def test_values_and_gradients_are_those_of_the_other_rows(name, storage):
    make, y = LOSSES[name]
    x = np.full((24, 3) if name == "multinomial" else 24, 0.1) * (
        1 + np.arange(3 if name == "multinomial" else 1)
    )
    offset = OFFSET.reshape(-1, *(1,) * (x.ndim - 1))
    others = uarm.LinearComposite(X[KEPT], make(y[KEPT], 1), offset=offset[KEPT])
    expected = jax.value_and_grad(others)(x)
    evaluate = jax.jit(lambda objective: jax.value_and_grad(objective)(x))
    for filler in FILLERS[:-1]:
        loss = make(padded(y, filler), 1.0 * KEPT)
        objective = uarm.LinearComposite(
            storage(padded(X, filler)), loss, None, padded(offset, filler)
        )
        for found in evaluate(objective), jax.value_and_grad(objective)(x):
            for a, b in zip(found, expected, strict=True):
                np.testing.assert_allclose(a, b, atol=1e-5 * np.abs(b).max())


def test_weights_of_single_entries():
    weights, z = np.array([[1.0, 0], [0, 0], [0, 2]]), np.ones((3, 2))
    loss = losses.Squared(np.where(weights > 0, 3, 1e300), weights)
    assert uarm.LinearComposite(np.diag([1, 1e300, 1]), loss)(z) == 6


def test_what_counts_is_still_checked():
    def solve(A, labels, weights=1.0 * KEPT):
        return uarm.minimize(uarm.LinearComposite(A, losses.Logistic(labels, weights)), X[0])

    with pytest.raises(ValueError, match="labels` must all be"):
        solve(X, np.where(np.arange(60) > 10, 1, -999))
    with pytest.raises(ValueError, match="`A` holds NaN"):
        solve(padded(X, np.nan), Y > 10)


@pytest.mark.slow
def test_the_derivative_in_a_weight_of_0_sees_its_row():
    def fit(weights):
        objective = uarm.LinearComposite(X, losses.Squared(Y, weights))
        return uarm.minimize(objective, np.zeros(24), penalty=uarm.SquaredL2(9.0), tol=1e-6).x[0]

    def closed_form(weights):
        return jnp.linalg.solve(X.T * weights @ X + 9 * np.eye(24), X.T * weights @ Y)[0]

    expected = jax.grad(closed_form)(1.0 * KEPT)
    assert np.abs(expected[~KEPT]).max() > 0.01
    np.testing.assert_allclose(jax.grad(fit)(1.0 * KEPT), expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("spec", [jax.P("devices"), jax.P(None, "devices")])
def test_a_sharded_sparse_matrix(spec):
    sharding = jax.NamedSharding(jax.make_mesh((4,), ("devices",)), spec)
    A = uarm.shard_sparse(X.shape, sharding, scipy.sparse.csr_array(padded(X, 1e30)).__getitem__)
    result = uarm.minimize(uarm.LinearComposite(A, losses.Squared(Y, 1.0 * KEPT)), np.zeros(24))
    assert result.success
    np.testing.assert_allclose(result.value, np.linalg.lstsq(X[KEPT], Y[KEPT])[1] / 2, rtol=1e-4)
