"""A training loop and a problem that the tests of the optax transformation share."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax

import uarm_jax as uarm

rng = np.random.default_rng(0)
A = rng.normal(size=(30, 14)) * np.geomspace(1, 0.2, 14)
TARGET = rng.normal(size=30)
LIPSCHITZ = np.linalg.norm(A, 2) ** 2
START = {"box": np.full(3, 0.2), "lasso": np.zeros(5), "mix": np.full((2, 3), 1 / 3)}
PENALTY = {"box": None, "lasso": uarm.L1(2.0), "mix": None}


def domain(geometry="euclidean"):
    return {"box": uarm.Box(0.1, 0.3), "lasso": None, "mix": uarm.Simplex(geometry=geometry)}


def flat(tree):
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def loss(params):
    x = flat(params)
    return jnp.sum((A.astype(x.dtype) @ x - TARGET.astype(x.dtype)) ** 2) / 2


@functools.cache
def solution():
    x = cp.Variable(14)
    inside = [x[:3] >= 0.1, x[:3] <= 0.3, x[8:] >= 0, cp.sum(x[8:11]) == 1, cp.sum(x[11:]) == 1]
    objective = cp.sum_squares(A @ x - TARGET) / 2 + 2 * cp.norm1(x[3:8])
    problem = cp.Problem(cp.Minimize(objective), inside)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
    return x.value


def train(optimizer, fun, params, steps, *, state=None, values=False, **extra):
    """Returns the last parameters, the last state, and `eval_params` after each step."""

    def step(carry, _):
        params, state = carry
        value, grads = jax.value_and_grad(fun)(params)
        given = {"value": value, "value_fn": fun} if values else {}
        updates, state = optimizer.update(grads, state, params, **given, **extra)
        params = optax.apply_updates(params, updates)
        return (params, state), uarm.eval_params(state, params)

    def run(params, state):
        start = params, optimizer.init(params) if state is None else state
        with jax.numpy_rank_promotion("raise"):
            (params, state), path = jax.lax.scan(step, start, length=steps)
        return params, state, path

    return quickly_compiled(run)(params, state)


def quickly_compiled(fn):
    return jax.jit(fn, compiler_options={"xla_backend_optimization_level": 0})


def last(path):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[-1], path)
