"""Default settings take real problems to their published optima."""

import numpy as np
import pytest

from benchmarks.judge import judge
from benchmarks.problems import MissingData, case

QUICK = [
    "digits-1",
    "vehicle-1",
    "vehicle-1-entropy",
    "barcelona",
    "svm-a9a-1",
    "logistic-a9a",
    "lasso-colon-1e-2",
    "lasso-colon-1e-3",
    "lsq-well1033",
    "nnls-well1033",
    "nnls-illc1033",
    "simplexqp-dual1",
    "boxqp-torsion484",
]


def load(name):
    try:
        return case(name)
    except MissingData as reason:
        pytest.skip(str(reason))


@pytest.mark.parametrize("name", QUICK)
@pytest.mark.ci_every(3)
@pytest.mark.slow
def test_the_optimum_is_reached_and_the_gap_holds(name):
    problem = load(name)
    result = problem.solve()
    x, size, doubt = np.asarray(result.x), abs(problem.optimum), 10.0**-problem.digits
    value, _ = judge(problem, x)
    assert result.success
    assert result.value == pytest.approx(value, rel=1e-10)
    assert -doubt <= (value - problem.optimum) / size <= min(1e-6, result.gap / size + doubt)

    domain = problem.pose(**problem.data).get("domain")
    if hasattr(domain, "total"):
        np.testing.assert_allclose(x.sum(-1), np.broadcast_to(domain.total, x.shape[:-1]), 1e-14)
        assert x.min() >= 0
        assert domain.mask is None or not x[domain.mask == 0].any()
    elif problem.family == "nnls":
        assert x.min() == 0
    elif domain is not None:
        assert np.all((domain.lower <= x) & (x <= domain.upper))


def test_digits_needs_few_epochs():
    assert case("digits-1").solve().epochs <= 600


def test_an_ill_conditioned_problem_claims_no_early_success():
    problem = load("lsq-illc1033")
    result = problem.solve(max_steps=3_000_000)
    assert not result.success or result.value <= problem.optimum * (1 + 1e-6)
    assert result.status.name in ("CONVERGED", "MAX_STEPS")
