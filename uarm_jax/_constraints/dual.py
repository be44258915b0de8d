"""The dual as a change of problem, for a rest r = f + g that is strongly convex:

minimize r*(−Cᵀy) + h*(y).
"""

from typing import Self

from jax import Array

from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.rows import Rows
from uarm_jax._utils.module import Module
from uarm_jax._utils.tree import Blocks
from uarm_jax._utils.validation import AnyArray


class Dual(Module):
    """A dual problem, with the maps between its points and those of the user's problem.

    A point is one array of variables, followed by the multipliers of the dual's own `rows` if it
    has any. Methods take the user's rows.
    """

    problem: Problem
    rows: Rows | None

    @property
    def start(self) -> AnyArray:
        """The variables for y = 0."""
        raise NotImplementedError

    @property
    def diagonal(self) -> Blocks:
        """That of f's Hessian."""
        raise NotImplementedError

    def constants(self) -> Array | None:
        """Returns the sums that `prepared` needs, in the precision of the solve."""
        return None

    def prepared(self, constants: Array | None = None) -> Self:
        """Returns the dual as it is solved. It finds the `constants` unless they are given."""
        return self

    def first_smoothing(self, rows: Rows) -> tuple[Array, Array] | None:
        """Returns the weight that continuation starts from and the one that ends it, or None."""
        return None

    def smoothed(self, weight: Array) -> Self:
        """Returns the dual for a rest whose ridge or entropy has at least that weight."""
        raise NotImplementedError

    def curvature_along(self, x: Blocks) -> Array:
        """Returns ⟨x, ∇²r·x⟩ for that rest."""
        raise NotImplementedError

    def primal(self, rows: Rows, *point: Array) -> tuple[Blocks, Array]:
        """Returns the x that minimizes the Lagrangian, and y."""
        raise NotImplementedError

    def point(self, rows: Rows, x: Blocks, y: Array) -> tuple[Array, ...]:
        """Undoes `primal`."""
        raise NotImplementedError

    def feasible(self, rows: Rows, y: Array) -> tuple[Array, Array]:
        """Returns multipliers near y that give a finite lower bound, and h* of them."""
        raise NotImplementedError
