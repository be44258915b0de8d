"""Small quadratic programs against Clarabel. Most share one shape, and so one compilation."""

import pickle
import random
from pathlib import Path

import cvxpy as cp
import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import uarm_jax as uarm
from benchmarks.constrained.problems import QP, stored_qp
from benchmarks.generated.constrained import (
    Constrained,
    broken_promises,
    draw_constrained,
    draw_shape,
    examine,
)
from benchmarks.problems import MissingData, _load

pytestmark = pytest.mark.usefixtures("optimized")
matplotlib.use("Agg")
N, M, INF = 6, 4, np.inf
REGRESSIONS = sorted((Path(__file__).parent / "regressions").glob("*.npz"))


def program(seed, rank=N, **changes):
    rng = np.random.default_rng(seed)
    roots, A = rng.normal(size=(N, rank)), rng.normal(size=(M, N))
    z = A @ rng.uniform(0, 1, N)
    rows = z - [0, 0.1, INF, 0.2], z + np.array([0, 0.1, 0.1, INF])
    qp = QP(roots @ roots.T, 3 * rng.normal(size=N), A, *rows, np.full(N, -1.0), np.full(N, 2.0))
    return qp._replace(**{name: np.asarray(value, float) for name, value in changes.items()})


def solve(qp, **options):
    return uarm.minimize(**qp.arguments(), **options)


def clarabel(qp):
    x = cp.Variable(N)
    above, below = qp.A @ x <= qp.row_upper.clip(max=1e3), qp.A @ x >= qp.row_lower.clip(min=-1e3)
    value = cp.quad_form(x, cp.psd_wrap(qp.P)) / 2 + qp.q @ x
    problem = cp.Problem(cp.Minimize(value), [above, below, x >= qp.lower, x <= qp.upper])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return problem.value, above.dual_value - below.dual_value


@pytest.mark.parametrize("rank", [N, 2, 0])
@pytest.mark.slow
def test_value_gap_and_multipliers_agree_with_clarabel(rank):
    for seed in range(5):
        qp = program(seed, rank)
        result, (optimum, multipliers) = solve(qp), clarabel(qp)
        value, violation = qp.judge(result.x)
        assert result.success and violation <= 1e-6
        assert_allclose([value, result.value], optimum, rtol=1e-6)
        assert value - optimum - 1e-9 <= result.gap <= 1e-6 * abs(value)
        assert_allclose(result.multipliers, multipliers, atol=1e-4 * abs(multipliers).max())


def test_scaling_rows_changes_only_their_multipliers():
    qp, factors = program(0), 2.0 ** np.array([-30, 0, 25, 7])
    bounds = {name: factors * getattr(qp, name) for name in ("row_lower", "row_upper")}
    plain, scaled = solve(qp), solve(qp._replace(A=factors[:, None] * qp.A, **bounds))
    assert scaled.steps == plain.steps
    assert_allclose(scaled.x, plain.x, atol=1e-12)
    assert_allclose(factors * scaled.multipliers, plain.multipliers, atol=1e-10)


def test_repeated_empty_and_infinite_rows_are_as_good_as_none():
    a, free = np.ones(N), np.full(N, INF)
    changes = {"A": [a, -2 * a, 0 * a, np.arange(N)], "P": np.eye(N), "lower": -free, "upper": free}
    qp = program(0, row_lower=[1, -2, -1, -INF], row_upper=[1, -2, 0, INF], **changes)
    result = solve(qp)
    assert result.success and result.gap < INF and not result.multipliers[2:].any()
    assert_allclose(result.x, -qp.q + (1 + qp.q.sum()) / N, atol=1e-5)


@pytest.mark.parametrize("width", [1, INF])
def test_infeasible_comes_with_a_separating_direction(width):
    A, bounds = program(1).A, np.full(N, width)
    A[2] = A[0] + A[1]
    rows = {"row_lower": [0.1, 0.1, -INF, -1], "row_upper": [INF, INF, 0.199, 1]}
    qp = program(1, A=A, lower=-bounds, upper=bounds, **rows)
    result = solve(qp)
    assert (
        result.status == uarm.Status.INFEASIBLE and result.gap == INF and "proves" in result.message
    )
    d = np.asarray(result.multipliers)
    most = d[d != 0] @ np.where(d > 0, qp.row_upper, qp.row_lower)[d != 0]
    assert -min(width, 1e10) * np.abs(d @ A).sum() > most
    assert solve(qp._replace(row_upper=np.array([INF, INF, 0.2, 1]))).success


