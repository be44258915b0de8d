"""On a CPU, `vmap` solves in turn the members that gain nothing from a batch."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from uarm_jax._tracing.region import in_region


@jax.jit
def factor(scale, matrix):
    return jnp.linalg.cholesky(scale * matrix)


def mapped(scales):
    return jax.vmap(lambda scale: in_region(np.float64, factor, scale, np.eye(3)))(scales)


@pytest.mark.parametrize(
    ("platform", "size", "in_turn"), [("cpu", 5, True), ("cpu", 2000, False), ("cuda", 5, False)]
)
def test_only_a_cpu_takes_turns_and_not_for_many_tiny_matrices(platform, size, in_turn):
    traced = jax.jit(mapped).trace(np.ones(size))
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    factored = re.search(r"(potrf|cholesky).*?tensor<([\dx]*)xf64>", text)[2]
    assert factored == ("3x3" if in_turn else f"{size}x3x3")


def test_nested_batches_are_right_and_compile_once_outside_jit():
    scales, client = np.arange(1.0, 7).reshape(2, 3), jax.devices()[0].client
    roots = jax.vmap(mapped)(scales)
    np.testing.assert_allclose(roots, np.sqrt(scales)[..., None, None] * np.eye(3))
    before = client.live_executables()
    jax.vmap(mapped)(scales + 1)
    assert all(program in before for program in client.live_executables())
