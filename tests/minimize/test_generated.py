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


def assert_solved(instance, form=None):
    outcome = examine(instance, form)
    assert outcome.broken == []
    assert not outcome.unsolved, outcome.result
    return outcome.result


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("hazard", HAZARDS)
@pytest.mark.ci_every(7)
@pytest.mark.slow
def test_default_settings_solve_each_hazard(hazard, dtype):
    choices = random.Random(f"{hazard} in {dtype}")
    kind = draw_kind(choices, hazard)._replace(oracle="default", dtype=dtype)
    for _ in range(2 if kind.long else 6):
        assert_solved(draw_instance(kind, choices))


@pytest.mark.parametrize("oracle", ["full", "block", "batch", "differences"])
@pytest.mark.ci_every(4)
@pytest.mark.slow
def test_each_oracle_solves_ordinary_problems(oracle):
    choices = random.Random(oracle)
    kind = draw_kind(choices, "none")._replace(oracle=oracle)
    for _ in range(10):
        assert_solved(draw_instance(kind, choices))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
@pytest.mark.long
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


@pytest.mark.parametrize("path", REGRESSIONS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_problems_that_once_broke_a_promise(path):
    assert_solved(Instance.load(path))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "numbers"),
    [(31006, (3, 10)), (31009, (17, 45)), (31046, (9,))],
    ids=[
        "a damped step that x swallows",
        "flat entries of a simplex",
        "a flat entry in huge units",
    ],
)
def test_generated_problems_that_once_failed(seed, numbers):
    for number in numbers:
        assert_solved(
            draw_instance(draw_kind(random.Random(seed)), random.Random(f"{seed}-{number}"))
        )