def test_nearly_parallel_rows_that_meet_far_away_are_not_called_infeasible():
    A, free = np.zeros((M, N)), np.full(N, INF)
    A[:2, :2] = [[1, 1], [1, 1 + 1e-9]]
    rows = {"row_lower": [0, 1, 0, 0], "row_upper": [0, 1, 0, 0]}
    result = solve(program(0, A=A, lower=-free, upper=free, **rows))
    assert result.status != uarm.Status.INFEASIBLE
    assert not result.success or abs(result.x[1]) > 1e5


def test_unbounded_nonconvex_and_cut_short():
    free = np.full(N, INF)
    assert solve(program(0, 0, lower=-free, upper=free)).status == uarm.Status.UNBOUNDED
    assert solve(program(0, P=-np.eye(N))).status == uarm.Status.NONCONVEX
    qp = program(2)
    short = solve(qp, max_steps=2)
    assert short.status == uarm.Status.MAX_STEPS and short.steps == 2
    assert short.value - clarabel(qp)[0] <= short.gap


def test_a_zero_objective_finds_a_feasible_point():
    qp = program(3, 0, q=np.zeros(N))
    result = solve(qp)
    assert result.success and qp.judge(result.x)[1] <= 1e-6


def test_a_warm_start_saves_steps():
    qp = program(4)
    cold = solve(qp)
    warm = uarm.minimize(**qp.arguments() | {"x0": cold.x}, multipliers=cold.multipliers)
    assert warm.success and warm.steps <= cold.steps / 2


def test_the_violation_is_shown_and_stored(capfd):
    qp = program(0)
    result = pickle.loads(pickle.dumps(solve(qp, progress=True)))
    z = qp.A @ np.asarray(result.x)
    assert float(result.violation) == pytest.approx(
        abs(z - z.clip(qp.row_lower, qp.row_upper)).max(), abs=1e-14
    )
    assert f"violation {result.violation:.1e}" in capfd.readouterr().err
    assert f"violation {result.violation:.3g}" in repr(result)
    assert uarm.plot_convergence(result).lines[1].get_ydata()[-1] == result.violation


@pytest.mark.slow
def test_single_precision_under_vmap_with_one_invalid_member():
    qps = [program(0), program(1), program(2, row_lower=[9, 0, 0, 0], row_upper=np.ones(M))]
    with jax.enable_x64(False):
        stacked = jax.tree.map(lambda *leaves: jnp.array(leaves, jnp.float32), *qps)
        results = jax.jit(jax.vmap(solve))(stacked)
    assert results.status.tolist() == [0, 0, uarm.Status.INVALID_INPUT]
    assert results.multipliers.dtype == np.float32
    assert_allclose(results.value[:2], [clarabel(qp)[0] for qp in qps[:2]], rtol=1e-4)


