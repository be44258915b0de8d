"""The augmented Lagrangian of a structured or linear objective, whose steps cost one block.

It is a sum of structured terms: the objective, and a loss of Cx for each constraint. The terms keep
their own matrices, so none is copied and each may multiply x in its own layout.
"""

import math
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from uarm_jax._constraints.augmented import AugmentedProblem, Products
from uarm_jax._constraints.penalty import RowPenalty
from uarm_jax._estimation.matrix_norms import matrix_curvature
from uarm_jax._estimation.probing import Curvature
from uarm_jax._linalg.column_batch import ColumnBatch
from uarm_jax._linalg.columns import Columns, at_rows, row
from uarm_jax._linalg.krylov import Operator
from uarm_jax._objectives.composite import CompositeProblem
from uarm_jax._objectives.rows import RowGroup
from uarm_jax._objectives.structured import Mix, StructuredProblem
from uarm_jax._utils.module import Module, static
from uarm_jax._utils.tree import Blocks
from uarm_jax._utils.validation import AnyArray


class _JoinedColumns(Module):
    """The matrices of all terms, as the steps see them: one whose Ax holds theirs end to end."""

    members: tuple[Columns, ...]
    n_rhs: tuple[int, ...] = static()
    width: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return int(self._ends[-1]), self.members[0].shape[1] * self.n_rhs[0]

    @property
    def dense(self) -> bool:
        return max(self.members, key=lambda member: member.values.size).dense

    @property
    def n_stored(self) -> int:
        return sum(k * a.values.size for k, a in zip(self.n_rhs, self.members, strict=True))

    @property
    def values(self) -> jax.ShapeDtypeStruct:
        """Stands in for the entries, which the cost model counts."""
        return jax.ShapeDtypeStruct((self.n_stored,), self.members[0].values.dtype)

    @property
    def parts(self) -> tuple["_JoinedColumns"]:
        return (self,)

    @property
    def _ends(self) -> np.ndarray:
        return np.cumsum([k * a.shape[0] for k, a in zip(self.n_rhs, self.members, strict=True)])

    def cut(self, joined: Array) -> list[Array]:
        """Cuts the first axis, and gives each piece the axes `(n_rhs, m)` in its place."""
        pieces = zip(jnp.split(joined, self._ends[:-1]), self.n_rhs, strict=True)
        return [piece.reshape(k, -1, *joined.shape[1:]) for piece, k in pieces]

    def pack(self, first: Array, second: Array) -> tuple[Products, ...]:
        triples = zip(self.members, self.cut(first[0]), self.cut(second[0]), strict=True)
        return tuple(member.pack(a, b) for member, a, b in triples)

    def unpack(self, products: tuple[Products, ...]) -> tuple[Array, ...]:
        pairs = (member.unpack(v) for member, v in zip(self.members, products, strict=True))
        return tuple(_end_to_end(*pieces) for pieces in zip(*pairs, strict=True))


def _columns(group: RowGroup) -> tuple[Columns, ...]:
    """Its matrices. Block steps are chosen only if none is a function."""
    return cast(tuple[Columns, ...], group.matrices)


def _end_to_end(*pieces: Array) -> Array:
    return jnp.concatenate([piece.ravel() for piece in pieces])[None]


