"""Random problems of every kind keep the promises that the fuzzer checks at length."""

import random
from pathlib import Path

import pytest

from benchmarks.generated.instances import Instance
from benchmarks.generated.kinds import HAZARDS, draw_kind
from benchmarks.generated.promises import examine
from benchmarks.generated.recipes import draw_instance

pytestmark = pytest.mark.usefixtures("optimized")

# Written by `python -m benchmarks.generated.fuzz --save FOLDER`, and named after what went wrong.
REGRESSIONS = sorted((Path(__file__).parent / "regressions").glob("*.npz"))
SLOW = {"a-slow-approach-to-an-infimum", "a-ray-whose-slope-is-lost-in-rounding"}
BEYOND_FLOAT32 = {  # These may end unsolved.
    "a-value-below-its-rounding-that-still-falls",
    "a-value-that-starts-near-its-rounding",
    "a-valley-that-damping-hides",
    "a-valley-whose-slope-is-lost-in-rounding",
}


def assert_solved(instance, form=None):
    outcome = examine(instance, form)
    assert outcome.broken == []
    assert not outcome.unsolved, outcome.result
    return outcome.result


# These may fail, if they say so. Krylov steps drift along the null space of a wide exact fit, and
# Newton steps meet the corners of a steep loss one by one, until the rounding of x hides the rest.
MAY_FAIL = {
    ("wide", "float32", "PRECISION_LIMIT"),
    ("nearly straight", "float32", "PRECISION_LIMIT"),
    ("nearly straight", "float32", "STALLED"),
}


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
@pytest.mark.parametrize("hazard", HAZARDS)
@pytest.mark.quick_every(3)
def test_default_settings_solve_each_hazard(hazard, dtype):
    choices = random.Random(f"{hazard} in {dtype}")
    kind = draw_kind(choices, hazard)._replace(oracle="default", dtype=dtype)
    for _ in range(2 if kind.long else 6):
        outcome = examine(draw_instance(kind, choices))
        limited = (hazard, dtype, outcome.result.status.name) in MAY_FAIL
        assert outcome.broken == [] and (limited or not outcome.unsolved), outcome.result


@pytest.mark.parametrize("oracle", ["full", "block", "batch", "differences"])
@pytest.mark.quick_every(4)
def test_each_oracle_solves_ordinary_problems(oracle):
    choices = random.Random(oracle)
    kind = draw_kind(choices, "none")._replace(oracle=oracle)
    for _ in range(10):
        assert_solved(draw_instance(kind, choices))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_sparse_equals_dense(seed):
    choices = random.Random(seed)
    kind = draw_kind(choices, "none")._replace(form="sparse", oracle="default", dtype="float64")
    for _ in range(5):
        instance = draw_instance(kind, choices)
        sparse, dense = (assert_solved(instance, form) for form in ("sparse", "dense"))
        assert sparse.success == dense.success
        if dense.success:
            zero = 1e-15 * instance.scale
            assert float(sparse.value) == pytest.approx(float(dense.value), 2e-6, zero)


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem in SLOW))
        for path in REGRESSIONS
    ],
)
@pytest.mark.quick_every(3)
def test_problems_that_once_broke_a_promise(path):
    outcome = examine(Instance.load(path))
    assert outcome.broken == []
    assert not outcome.unsolved or path.stem in BEYOND_FLOAT32, outcome.result
