"""Equinox models, and the extra arguments of `value_fn`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from training import last, train

import uarm_jax as uarm

INPUTS = np.random.default_rng(0).normal(size=(50, 3))
TARGETS = INPUTS @ [0.7, 0.3, 0.0] - 2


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


def test_a_function_gives_the_pieces_of_an_equinox_model():
    params, rest = eqx.partition(linear_network(), eqx.is_inexact_array)

    def domain(params):
        return jax.tree.map(lambda v: uarm.Simplex() if v.ndim == 2 else uarm.Reals(), params)

    optimizer = uarm.stochastic_transformation(domain=domain)
    trained = last(train(optimizer, lambda p: error(eqx.combine(p, rest)), params, 2000)[2])
    assert_allclose(trained.layers[0].weight, [[0.7, 0.3, 0]], atol=1e-3)


def test_a_value_fn_with_kwargs_gets_the_extra_arguments():
    def loss(params, **kwargs):
        return kwargs.get("scale", 1.0) * jnp.sum((params - 1) ** 2) / 2

    optimizer, params = uarm.gradient_transformation(), jnp.zeros(2)
    grads = jax.grad(loss)(params, scale=100.0)
    _, state = optimizer.update(grads, optimizer.init(params), params, value_fn=loss, scale=100.0)
    assert 0.005 <= state.step_size <= 0.01
