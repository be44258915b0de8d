"""The optax transformation as a method: its iterates, its limits and its settings."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from training import (
    LIPSCHITZ,
    PENALTY,
    START,
    TARGET,
    A,
    domain,
    flat,
    last,
    loss,
    quickly_compiled,
    solution,
    train,
)

import uarm_jax as uarm
from uarm_jax import oracles


def ours(learning_rate=1 / LIPSCHITZ, geometry="euclidean", **options):
    pieces = {"domain": domain(geometry), "penalty": PENALTY}
    return uarm.gradient_transformation(learning_rate, **pieces, **options)


@pytest.mark.parametrize("geometry", ["euclidean", "entropy"])
def test_without_restarts_it_gives_the_iterates_of_uarm(geometry):
    pieces = {"domain": domain(geometry), "penalty": PENALTY, "oracle": oracles.Full()}
    solver = uarm.UARM(loss, lipschitz=LIPSCHITZ, **pieces)

    def step(state, key):
        state, _ = solver.step(state, key)
        return state, state.x

    _, expected = jax.lax.scan(step, solver.init(START), jax.random.split(jax.random.key(0), 60))
    optimizer = uarm.gradient_transformation(1 / LIPSCHITZ, restart=None, **pieces)
    chex.assert_trees_all_close(train(optimizer, loss, START, 60)[2], expected, atol=1e-13)


def test_it_finds_the_solution_with_exact_zeros_and_bounds_under_strict_checks():
    with jax.numpy_dtype_promotion("strict"), jax.checking_leaks(), jax.debug_key_reuse(True):
        path = train(ours(key=jax.random.key(1)), loss, START, 300, unknown="ignored")[2]
    x = flat(last(path))
    assert_allclose(x, solution(), atol=1e-9)
    assert_array_equal(x == 0, np.abs(solution()) < 1e-9)
    assert path["box"].min() >= 0.1 and path["box"].max() <= 0.3 and path["mix"].min() >= 0
    assert_allclose(path["mix"].sum(axis=-1), 1, rtol=1e-14)


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"geometry": "entropy"}, 3000),
        ({"learning_rate": optax.warmup_constant_schedule(0, 1 / LIPSCHITZ, 20)}, 300),
        ({"oracle": oracles.Block(batch=3)}, 2000),
    ],
    ids=["entropy", "warm-up", "random blocks"],
)
def test_other_settings_find_it_too(options, steps):
    assert_allclose(
        flat(last(train(ours(**options), loss, START, steps)[2])), solution(), atol=1e-7
    )


@pytest.mark.parametrize("restart", [uarm.restarts.Adaptive(), uarm.restarts.StronglyConvex(1e-4)])
def test_restarts_give_the_rate_of_the_square_root_of_the_condition_number(restart):
    curvatures = np.geomspace(1e-4, 1, 30)
    optimizer = uarm.gradient_transformation(1.0, restart=restart)
    path = train(optimizer, lambda x: curvatures @ x**2 / 2, np.ones(30), 4000)[2]
    # Gradient descent is still at 0.67, and the method without restarts above 1e-3.
    assert np.abs(path[-1]).max() < 1e-6


def test_a_linear_objective_ends_exactly_on_a_vertex():
    optimizer = uarm.gradient_transformation(0.05, domain=uarm.Simplex())
    path = train(optimizer, lambda x: x @ np.array([3.0, 1, 2]), np.full(3, 1 / 3), 40)[2]
    assert_allclose(path[-1], [0, 1, 0], rtol=1e-15)


def test_no_momentum_is_projected_gradient_descent_with_a_rate_for_each_block():
    rates = 1 / (14 * np.sum(A**2, axis=0))
    optimizer = uarm.gradient_transformation(
        lambda count: rates / (1 + count), domain=uarm.NonNegative(), max_momentum=0, restart=None
    )
    x, path = np.ones(14), train(optimizer, loss, np.ones(14), 20)[2]
    for count in range(20):
        x = np.maximum(x - rates / (1 + count) * (A.T @ (A @ x - TARGET)), 0)
        assert_allclose(path[count], x, atol=1e-14)


def test_bounded_momentum_stays_stable_on_minibatches():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(2000, 10))
    labels = features @ rng.normal(size=10) + rng.normal(size=2000)
    best = np.linalg.lstsq(features, labels)[0]

    def errors(max_momentum):
        optimizer = uarm.gradient_transformation(0.01, restart=None, max_momentum=max_momentum)

        def step(carry, batch):
            (params, state), (rows, targets) = carry, batch
            updates, state = optimizer.update(
                rows.T @ (rows @ params - targets) / 32, state, params
            )
            params = optax.apply_updates(params, updates)
            return (params, state), jnp.sum((uarm.eval_params(state, params) - best) ** 2)

        draws, start = rng.integers(2000, size=(3000, 32)), jnp.zeros(10)
        return jax.lax.scan(step, (start, optimizer.init(start)), (features[draws], labels[draws]))[
            1
        ]

    bounded, unbounded = quickly_compiled(jax.vmap(errors))(jnp.array([0.9, 1.0]))
    # Momentum β leaves the variance η·σ²·p/(2·batch·(1 − β)).
    assert bounded[-1000:].mean() < 1.2 * 0.01 * 10 / (2 * 32 * 0.1)
    # Without a bound, only the curvature damps the noise: η·λ = 0.01 in place of 1 − β.
    assert unbounded[-1000:].mean() > 5 * bounded[-1000:].mean()


def test_it_finds_its_own_step_at_any_scale():
    def solve(scale):
        penalty = PENALTY | {"lasso": uarm.L1(2 * scale)}
        optimizer = uarm.gradient_transformation(domain=domain(), penalty=penalty)

        def scaled(params, *, factor):
            return factor * loss(params)

        def step(carry, _):
            params, state = carry
            value, grads = jax.value_and_grad(scaled)(params, factor=scale)
            extra = {"value": value, "value_fn": scaled, "factor": scale, "grad": grads}
            updates, state = optimizer.update(grads, state, params, **extra)
            return (optax.apply_updates(params, updates), state), None

        (params, state), _ = jax.lax.scan(step, (START, optimizer.init(START)), length=1000)
        return flat(uarm.eval_params(state, params)), state.step_size * scale

    with jax.numpy_dtype_promotion("strict"):
        points, rates = quickly_compiled(jax.vmap(solve))(jnp.array([1e-12, 1, 1e12]))
    assert_allclose(points, np.tile(solution(), (3, 1)), atol=1e-7)
    assert rates.min() >= 0.5 / LIPSCHITZ  # Long after convergence, rounding has not shrunk it.


def test_the_search_steps_back_from_where_the_loss_is_not_finite():
    counts = np.array([1.0, 30.0, 0.2], np.float32)
    optimizer = uarm.gradient_transformation(domain=uarm.Simplex(geometry="entropy"))
    path = train(optimizer, lambda x: -counts @ jnp.log(x), np.zeros(3, "f"), 200, values=True)[2]
    assert_allclose(path[-1], counts / counts.sum(), rtol=2e-3)


def in_numpy(params):
    x = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(params)])
    return np.sum((A @ x - TARGET) ** 2) / 2


def without_gradient(params):
    return jax.lax.stop_gradient(loss(params))


@pytest.mark.parametrize(
    ("oracle", "rate"),
    [
        (oracles.Coordinate(), None),
        (oracles.Direction(), 1 / LIPSCHITZ),
        (oracles.BlockDirection(derivative=oracles.FiniteDifference()), 1 / LIPSCHITZ),
    ],
    ids=["coordinates, own step", "directions", "forward differences"],
)
def test_values_alone_are_enough(oracle, rate):
    optimizer = uarm.gradient_transformation(rate, oracle=oracle)
    path = train(optimizer, without_gradient, np.zeros(14), 8000, values=True)[2]
    assert_allclose(path[-1], np.linalg.lstsq(A, TARGET)[0], atol=1e-5)


@pytest.mark.slow
def test_a_black_box_with_constraints_needs_no_gradient_argument():
    optimizer, box = ours(oracle=oracles.Block(batch=5)), uarm.black_box(in_numpy)

    def step(_, carry):
        updates, state = optimizer.update(None, carry[1], carry[0], value_fn=box)
        return optax.apply_updates(carry[0], updates), state

    run = quickly_compiled(lambda: jax.lax.fori_loop(0, 200, step, (START, optimizer.init(START))))
    params, state = run()
    assert_allclose(flat(uarm.eval_params(state, params)), solution(), atol=1e-3)


def test_parameters_changed_from_outside_are_a_new_start():
    optimizer = ours()
    _, state, _ = train(optimizer, loss, START, 5)
    loaded = START | {"lasso": np.ones(5)}
    resumed = train(optimizer, loss, loaded, 5, state=state)[2]
    chex.assert_trees_all_close(resumed, train(optimizer, loss, loaded, 5)[2], atol=1e-14)


def test_narrow_types_are_kept_and_lose_no_small_step():
    start = {"a": jnp.full(3, 256, jnp.bfloat16), "b": jnp.ones(2, jnp.float16)}
    start["c"] = jnp.ones((), jnp.float32)

    def bowl(params):
        return sum(jnp.sum((leaf - 3).astype(jnp.float32) ** 2) / 2 for leaf in params.values())

    # The first steps are below the spacing of bfloat16 at 256.
    with jax.numpy_dtype_promotion("strict"):
        params, state, path = train(uarm.gradient_transformation(1e-3), bowl, start, 600)
    chex.assert_trees_all_equal_dtypes(start, params, last(path))
    assert state.x["a"].dtype == state.weight_sum.dtype == jnp.float32
    assert_allclose(flat(optax.tree.cast(last(path), jnp.float32)), 3, rtol=2**-7)


def test_a_bad_traced_setting_gives_nan_to_its_own_member_only():
    def first_update(rate):
        optimizer, x = uarm.gradient_transformation(rate), jnp.ones(())
        return optimizer.update(x, optimizer.init(x), x)[0]

    assert_array_equal(
        quickly_compiled(jax.vmap(first_update))(jnp.array([0.5, -1])), [-0.5, np.nan]
    )


def update_once(*settings, params=START, grads=START, **options):
    optimizer = uarm.gradient_transformation(*settings, **options)
    return jax.eval_shape(lambda: optimizer.update(grads, optimizer.init(START), params))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ours(-1.0), "`learning_rate` must not be negative"),
        (lambda: ours(max_momentum=2), "`max_momentum` must be one number between"),
        (lambda: ours(restart=True), "`restart` must be"),
        (lambda: ours(oracle=oracles.Block), "`oracle` must be an instance"),
        (lambda: ours(oracle=oracles.Full(derivative=jnp.sin)), "`derivative` must be None"),
        (lambda: ours(oracle=oracles.Direction()).init(START), "`oracle` Direction does not work"),
        (lambda: ours(key="seed").init(START), "`key` must be"),
        (lambda: ours().init(START | {"box": np.arange(3)}), "`params['box']` must hold real"),
        (lambda: ours().init(np.ones(3)), "One array takes one `domain`, not 2"),
        (lambda: ours().init({"other": np.ones(3)}), "`domain` must be one value"),
        (lambda: update_once(0.1, params=None), "needs `params`"),
        (lambda: update_once(), "With no `learning_rate`, `update` needs `value_fn=`"),
        (lambda: update_once({"box": 1.0}), "`learning_rate` must be one value"),
        (lambda: update_once(0.1, grads=START | {"box": np.ones(1)}), "The gradient, `updates`"),
        (lambda: uarm.eval_params(optax.sgd(0.1).init(START), START), "`state` holds no state"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        call()
