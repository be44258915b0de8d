"""Input that a conversion would change in silence is read as it was meant, or refused."""

import gc
import warnings
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import uarm_jax as uarm
from uarm_jax import losses

MASKED = np.ma.masked_equal([1.0, 3.0, -999.0], -999)
NULLABLE = pd.Series([1, 3, None], dtype="Int64")
ONES = np.ones(3)


@pytest.fixture(autouse=True)
def _without_x64():
    with jax.enable_x64(False):
        yield


def distance(x, target):
    return 1 + jnp.sum((x - target) ** 2)


def fit(A=None, target=ONES, weight=1, x0=ONES, **options):
    objective = uarm.LinearComposite(np.eye(3) if A is None else A, losses.Squared(target, weight))
    return uarm.minimize(objective, x0, **options)


PLACES = {
    "Squared.target": lambda v: fit(target=v),
    "Squared.weight": lambda v: fit(weight=v),
    "A": lambda v: fit(A=[v, ONES, ONES]),
    "x0": lambda v: fit(x0=v),
    "Box.lower": lambda v: fit(domain=uarm.Box(v, 5)),
    "L1.weight": lambda v: fit(penalty=uarm.L1(v)),
    "lipschitz": lambda v: fit(lipschitz=v),
    "args": lambda v: uarm.minimize(distance, ONES, (v,)),
}


@pytest.mark.parametrize("missing", [MASKED, NULLABLE], ids=["masked", "nullable"])
@pytest.mark.parametrize("name", PLACES)
def test_missing_entries_are_refused_by_name(name, missing):
    with pytest.raises(ValueError, match=f"`{name}`.*(masked|NaN)"):
        PLACES[name](missing)


@pytest.mark.slow
def test_with_nothing_masked_they_are_ordinary_arrays():
    frame = pd.DataFrame(np.eye(3)).astype("Float64")
    target = np.ma.masked_invalid([1.0, 3.0, 2.0])
    assert_allclose(fit(frame, target, x0=np.ma.ones(3)).x, [1, 3, 2], rtol=1e-3)
    result = uarm.minimize(lambda x, A, b: distance(A @ x, b), ONES, (frame, target))
    assert_allclose(result.x, [1, 3, 2], rtol=1e-2)


def scaled(x, a, b):
    return 1 + jnp.sum((x - a / b) ** 2)


@pytest.mark.parametrize(
    ("a", "b", "cause"),
    [
        (np.array([3, 4, 5]) * 10**9, 1e9, "do not fit in int32"),
        (pd.Series([3, 4, 5]) * 10**9, 1e9, "do not fit in int32"),
        (np.uint64(2**40), 1e12, "do not fit in uint32"),
        (3 * 10**9, 1e9, "does not fit in int32"),
        (1e38 * ONES, 1e39, "overflow to infinity in float32"),
        (np.array([1e-37, 1e-37, 1e-38]), 1e-37, "underflow to 0 in float32"),
        (1e-50 * ONES, 1e-50, "underflow to 0 in float32"),
    ],
)
def test_arguments_that_32_bits_cannot_hold_are_refused(a, b, cause):
    with pytest.raises(ValueError, match=cause):
        uarm.minimize(scaled, np.zeros(3), (a, b))
    with pytest.raises(ValueError, match=cause):
        jax.jit(lambda x0: uarm.minimize(scaled, x0, (a, b)).x)(ONES)


def test_a_loss_that_the_function_does_not_feel_is_accepted():
    def fun(x, data):
        target = jnp.minimum(data["target"] + data["tails"], data["cap"])
        return 1 + jnp.sum(data["weights"] * (x - target) ** 2) + jnp.nansum(data["gaps"])

    data = {
        "identifiers": np.array([2**40, 2**41]),
        "tails": np.array([0, 1e-60, 1e-300]),
        "cap": 1e300,
        "target": MASKED,
        "weights": np.array([1.0, 1.0, 0.0]),
        "gaps": np.ma.masked_invalid([0, np.nan]),
    }
    assert_allclose(uarm.minimize(fun, np.zeros(3), (data,)).x[:2], [1, 3], rtol=1e-2)


@pytest.mark.slow
def test_a_black_box_gets_its_arguments_untouched_and_nothing_is_kept():
    def solve(stamp):
        args = np.array([stamp]), np.array([[1 + 1e-12, 1e-300]]).T, 1e300, 2**70, MASKED, NULLABLE
        shift, seen = np.ones(1), []

        def fun(x, *given):
            seen[:] = given
            return 1 + float(x[0] - shift[0] - given[0][0] / 1e12) ** 2

        result = uarm.minimize(uarm.black_box(fun), np.zeros(1), args)
        assert_allclose(result.x, 1 + stamp / 1e12, rtol=1e-2)
        assert list(map(type, seen)) == list(map(type, args))
        assert (seen[0].dtype, seen[1].dtype) == (np.int64, np.float64)
        np.testing.assert_equal(seen[:4], list(args[:4]))
        assert seen[4] is MASKED and seen[5] is NULLABLE
        return [weakref.ref(array) for array in (shift, *args[:2])]

    def listen(event, *_, **__):
        events.append(event)

    held, events = solve(1_700_000_000_123), []
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        held += solve(2_500_000_000_456)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not any("backend_compile" in event for event in events)
    gc.collect()
    assert [array() for array in held] == [None] * 6


def test_a_black_box_outlives_the_trace_of_a_jitted_caller():
    stamp = np.array([2**40 + 3])
    value = jax.jit(lambda x: uarm.black_box(lambda x, t: x + t[0] % 2**40)(x, stamp))
    assert value(1.0) == 4
    gc.collect()
    assert value(2.0) == 5


@pytest.mark.slow
def test_a_black_box_has_64_bits_where_they_are_enabled_for_a_block():
    jax.config.update("jax_enable_x64", False)  # What the threads of callbacks see.
    try:
        with jax.enable_x64():
            box = uarm.black_box(lambda x: 1 + 1e6 * np.sum((x - 1 / 3) ** 2))
            result = uarm.minimize(box, np.zeros(2))
            assert result.success and result.x.dtype == np.float64
            assert uarm.black_box(lambda x: x[0])(np.array([1 + 1e-12])) == 1 + 1e-12
            assert_allclose(result.x, 1 / 3, atol=1e-6)
    finally:
        jax.config.update("jax_enable_x64", True)


def test_a_column_on_a_simplex_is_warned_of():
    def start(shape):
        solver = uarm.UARM(lambda x: jnp.sum(x**2), domain=uarm.Simplex(), lipschitz=2.0)
        return jax.eval_shape(solver.init, np.ones(shape))

    with pytest.warns(UserWarning, match=r"\(3, 1\)"):
        start((3, 1))
    with warnings.catch_warnings(action="error"):
        for shape in [(3,), (1, 3), (1, 1)]:
            start(shape)
