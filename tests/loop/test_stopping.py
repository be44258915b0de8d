"""The rules of the loop, as tables. The tolerance is 1e-6, and the value 1 unless a row differs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from uarm_jax import Status
from uarm_jax._certificate.certificate import Certificate
from uarm_jax._loop.run import Limits
from uarm_jax._loop.status import RUNNING, Findings, status_of
from uarm_jax._loop.stopping import Memory, Stopping

EPS = np.finfo(float).eps
RULES = Stopping(
    patience=10, quadratic=False, iterative=False, exact_models=False, eps=EPS, answer_eps=EPS
)
ORDINARY = dict.fromkeys(Certificate._fields, 0.0) | {
    **dict.fromkeys(["value", "magnitude", "x_norm_sq", "spread_sq", "largest"], 1.0),
    "block_gap": np.inf,
    "residual_sq": 1e-14,
    "rounding": 1e-14,
    "resolution": 1e-28,
    "decrement": np.inf,
    "move_sq": 0.0,
}
judge = jax.jit(RULES.judge)


def after(*points):
    """The memory and the verdict after a poor start, and then points with these changes."""
    memory, limits = Memory.blank(jnp.float64), Limits(1e-6, 0.0, None, None, False)
    for changes in ({"value": 3.0, "residual_sq": 1.0}, *points):
        *fields, decrement, move_sq = np.array(list((ORDINARY | changes).values()))
        memory, verdict = judge(
            limits, memory, Certificate(*fields), decrement, move_sq, 1.0, False
        )
    return memory, verdict


@pytest.mark.parametrize(
    ("changes", "solved"),
    [
        ({"block_gap": 9e-7}, True),
        ({"block_gap": 2e-6}, False),
        ({"block_gap": 9e-7, "value": -1.0}, True),
        ({"block_gap": 6e-7, "row_gap": 6e-7}, False),
        ({"block_gap": 0.0, "magnitude": np.nan}, False),
        ({"block_gap": 0.0, "excess": 1.0, "cost": 2e-7}, True),
        ({"block_gap": 0.0, "excess": 1.1}, False),
        ({"block_gap": 0.0, "excess": 0.5, "cost": 3e-7}, False),
        # A constant in the objective widens the tolerance of the value, but not that of x.
        ({"block_gap": 1.0, "value": 1e7, "move_sq": 1.0}, False),
        ({"block_gap": 1.0, "value": 1e7, "move_sq": 1e-7}, False),
        ({"block_gap": 5e-6, "value": 1e7, "move_sq": 1e-5}, False),
        ({"block_gap": 5e-6, "value": 1e7, "move_sq": 1e-7}, True),
        # Nor does an offset in x.
        ({"block_gap": 1.0, "value": 1e7, "move_sq": 1.0, "x_norm_sq": 1e12}, False),
        # A value of zero need only be right to its rounding, unless that has run away.
        ({"block_gap": 5e-15, "value": 0.0}, True),
        ({"block_gap": 1e-12, "value": 0.0}, False),
        ({"block_gap": 0.5, "value": 0.0, "rounding": 1.0}, False),
    ],
)
def test_success_by_a_gap(changes, solved):
    assert after(changes)[1].solved == solved


@pytest.mark.parametrize(
    ("decrements", "gaps", "solved"),
    [
        ((1e-9, 1e-12), (np.inf, np.inf), True),
        ((1e-3, 1e-12), (np.inf, np.inf), False),  # Other entries may have hidden a growing one.
        ((1e-3, 1e-31), (np.inf, np.inf), True),
        ((1e-9, 9e-10), (np.inf, np.inf), False),  # A slow descent.
        ((2e-15, 3e-15), (np.inf, np.inf), True),
        ((1e-9, np.inf), (np.inf, np.inf), False),
        ((1e-9, 1e-12), (1.0, 0.1), False),  # The gap is still closing.
        ((1e-9, 1e-12), (1.0, 0.9), True),
    ],
)
def test_success_by_newton_models_reports_no_gap(decrements, gaps, solved):
    points = ({"decrement": d, "block_gap": gap} for d, gap in zip(decrements, gaps, strict=True))
    memory, verdict = after(*points)
    assert verdict.solved == solved != memory.proved


@pytest.mark.parametrize(
    ("first", "second", "kept"),
    [
        ({}, {"value": 0.9}, True),
        ({}, {"value": 1.1}, False),
        ({}, {"value": np.nan}, False),
        ({}, {"value": 0.9, "excess": 2.0}, False),
        ({}, {"value": 0.9, "cost": 0.2}, False),
        ({"block_gap": 0.0, "move_sq": 1.0}, {"value": 0.9}, False),
        (
            {"row_gap": np.inf, "violation": 1.0},
            {"value": 1.1},
            True,
        ),  # A start without multipliers.
    ],
)
def test_the_best_point(first, second, kept):
    assert after(first, second)[1].keep == kept


@pytest.mark.parametrize(
    ("point", "stalled"),
    [
        (lambda k: {}, True),
        (lambda k: {"value": 1 - 1e-16 * k}, True),
        (lambda k: {"value": 1 - 1e-12 * k}, False),
        (lambda k: {"residual_sq": 0.9**k}, False),
        (lambda k: {"block_gap": 0.9**k}, False),
    ],
)
def test_a_stall(point, stalled):
    assert after(*map(point, range(40)))[1].stalled == stalled


@pytest.mark.parametrize(("decrement", "at_floor"), [(1e-12, True), (np.inf, False), (0.1, False)])
def test_rounding_is_blamed_only_for_an_error_that_is_known_to_be_slight(decrement, at_floor):
    assert after({"residual_sq": 0.0, "decrement": decrement})[1].at_floor == at_floor


@pytest.mark.parametrize(
    ("found", "status"),
    [
        ("", RUNNING),
        ("converged out_of_steps", Status.CONVERGED),
        ("converged nonconvex", Status.NONCONVEX),
        ("stuck", Status.STALLED),
        ("stuck near_rounding out_of_steps", Status.PRECISION_LIMIT),
        ("near_rounding out_of_steps", Status.MAX_STEPS),
    ],
)
def test_the_status(found, status):
    assert status_of(Findings(**dict.fromkeys(found.split(), True))) == status
