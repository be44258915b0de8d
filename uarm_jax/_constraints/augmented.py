"""The augmented Lagrangian f(x) + φ(Cx), as a problem that any exact run can solve."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from uarm_jax._constraints.penalty import RowPenalty, next_multipliers
from uarm_jax._linalg.krylov import Operator
from uarm_jax._objectives.problem import Evaluation, Problem
from uarm_jax._objectives.rows import Rows
from uarm_jax._prox.space import Space
from uarm_jax._utils.tree import Blocks

# The objective's own Ax and z = Cx, as a pair or joined in one array.
Products = Any
_PROX_ULPS = 8


class AugmentedProblem(Problem):
    """Its `objective` holds y and σ. Its optimum is at most that of the user's problem.

    Attributes:
        base: The user's problem, without the rows.
        rows: C.
    """

    objective: RowPenalty
    base: Problem
    rows: Rows

    def separate(self, Ax: Products) -> tuple[Any, Array]:
        """Returns the objective's own Ax, and Cx."""
        return Ax

    def _joined(self, own: Any, z: Array) -> Products:
        return own, z

    def envelope(self, z: Array) -> Array:
        """Returns φ, by row."""
        own, state = self.objective.value(z), (self.objective.y, self.objective.sigma)
        return self.rows.over_terms(lambda term, *v: term.envelope(*v)[0], own, z, *state)

    def multipliers(self, z: Array) -> Array:
        """Returns its slope: the next multipliers."""
        return next_multipliers(self.rows, z, self.objective.y, self.objective.sigma)

    def check(self, x: Blocks) -> Evaluation:
        found, z = self.base.check(x), self.rows.matvec(x)
        terms, y = self.envelope(z), self.multipliers(z)
        return Evaluation(
            found.value + jnp.sum(terms),
            optax.tree.add(found.gradient, self.rows.rmatvec(y)),
            self._joined(found.Ax, z),
            found.magnitude + jnp.sum(jnp.abs(terms) + jnp.abs(y * z)),
        )

    def matvec(self, x: Blocks) -> Products:
        return self._joined(self.base.matvec(x), self.rows.matvec(x))

    def value(self, x: Blocks) -> Array:
        return self.base.value(x) + jnp.sum(self.envelope(self.rows.matvec(x)))

    def value_and_grad(self, x: Blocks) -> tuple[Array, Blocks]:
        return self.evaluate(x, self.matvec(x))

    def evaluate(self, x: Blocks, Ax: Products) -> tuple[Array, Blocks]:
        own, z = self.separate(Ax)
        value, gradient = self.base.evaluate(x, own)
        of_rows = self.rows.rmatvec(self.multipliers(z))
        return value + jnp.sum(self.envelope(z)), optax.tree.add(gradient, of_rows)

    def secant_curvature(
        self, x: Blocks, Ax: Products, gradient: Blocks, to: Blocks, to_Ax: Products
    ) -> Array:
        (own, z), (to_own, to_z) = self.separate(Ax), self.separate(to_Ax)
        slope, to_slope = map(self.multipliers, (z, to_z))
        if not self.base.structured:  # Those that are use Ax in place of the gradient.
            gradient = optax.tree.sub(gradient, self.rows.rmatvec(slope))
        secant = self.base.secant_curvature(x, own, gradient, to, to_own)
        return secant + jnp.sum((to_slope - slope) * (to_z - z))

    def hvp(self, x: Blocks, Ax: Products) -> Operator:
        own, z = self.separate(Ax)
        if self.rows.polyhedral:
            weights = self.objective.weights(z)
            return self._with_rows(self.base.hvp(x, own), lambda change: weights * change)
        # Far from its kinks a prox has the derivative 1, and rounding would leave φ'' < 0.
        of_rows = jax.linearize(self.multipliers, z)[1]
        rounding = _PROX_ULPS * jnp.finfo(z.dtype).eps * self.objective.sigma
        return self._with_rows(self.base.hvp(x, own), lambda v: of_rows(v) + rounding * v)

    def _with_rows(self, hvp: Operator, of_rows: Callable[[Array], Array]) -> Operator:
        return lambda v: optax.tree.add(hvp(v), self.rows.rmatvec(of_rows(self.rows.matvec(v))))

    @property
    def has_hessian(self) -> bool:  # type: ignore[override]
        leaves = tuple(group.term.leaf for group in self.rows.groups if group.term is not None)
        return self.base.has_hessian and Space(leaves, None).is_differentiable(self.dtype)

    @property
    def has_kinks(self) -> bool:  # type: ignore[override]
        return self.base.has_kinks

    @property
    def convex(self) -> bool:
        return self.base.convex
