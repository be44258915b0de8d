"""Terms that are wrong, or are given to a method that needs a prox, are refused by name."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg

import uarm_jax as uarm
from uarm_jax import L1, Ball, Composed, LinearComposite, losses

ONES, STEPS = np.ones(3), Composed(L1(1.0), jnp.diff)
HINGE = LinearComposite(np.eye(3), losses.Hinge(ONES))


def solve(**options):
    return uarm.minimize(**{"fun": lambda x: x @ x, "x0": ONES} | options)


def behind(A, offset=0):
    return solve(penalty=Composed(L1(1.0), A, offset))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: behind(lambda x: x + 1), "not linear.*`offset`"),
        (lambda: behind(jnp.abs), "not linear"),
        (lambda: behind(lambda x: jnp.clip(x, -1e4, 1e4)), "not linear"),
        (lambda: behind(lambda x: (x, x)), "one array"),
        (lambda: behind(lambda x: np.eye(4) @ x), r"function of an x of shape \(3,\)"),
        (lambda: behind(np.eye(4)), "`Composed.A` has 4 columns"),
        (
            lambda: behind(jnp.diff, ONES),
            r"`offset` has shape \(3,\), but `A @ x` has shape \(2,\)",
        ),
        (lambda: behind(jnp.diff, np.nan), "`offset` holds NaN"),
        (lambda: behind(scipy.sparse.linalg.aslinearoperator(np.eye(3))), "jax.numpy"),
        (lambda: Composed(STEPS, 1), "`Composed.piece`"),
        (lambda: solve(penalty=Composed(L1(ONES), jnp.diff)), "each entry of `A @ x`"),
        (lambda: solve(penalty=Composed(Ball(1.0), 1)), "goes in `constraints`"),
        (lambda: solve(domain=Composed(Ball(1.0), 1)), "goes in `constraints`"),
        (lambda: solve(domain=[Ball(1.0), uarm.NonNegative()]), r"Composed\(domain, 1\)"),
        (lambda: solve(constraints=STEPS), "goes in `penalty`"),
        (lambda: solve(fun=uarm.black_box(np.sum), penalty=STEPS), "`Composed`.*`black_box`"),
        (lambda: solve(fun=LinearComposite(1, losses.Quantile(0.0, 1.5))), r"in \[0, 1\]"),
        (lambda: solve(fun=LinearComposite(1, losses.Absolute(0.0, -1.0))), "epsilon"),
        (lambda: solve(fun=LinearComposite(1, losses.Hinge([0, 1, 2]))), "Hinge.labels"),
        (lambda: uarm.UARM(HINGE).init(ONES), "Hinge has kinks"),
        (lambda: uarm.NRBCD(lambda x: x @ x, penalty=L1(1.0) + STEPS).init(ONES), "`Composed`"),
        (lambda: uarm.gradient_transformation(0.1, penalty=STEPS).init(ONES), "`Composed`"),
    ],
)
def test_the_message(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_loss_with_kinks_still_has_a_value():
    assert HINGE(np.array([2.0, 0.5, -1.0])) == 2.5
