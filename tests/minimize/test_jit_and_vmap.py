"""`minimize` under `jit`, `vmap` and `scan`, and what it compiles."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear
from sklearn.linear_model import lasso_path

import uarm_jax as uarm
from uarm_jax.losses import Squared

quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
rng = np.random.default_rng(0)
A, B = rng.normal(size=(8, 20, 6)), rng.normal(size=(8, 20))


def squares(x, matrix, target):
    return jnp.sum((matrix @ x - target) ** 2) / 2


def structured(matrix, target, start, **options):
    return uarm.minimize(uarm.LinearComposite(matrix, Squared(target)), start, **options)


def plain(matrix, target, start, **options):
    return uarm.minimize(squares, start, (matrix, target), **options)


both_kinds = pytest.mark.parametrize("solve", [structured, plain])


@contextlib.contextmanager
def counting(*events):
    """Collects JAX's own reports of tracing or compiling."""
    seen = []

    def listen(event, *_, **details):
        if any(name in event for name in events):
            seen.append((event, details))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("event", ["backend_compile", "jaxpr_trace"])
def test_the_counter_sees_a_new_program(event):
    with counting(event) as seen:
        jax.jit(lambda x: x + len(event))(1.0)
    assert seen


@both_kinds
@pytest.mark.ci_every(2)
def test_vmap_over_every_number_under_strict_checks(solve):
    def member(matrix, target, start, upper, weight, tol, max_steps, key):
        pieces = {"domain": uarm.Box(-0.1, upper), "penalty": uarm.SquaredL2(weight)}
        return solve(matrix, target, start, tol=tol, max_steps=max_steps, key=key, **pieces)

    matrices, upper, weights = A.copy(), np.linspace(0.05, 1, 8), np.geomspace(0.1, 10, 8)
    tol, max_steps = np.geomspace(1e-6, 1e-12, 8), np.full(8, 10**6)
    matrices[1, 0, 0], upper[3], weights[4], max_steps[5] = np.nan, -1, -1, 0
    keys = jax.random.split(jax.random.key(0), 8)
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.checking_leaks(),
        jax.debug_key_reuse(True),
    ):
        results = quick_jit(jax.vmap(member))(
            matrices, B, A[:, 0], upper, weights, tol, max_steps, keys
        )

    assert_array_equal(results.success, [1, 0, 1, 0, 0, 0, 1, 1])
    assert results.status[1] in (uarm.Status.INVALID_INPUT, uarm.Status.NONFINITE)
    assert_array_equal(results.status[3:5], int(uarm.Status.INVALID_INPUT))
    assert results.status[5] == uarm.Status.MAX_STEPS
    for k in np.flatnonzero(results.success):
        stacked = np.vstack([A[k], weights[k] ** 0.5 * np.eye(6)]), np.append(B[k], np.zeros(6))
        optimum = lsq_linear(*stacked, (-0.1, upper[k]), "bvls").cost
        assert_allclose(results.value[k], optimum, rtol=tol[k])


WEIGHTS = np.geomspace(5, 0.05, 50)


def true_path():
    return lasso_path(A[0], B[0], alphas=WEIGHTS / 20, tol=1e-12)[1].T


@both_kinds
@pytest.mark.slow
def test_a_path_with_warm_starts_is_one_scan_with_no_host_call(solve):
    def step(x, weight):
        x = solve(A[0], B[0], x, penalty=uarm.L1(weight), tol=1e-12).x
        return x, x

    path = quick_jit(lambda weights: jax.lax.scan(step, jnp.zeros(6), weights)[1]).lower(WEIGHTS)
    assert not any(word in path.as_text() for word in ("callback", "infeed", "outfeed"))
    assert_allclose(path.compile()(WEIGHTS), true_path(), atol=1e-5)


@both_kinds
@pytest.mark.slow
def test_an_eager_path_compiles_once(solve):
    def fit(k, x):
        return solve(A[0], B[0], x, penalty=uarm.L1(WEIGHTS[k]), tol=1e-12 / (1 + k % 2), key=k).x

    solve(A[0], B[0], np.zeros(6), penalty=uarm.L1(1.0), max_steps=0)
    path = [fit(0, np.zeros(6))]
    # A plain function is itself traced at every call.
    events = "backend_compile", "jaxpr_trace" if solve is structured else "jaxpr_to_mlir"
    with counting(*events) as later:
        for k in range(1, 50):
            path.append(fit(k, path[-1]))
        solve(A[1], B[1], np.ones(6), penalty=uarm.L1(1.0), max_steps=7)
    assert not later
    assert_allclose(path, true_path(), atol=1e-5)


@pytest.mark.slow
def test_eager_gradients_compile_once():
    def size(weight, target):
        return jnp.sum(plain(A[0], target, np.zeros(6), penalty=uarm.L1(weight)).x ** 2)

    jax.grad(size)(1.0, B[0])
    with counting("backend_compile") as later:
        slope = jax.grad(size)(0.5, B[1])
    assert not later and slope < 0
