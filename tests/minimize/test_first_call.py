"""The wait for a first call is about 14 ms for each kernel, so common programs have a budget."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import uarm_jax as uarm
from uarm_jax import losses

# No other test has these shapes, so all that a call needs is compiled here.
RNG = np.random.default_rng(0)
WIDE, TALL = RNG.normal(size=(101, 499)), RNG.normal(size=(3989, 31))


def lasso():
    objective = uarm.LinearComposite(WIDE, losses.Squared(WIDE[:, :3] @ [2.0, -3, 1]))
    return uarm.minimize(objective, np.zeros(499), penalty=uarm.L1(10.0))


def logistic():
    labels = np.sign(TALL[:, 0] + TALL[::-1, 1])
    objective = uarm.LinearComposite({"w": TALL, "b": 1}, losses.Logistic(labels))
    penalty = {"w": uarm.SquaredL2(1.0), "b": None}
    return uarm.minimize(objective, {"w": np.zeros(31), "b": 0.0}, penalty=penalty)


def function():
    def fun(x):
        return jnp.sum((TALL[:83] @ x - 1) ** 2)

    return uarm.minimize(fun, np.ones(31) / 31, domain=uarm.Simplex())


# Each budget is a tenth above the larger count of the oldest and the newest JAX.
@pytest.mark.parametrize(("solve", "budget"), [(lasso, 310), (logistic, 530), (function, 565)])
@pytest.mark.quick_every(3)
def test_a_first_call_compiles_few_kernels(solve, budget, single_precision, optimized):
    client = jax.devices()[0].client
    before = client.live_executables()
    assert solve().success
    programs = [program for program in client.live_executables() if program not in before]
    kernels = sum(program.hlo_modules()[0].to_string().count(" fusion(") for program in programs)
    assert budget / 2 < kernels <= budget
