"""The wait for a first call is about 12 ms for each kernel, so common programs have a budget."""

import re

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


def small_program():
    objective = uarm.Quadratic(np.cov(TALL[:83].T), TALL[0])
    return uarm.minimize(
        objective, np.zeros(31), constraints=uarm.LinearConstraint(TALL[:7], -1, 1)
    )


def dual_svm():
    labels = np.sign(TALL[:, 0] + TALL[::-1, 1])
    objective = uarm.LinearComposite(TALL.T * labels, losses.Squared(0.0), linear=-1.0)
    bias = uarm.LinearConstraint(labels, 0, 0)
    return uarm.minimize(objective, np.zeros(3989), domain=uarm.Box(0, 1), constraints=bias)


def compiled_by(solve):
    client = jax.devices()[0].client
    before = client.live_executables()
    result = solve()
    return result, [v.hlo_modules()[0] for v in client.live_executables() if v not in before]


# A lone matrix product is not counted: JAX 0.12.2 prints it as a fusion, and others do not.
KERNEL = re.compile(r" fusion\((?!.*calls=%wrapped_dot_)")
# Each budget is a tenth above the larger count of the oldest and the newest JAX.
BUDGETS = {lasso: 280, logistic: 235, function: 370, small_program: 415, dual_svm: 500}


@pytest.mark.parametrize("solve", BUDGETS)
@pytest.mark.ci_every(3)
def test_a_first_call_under_jit_compiles_few_kernels(solve, single_precision, optimized):
    program = jax.jit(solve).lower().compile()
    assert program().success
    assert BUDGETS[solve] / 2 < len(KERNEL.findall(program.as_text())) <= BUDGETS[solve]


@pytest.mark.parametrize(
    "oracle", [None, pytest.param(uarm.oracles.Full(), marks=pytest.mark.slow)]
)
def test_no_steps_compile_all_that_a_later_call_with_rows_needs(oracle):
    def solve(total, **options):
        row = uarm.LinearConstraint(np.ones(13), total, total)
        arguments = {"domain": uarm.Box(0, 1), "constraints": row, "oracle": oracle} | options
        return uarm.minimize(
            lambda x: jax.nn.logsumexp(TALL[:9, :13] @ x), np.zeros(13), **arguments
        )

    solve(1.0, max_steps=0)
    results, programs = compiled_by(lambda: [solve(total) for total in (2.0, 20.0)])
    assert [result.status.name for result in results] == ["CONVERGED", "INFEASIBLE"]
    assert [program.name for program in programs] == []
