"""The switches that people reach for when something is wrong."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import uarm_jax as uarm
from uarm_jax import oracles

TARGET, NEAREST, START = np.array([0.9, 0.5, -1.0]), [0.7, 0.3, 0.0], np.array([0.0, 0.0, 1.0])
DIFFERENCES = oracles.Block(derivative=oracles.FiniteDifference(central=True))
SWITCHES = pytest.mark.parametrize("switch", [jax.disable_jit, jax.debug_nans], ids=["jit", "nans"])


@contextlib.contextmanager
def guards():
    with jax.debug_infs(True), jax.transfer_guard("disallow"):
        yield


def distance(x, target=TARGET):
    return jnp.sum((x - target) ** 2) / 2


def solve(target, **options):
    return uarm.minimize(distance, START, (target,), **{"domain": uarm.Simplex()} | options)


def structured(target):
    objective = uarm.LinearComposite(np.eye(3), uarm.losses.Squared(target))
    return uarm.minimize(objective, START, domain=uarm.Simplex(), oracle=oracles.Block())


SOLVES = {
    "plain": solve,
    "in chunks": lambda target: solve(target, progress=True),
    "structured": structured,
    "entropy": lambda target: solve(target, domain=uarm.Simplex(geometry="entropy")),
    "differences": lambda target: solve(target, oracle=DIFFERENCES),
}
NAMES = ["plain", *(pytest.param(name, marks=pytest.mark.slow) for name in list(SOLVES)[1:])]


@SWITCHES
@pytest.mark.parametrize("name", NAMES)
def test_a_healthy_solve_passes(name, switch):
    with switch(True):
        result = SOLVES[name](TARGET)
        assert_allclose(result.x, NEAREST, atol=1e-3)
        assert np.all(result.history.epochs >= 0) and "CONVERGED" in repr(result)
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(result))


@pytest.mark.parametrize("name", NAMES)
def test_a_healthy_solve_passes_the_guards_on_infinities_and_transfers(name):
    with guards():
        result = SOLVES[name](TARGET)
        assert result.success and "CONVERGED" in repr(result) and not np.asarray(result.violation)
    assert_allclose(result.x, NEAREST, atol=1e-3)


@pytest.mark.slow
def test_so_do_constraints_paths_and_single_steps():
    objective = uarm.LinearComposite(np.eye(3), uarm.losses.Squared(TARGET))
    total, solver = uarm.LinearConstraint(np.ones(3), upper=1), uarm.UARM(objective)
    with guards():
        coupled = uarm.minimize(objective, START, domain=uarm.NonNegative(), constraints=total)
        path = uarm.regularization_path(objective, START, penalty=uarm.L1(1.0), scales=[0.7, 0])
        assert path.success.all() and len(path.history.gap) == 2
        state, _ = solver.step(solver.init(START), 0)
    assert_allclose(coupled.x, NEAREST, atol=1e-3)
    assert_allclose(path.x, [[0.2, 0, -0.3], TARGET], atol=1e-3)
    assert distance(state.x) < distance(START)


@pytest.mark.slow
@SWITCHES
def test_it_passes_under_transformations(switch):
    with switch(True):
        single = jax.jit(solve)(TARGET)
        padded = jax.vmap(solve)(TARGET[None]).history
        slopes = jax.grad(lambda target: solve(target).x[0])(TARGET)
    assert_allclose(single.x, NEAREST, atol=1e-6)
    assert_allclose(slopes, [0.5, -0.5, 0], atol=1e-6)
    checks = len(single.history.epochs)
    assert_array_equal(padded.epochs[0, :checks], single.history.epochs)
    assert 0 < checks < 64 and np.isnan(np.array(padded)[:, 0, checks:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("transform", [lambda fn: fn, jax.jit], ids=["eager", "jit"])
def test_a_nan_in_the_function_is_traced_to_its_operation(transform):
    def broken(x0):
        return uarm.minimize(lambda x: jnp.sum(jnp.sqrt(x - 5)), x0, domain=uarm.Box(0, 1))

    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="sqrt"):
        transform(broken)(START)


@pytest.mark.slow
@SWITCHES
def test_single_steps_pass(switch):
    optimizer = uarm.gradient_transformation(domain=uarm.Simplex())
    objective = uarm.LinearComposite(np.eye(3), uarm.losses.Squared(TARGET))
    with switch(True):
        grads, state = jax.grad(distance)(START), optimizer.init(START)
        updates, _ = optimizer.update(grads, state, START, value_fn=distance)
        assert distance(optax.apply_updates(START, updates)) < distance(START)
        for solver in (uarm.UARM(objective), uarm.UARM(distance), uarm.NRBCD(distance)):
            assert distance(solver.step(solver.init(START), 0)[0].x) < distance(START)
