"""Labelled groups as blocks, padded with zeros to one length, so that a step costs one group."""

from collections.abc import Sequence

import jax
import numpy as np
from chex import ArrayDType, ArrayTree

from uarm_jax._linalg.columns import Columns, DenseColumns
from uarm_jax._linalg.packing import aligned_zeros
from uarm_jax._linalg.stacked import stack
from uarm_jax._objectives.composite import CompositeProblem
from uarm_jax._objectives.merging import MOST_PADDING
from uarm_jax._objectives.problem import Problem
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.boxes import Reals
from uarm_jax._prox.labelled_groups import LabelledSum
from uarm_jax._prox.penalty_sum import PenaltySum
from uarm_jax._prox.space import Leaf, Space
from uarm_jax._tracing.method import placeholder
from uarm_jax._utils.module import static
from uarm_jax._utils.tree import Blocks
from uarm_jax._utils.validation import AnyArray, is_traced, namespace


class GroupedSpace(Space):
    """One leaf has a block for each group of its array.

    Attributes:
        entries: For each entry of its blocks, that of the array; −1 for padding.
        places: For each entry of the array, its place in the raveled blocks.
        number: That of the leaf.
    """

    entries: AnyArray
    places: AnyArray
    number: int = static()

    def split(self, tree: ArrayTree) -> Blocks:
        arrays = self.structure.flatten_up_to(tree)
        arrays[self.number] = _gathered(arrays[self.number].ravel(), self.entries)
        return super().split(self.structure.unflatten(arrays))

    def join(self, blocks: Blocks) -> ArrayTree:
        arrays = self.structure.flatten_up_to(super().join(blocks))
        arrays[self.number] = arrays[self.number].ravel()[self.places]
        return self.structure.unflatten(arrays)

    def placeholder(self, dtype: ArrayDType) -> ArrayTree:
        arrays = self.structure.flatten_up_to(super().placeholder(dtype))
        arrays[self.number] = placeholder(self.places.shape, dtype)
        return self.structure.unflatten(arrays)


def with_group_blocks(problem: Problem, start: Blocks) -> tuple[Problem, Blocks]:
    """Returns the same problem and its start, with such blocks if its matrix is dense."""
    space = problem.space
    if type(space) is not Space or not (
        isinstance(problem, CompositeProblem) and problem.steppable
    ):
        return problem, start
    parts: Sequence[Columns] = problem.columns.parts
    k = next((k for k, v in enumerate(space.leaves) if _has_groups(v) and parts[k].dense), None)
    if k is None or is_traced(problem.linear) or np.any(problem.linear):
        return problem, start
    penalty = space.leaves[k].prox.penalty
    assert isinstance(penalty, LabelledSum)
    _, groups, sizes = np.unique(penalty.leader, return_inverse=True, return_counts=True)
    n, p = len(sizes), int(sizes.max())
    if n * p > MOST_PADDING * len(groups):
        return problem, start
    entries, used = np.full((n, p), -1, np.int32), np.arange(p) < sizes[:, None]
    entries[used] = np.argsort(groups, kind="stable")
    places = np.flatnonzero(used)[np.argsort(entries[used])].astype(np.int32)

    leaves = (*space.leaves[:k], _leaf(penalty, entries), *space.leaves[k + 1 :])
    grouped = GroupedSpace(leaves, space.structure, entries, places, k)
    parts = [
        *parts[:k],
        DenseColumns(_gathered(parts[k].to_dense().by_column, entries)),
        *parts[k + 1 :],
    ]
    columns, zero = parts[0] if len(parts) == 1 else stack(parts), np.zeros((), problem.dtype)
    problem = problem._replace(space=grouped, columns=columns, linear=zero)
    return problem, grouped.split(space.join(start))


def _has_groups(leaf: Leaf) -> bool:
    """Whether it is a free vector with known labels. Padding then stays at 0."""
    prox = leaf.prox
    free = prox.unconstrained and not prox.has_metric and len(leaf.shape) == 1
    return free and type(prox.penalty) is LabelledSum and not is_traced(prox.penalty.leader)


def _leaf(penalty: LabelledSum, entries: np.ndarray) -> Leaf:
    def of(weight: AnyArray | None, index: np.ndarray) -> AnyArray | None:
        if weight is None or weight.size == 1:
            return None if weight is None else weight.reshape((1,) * (index.ndim - 1))
        return weight[index]

    first = entries[:, 0]
    weights = of(penalty.l1, entries), of(penalty.l2, first[:, None]), of(penalty.group, first)
    given = jax.tree.leaves((penalty.l1, penalty.l2, penalty.group))
    varies, (n, p) = tuple(weight.size > 1 for weight in given), entries.shape
    return Leaf(BlockProx(Reals(), PenaltySum(*weights)), varies, (n, p), (n,), n, p)


def _gathered(rows: AnyArray, entries: AnyArray) -> AnyArray:
    """Returns `rows[entries]`, with zeros for the padding."""
    kept = (entries >= 0).reshape(*entries.shape, *[1] * (rows.ndim - 1))
    if (xp := namespace(rows, entries)) is not np:
        return xp.where(kept, xp.asarray(rows)[entries], 0)
    gathered = aligned_zeros(entries.shape + rows.shape[1:], rows.dtype)
    np.take(rows, entries, axis=0, out=gathered, mode="clip")
    gathered[entries < 0] = 0
    return gathered
