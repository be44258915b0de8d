"""Changes of problem that keep the solution near a point, and simplify its linear system.

A term that is known by its prox becomes a variable of its own: h(Cx + d) is h(s) with s = Cx + d.
The system then needs no other case than blocks and equations. And a group norm becomes a part of f.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.tree_util import Partial

from uarm_jax._linalg.operators import identity
from uarm_jax._linalg.packing import as_columns
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.rows import Rows
from uarm_jax._objectives.transposed import on_blocks
from uarm_jax._prox.base import Penalty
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


class _PlusTerm(Problem):
    """Its `objective` is the problem, to whose f a smooth `term` is added."""

    objective: Problem
    term: Partial

    def value(self, x: Blocks) -> Array:
        return self.objective.value(x) + self.term(x)

    def value_and_grad(self, x: Blocks) -> tuple[Array, Blocks]:
        return optax.tree.add(self.objective.value_and_grad(x), jax.value_and_grad(self.term)(x))

    def hessian(self, x: Blocks, Ax: object) -> Array:
        of_term = jax.hessian(lambda v: self.term(self.space.unravel(v)))(ravel(x))
        return self.objective.hessian(x, self.objective.matvec(x)) + of_term


def plus_term(problem: Problem, term: Partial) -> Problem:
    """Adds a smooth function of the blocks to f."""
    return _PlusTerm(problem.space, problem, problem.dtype, term)


def is_built_in(penalty: Penalty | None) -> bool:
    """Whether a penalty is smooth but where entries or groups are 0."""
    return penalty is None or type(penalty) in (PenaltySum, LabelledSum)


def at_kink(penalty: PenaltySum, x: Array) -> Array:
    """Marks those entries of a block."""
    kinks = ((x == 0) & (or_zero(penalty.l1) > 0)) | penalty._pinned
    return (
        kinks if penalty.group is None else kinks | ((penalty._norm(x) == 0) & (penalty.group > 0))
    )


def with_box(leaf: Leaf, lower: Array, upper: Array) -> Leaf:
    """Replaces the domain by bounds for each entry, and keeps the penalty."""
    of_penalty = leaf.varies[len(jax.tree.leaves(leaf.prox.domain)) :]
    prox = leaf.prox._replace(domain=Box(lower, upper))
    return leaf._replace(prox=prox, varies=(True, True, *of_penalty))


def with_smooth_groups(problem: Problem, x: Blocks) -> Problem:
    """Holds the zeros in leaves with group norms, which are smooth in the other entries.

    A prox would give all entries of a group one scale, although their units may differ. Only the
    leaves that `x` has are changed.
    """
    leaves = list(problem.space.leaves)
    grouped = {k: leaf for k, leaf in enumerate(leaves[: len(x)]) if _has_groups(leaf.prox)}
    if not grouped:
        return problem
    for k, leaf in grouped.items():
        box = Box(*leaf.map(_holding_kinks, lax.stop_gradient(x[k])))
        leaves[k] = leaf._replace(prox=BlockProx(box, None), varies=(True, True))
    whole = plus_term(problem, Partial(_norms, grouped))
    return whole._replace(space=problem.space._replace(leaves=tuple(leaves)))


def _has_groups(prox: BlockProx) -> bool:
    return is_built_in(prox.penalty) and prox.domain._separable and not prox.separable


def _holding_kinks(prox: BlockProx, x: Array) -> tuple[Array, ...]:
    kinks, far = at_kink(as_sum(prox.penalty), x), jnp.finfo(x.dtype).max
    ends = (
        jnp.where(jnp.abs(v) < far, v, jnp.where(v > 0, jnp.inf, -jnp.inf))
        for v in prox.bounding_box(x)
    )
    return tuple(jnp.where(kinks, 0, jnp.broadcast_to(v, x.shape)) for v in ends)


def _norms(leaves: dict[int, Leaf], x: Blocks) -> Array:
    return ravel([leaf.map(BlockProx.value, x[k]) for k, leaf in leaves.items()]).sum()
