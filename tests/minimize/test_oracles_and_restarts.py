"""`minimize` with the random oracles, with users' derivatives, and in both regimes of error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import uarm_jax as uarm
from uarm_jax import Status, oracles, theory

RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(30, 12)) @ (np.eye(12) + 0.5) * np.logspace(0, 1, 12)
TARGET = RNG.normal(size=30)
HESSIAN = MATRIX.T @ MATRIX
X0 = np.zeros((4, 3))
IN_BLOCKS = uarm.Box(-0.05, 0.1, block_ndim=1)


def fun(x):
    return jnp.sum((MATRIX @ x.ravel() - TARGET) ** 2) / 2


def gradient(x):
    return (MATRIX.T @ (MATRIX @ x.ravel() - TARGET)).reshape(x.shape)


FREE = scipy.optimize.lsq_linear(MATRIX, TARGET)
BOXED = scipy.optimize.lsq_linear(MATRIX, TARGET, (-0.05, 0.1), method="bvls", tol=1e-14)


def assert_solved(result, best):
    assert result.success
    assert -1e-12 <= fun(result.x) - best.cost <= min(result.gap, 1e-6 * best.cost)
    if best is BOXED:
        at_bounds = np.isin(np.ravel(result.x), [-0.05, 0.1])
        assert at_bounds.tolist() == (best.active_mask != 0).tolist()


@pytest.mark.parametrize(
    ("oracle", "domain"),
    [
        (oracles.Direction(), None),
        (oracles.Block(batch=2), IN_BLOCKS),
        (oracles.BlockDirection(), IN_BLOCKS),
    ],
    ids=["direction", "batch", "block-direction"],
)
@pytest.mark.ci_every(3)
@pytest.mark.slow
def test_exact_oracles_are_certified_where_the_domain_is_bounded(oracle, domain):
    result = uarm.minimize(fun, X0, domain=domain, oracle=oracle)
    assert_solved(result, BOXED if domain else FREE)
    assert np.isfinite(result.gap) == (domain is not None)


@pytest.mark.slow
def test_an_exact_gradient_of_the_user_replaces_autodiff_and_keeps_the_certificate():
    oracle = oracles.Coordinate(derivative=gradient)
    result = uarm.minimize(
        lambda x: fun(jax.lax.stop_gradient(x)), X0, domain=IN_BLOCKS, oracle=oracle
    )
    assert_solved(result, BOXED)
    assert np.isfinite(result.gap)


@pytest.mark.slow
def test_a_value_and_a_gradient_that_are_both_black_boxes():
    oracle = oracles.Full(derivative=uarm.black_box(gradient))
    values = uarm.black_box(lambda x: np.sum((MATRIX @ x.ravel() - TARGET) ** 2) / 2)
    assert_solved(uarm.minimize(values, X0, domain=IN_BLOCKS, oracle=oracle), BOXED)


@pytest.mark.slow
def test_forward_differences_along_directions_and_a_member_that_fails_under_vmap():
    oracle = oracles.Direction(derivative=oracles.FiniteDifference())
    solve = jax.vmap(
        lambda scale: uarm.minimize(lambda x: scale * fun(x), X0, oracle=oracle, tol=1e-3)
    )
    results = solve(jnp.array([1.0, np.nan]))
    assert results.status.tolist() == [Status.CONVERGED, Status.NONFINITE]
    assert fun(results.x[0]) - FREE.cost < 1e-6


@pytest.mark.slow
def test_a_controlled_function_is_asked_for_the_level_that_reaches_the_target():
    """Also Algorithm 2, and constants that are given: far too small ones diverge."""
    lipschitz = np.diag(HESSIAN).reshape(X0.shape)
    radius = np.sqrt(fun(X0) - FREE.cost + lipschitz.ravel() @ FREE.x**2 / 2)
    level = theory.allowed_noise(1e-2, 12, radius)

    def rounded(x, accuracy):
        value = 2 * accuracy * jnp.round(fun(x) / (2 * accuracy))
        return jnp.where(jnp.isclose(accuracy, level, rtol=1e-9, atol=0), value, jnp.nan)

    def solve(lipschitz):
        source = oracles.FiniteDifference(oracles.Controlled(1e-2, radius))
        restart = uarm.restarts.StronglyConvex(np.linalg.eigvalsh(HESSIAN)[0])
        oracle = oracles.Coordinate(derivative=source)
        return uarm.minimize(rounded, X0, oracle=oracle, lipschitz=lipschitz, restart=restart)

    result = solve(lipschitz)
    assert result.status == Status.NOISE_FLOOR and fun(result.x) - FREE.cost < 1e-2
    result = solve(lipschitz / 100)
    assert result.status == Status.DIVERGED and fun(result.x) <= fun(X0)


@pytest.mark.slow
def test_an_uncontrolled_derivative_stops_at_its_floor_however_it_errs():
    def wrong(x, block, bias, key):
        error = jnp.where(bias, jnp.ones(3), jax.random.rademacher(key, (3,), x.dtype))
        return gradient(x)[block] + 1e-2 * error / 3**0.5

    oracle = oracles.Block(derivative=oracles.PartialDerivative(wrong, 1e-2, random=True))
    # No error of this size can hold x further from the optimum than this.
    floor = 4 * 1e-2**2 / (2 * np.linalg.eigvalsh(HESSIAN)[0])
    for bias in (np.array(True), np.array(False)):
        result = uarm.minimize(
            lambda x, _: fun(x),
            X0,
            (bias,),
            domain=uarm.Reals(block_ndim=1),
            oracle=oracle,
            restart=None,
        )
        assert result.status in (Status.NOISE_FLOOR, Status.CONVERGED) and result.epochs < 5000
        # The values are exact, so the search along conjugate directions may get below the floor.
        assert fun(result.x) - FREE.cost < (1e-6 * FREE.cost if result.success else floor)


def test_differences_lower_for_accelerators_under_strict_checks():
    def noisy(x, key):
        return jnp.sum((x - 1) ** 2) + 1e-3 * jax.random.normal(key, dtype=x.dtype)

    def solve(x0):
        source = oracles.FiniteDifference(central=True, random=True)
        return [
            uarm.minimize(
                noisy, x0, domain=uarm.Simplex(), oracle=oracles.Block(2, derivative=source)
            ).x,
            uarm.minimize(lambda x: jnp.sum(x * x), x0, oracle=oracles.Direction()).x,
        ]

    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.checking_leaks(),
    ):
        for platform in ("cuda", "tpu"):
            exported = jax.export.export(jax.jit(solve), platforms=[platform])(
                X0.astype(np.float32)
            )
            assert [aval.dtype for aval in exported.out_avals] == [np.float32] * 2
