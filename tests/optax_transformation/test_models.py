"""Flax NNX and Equinox models, and the extra arguments of `value_fn`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from numpy.testing import assert_allclose
from training import last, train

import uarm_jax as uarm

INPUTS = np.random.default_rng(0).normal(size=(50, 3))
TARGETS = INPUTS @ [0.7, 0.3, 0.0] - 2


class Mixture(nnx.Module):
    def __init__(self):
        self.shares, self.bias = nnx.Param(jnp.full(3, 1 / 3)), nnx.Param(jnp.zeros(()))

    def error(self):
        return jnp.mean((INPUTS @ self.shares[...] + self.bias[...] - TARGETS) ** 2) / 2


def by_leaves(state):
    def domain(path, _):
        return uarm.Simplex() if "shares" in jax.tree_util.keystr(path) else None

    return uarm.gradient_transformation(
        jax.tree.map(lambda _: 0.4, state), domain=jax.tree.map_with_path(domain, state)
    )


def by_variables(state):
    domain = nnx.map_state(lambda path, _: uarm.Simplex() if "shares" in path else None, state)
    return optax.chain(optax.clip(9.0), uarm.gradient_transformation(0.4, domain=domain))


def beside_sgd(state):
    ours = uarm.gradient_transformation(0.4, domain=uarm.Simplex())
    labels = nnx.map_state(lambda path, _: path[0], state)
    return optax.partition({"shares": ours, "bias": optax.sgd(0.4)}, labels)


@pytest.mark.parametrize(
    "build",
    [by_leaves, *(pytest.param(f, marks=pytest.mark.slow) for f in (by_variables, beside_sgd))],
)
def test_an_nnx_optimizer_trains_and_gives_its_solution(build):
    model = Mixture()
    optimizer = nnx.Optimizer(model, build(nnx.state(model, nnx.Param)), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.grad(Mixture.error)(model))

    distances = []
    for _ in range(100):
        step(model, optimizer)
        params = nnx.state(model, nnx.Param)
        solution = uarm.eval_params(optimizer.opt_state, params)
        distances.append(np.abs(solution["shares"][...] - model.shares[...]).max())
    assert jax.tree.structure(solution) == jax.tree.structure(params)
    assert max(distances) > 1e-3  # The solution is x, and the model holds y.
    nnx.update(model, uarm.eval_params(optimizer, nnx.state(model, nnx.Param)))
    assert_allclose([*model.shares[...], model.bias[...]], [0.7, 0.3, 0, -2], atol=1e-6)


def linear_network():
    return eqx.nn.MLP(3, "scalar", 1, depth=0, key=jax.random.key(0))


def error(model):
    return jnp.mean((jax.vmap(model)(INPUTS) - TARGETS) ** 2) / 2


def test_a_whole_equinox_model_is_refused_with_advice():
    with pytest.raises(TypeError, match=r"`x0`.*equinox\.partition"):
        uarm.minimize(error, linear_network())
    with pytest.raises(TypeError, match=r"`params`.*equinox\.partition"):
        uarm.gradient_transformation(0.1).init(linear_network())


@pytest.mark.slow
def test_a_partitioned_equinox_model_is_solved_and_trained():
    params, rest = eqx.partition(linear_network(), eqx.is_inexact_array)
    domain = jax.tree.map(lambda leaf: uarm.Simplex() if leaf.ndim == 2 else uarm.Reals(), params)

    def loss(params):
        return error(eqx.combine(params, rest))

    optimizer = uarm.gradient_transformation(jax.tree.map(lambda _: 0.4, params), domain=domain)
    trained = last(train(optimizer, loss, params, 100)[2])
    for found in (uarm.minimize(loss, params, domain=domain).x, trained):
        assert_allclose(found.layers[0].weight, [[0.7, 0.3, 0]], atol=1e-6)


def test_a_value_fn_with_kwargs_gets_the_extra_arguments():
    def loss(params, **kwargs):
        return kwargs.get("scale", 1.0) * jnp.sum((params - 1) ** 2) / 2

    optimizer, params = uarm.gradient_transformation(), jnp.zeros(2)
    grads = jax.grad(loss)(params, scale=100.0)
    _, state = optimizer.update(grads, optimizer.init(params), params, value_fn=loss, scale=100.0)
    assert 0.005 <= state.step_size <= 0.01
