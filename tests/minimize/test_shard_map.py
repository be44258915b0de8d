"""Solving inside `jax.shard_map`, with its default checks."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import uarm_jax as uarm
from uarm_jax import losses, oracles

rng = np.random.default_rng(0)
A = rng.normal(size=(4, 12, 3)) * np.geomspace(1, 0.3, 3)
B = rng.normal(size=(4, 12))
RIDGE = 0.5


def ridge_solution(A, b, weight=RIDGE):
    return jnp.linalg.solve(A.T @ A + weight * jnp.eye(3), A.T @ b)


def squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2) / 2


def on_each_device(fn):
    """Maps `fn` over the first axis of its arguments, with one member on each device."""

    def local(*shards):
        return jax.tree.map(lambda v: v[None], fn(*(shard[0] for shard in shards)))

    mesh = jax.make_mesh((4,), ("d",), (jax.sharding.AxisType.Auto,))
    return jax.shard_map(local, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d"))


def solve(fun, weight=RIDGE, **options):
    return uarm.minimize(fun, np.zeros(3), penalty=uarm.SquaredL2(weight), tol=1e-13, **options)


def half_square(z, b):
    return (z - b) ** 2 / 2


DIFFERENCES = oracles.Coordinate(derivative=oracles.FiniteDifference(central=True))
SOLVES = {
    "closure": lambda A, b: solve(lambda x: squares(x, A, b)),
    "structured": lambda A, b: solve(uarm.LinearComposite(A, losses.Squared(b))),
    "own loss": lambda A, b: solve(uarm.LinearComposite(A, losses.Separable(half_square, b))),
    "gradient": lambda A, b: solve(
        squares, args=(A, b), oracle=oracles.Full(derivative=jax.grad(squares))
    ),
    "differences": lambda A, b: solve(squares, args=(A, b), oracle=DIFFERENCES),
}


def slow(*names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


@pytest.mark.parametrize("name", ["closure", *slow(*list(SOLVES)[1:])])
def test_each_device_solves_its_own_problem(name):
    result = jax.jit(on_each_device(SOLVES[name]))(A, B)
    assert_allclose(result.x, jax.vmap(ridge_solution)(A, B), atol=1e-6)


@pytest.mark.slow
def test_without_jit_and_with_only_the_domain_varying():
    def nearest(radius):
        return uarm.minimize(lambda x: jnp.sum((x - 9) ** 2), np.zeros(1), domain=uarm.Ball(radius))

    assert_allclose(on_each_device(nearest)(jnp.arange(1.0, 5)).x[:, 0], [1, 2, 3, 4])


@pytest.mark.slow
def test_devices_that_add_up_their_data_solve_one_problem():
    def shared(A, b):
        x = solve(lambda x: jax.lax.psum(squares(x, A, b), "d")).x
        assert not jax.typeof(x).manual_axis_type.varying
        return x

    expected = ridge_solution(A.reshape(-1, 3), B.ravel())
    assert_allclose(jax.jit(on_each_device(shared))(A, B), np.tile(expected, (4, 1)), atol=1e-6)


@pytest.mark.slow
def test_derivatives_add_up_over_devices_once():
    def ours(A, b, weight, shift):
        return solve(lambda x: squares(x, A, b + shift), weight).x

    def exact(A, b, weight, shift):
        return ridge_solution(A, b + shift, weight)

    def gradients(mapped, solution):
        def total(B, weight, shift):
            return jnp.sum(mapped(lambda A, b: solution(A, b, weight, shift))(A, B) ** 2)

        return jax.jit(jax.grad(total, (0, 1, 2)))(B, RIDGE, 0.3)

    found, expected = gradients(on_each_device, ours), gradients(jax.vmap, exact)
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other, atol=1e-6)


@pytest.mark.slow
def test_a_problem_whose_data_is_added_up_has_derivatives():
    def ours(B):
        def shared(A, b):
            return solve(lambda x: jax.lax.psum(squares(x, A, b), "d")).x

        return on_each_device(shared)(A, B)[0].sum()

    expected = jax.grad(lambda B: ridge_solution(A.reshape(-1, 3), B.ravel()).sum())(B)
    assert_allclose(jax.jit(jax.grad(ours))(B), expected, atol=1e-6)


def test_variables_that_are_spread_over_devices_are_refused():
    def spread(x0):
        return uarm.minimize(lambda x: jax.lax.psum(x @ x, "d"), x0).x

    with pytest.raises(ValueError, match="must not communicate"):
        jax.eval_shape(on_each_device(spread), B)


@pytest.mark.parametrize("rate", [None, *slow(0.02)])
def test_the_optax_update_runs_on_each_device(rate):
    optimizer = uarm.gradient_transformation(rate, penalty=uarm.SquaredL2(RIDGE))

    def train(params, A, b):
        def step(_, carry):
            params, state = carry
            grads = jax.grad(squares)(params, A, b)
            updates, state = optimizer.update(grads, state, params, value_fn=squares, A=A, b=b)
            return optax.apply_updates(params, updates), state

        params, state = jax.lax.fori_loop(0, 300, step, (params, optimizer.init(params)))
        return uarm.eval_params(state, params)

    found = jax.jit(on_each_device(train))(np.zeros((4, 3)), A, B)
    assert_allclose(found, jax.vmap(ridge_solution)(A, B), atol=1e-6)


@pytest.mark.slow
def test_a_stepwise_solver_runs_on_each_device():
    def run(A, b):
        solver = uarm.NRBCD(lambda x: squares(x, A, b), penalty=uarm.SquaredL2(RIDGE))
        keys = jax.random.split(jax.random.key(0), 500)
        return jax.lax.scan(solver.step, solver.init(np.zeros(3)), keys)[0].x

    found = jax.jit(on_each_device(run))(A, B)
    assert_allclose(found, jax.vmap(ridge_solution)(A, B), atol=1e-6)
