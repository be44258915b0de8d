"""These tests spend their time compiling tiny problems, so they compile without optimizing."""

import jax
import pytest


@pytest.fixture(autouse=True)
def compile_quickly(request):
    name = "jax_disable_most_optimizations"
    before = jax.config.read(name)
    jax.config.update(name, "optimized" not in request.fixturenames)
    yield
    jax.config.update(name, before)


@pytest.fixture
def optimized():
    """For tests that run long, or look at the compiled code."""
