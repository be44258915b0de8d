"""A path finds its own scales beside constraints and kinks, as closed forms give them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import uarm_jax as uarm

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("single_precision")]
RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 12))
Y = X[:, :3] @ [2, -3, 1] + RNG.normal(size=60)


def path_with_sum(total, penalty):
    objective = uarm.LinearComposite(X, uarm.losses.Squared(Y))
    row = uarm.LinearConstraint(np.ones(12), total, total)
    return uarm.regularization_path(
        objective, np.zeros(12), penalty=penalty, constraints=row, scales=8
    )


def test_a_lasso_beside_a_sum_begins_where_its_penalty_is_least():
    for weight in (1.0, 1e-7, 1e6):
        path = path_with_sum(0.0, uarm.L1(weight))
        assert path.success.all() and not path.x[0].any() and path.x[1].any()
        assert weight * path.scales[0] == pytest.approx(np.ptp(X.T @ Y) / 2, rel=0.011)
    path = path_with_sum(1.0, uarm.L1(1.0))  # The norm cannot vanish, but short positions can.
    assert path.success.all() and path.x[0].min() == 0 > path.x[1].min()
    with pytest.raises(ValueError, match="List the `scales`"):
        path_with_sum(0.0, uarm.SquaredL2(1.0))


def test_total_variation_begins_where_the_signal_is_flat_also_under_grad():
    def total(signal):
        fit = uarm.LinearComposite(1, uarm.losses.Squared(signal))
        penalty = uarm.Composed(uarm.L1(1.0), jnp.diff)
        path = uarm.regularization_path(fit, np.zeros(60), penalty=penalty, scales=4)
        return path.x.sum(), path

    slope, path = jax.jit(jax.grad(total, has_aux=True))(Y)
    assert path.success.all() and np.ptp(path.x[0]) < 1e-5 < np.ptp(path.x[1])
    assert path.scales[0] == pytest.approx(abs(np.cumsum(Y - Y.mean())).max(), rel=0.011)
    np.testing.assert_allclose(slope, 4, rtol=1e-3)  # Each member keeps the signal's sum.
