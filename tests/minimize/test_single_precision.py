"""Real and very large problems with JAX's default of 32 bits."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import uarm_jax as uarm
from benchmarks.judge import judge
from benchmarks.problems import MissingData, case

pytestmark = pytest.mark.usefixtures("single_precision")


@pytest.mark.parametrize("name", ["digits-1", "siouxfalls", "lasso-colon-1e-2"])
@pytest.mark.ci_every(3)
@pytest.mark.slow
def test_the_gap_holds_in_float64(name, optimized):
    try:
        problem = case(name)
    except MissingData as reason:
        pytest.skip(str(reason))
    result = problem.solve(np.float32)
    assert result.success
    assert judge(problem, result.x)[0] - problem.optimum <= result.gap


@pytest.mark.slow
def test_a_million_blocks(optimized):
    n = 1_200_000
    target = np.random.default_rng(0).normal(size=n).astype(np.float32)
    P = scipy.sparse.diags_array([0.25, 1, 0.25], offsets=[-1, 0, 1], shape=(n, n), dtype="f")
    best = np.clip(target, -1, 1)
    objective = uarm.Quadratic(P, -(P @ best) - (target - best))
    result = uarm.minimize(objective, np.zeros(n, np.float32), domain=uarm.Box(-1, 1))
    assert result.success and result.steps > n
    assert np.abs(result.x - best).max() < 0.01


@pytest.mark.parametrize("geometry", ["euclidean", "entropy"])
@pytest.mark.ci_every(2)
def test_a_long_run_stays_on_its_simplices(geometry, optimized):
    rng = np.random.default_rng(0)
    objective = uarm.LinearComposite(rng.normal(size=(6, 4)), uarm.losses.Squared(0.3))
    solver = uarm.UARM(
        objective, domain=uarm.Simplex(geometry=geometry), oracle=uarm.oracles.Block()
    )
    keys = jax.random.split(jax.random.key(0), 300_000)
    state, _ = jax.lax.scan(solver.step, solver.init(np.ones((4, 5))), keys)
    assert state.x.min() >= 0
    np.testing.assert_allclose(np.asarray(state.x, float).sum(1), 1, atol=2e-6)


def test_an_overflow_matters_only_to_a_solve_in_float32():
    def solve(**options):
        return uarm.minimize(lambda x: 1 + (x + 1e4) ** 12, 0.0, **options)

    assert solve().success and solve().x == pytest.approx(-1e4, abs=0.5)
    result = solve(compute_dtype=jnp.float32)
    assert result.status == uarm.Status.NONFINITE and "jax_enable_x64" in result.message


_UNSEEN = {
    "L1": (uarm.Box(-50, 50), uarm.L1, 20.0, 0.0, 0.0),
    "entropy": (uarm.NonNegative(), uarm.Entropy, 1.0, 0.0, np.exp(-1)),
    "a far bound": (uarm.Box(0, 1e14), uarm.L1, 0.0, -1e-13, 1e14),
}


@pytest.mark.parametrize("case", _UNSEEN)
@pytest.mark.parametrize("form", ["structured", "function"])
@pytest.mark.ci_every(3)
@pytest.mark.slow
def test_a_variable_without_curvature_is_solved_at_any_scale(case, form):
    domain, penalty, start, slope, expected = _UNSEEN[case]
    A, b = np.float32([[0, 1], [0, 0]]), np.float32([0, 0])
    for scale, rest in itertools.product(np.float32([1e-15, 1, 1e9]), (0, 1)):
        weight = scale * np.float32([slope == 0, 0])
        linear = scale * np.float32([slope, 0])
        fun = uarm.LinearComposite(A, uarm.losses.Squared(b + np.float32([0, rest]), scale), linear)
        result = uarm.minimize(
            fun if form == "structured" else fun.__call__,
            np.float32([start, 0]),
            domain=domain,
            penalty=penalty(weight),
        )
        assert result.success and result.x[0] == pytest.approx(expected, rel=0.02)


@pytest.mark.slow
def test_the_gap_allows_for_entropy_terms_that_cancel():
    rng = np.random.default_rng(0)
    objective = uarm.LinearComposite(np.zeros((1, 400), np.float32), uarm.losses.Squared(0.0))
    for _ in range(10):
        # x·log x is 0.37 at 1.32 and −0.37 at 0.37. The optimum spreads each total evenly.
        shares = np.float32(np.tile([1.32, 0.37], 200) * rng.uniform(0.999, 1.001, 400))
        options = {"domain": uarm.Simplex(4 * shares), "penalty": uarm.Entropy(1.0), "tol": 1e-2}
        result = uarm.minimize(objective, rng.random((400, 4), np.float32), **options, atol=0.01)
        x, best = np.asarray(result.x, float), shares.astype(float)
        optimum = 4 * np.sum(best * np.log(best))
        assert result.success
        assert max(np.sum(x * np.log(x)), float(result.value)) - optimum <= result.gap


@pytest.mark.parametrize("form", ["structured", "function"])
@pytest.mark.ci_every(2)
def test_a_nearly_straight_loss_is_not_called_nonconvex(form):
    loss = uarm.losses.Separable(lambda z, c: jnp.sqrt(1 + (z - c) ** 2), np.float32([1, 2, 3]))
    fun = uarm.LinearComposite(np.ones((3, 1), np.float32), loss)
    fun = fun if form == "structured" else fun.__call__
    for start in np.geomspace(1e4, 1e7, 12, dtype=np.float32):
        result = uarm.minimize(fun, start[None])
        assert result.success
        assert result.x[0] == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize(("compute_dtype", "dtype"), [(np.float16, "f4"), (np.float32, "f8")])
def test_a_compute_dtype_that_cannot_serve_is_refused(compute_dtype, dtype):
    with jax.enable_x64(True), pytest.raises(ValueError, match="`compute_dtype`"):
        uarm.minimize(jnp.sum, np.zeros(2, dtype), compute_dtype=compute_dtype)


@pytest.mark.parametrize(("compute_dtype", "wide"), [(None, True), (np.float32, False)])
def test_the_compute_dtype_is_that_of_the_program(compute_dtype, wide):
    def solve(x):
        return uarm.minimize(lambda x: jnp.cosh(x).sum(), x, compute_dtype=compute_dtype)

    lowered = jax.jit(solve).lower(np.ones(3, np.float32))
    assert ("xf64>" in lowered.as_text()) == wide and lowered.out_info.x.dtype == np.float32