@pytest.mark.slow
def test_a_pytree_with_a_list_of_constraints_ours_and_scipys():
    target = {"b": 3.0, "w": np.array([1.0, -2.0, 0.5])}
    rows = [
        uarm.LinearConstraint({"b": 1, "w": np.ones(3)}, upper=1.0),
        scipy.optimize.LinearConstraint([[0, 0, 1, 0]], -1, 1),
    ]

    def fun(x):
        return ((x["b"] - target["b"]) ** 2 + jnp.sum((x["w"] - target["w"]) ** 2)) / 2

    result = uarm.minimize(fun, {"b": 0.0, "w": np.zeros(3)}, constraints=rows, tol=1e-9)
    assert result.success and [np.shape(y) for y in result.multipliers] == [(), (1,)]
    assert_allclose(np.append(*result.multipliers), [5 / 6, -11 / 6], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.long
def test_generated_problems_keep_every_promise(seed):
    shape = draw_shape(random.Random(seed))
    outcomes = [examine(draw_constrained(shape, random.Random(k))) for k in range(12)]
    assert not [outcome.broken for outcome in outcomes if outcome.broken]
    assert any(outcome.result.success for outcome in outcomes)


@pytest.mark.slow
@pytest.mark.parametrize("path", REGRESSIONS, ids=lambda path: path.stem)
def test_problems_that_once_broke_a_promise(path):
    outcome = examine(Constrained.load(path))
    assert outcome.optimum is not None and outcome.broken == []
    assert outcome.result.success or path.stem != "a-loss-that-has-saturated"


@pytest.mark.parametrize("bound", [0.0, 1.0])
@pytest.mark.slow
def test_a_huge_entry_excuses_no_row_that_it_is_not_in(bound):
    objective = uarm.Quadratic(np.diag([1e-36, 1.0]), [-1e-18, 1.0])
    row = uarm.LinearConstraint(np.array([0.0, 1.0]), lower=bound)
    result = uarm.minimize(objective, np.array([1e18, -1.0]), constraints=row, atol=10.0)
    assert result.success and result.x[1] >= bound - 1e-6


@pytest.mark.slow
def test_the_checker_notices_a_wrong_answer():
    shape = draw_shape(random.Random(0))
    problems = (draw_constrained(shape, random.Random(k)) for k in range(12))
    problem, (result, optimum, _) = next(
        (p, o) for p in problems if (o := examine(p)).result.success and o.optimum is not None
    )
    too_high = broken_promises(problem, result._replace(gap=np.zeros(())), optimum - 1)
    assert {"false success", "invalid gap"} <= set(too_high)
    accused = result._replace(_status=np.int32(uarm.Status.INFEASIBLE))
    assert "false proof" in broken_promises(problem, accused, optimum)


def stored(load, name):
    try:
        return load(name)
    except MissingData as reason:
        pytest.skip(str(reason))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    """infeasible_galenet infeasible_itest6 infeasible_woodinfe mpc_lipmwalk0 mpc_quadcmpc3
    mpc_whlipbal0 qp_dualc2 qp_qpcblend qp_qshare2b qp_tame""".split(),  # noqa: SIM905
)
@pytest.mark.ci_every(3)
def test_published_programs(name):
    qp, optimum = stored(stored_qp, name)
    result = solve(qp)
    if optimum == INF:
        assert result.status == uarm.Status.INFEASIBLE
    else:
        assert result.success and qp.judge(result.x)[1] <= 1e-6
        assert_allclose(qp.judge(result.x)[0], optimum, rtol=1e-6, atol=1e-15)


@pytest.mark.slow
def test_the_published_nikkei_frontier():
    data = stored(_load, "portfolio_nikkei")
    risk, start = uarm.Quadratic(2 * data["covariance"], 0), np.ones(len(data["mean"]))

    def least_variance(wanted):
        row = uarm.LinearConstraint(data["mean"], wanted, wanted)
        return uarm.minimize(risk, start, domain=uarm.Simplex(), constraints=row)

    results = jax.vmap(least_variance)(data["frontier_return"][::40])
    assert results.success.all()
    assert_allclose(results.value, data["frontier_variance"][::40], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "numbers"),
    [
        (31011, (1, 28)),
        (31014, (3, 15)),
        (47004, (0, 39)),
        (47015, (6,)),
        (47036, (10, 27, 33)),
        (98032, (29, 45)),
    ],
    ids=[
        "saturated in a ball",
        "saturated",
        "exploding inside",
        "a tie in tiny units",
        "flat at the optimum",
        "groups at their apex",
    ],
)
def test_generated_problems_that_once_broke_a_promise(shape, numbers):
    for number in numbers:
        choices = random.Random(f"{shape}-{number}")
        outcome = examine(draw_constrained(draw_shape(random.Random(shape)), choices))
        assert outcome.result.success and not outcome.broken, outcome


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "numbers"), [(98003, (35, 42)), (103012, (9,))], ids=["far out", "in mixed units"]
)
def test_a_point_that_only_seems_to_keep_the_rows_is_no_solution(shape, numbers):
    for number in numbers:
        choices = random.Random(f"{shape}-{number}")
        outcome = examine(draw_constrained(draw_shape(random.Random(shape)), choices))
        assert not outcome.result.success and not outcome.broken, outcome
