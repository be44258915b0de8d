"""Settings shared by the tests and the docstring examples."""

import collections
import os
import re

import jax
import pytest

# A test of float32 passes float32 arrays, or uses `with jax.enable_x64(False)`.
jax.config.update("jax_enable_x64", True)
# Only arrays that a test shards leave the first device.
jax.config.update("jax_num_cpu_devices", 4)


@pytest.fixture(autouse=True)
def _compile_quickly(request):
    """Most problems here are tiny, so optimizing their machine code costs more than it saves."""
    jax.config.update("jax_disable_most_optimizations", "optimized" not in request.fixturenames)


@pytest.fixture
def single_precision():
    """For tests that run as most users do, with x64 off."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def optimized():
    """For tests of `success` and `gap`, whose rounding it changes, of long runs, or of kernels."""


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Applies `ci_every`, before `-m` selects."""
    cases = collections.Counter()
    for item in items:
        if mark := item.get_closest_marker("ci_every"):
            if cases[item.function] % mark.args[0]:
                item.add_marker(pytest.mark.long)
            cases[item.function] += 1


def _is_expected(reason):
    """Whether a skip is for something that the machine lacks, and that CI cannot install."""
    if "UARM_DATA" in reason:
        return "UARM_DATA" not in os.environ
    return bool(
        re.search("no network namespace|needs an interval timer|NNX does not import", reason)
    )


def _fail_if_unexpected(report):
    if os.environ.get("CI") and report.skipped and not hasattr(report, "wasxfail"):
        reason = report.longrepr[-1]
        if not _is_expected(reason):
            report.outcome, report.longrepr = "failed", f"Unexpected skip in CI. {reason}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return _fail_if_unexpected((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return _fail_if_unexpected((yield))
