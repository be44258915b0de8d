"""What earlier releases stored still opens in a fresh process, and resumes as it did then."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent


def run(*arguments):
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    options = {"env": environment, "capture_output": True, "text": True, "timeout": 900}
    done = subprocess.run([sys.executable, *arguments], **options)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_version_1_resumes():
    run(HERE / "stored_objects.py", "check", HERE / "version_1")


@pytest.mark.slow
def test_version_2_resumes():
    run(HERE / "stored_objects_2.py", "check", HERE / "version_2")


def test_version_1_opens_before_the_package_is_imported():
    code = """if True:
        import pickle, sys
        fun = on_host = gradient = partial_derivative = quartic = print  # The user's functions.
        with open(sys.argv[1], "rb") as file:
            stored = pickle.load(file)
        assert stored["ran"]["result"].status.name == "MAX_STEPS"
        assert stored["ran"]["sparse block"][0].x.shape == (5,)
        assert repr(stored["pieces"]["sum"]["penalty"]) == "L1(weight=0.5) + SquaredL2(weight=2.0)"
    """
    run("-c", code, HERE / "version_1" / "objects.pickle")


def test_version_2_opens_before_the_package_is_imported():
    code = """if True:
        import pickle, sys
        with_residual = print  # The user's function.
        with open(sys.argv[1], "rb") as file:
            stored = pickle.load(file)
        assert stored["ran"]["path"].scales.tolist() == [2, 1, 0.25]
        assert [y.shape for y in stored["ran"]["listed rows"].multipliers] == [(), (2,)]
        assert stored["ran"]["aux"].aux["residual"].shape == (6,)
        assert stored["problems"]["one row"]["constraints"].upper == 1
    """
    run("-c", code, HERE / "version_2" / "objects.pickle")
