"""Laying out x in other blocks than the user's, padded with zeros to one length.

Leaves of one kind become one leaf, since the compiled program repeats itself for each. Labelled
groups become blocks, so that a step costs one group.
"""

import math
from collections.abc import Hashable, Sequence

import jax
import numpy as np
from chex import ArrayDType, ArrayTree

from uarm_jax._linalg.columns import Columns, DenseColumns
from uarm_jax._linalg.packing import aligned_zeros
from uarm_jax._linalg.stacked import by_part, stack
from uarm_jax._objectives.composite import CompositeProblem
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.structured import StructuredProblem
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.boxes import Reals
from uarm_jax._prox.labelled_groups import LabelledSum
from uarm_jax._prox.penalty_sum import PenaltySum
from uarm_jax._prox.space import Leaf, Space
from uarm_jax._tracing.method import holds_user_code, placeholder
from uarm_jax._utils.module import static
from uarm_jax._utils.tree import Blocks
from uarm_jax._utils.validation import AnyArray, is_traced, namespace

_FEW_LEAVES = 3  # So many compile soon enough, and spare their matrices a copy.
_MOST_PADDING = 2  # The entries of padded blocks, over those that are x's.


class MergedSpace(Space):
    """The blocks of several arrays of x lie in one leaf, padded with zeros to one length.

    Attributes:
        members: For each leaf, the numbers of its arrays.
        shapes: Those of the arrays.
        layouts: Their `(n, p)` as blocks.
    """

    members: tuple[tuple[int, ...], ...] = static()
    shapes: tuple[tuple[int, ...], ...] = static()
    layouts: tuple[tuple[int, int], ...] = static()

    def split(self, tree: ArrayTree) -> Blocks:
        arrays = self.structure.flatten_up_to(tree)
        return self.merge([v.reshape(own) for v, own in zip(arrays, self.layouts, strict=True)])

    def merge(self, blocks: Sequence[AnyArray]) -> Blocks:
        """Joins the blocks of all arrays."""
        return tuple(_padded([blocks[k] for k in group]) for group in self.members)

    def join(self, blocks: Blocks) -> ArrayTree:
        arrays = {}
        for group, rows in zip(self.members, blocks, strict=True):
            for k in group:
                n, p = self.layouts[k]
                arrays[k], rows = rows[:n, :p].reshape(self.shapes[k]), rows[n:]
        return self.structure.unflatten([arrays[k] for k in range(len(arrays))])

    def placeholder(self, dtype: ArrayDType) -> ArrayTree:
        return self.structure.unflatten(placeholder(shape, dtype) for shape in self.shapes)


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


def rearranged(problem: Problem, start: Blocks) -> tuple[Problem, Blocks]:
    """Returns the same problem and its start, in the blocks that are cheapest to solve in."""
    return _with_group_blocks(*_merged(problem, start))


def _merged(problem: Problem, start: Blocks) -> tuple[Problem, Blocks]:
    """Returns the same problem and its start, in as few leaves as can be."""
    space, leaves = problem.space, problem.space.leaves
    if len(leaves) <= _FEW_LEAVES or space.transposed:
        return problem, start
    if len(members := _grouped(problem)) == len(leaves):
        return problem, start
    joined = MergedSpace(
        tuple(_merged_leaf([leaves[k] for k in group]) for group in members),
        space.structure,
        members,
        tuple(leaf.shape for leaf in leaves),
        tuple((leaf.n, leaf.p) for leaf in leaves),
    )
    if isinstance(problem, StructuredProblem) and len(problem.columns.parts) > 1:
        problem = _with_merged_matrices(problem, joined)
    return problem._replace(space=joined), joined.merge(start)


def _grouped(problem: Problem) -> tuple[tuple[int, ...], ...]:
    """Sorts the leaves by kind, the longest blocks first."""
    leaves = problem.space.leaves
    kinds = [_kind(leaf) or k for k, leaf in enumerate(leaves)]
    if isinstance(problem, StructuredProblem):
        if len(parts := problem.columns.parts) > 1:
            kinds = [kind if parts[k].dense else k for k, kind in enumerate(kinds)]
        elif len(set(kinds)) > 1 or any(leaf.p > 1 for leaf in leaves):
            kinds = list(range(len(leaves)))  # One matrix fixes the order of the entries.
    groups: dict[Hashable, list[list[int]]] = {}
    for k in sorted(range(len(leaves)), key=lambda k: -leaves[k].p):
        last = groups.setdefault(kinds[k], [[]])[-1]
        together = [leaves[j] for j in (*last, k)]
        padded = together[0].p * sum(leaf.n for leaf in together)
        if padded <= _MOST_PADDING * sum(leaf.n * leaf.p for leaf in together):
            last.append(k)
        else:
            groups[kinds[k]].append([k])
    return tuple(tuple(group) for own in groups.values() for group in own)


