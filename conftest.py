"""Settings shared by the tests and the docstring examples."""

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
    """For tests that run long, or look at the compiled code."""
