"""Bad input gets a message that names the argument and the cause, or under `jit` a status."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import uarm_jax as uarm
from uarm_jax import losses, oracles

A, B, X0 = np.arange(12.0).reshape(4, 3), np.ones(4), np.ones(3)
NAN = np.array([1, np.nan, 1])


def composite(A=A, loss=None, linear=None):
    return {"fun": uarm.LinearComposite(A, loss or losses.Squared(B), linear)}


def huge(nonzeros):
    """Claims to be large, and holds nothing."""
    matrix = scipy.sparse.coo_array((3, 3))
    matrix.__class__ = type("Huge", (scipy.sparse.coo_array,), {"nnz": nonzeros})
    return matrix


FAULTS = {
    "`A` holds NaN": lambda: composite(A * NAN),
    "`A` holds NaN or inf": lambda: composite(scipy.sparse.csr_array(A + np.inf)),
    "`A` is complex": lambda: composite(A * 1j),
    "`A` must be a matrix": lambda: composite(B),
    "`A` has 2 columns": lambda: composite(A[:, :2]),
    "`A` is too large: .* nonzeros": lambda: composite(huge(2**31)),
    "`A` is too large: rows": lambda: composite(scipy.sparse.coo_array((2**31, 3))),
    "`P` is too large": lambda: {"fun": uarm.Quadratic(huge(2**30), 0)},
    "`P` must be square": lambda: {"fun": uarm.Quadratic(A, 0)},
    "`q` has shape": lambda: {"fun": uarm.Quadratic(np.eye(3), B)},
    "`linear` holds NaN": lambda: composite(linear=NAN),
    "`Squared.target` holds NaN": lambda: composite(loss=losses.Squared(B * np.nan)),
    r"`Squared.target` has shape \(4, 1\)": lambda: composite(loss=losses.Squared(B[:, None])),
    "`Squared.weight` must not be negative": lambda: composite(loss=losses.Squared(B, -1)),
    "`Huber.delta` must be positive": lambda: composite(loss=losses.Huber(B, 0)),
    "`Logistic.labels` must all be": lambda: composite(loss=losses.Logistic([-1, 0, 1, 1])),
    "`Poisson.counts` must not be negative": lambda: composite(loss=losses.Poisson(-B)),
    "`Multinomial.labels` must be integers from 0 to 1": lambda: (
        composite(loss=losses.Multinomial([0, 1, 2, 0])) | {"x0": np.zeros((3, 2))}
    ),
    "`x0` holds NaN": lambda: {"x0": NAN},
    "`x0` is complex": lambda: {"x0": X0 * 1j},
    "`x0` is too large": lambda: {"x0": np.broadcast_to(0.0, 2**31)},
    "`args` holds NaN": lambda: {"fun": jnp.vdot, "args": (NAN,)},
    "`fun` must return one scalar": lambda: {"fun": jnp.square},
    "`fun` returns a complex": lambda: {"fun": lambda x: x.sum() * 1j},
    "`Box.lower` exceeds `Box.upper`": lambda: {"domain": uarm.Box([0, 2, 0], 1)},
    "`Box.upper` has shape": lambda: {"domain": uarm.Box(0, B)},
    "`Simplex.mask` leaves": lambda: {"domain": uarm.Simplex(mask=X0 < 0)},
    "`Simplex.total` must not be negative": lambda: {"domain": uarm.Simplex(-1)},
    "`Ball.radius` must not be negative": lambda: {"domain": uarm.Ball(-1)},
    "`Reals.metric` must be .*definite": lambda: {"domain": uarm.Reals(np.ones((3, 3)), 1)},
    "`domain` must be one value": lambda: {"domain": {"a": uarm.Simplex()}},
    "`L1.weight` must not be negative": lambda: {"penalty": uarm.L1(-1)},
    "`penalty` GroupL2 has no exact prox on the `domain` Box": lambda: {
        "domain": uarm.Box(0, 1),
        "penalty": uarm.GroupL2(1),
    },
    "`lipschitz` must not be negative": lambda: {"lipschitz": -1},
    "`oracle` Direction does not work on the `domain` Simplex": lambda: {
        "domain": uarm.Simplex(),
        "oracle": oracles.Direction(),
    },
}


def solver_state(fun, x0, args=(), **options):
    return uarm.UARM(fun, **options).init(x0, *args)


@pytest.mark.parametrize("enter", [uarm.minimize, solver_state])
@pytest.mark.parametrize("words", FAULTS)
def test_the_message_names_the_argument(enter, words):
    with pytest.raises((ValueError, TypeError), match=words):
        enter(**composite() | {"x0": X0} | FAULTS[words]())


@pytest.mark.parametrize("name", ["tol", "atol", "max_steps", "max_evaluations"])
@pytest.mark.parametrize("value", [-1, np.nan, [1, 2]])
def test_limits_are_checked(name, value):
    with pytest.raises(ValueError, match=f"`{name}` must be"):
        uarm.minimize(jnp.sum, X0, **{name: value})


@pytest.mark.slow
def test_traced_faults_set_the_status_and_spoil_no_other_member():
    def solve(numbers):
        entry, label, start, lower, weight, constant, tol = numbers
        objective = uarm.LinearComposite(entry * A, losses.Logistic(label * B))
        options = {"penalty": uarm.L1(weight), "lipschitz": constant, "tol": tol}
        return uarm.minimize(objective, start * X0, domain=uarm.Box(lower, 1), **options)

    members = np.tile([1, 1, 0, -1, 1, 60, 1e-6], (8, 1))
    members[range(7), range(7)] = np.nan, 2, np.inf, 2, -1, -1, -1
    results = jax.vmap(solve)(members)
    assert results.status.tolist() == [uarm.Status.INVALID_INPUT] * 7 + [uarm.Status.CONVERGED]
    assert np.isinf(results.gap[:7]).all()


def test_missing_data_that_the_function_masks_is_no_fault():
    def fun(x, seen):
        return jnp.sum((x - jnp.nan_to_num(seen)) ** 2)

    assert uarm.UARM(fun, lipschitz=2.0).init(X0, NAN).x.tolist() == [1, 1, 1]
