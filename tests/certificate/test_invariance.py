"""Units, constants and offsets change no answer. With x64 off, and one program for each test."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.special import softmax

import uarm_jax as uarm
from benchmarks.generated import unit_families, units
from uarm_jax import losses

pytestmark = pytest.mark.usefixtures("single_precision")


def rounded(array):
    return np.float32(array).astype(float)


@pytest.mark.parametrize("order", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_entries_of_one_ball_in_different_units(order):
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(60, 3))
    b = rounded(Z @ [1, 2, -1] + rng.normal(size=60))
    for unit in [1, 1, 1], [1, 10, 1e5], [1e7, 1, 0.1], [1e9, 1, 0.1]:
        A, v = rounded(Z * unit), cp.Variable(3)
        goal = cp.Minimize(cp.sum_squares(A / unit @ v - b) / 2)
        optimum = cp.Problem(goal, [cp.norm(v / unit, order) <= 0.5]).solve(cp.CLARABEL)
        domain = uarm.L1Ball(0.5) if order == 1 else uarm.Ball(0.5)
        objective = uarm.LinearComposite(A, losses.Squared(b))
        result = uarm.minimize(objective, np.zeros(3), domain=domain)
        assert result.success
        assert result.value == pytest.approx(optimum, rel=1e-5)
        assert_allclose(result.x * np.array(unit), v.value, atol=2e-3)


def test_a_constant_in_the_objective():
    scores = rounded([0.3, -1, 2, 0.5])
    for constant in 0.0, 1e4, 1e7, -1e7:
        result = uarm.minimize(
            lambda p, constant: constant - scores @ p,
            np.ones(4) / 4,
            constant,
            domain=uarm.Simplex(),
            penalty=uarm.Entropy(1.0),
        )
        assert result.success
        assert_allclose(result.x, softmax(scores), rtol=1e-3)


def soft_absolute(x, A, b, constant):
    return constant + jnp.sum(jnp.sqrt(1 + (A @ x - b) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize(("mean", "offset"), [(1e3, 0), (0, 1e5)], ids=["column", "target"])
def test_a_constant_beside_data_that_is_not_centred(mean, offset):
    rng = np.random.default_rng(0)
    Z = np.c_[rng.normal(size=(60, 3)), np.ones(60)]
    b = Z @ [1, 2, -1, 1] + rng.normal(size=60)
    best = scipy.optimize.least_squares(
        lambda v: Z @ v - b, np.zeros(4), loss="soft_l1", ftol=1e-15
    )
    A = Z + mean * np.eye(4)[0]
    with jax.enable_x64(True):
        for constant in 0.0, 1e9, 1e12:
            result = uarm.minimize(soft_absolute, np.zeros(4), (A, b + offset, constant))
            assert result.success
            assert_allclose(A @ np.asarray(result.x) - offset, Z @ best.x, atol=1e-4)


@pytest.mark.slow
def test_a_constant_does_not_excuse_soft_entries_that_steps_have_not_moved():
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(60, 4))
    b = Z @ [1, 2, -1, 1] + rng.normal(size=60)
    options = {"domain": uarm.Ball(0.5), "oracle": uarm.oracles.Full(), "max_steps": 20_000}
    for unit in 1e3, 1e5, 1e8:
        A, v = Z * [unit, 1, 1, 1], cp.Variable(4)
        goal = cp.sum(cp.norm(cp.vstack([np.ones(60), Z @ v - b]), axis=0))
        cp.Problem(cp.Minimize(goal), [cp.norm(v / [unit, 1, 1, 1]) <= 0.5]).solve(cp.CLARABEL)
        with jax.enable_x64(True):
            result = uarm.minimize(soft_absolute, np.zeros(4), (A, b, 1e9), **options)
        if unit == 1e3:
            assert result.success
            assert_allclose(A @ np.asarray(result.x), Z @ v.value, atol=5e-3)
        else:
            assert result.status.name in ("MAX_STEPS", "STALLED")
            assert "scale" in result.message or "units" in result.message


def test_an_offset_in_x_beside_rows_on_differences():
    wishes, D = np.array([0.0, 3, 1, 2, 8]), np.diff(np.eye(5), axis=0)
    right = scipy.optimize.isotonic_regression(wishes - 2 * np.arange(5)).x + 2 * np.arange(5)
    for offset in 0, 1e3, 1e6:
        objective = uarm.LinearComposite(np.eye(5), losses.Squared(offset + wishes))
        rows = uarm.LinearConstraint(D, lower=2.0)
        result = uarm.minimize(objective, offset + wishes, constraints=rows)
        assert_allclose(np.float64(result.x) - offset, right, atol=0.07)
        assert result.status.name in ("CONVERGED", "PRECISION_LIMIT")


def test_a_long_straight_stretch_is_no_ray():
    for end in 10.0, 1e5, 1e9:
        result = uarm.minimize(lambda x, end: 2 * jax.nn.softplus(x - end) - x, 0.0, end)
        assert result.success and result.x == pytest.approx(end, rel=1e-5)


@pytest.mark.slow
def test_polynomial_features():
    t = np.linspace(0, 1, 50)
    A, b = rounded(t[:, None] ** np.arange(8)), rounded(np.sin(9 * t))
    with jax.enable_x64(True):
        result = uarm.minimize(lambda x: jnp.sum(jnp.cosh(A @ x - b) - 1), np.zeros(8))
    Q = np.linalg.qr(A)[0]
    best = scipy.optimize.minimize(lambda v: np.sum(np.cosh(Q @ v - b) - 1), Q.T @ b, tol=1e-12)
    assert result.success and float(result.value) == pytest.approx(best.fun, rel=1e-6)


def test_an_indefinite_quadratic_is_not_solved_at_its_saddle():
    objective = uarm.Quadratic(np.array([[1.0, 2], [2, 1]]), 0)
    result = uarm.minimize(objective, np.zeros(2), domain=uarm.Box(-1, 1))
    assert result.status == uarm.Status.NONCONVEX and result.gap == np.inf


@pytest.mark.slow
def test_transport_of_tiny_masses():
    """On a line, the plan that keeps the order is optimal."""
    t = np.arange(12.0)
    cost = (t[:, None] - t) ** 2
    for sharpness in 0.1, 1, 2:
        a, b = softmax(-sharpness * (t - 3) ** 2), softmax(-sharpness * (t - 7.5) ** 2 / 4)
        cuts = np.sort(np.r_[0, a.cumsum(), b.cumsum()])
        i, j = (
            np.searchsorted(v.cumsum(), cuts[1:] / 2 + cuts[:-1] / 2).clip(0, 11) for v in (a, b)
        )
        with jax.enable_x64(True):
            pieces = {
                "domain": uarm.Simplex(a),
                "constraints": uarm.LinearConstraint(1 + 0 * t, b, b),
            }
            result = uarm.minimize(lambda P: jnp.sum(cost * P), np.outer(a, b), **pieces)
        assert result.success
        assert float(result.value) == pytest.approx(np.diff(cuts) @ cost[i, j], rel=1e-6)


# The seed of a family, and those of its problems.
GENERATED = {
    "groups": (4, (0, 15, 25)),
    "tails": (9, (5, 10)),
    "masses": (12, (15, 20)),
    "an l1 ball": (64010, (30,)),
    "a soft entry of an l1 ball": (64039, (15,)),
    "free entries in other units": (71012, (5, 10)),
    "noisy slopes in an l1 ball": (71039, (20,)),
    "a zero of an l1 ball that is not exact": (73013, (25,)),
    "multipliers that outrun the steps": (77003, (0, 60, 135, 140, 200, 410)),
    "a soft entry that fills every row": (77005, (25, 75)),
    "marginals that differ in their last digit": (77012, (45, 60)),
    "a ball in mixed units": (78009, (55, 65, 120, 480)),
    "a ball that the first model leaves inactive": (78011, (105, 345)),
    "differences far from 0": (73031, (20,)),
    "shares that underflow": (80036, (15,)),
    "damped steps beside a constant and an offset": (91009, (35,)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", GENERATED)
def test_generated_problems_that_once_stalled_or_had_a_wrong_derivative(name):
    (seed, firsts), families = GENERATED[name], unit_families.FAMILIES
    family, dtype = families[seed // 2 % len(families)], ("float32", "float64")[seed % 2]
    for first in firsts:
        problem = units.draw_problem(family, dtype, (seed, first))
        for form in units.FORMS:
            found = units.answer(problem, form)
            solved = found.result.success and np.isfinite(found.slope).all()
            # float32 may not hold a shifted x.
            assert solved or ("shift" in form and dtype == "float32"), (first, form)
            assert not units.broken_promises(problem, found, found), (first, form)


LABELS = np.arange(320) % 64
# The pieces for a size, and the same for CVXPY.
WIDE_BLOCKS = {
    "ball": lambda v, size: ({"domain": uarm.Ball(size)}, 0, [cp.norm(v) <= size]),
    "l1 ball": lambda v, size: ({"domain": uarm.L1Ball(size)}, 0, [cp.norm1(v) <= size]),
    "simplex": lambda v, size: ({"domain": uarm.Simplex(size)}, 0, [v >= 0, cp.sum(v) == size]),
    "groups": lambda v, size: (
        {"penalty": uarm.GroupL2(30 / size, groups=LABELS)},
        30 / size * cp.sum(cp.norm(cp.reshape(v, (5, 64), "C"), axis=0)),
        [],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WIDE_BLOCKS)
def test_entries_in_different_units_of_a_block_that_is_too_large_to_factor(name):
    rng = np.random.default_rng(0)
    unit, Z = 2.0 ** rng.integers(-10, 11, 320), rounded(rng.normal(size=(500, 320)))
    b, v = rounded(Z @ rng.random(320) + rng.normal(size=500)), cp.Variable(320)
    pieces, penalty, kept = WIDE_BLOCKS[name](v / unit, 1024.0)
    goal = cp.Minimize(cp.quad_form(v, cp.psd_wrap(Z.T @ Z)) / 2 - b @ Z @ v + penalty)
    cp.Problem(goal, kept).solve(cp.CLARABEL)
    A = Z * unit
    objective = uarm.LinearComposite(A, losses.Squared(b))
    if name == "ball":
        objective = lambda x: jnp.sum((A @ x - b) ** 2) / 2  # noqa: E731
    result = uarm.minimize(objective, np.zeros(320), **pieces)
    assert result.success and result.epochs < 5000
    assert_allclose(result.x * unit, v.value, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", WIDE_BLOCKS)
def test_the_derivative_of_such_a_block(name):
    rng = np.random.default_rng(0)
    unit, Z = 2.0 ** rng.integers(-10, 11, 320), rng.normal(size=(500, 320))
    b, (change, weights) = Z @ rng.random(320) + rng.normal(size=500), rng.normal(size=(2, 500))

    def score(b, size):
        pieces = {
            "ball": {"domain": uarm.Ball(size)},
            "l1 ball": {"domain": uarm.L1Ball(size)},
            "simplex": {"domain": uarm.Simplex(size)},
            "groups": {"penalty": uarm.GroupL2(30 / size, groups=LABELS)},
        }[name]
        objective = uarm.LinearComposite(Z * unit, losses.Squared(b))
        return weights @ (Z * unit) @ uarm.minimize(objective, np.zeros(320), tol=1e-9, **pieces).x

    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(score, (0, 1)))
        by_b, by_size = both(b, 1024.0)[1]
        for slope, (db, ds) in (by_b @ change, (change, 0)), (by_size, (0, 1)):
            ahead, behind = (both(b + t * db, 1024.0 + t * ds)[0] for t in (1e-4, -1e-4))
            assert_allclose(slope, (ahead - behind) / 2e-4, rtol=1e-3)
