"""The keyword arguments of a solve, and their checks."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from chex import ArrayTree, Numeric, PRNGKey
from jax.typing import DTypeLike

from uarm_jax._certificate.tolerances import default_tolerance
from uarm_jax._constraints.linear import Constraints
from uarm_jax._estimation.calibration import given_lipschitz
from uarm_jax._loop.restarts import Restart
from uarm_jax._loop.run import Limits
from uarm_jax._objectives.problem import Problem
from uarm_jax._oracles.oracles import Oracle
from uarm_jax._utils.count import Count
from uarm_jax._utils.profiles import profile
from uarm_jax._utils.tree import PerBlock
from uarm_jax._utils.validation import AnyArray, Checks, as_array


class Options(NamedTuple):
    """See `minimize`."""

    domain: Any
    penalty: Any
    oracle: Oracle | None
    lipschitz: ArrayTree | None
    restart: Restart | None
    key: int | PRNGKey
    tol: Numeric | None
    atol: Numeric
    max_steps: Numeric | None
    max_evaluations: Numeric | None
    progress: bool
    constraints: Constraints | None
    multipliers: ArrayTree | None

    def limits(self, dtype: jnp.dtype, checks: Checks) -> Limits:
        """Checks the tolerances and the budgets."""

        def scalar(name: str, default: float, dtype: jnp.dtype | None = None) -> AnyArray:
            value = getattr(self, name)
            array = as_array(default if value is None else value, name, dtype)
            if array.ndim:
                raise ValueError(f"`{name}` must be a scalar, but has shape {array.shape}.")
            checks.require(lambda v: v >= 0, array, message=f"`{name}` must be 0 or more.")
            return array

        return Limits(
            scalar("tol", default_tolerance(dtype), dtype),
            scalar("atol", 0.0, dtype),
            Count.of(scalar("max_steps", np.inf)),
            Count.of(scalar("max_evaluations", np.inf)),
            np.bool_(self.max_steps is not None or self.max_evaluations is not None),
        )

    def block_lipschitz(self, problem: Problem, checks: Checks) -> PerBlock | None:
        """Checks the user's constants, if there are any."""
        lipschitz = given_lipschitz(problem, self.lipschitz, checks)
        for values in lipschitz or ():
            checks.require(lambda v: v > 0, values, message="`lipschitz` must be positive.")
        return lipschitz


def type_of_solve(compute_dtype: DTypeLike | None, dtype: jnp.dtype) -> np.dtype:
    """Returns the type that a problem of `dtype` is solved in, for the user's `compute_dtype`."""
    if compute_dtype is None:
        return np.promote_types(dtype, profile().compute_dtype)
    if (wanted := np.dtype(compute_dtype)) not in (np.float32, np.float64):
        raise ValueError(f"`compute_dtype` must be float32 or float64, not {wanted}.")
    if wanted.itemsize < np.dtype(dtype).itemsize:
        raise ValueError("`compute_dtype` is float32, but the problem is float64. Cast its data.")
    return wanted
