"""Random problems with kinks keep the promises that the fuzzer checks at length."""

import random
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest

import uarm_jax as uarm
from benchmarks.generated.kinked import draw_kinked, draw_shape, examine

pytestmark = pytest.mark.usefixtures("optimized")

# The seed of a shape, those of its problems, and whether they must be solved.
CASES = {
    "rounding beside a kink": (1, (5, 8, 17), False),
    "a penalty that outgrows the inner runs": (10, (4, 19), True),
    "a linear program whose slopes a penalty hides": (201, (3, 5, 17, 29), False),
    "rounding between two classes": (7009, (37,), False),
    "variables in tiny units": (213, (8,), True),
    "entropy beside zero": (306, (1, 4, 7, 16), True),
    "a steep loss whose value is nearly 0": (63036, (16, 37, 45), True),
    "a first penalty that is far too small": (72012, (33,), True),
    "a term that rests on its kink": (72016, (29,), True),
    "an L1 penalty that a simplex absorbs": (93039, (3, 13), True),
    "a penalty that freezes the soft entries": (93030, (48,), False),
    "a solution and a value of exactly 0": (96008, (3,), True),
}


def problem(shape, number):
    return draw_kinked(draw_shape(random.Random(shape)), random.Random(f"{shape}-{number}"))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_problems_that_once_broke_a_promise(name):
    shape, numbers, solved = CASES[name]
    for number in numbers:
        result, optimum, broken = examine(problem(shape, number))
        assert not broken and np.isfinite(optimum) and (result.success or not solved), result


@pytest.mark.slow
def test_rounding_at_a_point_that_has_run_away_disproves_no_convexity():
    assert not examine(problem(93009, 8)).broken


def test_the_checker_notices_a_wrong_optimum():
    assert examine(problem(1, 0)).result.success
    with mock.patch("benchmarks.generated.kinked.sure_optimum", return_value=-1e3):
        assert examine(problem(1, 0)).broken == ["invalid gap", "false success"]


@pytest.mark.slow
def test_a_plain_function_with_kinks_ends_soon_and_names_what_to_use():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 500))
    y = X @ np.repeat(rng.normal(size=10), 50) + rng.normal(size=200)

    def fused(x):
        return jnp.sum((X @ x - y) ** 2) / 2 + 2 * abs(x).sum() + 30 * abs(jnp.diff(x)).sum()

    result = uarm.minimize(fused, np.zeros(500))
    assert result.status == uarm.Status.STALLED and "Composed" in result.message
    assert result.steps < 20_000
