"""All that needs Flax NNX, which uses JAX's private names and so can lag behind its releases.

None of these is marked slow, so that CI also runs them on the oldest JAX.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from test_manual import EXAMPLES, run

import uarm_jax as uarm

try:
    from flax import nnx
except ImportError as error:
    if not (error.name or "").startswith("jax."):
        raise
    pytest.skip(f"Flax NNX does not import on this JAX: {error}", allow_module_level=True)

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


def by_a_function(state):
    def domain(params):
        return nnx.map_state(lambda _, v: uarm.Simplex() if v.ndim else None, params)

    return uarm.gradient_transformation(0.4, domain=domain)


def test_an_nnx_optimizer_prunes_the_columns_of_a_kernel():
    def penalty(params):
        return jax.tree.map(lambda v: uarm.GroupL2(0.1, axis=0) if v.ndim == 2 else None, params)

    def error(model):
        return jnp.mean((model(INPUTS) - np.stack([TARGETS, 0 * TARGETS], axis=1)) ** 2)

    model = nnx.Linear(3, 2, rngs=nnx.Rngs(0))
    ours = uarm.stochastic_transformation(penalty=penalty)
    optimizer = nnx.Optimizer(model, ours, wrt=nnx.Param)
    step = nnx.jit(lambda model, optimizer: optimizer.update(model, nnx.grad(error)(model)))
    for _ in range(100):
        step(model, optimizer)
    nnx.update(model, uarm.eval_params(optimizer, nnx.state(model, nnx.Param)))
    assert model.kernel[...].any(axis=0).tolist() == [True, False]


@pytest.mark.parametrize("build", [by_leaves, by_variables, by_a_function, beside_sgd])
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


def test_a_solve_sees_a_changed_layer():
    layer = nnx.Linear(2, 2, kernel_init=nnx.initializers.zeros, rngs=nnx.Rngs(0))

    def fun(x):
        return 1 + jnp.sum((x - layer(jnp.ones(2))) ** 2)

    def solution():
        return uarm.minimize(fun, np.zeros(2), domain=uarm.Box(-5, 5)).x

    assert_allclose(solution(), 0, atol=0.02)
    layer.bias[...] += 1
    assert_allclose(solution(), 1, atol=0.02)


@pytest.mark.parametrize("page", [page for page in EXAMPLES if "nnx" in "".join(EXAMPLES[page])])
def test_the_nnx_examples_of_a_page_run(page):
    imports, *others = EXAMPLES[page]
    run("\n".join([imports, *(block for block in others if "nnx" in block)]))
