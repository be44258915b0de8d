"""What the conformance suite leaves open about `GroupL2(groups=)`."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import uarm_jax as uarm
from uarm_jax._prox.space import build_space
from uarm_jax._utils.validation import Checks

RNG = np.random.default_rng(0)
LABELS, WEIGHTS = np.array([5, 2, 5, 9, 2, 5, 0, 7, 7]), np.array([0.0, 6, 9, 30, 4])
A = np.where(LABELS == 0, 1, RNG.normal(size=(30, 9)))
B = A @ (LABELS % 5 == 0) + RNG.normal(size=30)


def optimum(scale=1.0):
    x = cp.Variable(9)
    norms = cp.hstack([cp.norm(x[label == LABELS]) for label in np.unique(LABELS)])
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B) / 2 + scale * WEIGHTS @ norms)).solve()


def test_traced_labels_and_a_ridge_for_each_group():
    penalty, v = uarm.GroupL2(WEIGHTS, LABELS) + uarm.SquaredL2(LABELS / 2), 9 * A[0]
    found = jax.jit(lambda penalty: penalty.prox(v, 0.5))(penalty)
    for label, weight in zip(np.unique(LABELS), WEIGHTS, strict=True):
        alone = uarm.GroupL2(weight) + uarm.SquaredL2(label / 2)
        assert_allclose(found[label == LABELS], alone.prox(v[label == LABELS], 0.5))


def test_the_program_does_not_grow_with_the_groups():
    def length(count):
        penalty = uarm.GroupL2(
            np.ones(count), np.repeat(np.arange(count), 1 + np.arange(count) % 7)
        )
        return len(jax.make_jaxpr(penalty.prox)(np.ones(len(penalty.groups)), 1.0).eqns)

    assert length(3) == length(3000)


def test_without_labels_it_keeps_its_one_leaf():
    assert len(jax.tree.leaves(uarm.GroupL2(1.0))) == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: uarm.GroupL2(1.0, [0, 1]), "has 2 labels"),
        (lambda: uarm.GroupL2(1.0, LABELS / 2), "an integer for each entry"),
        (lambda: uarm.GroupL2(np.ones(9), LABELS), "one value for each distinct label"),
        (lambda: uarm.GroupL2(-WEIGHTS, LABELS), "must not be negative"),
        (lambda: uarm.GroupL2(1.0, LABELS) + uarm.SquaredL2(np.arange(9)), "for each group"),
        (lambda: uarm.GroupL2(1.0, LABELS) + uarm.GroupL2(1.0), "norms overlap"),
    ],
)
def test_impossible_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build_space(np.zeros(9), None, make(), np.float64, Checks())


@pytest.mark.slow
def test_a_path_with_an_unpenalized_group_is_certified_in_float32(single_precision):
    objective, penalty = (
        uarm.LinearComposite(A, uarm.losses.Squared(B)),
        uarm.GroupL2(WEIGHTS, LABELS),
    )
    path = uarm.regularization_path(objective, np.zeros(9), penalty=penalty, scales=4)
    assert path.success.all() and not path.x[0][LABELS > 0].any() and path.x[1][LABELS > 0].any()
    for scale, value, gap in zip(np.float64(path.scales), path.value, path.gap, strict=True):
        assert value - optimum(scale) <= gap <= 1e-4 * value


@pytest.mark.slow
def test_groups_beside_an_intercept_step_as_blocks_and_have_derivatives():
    def solve(weights):
        objective = uarm.LinearComposite((A + LABELS, 1), uarm.losses.Squared(B))
        penalty = uarm.GroupL2(weights, LABELS) + uarm.L1(np.arange(9) / 9), None
        return uarm.minimize(objective, (np.ones(9), 0.0), penalty=penalty, tol=1e-12)

    x, b, weights = cp.Variable(9), cp.Variable(), WEIGHTS + 1
    norms = cp.hstack([cp.norm(x[label == LABELS]) for label in np.unique(LABELS)])
    value = (
        cp.sum_squares((A + LABELS) @ x + b - B) / 2
        + weights @ norms
        + np.arange(9) / 9 @ cp.abs(x)
    )
    least = cp.Problem(cp.Minimize(value)).solve(cp.CLARABEL)
    result = solve(weights)
    assert result.success and result.value == pytest.approx(least, rel=1e-7)
    assert_allclose(result.x[0], x.value, atol=1e-3)
    change = jax.jvp(lambda w: solve(w).x[0], (weights,), (weights,))[1]
    ahead, behind = (solve(t * weights).x[0] for t in (1.001, 0.999))
    assert_allclose(change, (ahead - behind) / 0.002, atol=1e-3)
