"""The steps that XLA compiles as one kernel: what may enter it, and what it copies."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax import lax
from numpy.testing import assert_allclose

import uarm_jax as uarm
from uarm_jax.losses import Separable, Squared

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(12, 4)), RNG.normal(size=12)


def looped(r):
    return lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + r * r / 2), (0, 0 * r))[1]


def called_back(r):
    jax.debug.callback(lambda _: None, r)
    return r * r


SQUARES = {
    "while": looped,
    "scan": lambda r: lax.scan(lambda total, w: (total + w * r * r, None), 0 * r, jnp.ones(2) / 2)[
        0
    ],
    "sort": lambda r: jnp.sort(jnp.stack([r * r, -r * r - 1]), axis=0)[1],
    "cond": lambda r: lax.cond(r.sum() > 0, jnp.square, lambda r: (-r) ** 2, r),
    "callback": called_back,
}


@pytest.mark.parametrize("name", SQUARES)
@pytest.mark.ci_every(3)
def test_a_loss_may_hold_anything(name):
    loss = Separable(lambda z, b: SQUARES[name](z - b), B)
    options = {"domain": uarm.Box(0, 9), "max_steps": 40} if name == "callback" else {}
    result = uarm.minimize(uarm.LinearComposite(A, loss), np.zeros(4), **options)
    best = scipy.optimize.nnls(A, B)[0] if options else np.linalg.lstsq(A, B)[0]
    assert_allclose(result.x, best, atol=1e-2 if options else 1e-6)


def test_a_function_may_hold_all_of_them():
    def fun(x):
        return sum(square(A @ x - B).sum() for square in SQUARES.values())

    result = uarm.minimize(fun, np.zeros(4))
    assert result.success
    assert_allclose(result.x, np.linalg.lstsq(A, B)[0], atol=1e-6)


def compiled_svm(storage):
    """Returns the program and the result of a solve with 701 simplices."""
    rng = np.random.default_rng(1)
    X, Y = rng.normal(size=(701, 9)), np.eye(3)[rng.integers(3, size=701)]
    objective = uarm.LinearComposite(storage(X.T), Squared(X.T @ Y), linear=Y - 1)
    solve = jax.jit(lambda x0: uarm.minimize(objective, x0, domain=uarm.Simplex(), max_steps=9000))
    compiled = solve.lower(Y).compile()
    return compiled.as_text(), compiled(Y)


def loop_of_steps(program):
    """The body of the loop that writes one row of the (701, 2, 3) state, and takes a root."""
    computations = dict(re.findall(r"^(%\S+) [^\n]*\{\n(.*?)^\}", program, re.M | re.S))

    def inlined(name):
        fused = re.findall(r"(?:calls|to_apply)=(%[\w.-]+)", computations[name])
        return computations[name] + "".join(map(inlined, fused))

    bodies = map(inlined, re.findall(r"body=(%[\w.-]+)", program))
    writes = re.compile(r"f64\[701,2,3\]\S* dynamic-update-slice")
    (body,) = [b for b in bodies if writes.search(b) and "sqrt" in b and "u32" not in b]
    return body


@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.ci_every(2)
@pytest.mark.slow
def test_the_loop_copies_nothing_large_and_agrees_without_the_kernel(
    storage, monkeypatch, optimized
):
    program, result = compiled_svm(storage)
    assert "xla_metadata_call" in program
    assert not re.search(r"\[701\S* copy\(", loop_of_steps(program))
    if storage is np.asarray:
        monkeypatch.setenv("UARM_ONE_KERNEL", "0")
        jax.clear_caches()
        program, portable = compiled_svm(storage)
        jax.clear_caches()
        assert "xla_metadata_call" not in program
        assert_allclose(portable.x, result.x, atol=1e-9)


@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.slow
def test_a_step_is_not_dispatched_operation_by_operation(storage, tmp_path, optimized):
    rng = np.random.default_rng(2)
    X = rng.normal(size=(300, 2000)) * (rng.random((300, 2000)) < np.geomspace(0.01, 0.9, 2000))
    objective = uarm.LinearComposite(storage(X), Squared(rng.normal(size=300)))

    def solve():
        return uarm.minimize(objective, np.zeros(2000), penalty=uarm.L1(0.5), max_steps=20_000)

    solve()
    with jax.profiler.trace(tmp_path):
        steps = int(solve().steps)
    (trace,) = tmp_path.rglob("*.xplane.pb")
    planes = jax.profiler.ProfileData.from_file(str(trace)).planes
    events = [
        dict(event.stats) for plane in planes for line in plane.lines for event in line.events
    ]
    dispatched = sum(event.get("hlo_module") == "jit__compiled" for event in events)
    assert 0 < dispatched < steps / 10
