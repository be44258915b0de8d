"""Programs that are hard for their geometry, in several units and from far starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import uarm_jax as uarm
from benchmarks.generated.textbook import (
    FAMILIES,
    derivative_error,
    draw_program,
    dust,
    examine,
    wedge,
)

pytestmark = pytest.mark.usefixtures("optimized")


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_every_family_is_solved(dtype):
    for family in FAMILIES:
        for seed in range(8):
            result, broken = examine(draw_program(family, dtype, seed))
            assert result.success and not broken, (family.__name__, seed, result.status, broken)


def test_the_checker_notices_a_wrong_optimum():
    program = draw_program(wedge, "float32", 0)
    assert "false success" in examine(program._replace(optimum=1.01 * program.optimum))[1]


@pytest.mark.slow
def test_a_start_at_a_pole_is_moved_inside_the_rows():
    doses, counts = np.array([[1.0, 2], [1, 5]]), np.array([5.0, 11])

    def deviance(b):
        return jnp.sum(doses @ b - counts * jnp.log(doses @ b))

    result = uarm.minimize(deviance, np.zeros(2), constraints=uarm.LinearConstraint(doses, lower=0))
    assert result.success
    assert_allclose(result.x, np.linalg.solve(doses, counts), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("spread", [1.0, 15.0])
def test_entropy_in_a_box_gives_the_softmax_and_its_derivative(spread):
    options = {"domain": uarm.Box(0, 1), "penalty": uarm.Entropy(1.0)}
    options["constraints"] = uarm.LinearConstraint(np.ones(4), 1, 1)

    def solve(scores):
        return uarm.minimize(uarm.Quadratic(0.0, -scores), np.full(4, 0.25), **options).x

    scores, first = spread * np.array([1, 0.2, 0.5, 0.7]), np.eye(4)[0]
    x, change = jax.jvp(solve, (scores,), (first,))
    right = scipy.special.softmax(scores)
    assert_allclose(x, right, atol=1e-6)
    assert_allclose(change, right[0] * (first - right), atol=1e-6)


@pytest.mark.slow
def test_a_plain_function_that_is_nearly_piecewise_linear(single_precision):
    """At 10⁴ from the origin, the soft maximum of ±(u − v) and u + v is the hard one."""

    def fun(x):
        return jax.nn.logsumexp(jnp.array([x[0] - x[1], x[1] - x[0], x.sum() - 4e4]))

    row = uarm.LinearConstraint(np.array([1.0, -2]), lower=1e4)
    result = uarm.minimize(fun, np.array([3e4, 0]), domain=uarm.NonNegative(), constraints=row)
    assert result.success
    assert_allclose(result.value, 1e4, rtol=1e-4)


@pytest.mark.slow
def test_derivatives_agree_with_the_exact_kkt_system():
    """These once came out plausible and wrong: in uneven units, or on nearly dependent rows."""
    errors = []
    for seed in (2, 23, 26, 103, 212, 242, 440, 904, 5810):
        program = draw_program(FAMILIES[seed % len(FAMILIES)], "float32", seed)
        errors.append(derivative_error(program, examine(program)[0]))
    assert np.nanmax(errors) <= 1 and np.isfinite(errors).sum() >= 6, errors


@pytest.mark.slow
def test_the_rounding_of_a_slope_holds_no_entry_at_a_near_bound():
    """An entry is 4e-11 inside its bound, in units a million apart."""
    program = draw_program(dust, "float64", 4000355)
    assert derivative_error(program, examine(program)[0]) <= 1


@pytest.mark.slow
def test_huge_multipliers_spoil_no_derivative_and_a_narrow_wedge_is_no_ray():
    for number in 3000086, 3000168, 3000363, 3000452, 3001867:
        program = draw_program(FAMILIES[number % len(FAMILIES)], "float64", number)
        result, broken = examine(program)
        assert result.success and not broken and derivative_error(program, result) < 1, number
