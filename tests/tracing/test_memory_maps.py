"""Compiled code is dropped before the process runs out of memory mappings, and only then."""

import jax
import numpy as np
import pytest

import uarm_jax as uarm
from uarm_jax._tracing import memory_maps


def compile_something():
    jax.jit(lambda x: x + 1)(1.0)


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Stands in for the files of /proc, with a limit of 100 mappings."""
    monkeypatch.setattr(memory_maps, "_MAPS", tmp_path / "maps")
    monkeypatch.setattr(memory_maps, "_LIMIT", tmp_path / "limit")
    monkeypatch.setattr(memory_maps, "_INTERVAL", -1.0)
    monkeypatch.setattr(memory_maps, "_not_cached", 0)
    (tmp_path / "limit").write_text("100\n")
    return lambda count: (tmp_path / "maps").write_text("mapping\n" * count)


@pytest.mark.parametrize(
    ("counts", "clearings"), [([], 0), ([70], 0), ([80], 1), ([80, 90], 1), ([80, 96], 2)]
)
@pytest.mark.slow
def test_mappings_that_clearing_left_do_not_cause_another(system, monkeypatch, counts, clearings):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    memory_maps.watch_memory_maps()
    compile_something()  # There is no list of mappings yet, as on other systems.
    for count in counts:
        system(count)
        compile_something()
    assert len(cleared) == clearings


def test_a_callers_jit_is_watched_though_it_traces_nothing_of_ours(system, monkeypatch):
    cleared, solver = [], uarm.UARM(lambda x: x @ x, lipschitz=2.0)
    state, step = solver.init(np.ones(2)), jax.jit(lambda state: solver.step(state, 0)[0].x)
    step.trace(state)
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    system(80)
    jax.jit(lambda state: 2 * step(state))(state)
    assert cleared


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_solve_and_its_derivative_survive_the_clearing(system, wrap):
    def optimum(b):
        return uarm.minimize(uarm.Quadratic(np.eye(2), b), np.zeros(2)).value

    system(80)
    np.testing.assert_allclose(wrap(jax.grad(optimum))(np.array([1.0, 2.0])), [-1, -2], 1e-5)
    assert memory_maps._not_cached == 80
