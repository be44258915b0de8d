"""The prox-mapping with one step for each entry, against Clarabel."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import uarm_jax as uarm
from uarm_jax._prox.scaled_prox import has_scaled_prox, scaled_prox
from uarm_jax._prox.space import build_space
from uarm_jax._utils.validation import Checks

CENTER, MASK = np.linspace(-0.3, 0.4, 6), np.arange(6) != 2
LABELS, ELASTIC = np.array([0, 0, 1, 1, 1, 2]), uarm.L1(0.1) + uarm.SquaredL2(0.5)


def elastic(v):
    return 0.1 * cp.norm1(v) + cp.sum_squares(v) / 4


# A domain, a penalty, and the same for CVXPY.
CASES = {
    "ball": (uarm.Ball(0.7), ELASTIC, lambda v: (elastic(v), [cp.norm(v) <= 0.7])),
    "wide ball": (uarm.Ball(1e9), ELASTIC, lambda v: (elastic(v), [])),
    "ball with a centre": (
        uarm.Ball(0.7, CENTER),
        uarm.SquaredL2(0.5),
        lambda v: (cp.sum_squares(v) / 4, [cp.norm(v - CENTER) <= 0.7]),
    ),
    "l1 ball": (uarm.L1Ball(0.7), ELASTIC, lambda v: (elastic(v), [cp.norm1(v) <= 0.7])),
    "simplex": (
        uarm.Simplex(2.0, mask=MASK),
        ELASTIC,
        lambda v: (elastic(v), [v >= 0, cp.sum(v) == 2, v[2] == 0]),
    ),
    "capped simplex": (
        uarm.Simplex(2.0, upper=0.6),
        ELASTIC,
        lambda v: (elastic(v), [v >= 0, v <= 0.6, cp.sum(v) == 2]),
    ),
    "entropy": (
        uarm.Simplex(2.0),
        uarm.Entropy(0.4) + uarm.SquaredL2(0.5),
        lambda v: (cp.sum_squares(v) / 4 - 0.4 * cp.sum(cp.entr(v)), [cp.sum(v) == 2]),
    ),
    "group": (
        uarm.NonNegative(),
        uarm.GroupL2(0.3) + ELASTIC,
        lambda v: (0.3 * cp.norm(v) + elastic(v), [v >= 0]),
    ),
    "labelled groups": (
        None,
        uarm.GroupL2(np.array([0.3, 0.0, 50.0]), groups=LABELS),
        lambda v: (0.3 * cp.norm(v[:2]) + 50 * cp.abs(v[5]), []),
    ),
}


def block(domain, penalty):
    return build_space(np.zeros(6), domain, penalty, np.dtype(float), Checks()).leaves[0].at(0)


@pytest.mark.parametrize("name", CASES)
def test_the_minimizer_and_its_derivative(name):
    *pieces, posed = CASES[name]
    prox, rng = block(*pieces), np.random.default_rng(0)
    assert has_scaled_prox(prox)
    found = jax.jit(lambda x, d, *rest: jax.jvp(lambda x: scaled_prox(prox, x, *rest), (x,), (d,)))
    for _ in range(3):
        (x, g, d), steps, v = rng.normal(size=(3, 6)), 10 ** rng.uniform(-2, 2, 6), cp.Variable(6)
        value, kept = posed(v)
        goal = cp.Minimize(value + g @ v + cp.sum(cp.square(v - x) / steps) / 2)
        cp.Problem(goal, kept).solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
        point, slope = found(x, d, g, steps)
        assert_allclose(point, v.value, rtol=1e-3, atol=1e-4)
        ahead, behind = (found(x + t * d, d, g, steps)[0] for t in (1e-6, -1e-6))
        assert_allclose(slope, (ahead - behind) / 2e-6, atol=1e-6)


def test_pieces_without_one_are_known():
    assert not has_scaled_prox(block(uarm.SecondOrderCone(), None))
    assert not has_scaled_prox(block(uarm.Ball(1.0, CENTER), uarm.L1(0.1)))
    assert not has_scaled_prox(block(uarm.Ball(1.0), uarm.GroupL2(0.1)))
