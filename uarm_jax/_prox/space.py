"""The product of all blocks: a pytree x seen as one `(n, p)` array for each leaf."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayDType, ArrayTree, Numeric
from jax import Array, lax
from jax.tree_util import PyTreeDef

from uarm_jax._prox.axes import cut_into_blocks
from uarm_jax._prox.base import Domain, Penalty
from uarm_jax._prox.block_prox import BlockProx, build_prox
from uarm_jax._prox.boxes import Reals
from uarm_jax._prox.layout import Layout, Order, from_block_order, to_block_order
from uarm_jax._prox.user_pieces import with_own_blocks
from uarm_jax._tracing.method import holds_user_code, placeholder
from uarm_jax._utils.module import Module, static
from uarm_jax._utils.tree import Blocks, PerBlock
from uarm_jax._utils.validation import AnyArray, Checks, as_array, namespace
from uarm_jax._utils.xla import before_reduction


class Leaf(Module):
    """The n blocks of one array of x, each of p entries.

    Attributes:
        prox: The parameters of all blocks. Use `at` or `map` to compute with it.
        varies: For each array in `prox`, whether it has a leading axis of n. The rest are shared.
        shape: The shape of the array in x.
        grid: The shape of a user's per-block value.
        order: The transposition of the array that puts the axes of a block last, if it needs one.
    """

    prox: BlockProx
    varies: tuple[bool, ...] = static()
    shape: tuple[int, ...] = static()
    grid: tuple[int, ...] = static()
    n: int = static()
    p: int = static()
    order: Order = static(default=None)

    @property
    def grid_axes(self) -> tuple[int, ...]:
        """The axes of the array that count the blocks."""
        return (self.order or tuple(range(len(self.shape))))[: len(self.grid)]

    @property
    def block_axes(self) -> tuple[int, ...]:
        """The others, which one block spans."""
        return (self.order or tuple(range(len(self.shape))))[len(self.grid) :]

    def split(self, array: AnyArray) -> AnyArray:
        """Returns as `(n, p)` the entries of the array, in any shape that ravels as it does."""
        if self.order is not None:
            array = to_block_order(array.reshape(self.shape), self.order)
        return namespace(array).reshape(array, (self.n, self.p))

    def join(self, rows: AnyArray) -> AnyArray:
        """Undoes `split`."""
        return self.in_user_order(rows).reshape(self.shape)

    def in_user_order(self, rows: AnyArray) -> AnyArray:
        """Returns the entries of the blocks in some shape that ravels as the array does."""
        if self.order is None:
            return rows
        return from_block_order(rows.reshape([self.shape[k] for k in self.order]), self.order)

    @property
    def may_have_free_entries(self) -> bool:
        """False if one bound, or one weight of the penalty, holds for all blocks alike."""
        in_domain = len(jax.tree.leaves(self.prox.domain))
        unbounded = self.prox.unconstrained or (
            self.prox.separable and any(self.varies[:in_domain])
        )
        penalty = self.prox.penalty
        return unbounded and (penalty is None or penalty._uneven or any(self.varies[in_domain:]))

    def _with_rows(self, choose: Callable[[Array], Array]) -> BlockProx:
        arrays, structure = jax.tree.flatten(self.prox)
        pairs = zip(arrays, self.varies, strict=True)
        return jax.tree.unflatten(structure, [choose(a) if varies else a for a, varies in pairs])

    def at(self, i: Numeric) -> BlockProx:
        """Returns the prox of block `i`, for 0 ≤ i < n."""
        row = functools.partial(lax.dynamic_index_in_dim, index=i, keepdims=False)
        return self._with_rows(lambda rows: row(rows, allow_negative_indices=False))

    def take(self, indices: Array) -> "Leaf":
        """Returns the leaf made of the blocks at `indices`."""
        prox, n = self._with_rows(lambda rows: jnp.asarray(rows)[indices]), len(indices)
        return self._replace(prox=prox, shape=(n, self.p), grid=(n,), n=n, order=None)

    def map(self, fn: Callable[..., Any], *arrays: Any) -> Any:
        """Applies `fn(prox, *rows)` to every block. Each of `arrays` has a leading axis of n."""
        parameters, structure = jax.tree.flatten(self.prox)

        def one_block(parameters: list[Array], *rows: Any) -> Any:
            return fn(jax.tree.unflatten(structure, map(jnp.asarray, parameters)), *rows)

        axes = ([0 if varies else None for varies in self.varies], *[0] * len(arrays))
        return jax.vmap(one_block, axes, axis_size=self.n)(parameters, *arrays)


class Space(Module):
    """The domain and penalty of a whole pytree x."""

    leaves: tuple[Leaf, ...]
    structure: PyTreeDef = static()

    @property
    def n_blocks(self) -> int:
        """The paper's n."""
        return sum(leaf.n for leaf in self.leaves)

    @property
    def size(self) -> int:
        """The paper's p, the number of entries."""
        return sum(leaf.n * leaf.p for leaf in self.leaves)

    @property
    def smooth(self) -> bool:
        """Whether there is neither a constraint nor a kink, and so no face to be found."""
        proxes = [leaf.prox for leaf in self.leaves]
        return all(p.unconstrained and (p.penalty is None or p.penalty._smooth) for p in proxes)

    @property
    def polyhedral(self) -> bool:
        return all(leaf.prox.polyhedral for leaf in self.leaves)

    @property
    def transposed(self) -> bool:
        """Whether the blocks hold the entries of x in another order than x does."""
        return any(leaf.order for leaf in self.leaves)

    def is_differentiable(self, dtype: jnp.dtype) -> bool:
        """False if a user's projection or prox has no forward derivative."""

        def derivative(x: Blocks) -> Blocks:
            return jax.jvp(lambda x: self.map(lambda p, v: p.step(v, v, 1), x), (x,), (x,))[1]

        if not holds_user_code(self):
            return True
        try:
            jax.eval_shape(derivative, tuple(jnp.ones((v.n, v.p), dtype) for v in self.leaves))
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True

    def split(self, tree: ArrayTree) -> Blocks:
        """Reshapes a pytree like x into blocks."""
        pairs = zip(self.leaves, self.structure.flatten_up_to(tree), strict=True)
        return tuple(leaf.split(array) for leaf, array in pairs)

    def join(self, blocks: Blocks) -> ArrayTree:
        """Reshapes blocks into a pytree like x."""
        pairs = zip(self.leaves, blocks, strict=True)
        return self.structure.unflatten([leaf.join(rows) for leaf, rows in pairs])

    def lifted(self, x: Blocks) -> Blocks:
        """Lifts the zeros of entropy blocks, by too little to change the value."""
        return self.map(lambda prox, x: prox.from_mirror(prox.to_mirror(x)), x)

    def unravel(self, flat: Array) -> Blocks:
        """Cuts a vector of all entries into blocks."""
        ends = itertools.accumulate(leaf.n * leaf.p for leaf in self.leaves)
        pairs = zip(self.leaves, ends, strict=True)
        return tuple(flat[end - v.n * v.p : end].reshape(v.n, v.p) for v, end in pairs)

    def placeholder(self, dtype: jnp.dtype) -> ArrayTree:
        """Returns a pytree like x to trace with, which takes no memory."""
        return self.structure.unflatten(placeholder(leaf.shape, dtype) for leaf in self.leaves)

    def per_block(self, value: Any, name: str, dtype: ArrayDType) -> tuple[AnyArray, ...]:
        """Spreads a user's scalar, or pytree of per-block values, to one `(n,)` array a leaf."""
        spread = []
        values = _for_each_leaf(value, self.structure, name, is_array_literal)
        for leaf, given, where in zip(self.leaves, values, _labels(self.structure), strict=True):
            # Blocks that were cut into coordinates take a value for each block or for each entry.
            by_entry = leaf.p == 1 and np.shape(given) == leaf.shape
            grid = leaf.shape if by_entry else leaf.grid
            column = Layout(grid, (), dtype, Checks(), where).blocks(given, name)
            spread.append(namespace(column).repeat(column, leaf.n // max(len(column), 1)))
        return tuple(spread)

    def map(self, fn: Callable[..., Any], *tuples: Any) -> tuple[Any, ...]:
        """Applies `fn(prox, *rows)` to every block of every leaf."""
        return tuple(leaf.map(fn, *rows) for leaf, *rows in zip(self.leaves, *tuples, strict=True))

    def sum(self, fn: Callable[..., Any], *tuples: Any) -> Array:
        """Adds `fn(prox, *rows)` over all blocks."""
        first, *rest = (before_reduction(values).sum() for values in self.map(fn, *tuples))
        return sum(rest, first)

    def ones(self, dtype: ArrayDType) -> PerBlock:
        return tuple(jnp.ones(leaf.n, dtype) for leaf in self.leaves)

    def norm_sq(self, d: Blocks, lipschitz: PerBlock) -> Array:
        """Returns the paper's ‖d‖²_E = Σ L_i‖d_i‖²."""
        return self.sum(lambda prox, d, L: L * prox.norm_sq(d), d, lipschitz)


def build_space(
    x0: ArrayTree,
    domain: Any,
    penalty: Any,
    dtype: ArrayDType,
    checks: Checks,
    *,
    coordinates: bool = False,
    name: str = "x0",
) -> Space:
    """Matches domains and penalties to the leaves of `x0`, and checks them.

    Args:
        x0: A pytree of arrays, of which only the shapes are used.
        domain: None, one `Domain`, a pytree of those that is a prefix of `x0`, or a function of
            `x0` that returns any of these.
        penalty: Likewise, of `Penalty`.
        dtype: The type that parameters are cast to.
        checks: Takes the conditions on the parameters.
        coordinates: Makes each entry of a separable leaf a block.
        name: What messages call `x0`.
    """
    arrays, structure = jax.tree.flatten(x0)
    domains = _pieces(pieces_for(x0, domain), structure, "domain", Domain)
    penalties = _pieces(pieces_for(x0, penalty), structure, "penalty", Penalty)
    leaves = []
    for array, domain_i, penalty_i, where in zip(
        arrays, domains, penalties, _labels(structure, name), strict=True
    ):
        domain_i = with_own_blocks(domain_i or Reals())
        pieces = (domain_i, penalty_i) if penalty_i else (domain_i,)
        layout = cut_into_blocks(pieces, np.shape(array), dtype, checks, where)
        leaves.append(_build_leaf(domain_i, penalty_i, layout, coordinates))
    return Space(tuple(leaves), structure)


def pieces_for(x: ArrayTree, pieces: Any) -> Any:
    """Calls a `domain` or `penalty` that is a function of the variables. Others stay as given."""
    # Pieces in the structure of an Equinox model are callable too.
    if not callable(pieces) or isinstance(pieces, type | Domain | Penalty | type(x)):
        return pieces
    return pieces(jax.tree.map(lambda v: as_array(v, "x0"), x, is_leaf=is_array_literal))


def _build_leaf(domain: Domain, penalty: Penalty | None, layout: Layout, coordinates: bool) -> Leaf:
    shape, grid = layout.shape, layout.grid
    prox = build_prox(domain, penalty, layout)
    if coordinates and prox.separable and layout.block:
        layout = dataclasses.replace(layout, grid=shape, block=())
        prox = build_prox(domain, penalty, layout)
    n, p = math.prod(layout.grid), math.prod(layout.block)
    if n * p == 0:  # Nothing to constrain, and reductions over no entries have no value.
        prox, n, p = BlockProx(Reals(), None), 0, 1
    arrays, structure = jax.tree.flatten(prox)
    varies = tuple(len(array) != 1 for array in arrays)
    arrays = [rows[0, ...] if len(rows) == 1 else rows for rows in arrays]
    return Leaf(jax.tree.unflatten(structure, arrays), varies, shape, grid, n, p, layout.order)


@functools.lru_cache(maxsize=64)
def _labels(structure: PyTreeDef, name: str = "x0") -> tuple[str, ...]:
    """Names each leaf as the user would index it."""
    paths = jax.tree.leaves_with_path(structure.unflatten([0] * structure.num_leaves))
    return tuple(f"`{name}{jax.tree_util.keystr(path)}`" for path, _ in paths)


def is_array_literal(value: Any) -> bool:
    """Whether `value` is a nested list of plain numbers, which stands for one array."""
    return isinstance(value, list) and all(np.isscalar(v) or is_array_literal(v) for v in value)


def _for_each_leaf(
    tree: ArrayTree, structure: PyTreeDef, name: str, is_one: Callable[[Any], bool]
) -> list:
    """Repeats the members of `tree`, a prefix of `structure`, for the leaves below them."""
    skeleton = structure.unflatten([0] * structure.num_leaves)
    prefix: Any
    # A list of numbers is first read as one number for each leaf, then as one array.
    for is_leaf in (
        lambda node: node is None or (isinstance(node, Module) and is_one(node)),
        lambda node: node is None or is_one(node),
    ):
        members, prefix = jax.tree.flatten(tree, is_leaf)
        try:
            subtrees = prefix.flatten_up_to(skeleton)
        except (ValueError, TypeError):
            continue
        pairs = zip(members, subtrees, strict=True)
        return [member for member, subtree in pairs for _ in jax.tree.leaves(subtree)]
    raise ValueError(
        f"`{name}` must be one value for all leaves, or a pytree that matches the variables. "
        f"It has the structure {prefix}, and they have {structure}."
    )


def _pieces(tree: ArrayTree, structure: PyTreeDef, name: str, kind: type) -> list:
    """Returns the domain or penalty of each leaf, or None where it has none."""
    if tree is None or isinstance(tree, kind):
        return [tree] * structure.num_leaves
    members = jax.tree.leaves(tree, lambda node: isinstance(node, Domain | Penalty))
    for member in members:
        if not isinstance(member, kind):
            advice = " A `Composed` domain goes in `constraints`." * getattr(
                member, "_adds_to_any", 0
            )
            raise TypeError(
                f"`{name}` must hold instances of `uarm.{kind.__name__}` or None, not {member!r}."
                + advice
            )
    if len(members) > 1 and jax.tree_util.treedef_is_leaf(structure):
        how = "Pass the others in `constraints`, each as `Composed(domain, 1)`"
        how = how if kind is Domain else "Add them with `+`, or as `Composed(penalty, 1)`"
        raise ValueError(f"One array takes one `{name}`, not {len(members)}. {how}.")
    return _for_each_leaf(tree, structure, name, lambda node: isinstance(node, kind))
