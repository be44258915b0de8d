"""A run that cannot succeed ends by itself, with its own status and its best point."""

import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import uarm_jax as uarm
from uarm_jax import Status

C = np.array([3.0, 1.0, 2.0])
CASES = {
    "linear": (lambda x: x.sum(), Status.UNBOUNDED),
    "logarithm": (lambda x: -jnp.log1p(x).sum(), Status.UNBOUNDED),
    "tilted trough": (lambda x: (x[0] + x[1] + 1) ** 2 + 1e-3 * x[1] - 1, Status.UNBOUNDED),
    "concave at a stationary start": (lambda x: -x @ x, Status.NONCONVEX),
    "saddle": (lambda x: (x[0] - 1) ** 2 - (x[1] - 0.1) ** 2, Status.NONCONVEX),
    "kink": (lambda x: 1 + jnp.abs(x - C).sum(), Status.STALLED),
    "NaN on the way": (lambda x: jnp.where(x[0] > 1, jnp.nan, (x - C) @ (x - C)), Status.NONFINITE),
}
FUNCTIONS = [
    *(fun for fun, _ in CASES.values()),
    lambda x: jnp.nan * x.sum(),
    lambda x: jnp.sum((jnp.array([1e6, 1e-3, 1]) * x - 1) ** 2),
    lambda x: 1 + (1e3 * (x[0] + x[1]) - 1) ** 2 + (1e-4 * (x[0] - x[1]) - 1) ** 2,
]
VALLEY = len(CASES) + 2


def any_of_them(x, which):
    return jax.lax.switch(which, FUNCTIONS, x)


@pytest.mark.parametrize("name", CASES)
def test_the_status_and_a_point_no_worse_than_the_start(name):
    fun, status = CASES[name]
    result = uarm.minimize(any_of_them, np.zeros(3), list(CASES).index(name))
    assert result.status == status and not result.success
    assert result.value == pytest.approx(fun(result.x)) and result.value <= fun(np.zeros(3))


def test_nan_everywhere_ends_at_once():
    result = uarm.minimize(any_of_them, C, len(CASES))
    assert result.status == Status.NONFINITE and result.steps == 0


def test_badly_scaled_coordinates_are_not_taken_for_solved():
    result = uarm.minimize(any_of_them, np.zeros(3), len(CASES) + 1)
    assert result.success
    np.testing.assert_allclose(result.x, [1e-6, 1e3, 1])


@pytest.mark.slow
def test_a_diagonal_valley_is_solved_by_newton_steps_and_is_no_success_without_them():
    result = uarm.minimize(any_of_them, np.zeros(3), VALLEY)
    assert result.success and result.value == pytest.approx(1)
    result = uarm.minimize(any_of_them, np.zeros(3), VALLEY, oracle=uarm.oracles.Full())
    assert result.status == Status.MAX_STEPS


@pytest.mark.slow
def test_bad_scaling_within_a_block_is_solved_by_newton_steps_and_is_no_success_without_them():
    A = np.diag([1e6, 1e-3, 1, 0])[:, :3]
    objective = uarm.LinearComposite(A, uarm.losses.Squared(1.0))
    options = {"domain": uarm.Reals(block_ndim=1), "max_steps": 5000}
    np.testing.assert_allclose(uarm.minimize(objective, np.zeros(3), **options).x, [1e-6, 1e3, 1])
    result = uarm.minimize(objective, np.zeros(3), oracle=uarm.oracles.Full(), **options)
    assert result.status == Status.MAX_STEPS


@pytest.mark.parametrize(
    "P, lipschitz, status",
    [
        (np.eye(3) + 1, 1e-3, Status.DIVERGED),
        (np.diag([1.0, -1, 1]), 1, Status.NONCONVEX),
        (np.diag([1.0, 0, 1]), 1, Status.UNBOUNDED),
    ],
)
@pytest.mark.slow
def test_block_steps_fail_in_the_same_way(P, lipschitz, status):
    result = uarm.minimize(uarm.Quadratic(P, C), np.zeros(3), lipschitz=lipschitz)
    assert result.status == status and result.value <= 0


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs an interval timer")
def test_an_interrupt_ends_a_solve_that_would_run_for_days():
    def solve(max_steps):
        options = {"oracle": uarm.oracles.Full(), "max_steps": max_steps}
        return uarm.minimize(any_of_them, np.zeros(3), VALLEY, **options)

    solve(1)
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 0.2)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(10**15)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
