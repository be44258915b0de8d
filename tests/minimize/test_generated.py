"""Random problems of every kind keep the promises that `benchmarks.fuzz` checks at length."""

import random

import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from benchmarks.generated.promises import examine
from benchmarks.generated.recipes import draw_instance, draw_kind


def seeded(examples):
    """Every example compiles, so shrinking would take hours."""
    options = {"deadline": None, "suppress_health_check": list(HealthCheck), "database": None}
    return settings(max_examples=examples, derandomize=True, phases=[Phase.generate], **options)


@seeded(6)
@given(st.randoms(use_true_random=True))
def test_results_are_feasible_and_honest(choices):
    kind = draw_kind(choices)
    for _ in range(10):
        assert examine(draw_instance(kind, choices)).broken == []


@seeded(2)
@given(st.randoms(use_true_random=True))
def test_sparse_equals_dense(choices):
    kind = draw_kind(choices)._replace(form="sparse", oracle="default", dtype="float64")
    for _ in range(5):
        instance = draw_instance(kind, choices)
        sparse, dense = (examine(instance, form) for form in ("sparse", "dense"))
        assert sparse.broken == dense.broken == []
        assert sparse.result.success == dense.result.success
        if dense.result.success:
            zero = 1e-15 * instance.scale
            assert float(sparse.result.value) == pytest.approx(
                float(dense.result.value), 2e-6, zero
            )


@pytest.mark.parametrize(
    ("seed", "number"),
    [
        pytest.param(119, 9, id="rounding in the slope of free entries that are large"),
        pytest.param(140, 24, id="curvature that is only rounding"),
        pytest.param(168, 19, id="a value that cancels to zero"),
        pytest.param(120, 9, id="a slow approach to an infimum", marks=pytest.mark.slow),
    ],
)
def test_problems_that_once_broke_a_promise(seed, number):
    choices = random.Random(seed)
    kind = draw_kind(choices)
    instances = [draw_instance(kind, choices) for _ in range(number + 1)]
    assert examine(instances[-1]).broken == []
