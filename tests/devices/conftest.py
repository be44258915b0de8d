import jax
import pytest


@pytest.fixture(autouse=True)
def _compile_quickly():
    """These problems are tiny, so optimizing their machine code costs more than it saves."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
