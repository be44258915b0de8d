"""The transformation among optax's wrappers, Flax, Orbax, shardings and exports."""

import io
import os
import pathlib
import subprocess
import sys

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import serialization
from flax.training.train_state import TrainState
from numpy.testing import assert_allclose
from training import last, quickly_compiled, train

import uarm_jax as uarm
from uarm_jax import oracles

START = {"a": np.array([0.2, 0.3, 0.5]), "b": np.array([0.5, 0.5])}
TARGET = {"a": np.array([1.0, 0.5, -1.0]), "b": np.array([0.0, 0.5])}
SOLUTION = {"a": np.array([0.75, 0.25, 0.0]), "b": np.array([0.25, 0.75])}


def distance(params):
    return optax.tree.norm(optax.tree.sub(params, TARGET), squared=True) / 2


def ours(domain=None):
    return uarm.gradient_transformation(0.3, domain=domain or uarm.Simplex())


WRAPPED = {
    "chain": optax.chain(optax.clip_by_global_norm(1.0), ours()),
    "masked": optax.chain(
        optax.masked(ours(), {"a": True, "b": False}),
        optax.masked(ours({"a": uarm.Ball(1), "b": uarm.Simplex()}), {"a": False, "b": True}),
    ),
    "partition": optax.partition({0: ours(), 1: ours(), 2: ours()}, {"a": 0, "b": 1}),
    "inject_hyperparams": optax.inject_hyperparams(uarm.gradient_transformation)(
        optax.linear_schedule(0.5, 0.3, 10), domain=uarm.Simplex()
    ),
    "MultiSteps": optax.MultiSteps(ours(), 2, accumulator_dtype=np.float64),
    "apply_if_finite": optax.apply_if_finite(ours(), 3),
}


@pytest.mark.parametrize("name", WRAPPED)
@pytest.mark.slow
def test_inside_wrappers(name):
    path = train(WRAPPED[name], distance, START, 200, unknown=1.0)[2]
    chex.assert_trees_all_close(last(path), SOLUTION, atol=1e-9)


def test_a_rejected_gradient_leaves_no_trace():
    optimizer = WRAPPED["apply_if_finite"]

    @quickly_compiled
    def step(params, state, factor):
        grads = optax.tree.scale(factor, jax.grad(distance)(params))
        updates, state = optimizer.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    def run(*factors):
        carry = START, optimizer.init(START)
        for factor in factors:
            carry = step(*carry, factor)
        return carry[0], carry[1].inner_state

    chex.assert_trees_all_equal(run(1.0, np.nan, 1.0, 1.0), run(1.0, 1.0, 1.0))


def test_the_state_and_the_parameters_can_be_donated():
    optimizer, params = ours(), jax.tree.map(jnp.array, START)

    def step(params, state):
        updates, state = optimizer.update(jax.grad(distance)(params), state, params)
        return optax.apply_updates(params, updates), state

    params, _ = jax.jit(step, donate_argnums=(0, 1))(params, optimizer.init(params))
    assert distance(params) < distance(START)


def test_tree_map_params_reaches_x_and_u_only():
    optimizer = optax.chain(ours({"a": uarm.Simplex(), "b": None}))
    (state,) = optimizer.init(START)
    (labelled,) = optax.tree_map_params(
        optimizer, lambda _, label: label, (state,), {"a": 1, "b": 2}
    )
    assert labelled.x == labelled.u == {"a": 1, "b": 2}
    chex.assert_trees_all_equal(labelled._replace(x=0, u=0), state._replace(x=0, u=0))


class Mixture(nn.Module):
    @nn.compact
    def __call__(self, inputs):
        shares = self.param("shares", nn.initializers.zeros, (3,))
        return inputs[:, :3] @ shares + nn.Dense(1)(inputs[:, 3:])[:, 0]


def through_numpy(state, template, _):
    file = io.BytesIO()
    np.savez(file, *jax.tree.leaves(state))
    arrays = np.load(io.BytesIO(file.getvalue()), allow_pickle=False)
    return jax.tree.unflatten(jax.tree.structure(template), list(arrays.values()))


def through_flax(state, template, _):
    return serialization.from_bytes(template, serialization.to_bytes(state))


def through_orbax(state, template, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "halfway", state)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "halfway", template)


