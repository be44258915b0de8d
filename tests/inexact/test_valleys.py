"""Valleys across the axes, on whose floor every axis looks stationary.

The functions are traced, which takes the steps and checks of a black box without its callbacks.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import uarm_jax as uarm
from uarm_jax import Status, oracles

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimized")]

N, M = 24, 80
DIFFERENCES = oracles.FiniteDifference(central=True)
TOLERANCES = {np.float64: 1e-6, np.float32: 1e-4}
SQUARE, SOFT_ABS, QUARTIC = range(3)


def total_loss(loss, residuals):
    losses = jnp.square, lambda z: jnp.sqrt(1 + 2 * z * z) - 1, lambda z: z**4
    return jax.lax.switch(loss, losses, residuals).sum()


def fit(x, A, b, constant, loss):
    return constant + total_loss(loss, A @ x - b)


@jax.jit
def _solve(x0, lower, data, budget):
    oracle, domain = oracles.Coordinate(derivative=DIFFERENCES), uarm.Box(lower, np.inf)
    return uarm.minimize(fit, x0, data, domain=domain, oracle=oracle, max_evaluations=budget)


def solve(A, b, x0, dtype, constant=0.0, loss=SQUARE, lower=-np.inf, budget=100_000):
    """Returns the result, and its true value."""
    A, b = np.pad(A, ((0, M - len(A)), (0, 0))), np.pad(b, (0, M - len(b)))
    data = *(np.asarray(v, dtype) for v in (A, b, constant)), loss
    result = _solve(np.asarray(x0, dtype), np.full(N, lower, dtype), data, budget)
    return result, float(fit(np.asarray(result.x, float), *data))


def valley(seed, condition, flat_directions=1):
    """Returns A and b with a least residual of 0, and a start on the floor that is 0.01 above."""
    rng = np.random.default_rng(seed)
    Q, x0 = np.linalg.qr(rng.normal(size=(N, N)))[0], rng.normal(size=N)
    A = np.where(np.arange(N) < flat_directions, condition**-0.5, 1)[:, None] * Q
    return A, A @ x0 + 0.1 * np.eye(N)[0], x0


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("loss", [SQUARE, SOFT_ABS])
@pytest.mark.parametrize("flat_directions", [1, 8])
@pytest.mark.parametrize(("dtype", "condition"), [(np.float64, 1e14), (np.float32, 1e7)])
def test_a_valley_is_followed_to_its_end(dtype, condition, flat_directions, loss, seed):
    result, value = solve(*valley(seed, condition, flat_directions), dtype, 1.0, loss)
    assert result.success or (dtype == np.float32 and result.status == Status.PRECISION_LIMIT)
    assert value - 1 <= TOLERANCES[dtype]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("loss", [SQUARE, SOFT_ABS])
def test_a_constant_that_makes_the_differences_long_hides_no_valley(loss, seed):
    A, b, x0 = valley(seed, 1e10)
    result, value = solve(A, b + np.eye(N)[0], x0, np.float32, 1e3, loss)
    assert not result.success or value - 1e3 <= 0.1


def test_a_valley_is_followed_away_from_the_bounds_that_it_starts_on():
    A, b, x0 = valley(0, 1e14)
    lower = np.where((A[0] > 0) & (np.arange(N) % 2 == 0), x0, -np.inf)
    result, value = solve(A, b, x0, np.float64, 1.0, lower=lower)
    assert result.success and value - 1 <= 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_a_valley_that_meets_a_bound_is_followed_along_it(seed):
    A, b, x0 = valley(seed, 1e14, flat_directions=2)
    room = np.where(np.arange(N) == np.argmin(A[0]), 0.01, np.inf)
    best = scipy.optimize.lsq_linear(A, b - A @ x0, (-room, np.inf), "bvls", tol=1e-15)
    result, value = solve(A, b, x0, np.float64, 1.0, lower=x0 - room)
    assert result.success and value == pytest.approx(1 + 2 * best.cost, rel=1e-6)


def regression(second_column):
    """Returns data whose first column is 1, and the best fit that leaves the second out."""
    rng = np.random.default_rng(0)
    Z = np.c_[np.ones(M), rng.normal(size=(M, N - 1))]
    y, X = Z.sum(1) + rng.normal(size=M), Z.copy()
    X[:, 1] = second_column(Z)
    return X, y, np.insert(np.linalg.lstsq(np.delete(Z, 1, 1), y)[0], 1, 0)


@pytest.mark.parametrize(
    "column",
    [lambda Z: 1e6 + Z[:, 1], lambda Z: Z[:, 2] + 1e-7 * Z[:, 1]],
    ids=["uncentred", "collinear"],
)
def test_a_column_that_is_nearly_another_is_fitted(column):
    X, y, x0 = regression(column)
    _, value = solve(X, y, x0, np.float64)
    Q = np.linalg.qr(X)[0]
    assert value == pytest.approx(np.sum((y - Q @ (Q.T @ y)) ** 2), rel=1e-6)


@pytest.mark.parametrize("dtype", TOLERANCES)
def test_a_level_valley_is_a_success_and_its_rounding_is_not_followed(dtype):
    X, y, best = regression(lambda Z: Z[:, 2] + Z[:, 3])
    result, value = solve(X, y, np.zeros(N), dtype)
    assert result.success and np.abs(result.x).max() < 10
    assert value == pytest.approx(np.sum((X @ best - y) ** 2), rel=TOLERANCES[dtype])


def test_a_minimum_without_curvature_is_a_success():
    A, _, best = valley(0, 1.0)
    result, value = solve(A, A @ best, np.zeros(N), np.float64, 1.0, QUARTIC)
    assert result.success and value - 1 <= 1e-6


def test_a_budget_that_ends_the_search_is_no_success():
    problem = *valley(0, 1.0), np.float64, 1.0
    needed = int(solve(*problem)[0].evaluations)
    result, _ = solve(*problem, budget=needed - N * N // 2)
    assert result.status == Status.MAX_EVALUATIONS and result.evaluations <= needed - N * N // 2


# The optimum and a start on the same face, and the slope that holds both to that face.
FACES = {
    "ball": ([0.5] * 4, [0.7, 0.1, 0.7, 0.1], [-0.05] * 4),
    "lasso": ([1, -2, 0, 0.5], [0.5, -1.5, 0, 0.7], [-0.1, 0.1, 0.05, -0.1]),
    "simplex": ([0.5, 0.3, 0.2, 0], [0.1, 0.5, 0.4, 0], [0, 0, 0, 0.1]),
}


@jax.jit
def solve_on_faces(x0, A):
    def fun(x):
        away = jnp.concatenate([x[name] - jnp.array(FACES[name][0]) for name in FACES])
        slope = np.ravel([face[2] for face in FACES.values()])
        return 1 + jnp.sum((A @ away) ** 2) + slope @ away

    return uarm.minimize(
        fun,
        x0,
        domain={"ball": uarm.Ball(1.0), "lasso": None, "simplex": uarm.Simplex()},
        penalty={"ball": None, "lasso": uarm.L1(0.1), "simplex": None},
        oracle=oracles.Block(derivative=DIFFERENCES),
        max_evaluations=50_000,
    )


@pytest.mark.parametrize("name", FACES)
def test_a_valley_on_a_face_is_followed(name):
    x0 = {other: np.array(face[other == name], float) for other, face in FACES.items()}
    ends = [
        np.concatenate([(k == name) * np.array(v[e]) for k, v in FACES.items()]) for e in (0, 1)
    ]
    floor = np.array(ends if name == "ball" else [ends[0] - ends[1]]).T
    Q = np.linalg.qr(floor, mode="complete")[0].T
    A = np.where(np.arange(12) < floor.shape[1], 0.1, 1e6)[:, None] * Q
    result = solve_on_faces(x0, A)
    solved = result.value - 1.35 < 1e-6
    # Straight lines follow a narrow valley on a sphere too slowly for this budget.
    assert solved or (name == "ball" and result.status == Status.MAX_EVALUATIONS)


MANY = 320


@jax.jit
def solve_many(x0, lower, data):
    def fun(x, normals, factors, coupling, loss):
        z = x - x0
        z += coupling * jnp.roll(z, 1)
        z += ((factors - 1) * (normals @ z)) @ normals
        return 1 + total_loss(loss, z + 0.1 * normals[0])

    oracle, domain = oracles.Coordinate(derivative=DIFFERENCES), uarm.Box(lower, np.inf)
    return uarm.minimize(fun, x0, data, domain=domain, oracle=oracle, max_evaluations=10**6)


@pytest.mark.parametrize("loss", [SQUARE, SOFT_ABS])
@pytest.mark.parametrize(
    ("factors", "coupling", "bounded"),
    [
        ([1, 1], 0.8, 0),
        ([1, 0], 0.8, 0),
        ([1e-7, 1], 0.8, 0),
        ([1e-7, 1e-7], 0.0, 0),
        ([1e-7, 1], 0.0, 20),
    ],
    ids=["none", "level", "one", "two", "beside bounds"],
)
def test_a_valley_among_too_many_variables_for_conjugate_directions(
    factors, coupling, bounded, loss
):
    rng = np.random.default_rng(2)
    x0, free = rng.normal(size=MANY), np.arange(MANY) >= bounded
    normals = np.linalg.qr(rng.normal(size=(MANY, 2)) * free[:, None])[0].T
    data = normals, np.array(factors, float), coupling, loss
    result = solve_many(x0, np.where(free, -np.inf, x0), data)
    assert result.success and result.value - 1 <= 1e-6
