"""Constraints that are wrong or not supported get a message that names the cause."""

import numpy as np
import pytest
import scipy.optimize

import uarm_jax as uarm
from uarm_jax import LinearConstraint

ONES, ROW = np.ones(3), LinearConstraint(np.ones(3), 0, 1)
DIFFERENCES = uarm.oracles.Block(derivative=uarm.oracles.FiniteDifference())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": LinearConstraint(ONES, 1, 0)}, "lower` exceeds"),
        ({"constraints": LinearConstraint(ONES, np.nan)}, "lower` holds NaN"),
        ({"constraints": LinearConstraint(ONES, upper=-np.inf)}, "upper` holds NaN or -inf"),
        ({"constraints": LinearConstraint([1, np.inf, 0])}, "A` holds NaN or infinity"),
        ({"constraints": LinearConstraint(np.ones((2, 4)))}, "has 4 columns"),
        ({"constraints": LinearConstraint(np.ones((2, 3)), ONES)}, r"`A @ x` has shape \(2,\)"),
        ({"constraints": LinearConstraint({"w": ONES})}, "one for each leaf"),
        ({"constraints": ROW, "multipliers": ONES}, "`multipliers` has shape"),
        ({"constraints": ROW, "multipliers": np.nan}, "`multipliers` holds NaN"),
        ({"constraints": [ROW, ROW], "multipliers": [1.0]}, "list of 2"),
        ({"multipliers": ONES}, "there are none"),
        ({"constraints": scipy.optimize.NonlinearConstraint(sum, 0, 1)}, "NonlinearConstraint"),
        ({"constraints": scipy.optimize.LinearConstraint(ONES, 0, 1, True)}, "keep_feasible"),
        ({"constraints": {"type": "eq", "fun": sum}}, "not a dict"),
        ({"constraints": ROW, "lipschitz": 1.0}, "`lipschitz`"),
        ({"constraints": ROW, "oracle": DIFFERENCES}, "`oracle` has inexact"),
        ({"constraints": ROW, "fun": uarm.black_box(np.sum)}, "`black_box`"),
    ],
)
def test_the_message(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        uarm.minimize(**{"fun": lambda x: x @ x, "x0": ONES} | options)
