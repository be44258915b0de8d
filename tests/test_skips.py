"""CI fails on a skip that it does not expect."""

import shutil
from pathlib import Path

import pytest

pytest_plugins = ["pytester"]

SKIPPING = """
import pytest

def test_data():
    pytest.skip("set UARM_DATA to a folder that holds a.npz")

@pytest.mark.skip(reason="later")
def test_marked(): ...

@pytest.mark.xfail
def test_known():
    assert False
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variables", "outcomes"),
    [
        ([], {"skipped": 3}),
        (["CI"], {"skipped": 1, "errors": 2}),
        (["CI", "UARM_DATA"], {"failed": 1, "errors": 2}),
    ],
)
def test_only_missing_data_excuses_a_skip_in_ci(pytester, monkeypatch, variables, outcomes):
    for name in ("CI", "UARM_DATA"):
        monkeypatch.delenv(name, raising=False)
    for name in variables:
        monkeypatch.setenv(name, "true")
    shutil.copy(Path(__file__).parents[1] / "conftest.py", pytester.path)
    pytester.makepyfile(test_a=SKIPPING, test_b="import pytest; pytest.importorskip('absent')")
    result = pytester.runpytest_subprocess("--continue-on-collection-errors")
    result.assert_outcomes(xfailed=1, **outcomes)
