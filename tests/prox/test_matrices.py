"""`PSD` and `NuclearNorm`, against CVXPY and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import uarm_jax as uarm
from uarm_jax._prox.space import build_space
from uarm_jax._utils.validation import Checks

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

RNG = np.random.default_rng(0)
SQUARE, SLOPE = RNG.normal(size=(2, 4, 4))
TURN = np.linalg.qr(SQUARE)[0]


def semidefinite(x):
    return [x == x.T, x >> 0]


# name: (pieces, shape, the penalty in CVXPY, the constraints)
CASES = {
    "cone": ({"domain": uarm.PSD()}, (4, 4), lambda x: 0, semidefinite),
    "cone and ridge": (
        {"domain": uarm.PSD(), "penalty": uarm.SquaredL2(0.5)},
        (4, 4),
        lambda x: cp.sum_squares(x) / 4,
        semidefinite,
    ),
    "spectraplex": (
        {"domain": uarm.PSD(2.0)},
        (4, 4),
        lambda x: 0,
        lambda x: [*semidefinite(x), cp.trace(x) == 2],
    ),
    "tall": (
        {"penalty": uarm.NuclearNorm(1.5)},
        (4, 3),
        lambda x: 1.5 * cp.normNuc(x),
        lambda x: [],
    ),
    "wide with a ridge": (
        {"penalty": uarm.NuclearNorm(1.5) + uarm.SquaredL2(0.5)},
        (2, 4),
        lambda x: 1.5 * cp.normNuc(x) + cp.sum_squares(x) / 4,
        lambda x: [],
    ),
}


def block(shape, dtype=np.float64, domain=None, penalty=None):
    return build_space(np.zeros(shape), domain, penalty, dtype, Checks()).leaves[0]


def least(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


@jax.jit
def exercise(leaf, v, g):
    def one(prox, v, g):
        x = prox.step(v, jnp.zeros_like(v), 1.0)
        return x, prox.value(x), prox.gap(x, g), prox.dual_scale(0 * g, g)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        return [out[0] for out in leaf.map(one, v.reshape(1, -1), g.reshape(1, -1))]


@pytest.mark.parametrize("name", CASES)
def test_prox_and_gap_are_the_true_ones(name):
    pieces, (m, n), penalty, constraints = CASES[name]
    leaf, v, s = block((m, n), **pieces), SQUARE[:m, :n], cp.Variable((m, n))
    optimum = least(cp.sum_squares(s - v) / 2 + penalty(s), constraints(s))
    nearest = s.value
    for g in (SLOPE[:m, :n], (SLOPE @ SLOPE.T)[:m, :n] / 16):
        x, value, gap, scale = exercise(leaf, v, g)
        assert_allclose(x, nearest.ravel(), atol=1e-4)
        assert_allclose(np.sum((x - v.ravel()) ** 2) / 2 + value, optimum, atol=1e-8)
        best = least(cp.sum(cp.multiply(g, s)) + penalty(s), constraints(s))
        assert_allclose(gap, g.ravel() @ x + value - best, atol=1e-7)
        if name == "tall":
            assert_allclose(scale, min(1, 1.5 / np.linalg.norm(g, 2)))
            assert np.isfinite(exercise(leaf, v, scale * g)[2])
    single = exercise(block((m, n), np.float32, **pieces), *np.float32([v, g]))
    assert all(out.dtype == np.float32 for out in single)
    assert_allclose(single[0], x, atol=2e-6)
    assert_allclose(single[2], gap, rtol=1e-5)


MAPS = {
    "cone": lambda v, t: uarm.PSD().project(t * v),
    "spectraplex": lambda v, t: uarm.PSD(3 * t).project(v),
    "square": lambda v, t: uarm.NuclearNorm(t).prox(v, 1.0),
    "wide": lambda v, t: uarm.NuclearNorm(t).prox(
        jnp.c_[v, 0 * v] + v[0, 1] * jnp.eye(4, 8, 4), 1.0
    ),
}


@pytest.mark.parametrize("name", MAPS)
def test_derivatives_hold_at_repeated_eigenvalues(name):
    fn = jax.jit(MAPS[name])
    jacobians = jax.jit(jax.jacrev(fn, (0, 1)))
    repeated = np.diag([2.0, 2, -3, -3])
    points = [repeated, TURN @ repeated @ TURN.T, 2 * np.eye(4), -np.eye(4) / 2, SQUARE]
    for v in points + [np.diag([2.0, 2, 0, 0])] * (name != "cone"):
        by_matrix, by_scalar = jacobians(v, 1.0)
        differences = (fn(v + 1e-6 * SLOPE, 1 + 1e-6) - fn(v - 1e-6 * SLOPE, 1 - 1e-6)) / 2e-6
        assert_allclose(np.tensordot(by_matrix, SLOPE) + by_scalar, differences, atol=1e-7)


@pytest.mark.parametrize("name", ["cone", "spectraplex", "square"])
def test_a_symmetric_matrix_stays_so_and_nan_gets_through(name):
    x = MAPS[name](SQUARE + SQUARE.T, 1.0)
    assert np.array_equal(x, x.T)
    assert np.isnan(MAPS[name](np.where(np.eye(4), np.inf, SQUARE), 1.0)).any()


@pytest.mark.parametrize(
    ("shape", "pieces", "message"),
    [
        ((2, 3), {"domain": uarm.PSD()}, r"`PSD` needs square .* shape \(2, 3\)"),
        ((4,), {"domain": uarm.PSD()}, "`PSD` needs square"),
        ((2, 2), {"domain": uarm.PSD(-1.0)}, "PSD.trace` must not be negative"),
        ((2, 2), {"domain": uarm.PSD(), "penalty": uarm.L1(1.0)}, "L1 has no exact prox .* PSD"),
        ((4,), {"penalty": uarm.NuclearNorm(1.0)}, "`NuclearNorm` acts on a matrix"),
        ((2, 2), {"penalty": uarm.NuclearNorm(-1.0)}, "NuclearNorm.weight"),
        ((2, 2), {"penalty": uarm.NuclearNorm(1.0) + uarm.L1(1.0)}, "only to SquaredL2"),
        *(
            ((2, 2), {"domain": domain, "penalty": uarm.NuclearNorm(1.0)}, "NuclearNorm has no")
            for domain in (uarm.NonNegative(), uarm.Ball(1.0), uarm.Simplex(), uarm.PSD())
        ),
    ],
)
def test_impossible_input_is_named(shape, pieces, message):
    with pytest.raises(ValueError, match=message):
        block(shape, **pieces)


def test_each_matrix_of_a_stack_has_its_own_parameter_in_optax():
    stack, sizes = np.stack([SQUARE, SLOPE]), np.array([0.5, 2.0])
    optimizer = uarm.gradient_transformation(
        1.0, domain=(uarm.PSD(sizes), None), penalty=(None, uarm.NuclearNorm(sizes))
    )
    params = np.eye(4) * sizes[:, None, None] / 4, stack
    updates, state = optimizer.update(
        (params[0] - stack, 0 * stack), optimizer.init(params), params
    )
    found = uarm.eval_params(state, optax.apply_updates(params, updates))
    for k, size in enumerate(sizes):
        assert_allclose(found[0][k], uarm.PSD(size).project(stack[k]), atol=1e-12)
        assert_allclose(found[1][k], uarm.NuclearNorm(size).prox(stack[k], 1.0), atol=1e-12)


def test_matrix_completion_is_certified_in_float32(single_precision):
    seen = np.flatnonzero(np.random.default_rng(1).random(48) < 0.6)
    ratings = (np.outer(np.arange(8), np.cos(np.arange(6))) + 1).ravel()[seen]
    picks = scipy.sparse.eye_array(48, format="csr")[seen]
    objective, x = uarm.LinearComposite(picks, uarm.losses.Squared(ratings)), cp.Variable((8, 6))
    result = uarm.minimize(objective, np.zeros((8, 6)), penalty=uarm.NuclearNorm(0.5), tol=1e-3)
    misfit = cp.sum_squares(cp.vec(x, "C")[seen] - ratings) / 2
    optimum = least(misfit + 0.5 * cp.normNuc(x), [])
    assert result.success and result.value - optimum <= result.gap <= 1e-3 * result.value


@pytest.mark.slow
def test_the_nearest_correlation_matrix():
    target, x = SQUARE + SQUARE.T, cp.Variable((4, 4))
    optimum = least(cp.sum_squares(x - target), [*semidefinite(x), cp.diag(x) == 1])
    diagonal = uarm.LinearConstraint(np.eye(16)[::5], 1, 1)
    result = uarm.minimize(
        lambda x: jnp.sum((x - target) ** 2), np.eye(4), domain=uarm.PSD(), constraints=diagonal
    )
    assert result.success and np.array_equal(result.x, result.x.T)
    assert_allclose(result.value, optimum, rtol=2e-6)
    assert_allclose(result.x, x.value, atol=1e-3)


@pytest.mark.slow
def test_a_log_determinant_and_its_derivative_at_a_repeated_eigenvalue():
    def precision(covariance):
        likelihood = lambda x: jnp.vdot(covariance, x) - jnp.linalg.slogdet(x)[1]  # noqa: E731
        return uarm.minimize(likelihood, np.zeros((4, 4)), domain=uarm.PSD(), tol=1e-10).x

    covariance, move = TURN @ np.diag([1.0, 1, 4, 4]) @ TURN.T, SLOPE + SLOPE.T
    inverse, (x, change) = np.linalg.inv(covariance), jax.jvp(precision, (covariance,), (move,))
    assert_allclose(x, inverse, atol=1e-5)
    assert_allclose(change, -inverse @ move @ inverse, atol=1e-4)
