"""`LinearConstraint`, and the other spellings of a constraint."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from uarm_jax._objectives.composed import Composed
from uarm_jax._objectives.matrix_tree import as_matrix_tree
from uarm_jax._prox.base import Domain
from uarm_jax._utils.module import Module
from uarm_jax._utils.validation import AnyArray, as_parameter

_A = "LinearConstraint.A"


class LinearConstraint(Module):
    """The rows lower ≤ A @ x ≤ upper, for `minimize(..., constraints=)`.

    Args:
        A: A matrix, a linear function or a scalar, as in `LinearComposite`; a vector is one row.
            For x of shape `(n, p)` it has n columns, or n·p to act on `x.ravel()`. For a pytree x
            it acts on the leaves raveled one by one, or is a dict or tuple with a matrix for each
            leaf. There None leaves a leaf out, and a scalar adds its multiple to every row.
        lower: Broadcasts against `A @ x`. It may be `-inf`, and equals `upper` in an equation.
        upper: Likewise. It may be `inf`.

    Examples:
        >>> import numpy as np, uarm_jax as uarm
        >>> budget = uarm.LinearConstraint(np.ones(2), upper=2.0)
        >>> objective = uarm.Quadratic(np.eye(2), [-3.0, -2.0])
        >>> result = uarm.minimize(objective, np.zeros(2), constraints=budget)
        >>> print(result.x.round(3), result.multipliers.round(3))
        [1.5 0.5] 1.5
    """

    A: Any
    lower: AnyArray
    upper: AnyArray

    def __init__(self, A: Any, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> None:
        if A is None or lower is None or upper is None:
            raise TypeError("A `LinearConstraint` takes no None; use ±inf for no bound.")
        self._set(
            A=as_matrix_tree(A, _A, vectors=True),
            lower=as_parameter(lower, "LinearConstraint.lower"),
            upper=as_parameter(upper, "LinearConstraint.upper"),
        )

    def _bounds(self, trailing: int) -> list[tuple[AnyArray, str]]:
        """Both, with their names, for an `A @ x` with that many axes after the first."""
        return [(self.lower, "LinearConstraint.lower"), (self.upper, "LinearConstraint.upper")]


class _BoundsByRow(LinearConstraint):
    """SciPy's constraint has one bound for each row of A, also where `A @ x` is a matrix."""

    __init__ = LinearConstraint.__init__

    def _bounds(self, trailing: int) -> list[tuple[AnyArray, str]]:
        by_row = len(np.shape(self.A)) == 2
        return [
            (v.reshape(-1, *(1,) * trailing) if by_row and np.ndim(v) == 1 else v, name)
            for v, name in super()._bounds(trailing)
        ]


Constraint = LinearConstraint | Composed
Constraints = Constraint | list[Constraint]


def as_constraints(given: object) -> Constraints:
    """Converts SciPy's constraints, and refuses other kinds by name."""

    def one(constraint: Any) -> Constraint:
        if isinstance(constraint, Composed) and not isinstance(constraint.piece, Domain):
            raise TypeError("A `Composed` penalty or loss goes in `penalty`, not in `constraints`.")
        if isinstance(constraint, Composed):
            return constraint._terms[0]
        if isinstance(constraint, LinearConstraint):
            return constraint
        if all(hasattr(constraint, name) for name in ("A", "lb", "ub")):
            if np.any(getattr(constraint, "keep_feasible", False)):
                raise ValueError("`keep_feasible` is not supported; only `domain` is kept exactly.")
            return _BoundsByRow(constraint.A, constraint.lb, constraint.ub)
        raise TypeError(
            "`constraints` must be a `LinearConstraint`, a `Composed` domain or a list of them, "
            f"not a {type(constraint).__name__}. Bounds and other simple sets go in `domain`; "
            "nonlinear constraints are not supported."
        )

    return list(map(one, given)) if isinstance(given, list | tuple) else one(given)