def test_a_flax_model_trains_beside_adam_and_resumes_from_checkpoints(tmp_path):
    inputs = np.random.default_rng(0).normal(size=(200, 5)).astype(np.float32)
    targets = inputs @ np.array([0.7, 0.3, 0.0, 2.0, -1.0], np.float32) + 0.5
    model, labels = Mixture(), {"shares": "simplex", "Dense_0": "adam"}
    optimizer = optax.partition({"simplex": ours(), "adam": optax.adam(0.05)}, labels)
    params = jax.jit(model.init)(jax.random.key(0), inputs)["params"]
    start = TrainState.create(apply_fn=model.apply, params=params, tx=optimizer)
    start = start.replace(step=jnp.int32(0))

    def error(params):
        return jnp.mean((model.apply({"params": params}, inputs) - targets) ** 2) / 2

    def step(_, state):
        return state.apply_gradients(grads=jax.grad(error)(state.params))

    run = quickly_compiled(lambda state, steps: jax.lax.fori_loop(0, steps, step, state))
    halfway, end = run(start, 20), run(start, 40)
    for reload in (through_numpy, through_flax, through_orbax):
        chex.assert_trees_all_equal(run(reload(halfway, start, tmp_path), 20), end)
    end = run(end, 400)
    trained = uarm.eval_params(end.opt_state, end.params)
    assert_allclose(trained["shares"], [0.7, 0.3, 0], atol=1e-4)
    assert_allclose(trained["Dense_0"]["kernel"][:, 0], [2, -1], atol=1e-4)


def test_the_stored_format_keeps_its_names_types_and_meaning():
    """A checkpoint of version 0.1.0. Later versions must open it, so never edit these numbers."""
    stored = {
        "count": np.int32(7),
        "key": np.array([0, 5], np.uint32),
        "x": {"w": np.array([0.5, 0.5], np.float32)},
        "u": {"w": np.log(np.array([0.25, 0.75], np.float32))},
        "weight_sum": np.float32(2),
        "weight_sum_error": np.float32(0),
        "step_size": np.float32(0),
        "last_move": np.float32(0.1),
        "stage_steps": np.int32(3),
        "rise": np.float32(0),
        "progress": np.float32(0),
        "first_progress": np.float32(1),
    }
    optimizer = uarm.gradient_transformation(0.5, domain=uarm.Simplex(geometry="entropy"))
    params = {"w": np.array([0.375, 0.625], np.float32)}  # α = 2, so y = (x + u)/2.
    template = optimizer.init(params)
    assert template._fields == tuple(stored)
    chex.assert_trees_all_equal_shapes_and_dtypes(template._asdict(), stored)
    state = serialization.from_state_dict(template, stored)
    _, state = optimizer.update({"w": np.log(np.array([3, 1], np.float32))}, state, params)
    assert_allclose(np.exp(state.u["w"]), [0.1, 0.9], rtol=1e-6)
    assert_allclose(state.x["w"], [0.3, 0.7], rtol=1e-6)
    assert (state.count, state.stage_steps, state.weight_sum) == (8, 4, 4)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    "oracle",
    [None, oracles.Block(2), oracles.Coordinate(), oracles.Direction(), oracles.BlockDirection()],
    ids=lambda oracle: type(oracle).__name__,
)
def test_it_exports_for_accelerators(oracle, platform):
    simplex = uarm.Simplex() if oracle is None or isinstance(oracle, oracles.Block) else None
    optimizer = uarm.gradient_transformation(domain=simplex, oracle=oracle)

    def update(state, params):
        return optimizer.update(params, state, params, value_fn=optax.tree.norm)

    with jax.enable_x64(False):
        params = jax.ShapeDtypeStruct((2, 3), np.float32)
        state = jax.eval_shape(optimizer.init, params)
        exported = jax.export.export(jax.jit(update), platforms=[platform])(state, params)
    assert exported.platforms == (platform,)
    assert "callback" not in exported.mlir_module()


@pytest.mark.slow
def test_it_keeps_the_sharding_of_its_parameters():
    """The number of devices is fixed when JAX starts, so the check has a process of its own."""
    script = pathlib.Path(__file__).with_name("on_four_devices.py")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, script], env=environment, check=True, timeout=200)
