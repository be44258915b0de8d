"""The constants of a batch, the paper's bound under them, and solves of real problems."""

import itertools

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
import small_problems as small
from numpy.testing import assert_allclose

import uarm_jax as uarm
from benchmarks.problems import MissingData, case
from uarm_jax import theory
from uarm_jax._algorithms import uarm_minibatch
from uarm_jax._certificate.point import evaluate, local_scaling, unevaluated
from uarm_jax._estimation.lipschitz import block_lipschitz
from uarm_jax._estimation.overapproximation import coupling, enlargement
from uarm_jax._objectives.problem import build_problem
from uarm_jax._steppers.batch_stepper import BatchStepper
from uarm_jax._utils.validation import Checks
from uarm_jax.losses import Squared
from uarm_jax.oracles import Block

METRIC = np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 30]])


def posed(objective, x0, domain=None):
    return build_problem(objective, x0, (), domain, None, Checks())


@jax.jit
def constants_and_coupling(problem, x, drawn):
    own = jax.numpy.where(drawn, block_lipschitz(problem, x)[0], np.inf)
    return own, coupling(problem, problem.matvec(x), (own,), local=False)


def chances(n, size, devices):
    """The probability that each pair of blocks is drawn, from a list of all batches."""
    part = n // devices
    held = np.array([np.isin(range(part), v) for v in itertools.combinations(range(part), size)])
    within, alone = held.T.astype(float) @ held / len(held), size / part
    return np.kron(np.eye(devices), within - alone**2) + alone**2


@pytest.mark.parametrize(
    ("domain", "basis"),
    [
        (uarm.Reals(METRIC, block_ndim=1), scipy.linalg.inv(scipy.linalg.sqrtm(METRIC))),
        (uarm.Simplex(), scipy.linalg.null_space(np.ones((1, 3)))),
        # With two entries, there is one direction of ℓ1 length 1.
        (uarm.Simplex(1, np.arange(3) < 2, "entropy"), np.array([[0.5], [-0.5], [0]])),
    ],
    ids=["metric", "simplex", "entropy"],
)
def test_constants_cover_the_expected_curvature_of_a_batch_and_little_more(domain, basis):
    rng, drawn = np.random.default_rng(0), np.arange(24) % 2 == 0
    for shared in [0, 3]:  # Unrelated blocks, and nearly equal ones.
        A = rng.normal(size=(60, 72)) + shared * np.tile(rng.normal(size=(60, 3)), 24)
        A *= np.repeat(np.logspace(-4, 4, 24), 3)
        problem, x = posed(uarm.LinearComposite(A, Squared(0.0)), np.ones((24, 3)) / 3, domain)
        own, sigma = constants_and_coupling(problem, x, drawn)
        scaled = A @ np.kron(np.diag(np.asarray(own) ** -0.5)[:, drawn], basis)
        for size, devices in [(1, 1), (2, 1), (5, 1), (12, 1), (1, 2), (3, 2), (3, 4)]:
            pairs = np.kron(chances(12, size, devices), np.ones((basis.shape[1],) * 2))
            needed = np.linalg.eigvalsh(pairs * (scaled.T @ scaled))[-1] / pairs[0, 0]
            factor = enlargement(sigma, size, 12 // devices, devices)
            assert needed <= factor * (1 + 1e-9) <= (1.15 if devices == 1 else 2.2) * needed


@pytest.mark.parametrize("size", [2, 12, 72])
def test_batches_stay_under_the_bound_of_the_paper(size):
    A = np.abs(small.lasso(m=100, each=30).matrix) + 0.5  # So alike that L_i alone would diverge.
    b, rho, every = np.random.default_rng(0).normal(1, 1, 100), 72 / size, 72 * 5 // size
    objective, domain = uarm.LinearComposite(A, Squared(b)), uarm.NonNegative()
    solution, distance = scipy.optimize.nnls(A, b)
    problem, x = posed(objective, np.ones(72), domain)
    solver = uarm.UARM(objective, domain=domain, oracle=Block(size))
    stepper = BatchStepper(False, size, True)

    def independent_draws(keys):
        def stretch(state, keys):
            state = jax.lax.scan(solver.step, state, keys)[0]
            return state, state.x

        state = solver.init(np.ones(72))
        return jax.lax.scan(stretch, state, keys)[1], state.lipschitz[0]

    def shuffled_sweeps(seeds):
        def stretch(stage, seed):
            stage = stepper.advance(problem, stage, every, False, seed)
            return stage, uarm_minibatch.points(problem, stage.state)[0][:, 0]

        point, own = evaluate(problem, x, *unevaluated(problem, x)), block_lipschitz(problem, x)
        scaling = local_scaling(problem, point, point.gradient, own, x)
        stage = stepper.begin(problem, point, scaling, own, 0.0)
        return jax.lax.scan(stretch, stage, seeds)[1], stage.factor * stage.lipschitz

    def excess(x):
        return (np.sum((x @ A.T - b) ** 2, axis=-1) - distance**2) / 2

    keys = jax.random.split(jax.random.key(0), (16, 30, every))
    seeds = np.arange(16 * 30, dtype=np.uint32).reshape(16, 30)
    for method, randomness in [(independent_draws, keys), (shuffled_sweeps, seeds)]:
        points, constants = map(np.asarray, jax.jit(jax.vmap(method))(randomness))
        radius = np.sqrt(
            (1 - 1 / rho) * excess(np.ones(72)) + constants[0] @ (1 - solution) ** 2 / 2
        )
        bound = theory.controlled_bound(every * np.arange(1, 31), rho, radius)
        assert (excess(points).mean(axis=0) <= bound).all()


@pytest.mark.parametrize(
    ("name", "size", "dtype"),
    [
        ("siouxfalls", 16, np.float64),
        ("boxqp-torsion484", 484, np.float64),
        ("lasso-colon-1e-2", 100, np.float32),
    ],
)
@pytest.mark.slow
def test_batches_reach_published_optima(name, size, dtype):
    try:
        problem = case(name)
    except MissingData as reason:
        pytest.skip(str(reason))
    tol = 1e-6 if dtype is np.float64 else 1e-3
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        result = problem.solve(dtype, oracle=Block(size), tol=tol)
    assert result.success and result.x.dtype == dtype
    assert_allclose(result.value, problem.optimum, rtol=tol)


@pytest.mark.slow
def test_on_sparse_data_a_batch_of_eight_times_the_size_takes_nearly_an_eighth_of_the_steps():
    A = scipy.sparse.random_array((3000, 1000), density=0.002, rng=0)
    objective = uarm.LinearComposite(A, Squared(np.random.default_rng(0).normal(size=3000)))
    few, many = (
        uarm.minimize(objective, np.zeros(1000), penalty=uarm.L1(0.05), oracle=Block(size))
        for size in (2, 16)
    )
    assert few.success and many.success
    assert few.steps > 6 * many.steps
