"""Every domain with every penalty, against CVXPY's solutions of the same problems."""

import functools
import re
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalog import (
    ACCEPTED,
    DOMAINS,
    REFUSED,
    N,
    P,
    gradient_shift,
    make_penalty,
    penalty_value,
)
from numpy.testing import assert_allclose

from uarm_jax._prox.space import build_space
from uarm_jax._utils.validation import Checks

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

rng = np.random.default_rng(1)
# Rounded to float32, so that both precisions get the same numbers.
RAW = rng.normal(size=(N, P)).astype(np.float32).astype(float)
GRADIENT = 1.5 * rng.normal(size=(N, P)).astype(np.float32).astype(float)
GRADIENT[1] = np.abs(GRADIENT[1]) / 16  # Small enough for most penalties to absorb.
STEP = np.array([0.5, 2.0, 0.125, 1.0])
# Compiling a pair in float32 doubles its cost, so these stand for all the code paths.
SINGLE = [(d, h) for d, h in ACCEPTED if h in ("none", "l1 + ridge + group", "l1 + l2 + entropy")]
SINGLE += [
    ("signed box", "l1 + l2"),
    ("simplex", "l1 + l2"),
    ("capped simplex", "l1 + l2"),
    ("reals", "l1 + ridge + labelled groups"),
    ("reals", "l1"),
    ("l1 ball", "l1 + l2"),
]


class Outcome(NamedTuple):
    start: np.ndarray
    prox: np.ndarray
    value: np.ndarray
    gap: np.ndarray
    scale: np.ndarray


@functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
def exercise(leaf, raw, g, step):
    def block(prox, raw, g, step):
        start = prox.project(raw)
        moved = prox.from_mirror(prox.step(prox.to_mirror(start), g, step))
        scale = prox.dual_scale(jnp.zeros_like(g), g)
        return Outcome(start, moved, prox.value(start), prox.gap(start, g), scale)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        return leaf.map(block, raw, g, step)