class BlockwiseProblem(AugmentedProblem):
    """Offers the steps what a `StructuredProblem` does, with x as one column.

    Attributes:
        linear: The gradient of a linear f, as `(N, 1)`; else 0.
        fixed: The curvature of f, if it is constant and not 0.
    """

    linear: AnyArray
    fixed: Curvature | None

    structured = True
    factors_by_gram = False
    n_rhs = 1
    _blocks_in_a_column = 1

    @property
    def steppable(self) -> bool:
        return True

    @property
    def parts(self) -> tuple["BlockwiseProblem"]:
        return (self,)

    @property
    def terms(self) -> list[StructuredProblem]:
        """The objective if it has a matrix, and then the constraints."""
        terms = [self.base] if isinstance(self.base, StructuredProblem) else []
        fields = zip(*map(self.rows.split, jax.tree.leaves(self.objective)), strict=True)
        for group, own in zip(self.rows.groups, fields, strict=True):
            loss, zero = RowPenalty(*own), np.zeros((), self.dtype)
            terms += [
                CompositeProblem(self.space, loss, self.dtype, a, zero) for a in _columns(group)
            ]
        return terms

    @property
    def columns(self) -> _JoinedColumns:
        pairs = [(a, group.n_rhs) for group in self.rows.groups for a in group.matrices]
        if isinstance(self.base, StructuredProblem):
            pairs.insert(0, (self.base.columns, self.base.n_rhs))
        members, n_rhs = zip(*pairs, strict=True)
        return _JoinedColumns(members, n_rhs, self.space.leaves[0].p)

    def separate(self, Ax: Array) -> tuple[Any, Array]:
        own = self.columns.cut(Ax[0])[0] if self.base.structured else ()
        return own, Ax[0, -self.rows.size :]

    def _joined(self, own: Any, z: Array) -> Array:
        return _end_to_end(*jax.tree.leaves(own), z)

    def gram(self) -> None:
        return None

    def curvature(self, Ax: Array, *, local: bool) -> Curvature:
        """Adds up the bounds of the terms. Rows count as active, since they may turn so."""
        found = []
        for term, own in zip(self.terms, self.columns.cut(Ax[0]), strict=True):
            known = self.fixed if term is self.base else None
            found.append(known or matrix_curvature(term, own, local=local and term is self.base))
        return jax.tree.map(lambda *bounds: sum(bounds[1:], bounds[0]), *found)

    def hvp_bound(self, x: Blocks, Ax: Array, *, local: bool) -> Operator:
        hvp: Operator = optax.tree.zeros_like
        if self.base.structured:
            hvp = self.base.hvp_bound(x, self.separate(Ax)[0], local=local)
        return self._with_rows(hvp, lambda change: self.objective._max_curvature() * change)

    def block_gradient(self, products: tuple[Products, ...], block: Array, mix: Mix) -> Array:
        leaf, pairs = self.space.leaves[0], zip(self.terms, products, strict=True)
        linear = (
            row(self.linear.reshape(leaf.n, leaf.p), block) if self.linear.ndim else self.linear
        )
        return sum((term.block_gradient(own, block, mix) for term, own in pairs), linear)

    def block_axpy(
        self, products: tuple[Products, ...], block: Array, move: Array, factor: Array, serial: bool
    ) -> tuple[Products, ...]:
        pairs = zip(self.terms, products, strict=True)
        return tuple(term.block_axpy(own, block, move, factor, serial) for term, own in pairs)

    def batch_gradient(self, batch: ColumnBatch, Ax: Callable[[Array | None], Array]) -> Array:
        leaf, total = self.space.leaves[0], []
        for term, own in zip(self.terms, self.columns.cut(Ax(None)[0]), strict=True):

            def on_rows(rows: Array | None, own: Array = own) -> Array:
                return own if rows is None else at_rows(own, rows, 1)

            part, in_column = _batch_of(term, batch)
            gradient = term.batch_gradient(part, on_rows).reshape(len(part.blocks), -1, leaf.p)
            total.append(jnp.sum(jnp.where(in_column, gradient, 0), axis=1))
            linear = jnp.broadcast_to(term.linear, (term.columns.shape[1], term.n_rhs))
            total.append(at_rows(linear.reshape(leaf.n, leaf.p), batch.blocks))
        return sum(total[1:], total[0])

    def batch_axpy(self, batch: ColumnBatch, products: Array, moves: Array, factor: Array) -> Array:
        pieces = []
        for term, own in zip(self.terms, self.columns.cut(products[:, :, 0]), strict=True):
            part, in_column = _batch_of(term, batch)
            spread = jnp.where(in_column, moves.mT, 0).reshape(len(moves), -1, term.n_rhs)
            moved = part.block_axpy(own.transpose(1, 2, 0), spread, factor)
            pieces.append(moved.transpose(2, 0, 1).reshape(math.prod(own.shape[:2]), 2, 1))
        return jnp.concatenate(pieces)


def _batch_of(term: StructuredProblem, batch: ColumnBatch) -> tuple[ColumnBatch, Array]:
    """The batch in a term's own columns, and the place of each block among those of its column."""
    shared = term._blocks_in_a_column
    places = jnp.arange(shared, dtype=jnp.int32)[None] == batch.blocks[:, None] % shared
    return batch._replace(columns=term.columns, blocks=batch.blocks // shared), places[:, :, None]
