"""A JAX that has dropped what it calls experimental or legacy still gives answers."""

import subprocess
import sys
import warnings

import pytest

from uarm_jax._tracing import one_kernel

WITHOUT = """if True:
    import jax, jax.numpy as jnp, numpy as np, optax
    from jax.experimental import xla_metadata
    from jax.extend import core
    from jax.interpreters import ad, batching

    dropped = {
        batching: "primitive_batchers defvectorized",
        ad: "deflinear2",
        core: "jaxpr_as_fun jaxprs_in_params primitives",
        jax.core: "AbstractValue Atom ParamDict",
        xla_metadata: "xla_metadata_call",
    }
    if core.ClosedJaxpr is core.Jaxpr:
        dropped[core] += " ClosedJaxpr"
    for module, names in dropped.items():
        for name in names.split():
            vars(module).pop(name, None)
    import uarm_jax as uarm
"""
SOLVES = """if True:
    def lasso(b):
        objective = uarm.LinearComposite(np.eye(2), uarm.losses.Squared(b))
        return uarm.minimize(objective, np.zeros(2), penalty=uarm.L1(1.0))

    np.testing.assert_allclose(jax.jit(lasso)(np.array([3.0, 0.5])).x, [2, 0], atol=1e-2)
    result = uarm.minimize(lambda x: jnp.sum(jax.nn.softplus(x) - x / 4), np.zeros(2))
    np.testing.assert_allclose(result.x, -np.log(3), atol=1e-2)
"""


@pytest.mark.parametrize(
    "code", ["", pytest.param(SOLVES, marks=pytest.mark.slow)], ids=["import", "solve"]
)
def test_nothing_legacy_is_needed(code):
    command = [sys.executable, "-c", WITHOUT + code]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("known", "switch", "count"), [(False, "", 1), (False, "0", 0), (True, "", 0)]
)
def test_an_unknown_version_warns_once_of_slower_steps(monkeypatch, known, switch, count):
    monkeypatch.setattr(one_kernel, "_KNOWN_VERSION", known)
    monkeypatch.setenv("UARM_ONE_KERNEL", switch)
    one_kernel._warn_once.cache_clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert [one_kernel.may_merge_kernels() for _ in range(2)] == [known] * 2
    assert ["several times slower" in str(v.message) for v in caught] == [True] * count