def run(pair, raw=RAW, g=GRADIENT, step=STEP, size=1.0, unit=1.0, dtype=np.float64):
    domain, penalty = DOMAINS[pair[0]].make(size), make_penalty(pair[1], size, unit)
    (leaf,) = build_space(raw, domain, penalty, dtype, Checks()).leaves
    raw, g = size * raw, unit * (g + gradient_shift(pair[1], size))
    step = np.repeat(size / unit * step, leaf.n // N)  # A domain may cut a row into P blocks.
    arrays = raw.reshape(leaf.n, -1), g.reshape(leaf.n, -1), step
    outcome = exercise(leaf, *(array.astype(dtype) for array in arrays))
    start, prox, value, gap, scale = (np.asarray(array).reshape(N, -1) for array in outcome)
    return Outcome(start, prox, value.sum(axis=1), gap.sum(axis=1), scale.min(axis=1))


def solve(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    for tol in (1e-11, 1e-10):  # Where Clarabel misses the first, it ends far short of the second.
        problem.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
        if problem.status != cp.OPTIMAL_INACCURATE:
            break
    return problem.value


def constraints(pair, x, i):
    return DOMAINS[pair[0]].constraints(x, i) + ([x >= 0] if "entropy" in pair[1] else [])


def interior(pair):
    """A start from which the prox problem is well posed: entropy steps never leave 0."""
    return 1 + RAW / 64 if pair[0] == "entropy simplex" else RAW


def true_gaps(pair, points, g):
    gaps = []
    for i, point in enumerate(points):
        s = cp.Variable(P)
        least = solve(g[i] @ s + penalty_value(pair, s, i), constraints(pair, s, i))
        gaps.append(g[i] @ point + penalty_value(pair, cp.Constant(point), i).value - least)
    return np.array(gaps)


def each(pairs):
    return pytest.mark.parametrize("pair", pairs, ids=" with ".join)


@each([(domain, "none") for domain in DOMAINS])
def test_projection_is_the_nearest_point_and_keeps_it(pair):
    x, start = cp.Variable((N, P)), run(pair).start
    solve(cp.sum_squares(x - RAW), [c for i in range(N) for c in constraints(pair, x[i], i)])
    assert_allclose(start, x.value, atol=1e-6)
    assert_allclose(run(pair, start).start, start, rtol=0, atol=4e-16 * (pair[0] == "halfspace"))


@each(ACCEPTED)
@pytest.mark.ci_every(3)
def test_prox_solves_its_problem(pair):
    ours, x = run(pair, interior(pair)), cp.Variable((N, P))
    objective = sum(
        DOMAINS[pair[0]].divergence(x[i], ours.start[i], i)
        + STEP[i] * (GRADIENT[i] @ x[i] + penalty_value(pair, x[i], i))
        for i in range(N)
    )
    feasible = [c for i in range(N) for c in constraints(pair, x[i], i)]
    least = solve(objective, feasible)
    assert_allclose(ours.prox, x.value, atol=2e-5)
    x.value = ours.prox
    assert objective.value <= least + 1e-9
    assert all(np.max(c.violation()) <= 1e-14 for c in feasible)
    values = [penalty_value(pair, cp.Constant(ours.start[i]), i).value for i in range(N)]
    assert_allclose(ours.value, values, rtol=1e-14)


@each(ACCEPTED)
@pytest.mark.ci_every(3)
def test_gap_is_the_true_one(pair):
    ours = run(pair)
    truth = true_gaps(pair, ours.start, GRADIENT)
    unknown = np.isinf(ours.gap) & bool(re.search(DOMAINS[pair[0]].uncertified, pair[1]))
    assert_allclose(ours.gap[~unknown], truth[~unknown], rtol=1e-8, atol=1e-8)


@each([(d, h) for d, h in ACCEPTED if not re.search(DOMAINS[d].uncertified, h)])
def test_dual_scale_is_the_last_with_a_finite_gap(pair):
    scale = run(pair).scale[:, None]
    assert np.all((scale >= 0) & (scale <= 1))
    assert np.isfinite(run(pair, g=scale * GRADIENT).gap).all()
    if (scale < 1).any():
        inside = run(pair, g=0.99 * scale * GRADIENT)
        truth = true_gaps(pair, inside.start, 0.99 * scale * GRADIENT)
        assert_allclose(inside.gap, truth, rtol=1e-8, atol=1e-8)
        beyond = run(pair, g=(scale * (1 + 1e-12) + 1e-12) * GRADIENT).gap
        assert np.isinf(beyond[scale[:, 0] < 1]).all()


@each([(d, h) for d, h in ACCEPTED if re.search("ball|simplex", d) and h != "hinge"])
def test_gap_closes_at_the_minimizer(pair):
    """A gap that cancelled large terms would stall far above the level of rounding."""
    x = interior(pair)
    for step in np.geomspace(1, 1e4, 40):
        x = run(pair, x, step=step * STEP).prox
    assert np.all(run(pair, x).gap <= 1e-12)


@each(ACCEPTED)
def test_scales_change_nothing(pair):
    plain = run(pair, interior(pair))
    for size, unit in [(1e-12, 1), (1e12, 1), (1, 1e-12), (1, 1e12), (1e12, 1e-12), (1e-12, 1e12)]:
        scaled = run(pair, interior(pair), size=size, unit=unit)
        assert_allclose(scaled.prox / size, plain.prox, rtol=1e-11, atol=1e-13)
        assert_allclose(scaled.gap / size / unit, plain.gap, rtol=1e-11, atol=1e-12)


@each(SINGLE)
@pytest.mark.parametrize(("size", "unit"), [(1, 1), (1e-12, 1), (1e12, 1), (1, 1e-12), (1, 1e12)])
def test_float32_agrees_with_float64(pair, size, unit):
    double = run(pair, interior(pair))
    single = run(pair, interior(pair), size=size, unit=unit, dtype=np.float32)
    assert all(array.dtype == np.float32 for array in single)
    # Rounding the gradient's shift for entropy costs a factor of log(size).
    tolerance = 2e-6 * (1 + np.abs(gradient_shift(pair[1], size)).max())
    assert_allclose(single.prox / size, double.prox, rtol=tolerance, atol=tolerance)
    assert_allclose(single.gap / size / unit, double.gap, rtol=tolerance, atol=tolerance)


def assert_gap_covers_a_steep_fall(pair, steepness, dtype):
    """The penalty is lost beside such a gradient, so any feasible point gives a lower bound."""
    gentle = run(pair, interior(pair))
    for g in (GRADIENT, np.abs(GRADIENT)):
        fall = np.sum(g * (gentle.start - gentle.prox), axis=1)
        gap = run(pair, interior(pair), steepness * g, dtype=dtype).gap
        assert np.all(gap / steepness >= fall - 100 * np.finfo(dtype).eps)


@each(ACCEPTED)
def test_gap_covers_a_steep_fall(pair):
    assert_gap_covers_a_steep_fall(pair, 1e200, np.float64)


@each(SINGLE)
def test_gap_covers_a_steep_fall_in_float32(pair):
    assert_gap_covers_a_steep_fall(pair, 1e25, np.float32)


@each([(d, h) for d, h in ACCEPTED if re.search("ball|simplex", d) and h != "hinge"])
def test_extreme_steps_stay_feasible(pair):
    """A block with no curvature gets a huge step, and must land on its best point."""
    x = cp.Variable((N, P))
    feasible = [c for i in range(N) for c in constraints(pair, x[i], i)]
    still = run(pair, interior(pair), step=0 * STEP)
    assert_allclose(still.prox, still.start, atol=1e-14)
    x.value = run(pair, interior(pair), step=1e30 * STEP).prox
    assert all(np.max(c.violation()) <= 1e-13 for c in feasible)
    assert np.all(run(pair, x.value).gap <= 1e-12)


@each(REFUSED)
def test_a_pair_without_a_prox_is_refused_by_name(pair):
    domain, penalty = DOMAINS[pair[0]].make(1.0), make_penalty(pair[1])
    with pytest.raises(ValueError, match=type(domain).__name__) as refusal:
        build_space(RAW, domain, penalty, np.float64, Checks())
    assert re.search("L1|SquaredL2|GroupL2|Entropy|Hinge", str(refusal.value))
