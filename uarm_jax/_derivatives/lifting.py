"""A term that is known by its prox, as a variable of its own: h(Cx + d) is h(s) with s = Cx + d.

The linear system of the derivatives then needs no other case than blocks and equations.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from uarm_jax._linalg.operators import identity
from uarm_jax._linalg.packing import as_columns
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.rows import Rows
from uarm_jax._prox.space import Space
from uarm_jax._utils.tree import Blocks


class _LiftedProblem(Problem):
    """Its `objective` is the problem in the first leaves. f does not depend on the others."""

    objective: Problem

    def value(self, x: Blocks) -> Array:
        return self.objective.value(x[: len(self.objective.space.leaves)])

    def value_and_grad(self, x: Blocks) -> tuple[Array, Blocks]:
        value, gradient = self.objective.value_and_grad(x[: len(self.objective.space.leaves)])
        return value, gradient + optax.tree.zeros_like(x[len(gradient) :])

    def hessian(self, x: Blocks, Ax: object) -> Array:
        own = x[: len(self.objective.space.leaves)]
        matrix = self.objective.hessian(own, self.objective.matvec(own))
        return jnp.pad(matrix, (0, self.space.size - len(matrix)))

    @property
    def has_hessian(self) -> bool:  # type: ignore[override]
        return self.objective.has_hessian


def lifted(problem: Problem, rows: Rows, x: Blocks) -> tuple[Problem, Rows, Blocks]:
    """Returns the same problem with piecewise linear rows alone, and its solution."""
    if rows.polyhedral:
        return problem, rows, x
    leaves, groups, z = list(problem.space.leaves), [], rows.nearest(rows.matvec(x))
    for group, own in zip(rows.groups, rows.to_user(z), strict=True):
        if (term := group.term) is not None:
            minus = as_columns(identity(group.m, -1, "A", problem.dtype), 1)
            spans = *group.spans, (len(leaves), len(leaves) + 1)
            group = group._replace(matrices=(*group.matrices, minus), spans=spans, term=None)
            leaves.append(term.leaf)
            x += (lax.stop_gradient(own.reshape(term.offset.shape) + term.offset),)
        groups.append(group)

    def bounds(side: Array) -> Array:
        return rows.over_terms(lambda term: -jnp.asarray(term.offset), jnp.asarray(side))

    equations = rows._replace(
        groups=tuple(groups),
        lower=bounds(rows.lower),
        upper=bounds(rows.upper),
        layout=tuple((leaf.n, leaf.p) for leaf in leaves),
    )
    space = Space(tuple(leaves), jax.tree.structure((0,) * len(leaves)))
    return _LiftedProblem(space, problem, problem.dtype), equations, x
