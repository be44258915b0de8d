"""The certificate of points that no method has found, against optima from SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import uarm_jax as uarm
from uarm_jax._certificate.certificate import Multipliers, certify
from uarm_jax._certificate.feasibility import prove_infeasible
from uarm_jax._certificate.point import evaluate, unevaluated
from uarm_jax._constraints.terms import Term, bind_term, joined
from uarm_jax._objectives.problem import build_problem
from uarm_jax._utils.validation import Checks

RNG = np.random.default_rng(0)
A, B, C = RNG.normal(size=(9, 5)), RNG.normal(size=9), RNG.normal(size=(2, 5))


def posed(x, lower, upper, domain):
    objective = uarm.LinearComposite(A, uarm.losses.Squared(B))
    problem, blocks = build_problem(objective, x, (), domain, None, Checks())
    term = Term(uarm.LinearConstraint(*(C, lower, upper)), "A")
    bound = bind_term(term, problem.space, problem.dtype, Checks())
    return problem, joined([bound], problem.space, problem.dtype), blocks


@jax.jit
def certificate(x, y):
    problem, rows, x = posed(x, -0.1, 0.1, uarm.Box(-0.3, 0.3))
    last, scaling = unevaluated(problem, x)
    multipliers = Multipliers(y, jnp.sum(y * rows.bounds_of(y)), False)
    return certify(
        problem, rows, evaluate(problem, x, last, scaling), scaling, multipliers, None, 1e-6
    )


def test_the_gap_bounds_the_error_for_any_multipliers_and_closes_at_the_solution():
    best = scipy.optimize.minimize(
        lambda x: np.sum((A @ x - B) ** 2) / 2,
        np.zeros(5),
        method="trust-constr",
        bounds=scipy.optimize.Bounds(-0.3, 0.3),
        constraints=scipy.optimize.LinearConstraint(C, -0.1, 0.1),
        hess=lambda x: A.T @ A,
        jac=lambda x: A.T @ (A @ x - B),
        options={"gtol": 1e-12, "barrier_tol": 1e-12},
    )
    for spread in np.geomspace(1e-4, 1, 30):
        x = np.clip(RNG.normal(best.x, spread), -0.3, 0.3)
        found = certificate(x, RNG.normal(best.v[0], spread))
        assert found.value == pytest.approx(np.sum((A @ x - B) ** 2) / 2)
        assert found.value - best.fun <= found.gap <= 100 * spread
        assert found.violation == pytest.approx(max(np.abs(C @ x).max() - 0.1, 0))


def test_conflicting_rows_are_proved_so_and_others_are_not():
    @jax.jit
    def search(lower):
        problem, rows, x = posed(np.zeros(5), lower, np.inf, uarm.Box(-1, 1))
        return prove_infeasible(problem.space, rows, x, -np.eye(2)[0])[1]

    reach = np.abs(C[0]).sum()
    assert [bool(search(np.array([f * reach, -9]))) for f in (0.999, 1, 1.001)] == [0, 0, 1]
