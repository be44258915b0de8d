"""Where rounding or a limit defeats the linear solve, a derivative is NaN, not a wrong number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import uarm_jax as uarm
from uarm_jax._derivatives import verified
from uarm_jax._derivatives.implicit import with_implicit_jvp
from uarm_jax._derivatives.sensitivity import Program
from uarm_jax._objectives.problem import build_problem
from uarm_jax._utils.validation import Checks

RNG = np.random.default_rng(0)
SPREAD, TARGET, CHANGE = np.round(8 * RNG.normal(size=(3, 40))) / 8


@jax.jit(static_argnums=2)
def slopes(A, x, factored):
    """Both modes at an exact solution, so that the linear solve alone is on trial."""

    def fit(target):
        objective = uarm.LinearComposite(A, uarm.losses.Squared(target))
        problem = build_problem(objective, x, (), None, None, Checks())[0]
        result = uarm.Result(x, x[0], None, None, None, jnp.int32(0), None, None, None)
        return with_implicit_jvp(Program(problem, None), result, None, factored=factored).x

    target, change = TARGET.astype(A.dtype), CHANGE.astype(A.dtype)
    return jax.jvp(fit, (target,), (change,))[1], jax.jacrev(fit)(target) @ change


@pytest.mark.parametrize("factored", [False, True])
@pytest.mark.parametrize(("dtype", "solvable", "largest"), [("f4", 30, 1e5), ("f8", 1e4, 1e13)])
def test_a_level_beside_an_intercept_gives_the_right_derivative_or_nan(
    dtype, solvable, largest, factored
):
    centred = np.column_stack([np.ones(40), SPREAD])
    for level in np.round(np.geomspace(1, largest, 24)):
        A, uncentre = (
            (centred + np.array([0, level])).astype(dtype),
            np.array([[1, -level], [0, 1]]),
        )
        x, truth = (uncentre @ np.linalg.lstsq(centred, b)[0] for b in (TARGET, CHANGE))
        with jax.enable_x64(dtype == "f8"):
            found = jax.device_get(slopes(A, x.astype(dtype), factored))
        for slope in found:
            if level <= solvable or not np.isnan(slope).all():
                assert_allclose(slope, truth, rtol=0.03 if dtype == "f4" else 1e-4, err_msg=level)


@pytest.mark.parametrize("factored", [False, True])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_columns_that_truly_repeat_keep_finite_derivatives(dtype, factored):
    for factor in (1, -3, 0.1, 1e3 / 7):
        A = np.column_stack([SPREAD, factor * SPREAD]).astype(dtype)
        with jax.enable_x64(dtype == "f8"):
            found = jax.device_get(
                slopes(A, np.linalg.lstsq(A, TARGET, 1e-6)[0].astype(dtype), factored)
            )
        for slope in found:
            assert_allclose(A @ slope, SPREAD * (SPREAD @ CHANGE) / (SPREAD @ SPREAD), atol=1e-4)


def test_a_solve_that_ends_at_its_limit_gives_nan(monkeypatch):
    diagonal, b = np.geomspace(1e-6, 1, 50), (jnp.ones(50),)

    def operator(v):
        return (diagonal * v[0],)

    def solve():
        solver = verified.krylov_solver(operator)
        curvature, eps = lambda v: v[0] @ operator(v)[0], np.finfo(float).eps
        return verified.solve_or_nan(
            verified.System(operator, curvature, tuple, 1, eps), solver, b
        )[0]

    assert_allclose(jax.jit(lambda: solve())(), 1 / diagonal)
    monkeypatch.setattr(verified, "_MAX_STEPS", 20)
    assert np.isnan(jax.jit(lambda: solve())()).all()


def by_callback(x, centre):
    @jax.custom_vjp
    def fun(x, centre):
        return jnp.sum((x - centre) ** 2) + centre.sum()

    def backward(given, weight):
        slope = jax.pure_callback(lambda x, c: 2 * (np.asarray(x) - c), given[0], *given)
        return weight * slope, weight * (1 - slope)

    fun.defvjp(lambda *given: (fun(*given), given), backward)
    return fun(x, centre)


def by_loop(x, centre):
    def add(carry):
        k, total = carry
        return k + 1, total + (x[k] - centre[k]) ** 2 + centre[k]

    return jax.lax.while_loop(lambda carry: carry[0] < 2, add, (0, 0.0))[1]


@pytest.mark.parametrize("fun", [by_callback, by_loop])
@pytest.mark.ci_every(2)
def test_the_derivative_of_the_value_needs_no_hessian(fun):
    def value(centre, upper):
        return uarm.minimize(fun, np.zeros(2), (centre,), domain=uarm.Box(-5, upper)).value

    of_centre, of_bound = jax.grad(value, (0, 1))(jnp.array([3.0, -1.0]), 1.0)
    assert_allclose([*of_centre, of_bound], [5, 1, -4], atol=1e-2)


def test_a_failed_member_has_nan_derivatives_that_a_mask_removes(single_precision):
    def solve(demand):
        rows = uarm.LinearConstraint(np.ones(2), lower=demand)
        objective = uarm.Quadratic(np.diag([1.0, 3]), 0)
        return uarm.minimize(objective, np.zeros(2), domain=uarm.Box(0, 2), constraints=rows)

    def loss(demands, masked):
        result = jax.vmap(solve)(demands)
        return jnp.where(result.success | ~masked, result.x[:, 0] + result.value, 0).sum()

    slopes, demands = jax.jit(jax.grad(loss)), np.float32([2, 5])
    assert_allclose(slopes(demands, False), [0.75 + 1.5, np.nan], rtol=1e-5)
    assert_allclose(slopes(demands, True), [0.75 + 1.5, 0], rtol=1e-5)
