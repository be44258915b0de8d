"""Changes of problem that keep the solution near a point, and simplify its linear system.

A term that is known by its prox becomes a variable of its own: h(Cx + d) is h(s) with s = Cx + d.
The system then needs no other case than blocks and equations. And a group norm becomes a part of f.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from uarm_jax._linalg.operators import identity
from uarm_jax._linalg.packing import as_columns
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.rows import Rows
from uarm_jax._objectives.transposed import on_blocks
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.boxes import Box
from uarm_jax._prox.labelled_groups import LabelledSum
from uarm_jax._prox.penalty_sum import PenaltySum, as_sum, or_zero
from uarm_jax._prox.space import Leaf, Space
from uarm_jax._utils.tree import Blocks, ravel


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
            columns = as_columns(identity(group.m, -1, "A", problem.dtype), 1)
            minus = on_blocks(columns, [term.leaf], problem.dtype)
            spans = *group.spans, (len(leaves), len(leaves) + 1)
            group = group._replace(matrices=(*group.matrices, minus), spans=spans, term=None)
            leaves.append(term.leaf)
            x += (lax.stop_gradient(term.leaf.split(own) + term.offset),)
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


class _SmoothGroups(Problem):
    """Its `objective` is the problem, whose group norms are added to f."""

    objective: Problem

    def _norms(self, x: Blocks) -> Array:
        pairs = zip(self.objective.space.leaves, x, strict=True)
        return ravel([leaf.map(BlockProx.value, v) for leaf, v in pairs if _has_groups(leaf)]).sum()

    def value(self, x: Blocks) -> Array:
        return self.objective.value(x) + self._norms(x)

    def value_and_grad(self, x: Blocks) -> tuple[Array, Blocks]:
        return optax.tree.add(self.objective.value_and_grad(x), jax.value_and_grad(self._norms)(x))

    def hessian(self, x: Blocks, Ax: object) -> Array:
        of_norms = jax.hessian(lambda v: self._norms(self.space.unravel(v)))(ravel(x))
        return self.objective.hessian(x, self.objective.matvec(x)) + of_norms


def _has_groups(leaf: Leaf) -> bool:
    prox = leaf.prox
    built_in = type(prox.penalty) in (PenaltySum, LabelledSum)
    return built_in and prox.unconstrained and not prox.separable


def with_smooth_groups(problem: Problem, x: Blocks) -> Problem:
    """Holds the zeros of x in leaves with group norms, which are smooth in the other entries.

    A prox would give all entries of a group one scale, although their units may differ.
    """
    if not any(map(_has_groups, problem.space.leaves)):
        return problem

    def on_face(leaf: Leaf, x: Array) -> Leaf:
        kinks = leaf.map(lambda h, v: jnp.broadcast_to(_at_kink(as_sum(h.penalty), v), v.shape), x)
        reach = jnp.where(kinks, 0, jnp.inf).astype(x.dtype)
        return leaf._replace(prox=BlockProx(Box(-reach, reach), None), varies=(True, True))

    pairs = zip(problem.space.leaves, lax.stop_gradient(x), strict=True)
    leaves = tuple(on_face(leaf, v) if _has_groups(leaf) else leaf for leaf, v in pairs)
    return _SmoothGroups(problem.space._replace(leaves=leaves), problem, problem.dtype)


def _at_kink(penalty: PenaltySum, x: Array) -> Array:
    in_zero_group = (penalty._norm(x) == 0) & (penalty.group > 0)
    return in_zero_group | ((x == 0) & (or_zero(penalty.l1) > 0)) | penalty._pinned