def _kind(leaf: Leaf) -> Hashable | None:
    """What leaves must share to be merged; None for one that cannot be."""
    arrays, structure = jax.tree.flatten(leaf.prox)
    shapes = [v.shape[varies:] for v, varies in zip(arrays, leaf.varies, strict=True)]
    if holds_user_code(leaf) or not leaf.n or not set(shapes) <= {(), (1,), (leaf.p,)}:
        return None
    penalty, plain = leaf.prox.penalty, leaf.prox.unconstrained and not leaf.prox.has_metric
    # An entry that nothing but a group's norm depends on stays at 0.
    paddable = plain and type(penalty) is PenaltySum and penalty.group is not None
    return structure, None if paddable else leaf.p


def _merged_leaf(leaves: list[Leaf]) -> Leaf:
    if len(leaves) == 1:
        return leaves[0]
    arrays, varies, n = [], [], sum(leaf.n for leaf in leaves)
    by_leaf = (zip(jax.tree.leaves(leaf.prox), leaf.varies, strict=True) for leaf in leaves)
    for pairs in zip(*by_leaf, strict=True):
        values, differ = zip(*pairs, strict=True)
        equal = not is_traced(values) and all(np.array_equal(v, values[0]) for v in values)
        varies.append(any(differ) or not equal)
        rows = [
            namespace(v).broadcast_to(v, (leaf.n, *v.shape[own:]))
            for (v, own), leaf in zip(pairs, leaves, strict=True)
        ]
        width = leaves[0].p if any(v.shape[1:] > (1,) for v in rows) else 1
        arrays.append(_padded(rows, width, "edge") if varies[-1] else values[0])
    prox = jax.tree.unflatten(jax.tree.structure(leaves[0].prox), arrays)
    return Leaf(prox, tuple(varies), (n, leaves[0].p), (n,), n, leaves[0].p)


def _with_merged_matrices(problem: StructuredProblem, space: MergedSpace) -> StructuredProblem:
    old, linear, n_rhs = problem.columns.parts, problem.linear, problem.n_rhs
    parts: list[Columns] = []
    for group in space.members:
        dense = old[group[0]].dense
        parts.append(
            DenseColumns(_padded([old[k].to_dense().by_block for k in group]))
            if dense
            else old[group[0]]
        )
    if linear.ndim or is_traced(linear) or linear != 0:
        whole = namespace(linear).broadcast_to(linear, (problem.columns.shape[1], n_rhs))
        pairs = zip(by_part(problem.columns, whole), space.layouts, strict=True)
        blocks = space.merge([rows.reshape(layout) for (_, rows), layout in pairs])
        linear = namespace(linear).concatenate([rows.reshape(-1, n_rhs) for rows in blocks])
    return problem._replace(columns=stack(parts), linear=linear)


def _padded(
    arrays: Sequence[AnyArray], width: int | None = None, mode: str = "constant"
) -> AnyArray:
    """Concatenates arrays, after widening their second axes to `width` or to the longest."""
    if len(arrays) == 1:
        return arrays[0]
    xp, width = namespace(*arrays), width or max(math.prod(v.shape[1:2]) for v in arrays)

    def widened(v: AnyArray) -> AnyArray:
        if v.shape[1:2] in ((), (width,)):
            return v
        return xp.pad(v, [(0, 0), (0, width - v.shape[1]), *[(0, 0)] * (v.ndim - 2)], mode)

    return xp.concatenate(list(map(widened, arrays)))


def _with_group_blocks(problem: Problem, start: Blocks) -> tuple[Problem, Blocks]:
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
    if n * p > _MOST_PADDING * len(groups):
        return problem, start
    entries, used = np.full((n, p), -1, np.int32), np.arange(p) < sizes[:, None]
    entries[used] = np.argsort(groups, kind="stable")
    places = np.flatnonzero(used)[np.argsort(entries[used])].astype(np.int32)

    leaves = (*space.leaves[:k], _leaf_of_groups(penalty, entries), *space.leaves[k + 1 :])
    grouped = GroupedSpace(leaves, space.structure, entries, places, k)
    parts = [
        *parts[:k],
        DenseColumns(_gathered(parts[k].to_dense().by_column, entries)),
        *parts[k + 1 :],
    ]
    columns, zero = stack(parts), np.zeros((), problem.dtype)
    problem = problem._replace(space=grouped, columns=columns, linear=zero)
    return problem, grouped.split(space.join(start))


def _has_groups(leaf: Leaf) -> bool:
    """Whether it is a free vector with known labels. Padding then stays at 0."""
    prox = leaf.prox
    free = prox.unconstrained and not prox.has_metric and len(leaf.shape) == 1
    return free and type(prox.penalty) is LabelledSum and not is_traced(prox.penalty.leader)


def _leaf_of_groups(penalty: LabelledSum, entries: np.ndarray) -> Leaf:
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
