"""The benchmark for accelerators, and the counts that the GPU's profile must keep, on a CPU."""

import json
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from benchmarks.devices import fits, peers
from benchmarks.devices.cases import CASES, TOLERANCE, judge_of
from benchmarks.devices.counting import Counts, counting


def test_counts_are_those_of_the_run(single_precision):
    def fn(A, turns):
        half = A[:, jnp.arange(4)]  # Gathering reads half of it.
        v = lax.fori_loop(0, turns, lambda _, v: v @ half.T @ half, jnp.ones(4))
        v = lax.scan(lambda v, _: (v + A.sum(), None), v, length=3)[0]
        return lax.cond(turns > 2, lambda: v + A.max(), lambda: v)

    A = np.eye(8, dtype=np.float32)
    call = counting(fn, A, 0)
    for turns, expected in [(2, Counts(5.5, 4, 0)), (5, Counts(9.5, 7, 0))]:
        output, counts = call(turns)
        assert counts == expected and (output == fn(A, turns)).all()


def counts_of(fit, profile, monkeypatch):
    monkeypatch.setenv("UARM_PROFILE", profile)
    monkeypatch.setenv("UARM_ONE_KERNEL", "0")
    result, counts = counting(lambda stored: fit.solve(stored), fit.stored)()
    assert result.success and judge_of(fit)(result.x) <= TOLERANCE
    return counts, int(result.steps)


@pytest.mark.parametrize(
    ("build", "sizes"), [(fits.lasso, (250, 12_000)), (fits.sparse_logistic, (4000, 12_000, 50))]
)
@pytest.mark.slow
def test_wide_steps_read_little_and_seldom_wait(
    build, sizes, monkeypatch, single_precision, optimized
):
    fit = build(*sizes)
    (wide, steps), (single, _) = (counts_of(fit, name, monkeypatch) for name in ("gpu", "cpu"))
    judge, fista = judge_of(fit), peers.fista(fit)
    # FISTA reads the matrix twice in a step. With five times our reads it must not be done yet.
    behind = jax.jit(fista.solve)(fit.matrix, int(5 * wide.reads / 2))
    assert wide.reads <= 3 * single.reads and judge(behind) > TOLERANCE
    assert 5 * wide.tests <= steps


@pytest.mark.slow
def test_projections_on_many_simplices_never_wait(monkeypatch, single_precision, optimized):
    counts, steps = counts_of(fits.simplices(200, 64, 300), "gpu", monkeypatch)
    assert 5 * counts.tests <= steps


def benchmark(folder, *arguments):
    output = folder / "rows.jsonl"
    command = [
        sys.executable,
        "-m",
        "benchmarks.devices",
        "--smoke",
        "--output",
        output,
        *arguments,
    ]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    return done, [json.loads(line) for line in output.read_text().splitlines()]


@pytest.mark.slow
def test_the_smoke_run_solves_every_case_as_its_judge_confirms(tmp_path):
    done, rows = benchmark(tmp_path, "--seconds", "2000")
    assert done.returncode == 0, done.stderr
    ours = {row["case"]: row for row in rows if row["solver"].startswith("uarm")}
    assert list(ours) == list(CASES) and len(rows) >= 2 * len(CASES)
    for name in set(CASES) - {"optax"}:
        assert ours[name]["status"] == "CONVERGED" and abs(ours[name]["judged"]) <= TOLERANCE


@pytest.mark.slow
def test_a_case_that_misses_its_deadline_is_reported_and_the_next_one_starts(tmp_path):
    done, rows = benchmark(tmp_path, "--seconds", "0.2", "--cases", "svm", "lasso")
    assert done.returncode == 1
    assert [(row["case"], row["status"][:7]) for row in rows] == [
        ("svm", "stopped"),
        ("lasso", "stopped"),
    ]
