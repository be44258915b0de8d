"""How the parameters of a domain or a penalty are spread over the blocks of one leaf."""

import dataclasses
import math
from typing import ClassVar, Self

import jax
import numpy as np
from chex import ArrayDType
from numpy.typing import ArrayLike

from uarm_jax._utils.module import Module
from uarm_jax._utils.validation import AnyArray, Checks, as_array, namespace


def broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    """Whether an array of `shape` broadcasts to `target`."""
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, full) for size, full in pairs)


# The axes of a leaf that count its blocks, then those that one block spans. None if that is the
# order that they have anyway.
Order = tuple[int, ...] | None


def to_block_order(array: AnyArray, order: Order) -> AnyArray:
    """Moves the axes that a block spans to the end."""
    return array if order is None else array.transpose(order)


def from_block_order(array: AnyArray, order: Order) -> AnyArray:
    """Undoes `to_block_order`."""
    return array if order is None else array.transpose(np.argsort(order).tolist())


@dataclasses.dataclass(frozen=True)
class Layout:
    """One leaf of x, cut into blocks.

    Every array that it returns has a leading axis for the blocks, of length 1 if they share it.

    Attributes:
        grid: The sizes of the axes that count the blocks.
        block: The sizes of the axes that make up one block.
        dtype: The type of the solve.
        checks: Where conditions on the parameters go.
        where: Names the leaf in messages.
        order: Where those axes lie in the leaf.
    """

    grid: tuple[int, ...]
    block: tuple[int, ...]
    dtype: ArrayDType
    checks: Checks
    where: str
    order: Order = None

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the leaf, as the user has it."""
        sizes = self.grid + self.block
        return sizes if self.order is None else tuple(sizes[k] for k in np.argsort(self.order))

    def entries(self, value: ArrayLike, name: str) -> AnyArray:
        """Lays out one number for each entry, as `(1 or n, 1 or p)`."""
        array = self._checked(value, name, self.shape, "entry")
        if self.order is not None:
            array = array.reshape((1,) * (len(self.order) - array.ndim) + array.shape)
        return _merge_axes(to_block_order(array, self.order), (self.grid, self.block))

    def blocks(self, value: ArrayLike, name: str) -> AnyArray:
        """Lays out one number for each block, as `(1 or n,)`."""
        return _merge_axes(self._checked(value, name, self.grid, "block"), (self.grid,))

    def full_rows(self, array: AnyArray) -> AnyArray:
        """Widens the result of `entries` to `(1 or n, p)`."""
        return namespace(array).broadcast_to(array, (len(array), math.prod(self.block)))

    def shared(self, value: ArrayLike, name: str) -> AnyArray:
        """Lays out an array that every block sees whole. Integers and booleans stay as they are."""
        array = as_array(value, name)
        return (array if array.dtype.kind in "biu" else as_array(array, name, self.dtype))[None]

    def _checked(self, value: ArrayLike, name: str, target: tuple[int, ...], unit: str) -> AnyArray:
        """Converts a value that must broadcast to `target`."""
        array = as_array(value, name, self.dtype)
        if not broadcasts(array.shape, target):
            raise ValueError(
                f"`{name}` has shape {array.shape}, but needs one value for each {unit} of "
                f"{self.where}: a shape that broadcasts to {target}."
            )
        return array


def _merge_axes(array: AnyArray, groups: tuple[tuple[int, ...], ...]) -> AnyArray:
    """Merges each group of axes into one, which has length 1 if `array` is constant on it."""
    if array.ndim == 0:
        return array.reshape((1,) * len(groups))
    remaining = (1,) * (sum(map(len, groups)) - array.ndim) + array.shape
    kept = []
    for group in groups:
        sizes, remaining = remaining[: len(group)], remaining[len(group) :]
        kept.append(sizes if all(size == 1 for size in sizes) else group)
    array = namespace(array).broadcast_to(array, sum(kept, ()))
    return array.reshape([math.prod(group) for group in kept])


class BlockModule(Module):
    """What domains and penalties have in common: fields that are laid out over blocks."""

    per_entry: ClassVar[tuple[str, ...]] = ()
    per_block: ClassVar[tuple[str, ...]] = ()
    # The same for the fields of a built-in piece, which a subclass need not name again.
    _per_entry: ClassVar[tuple[str, ...]] = ()
    _per_block: ClassVar[tuple[str, ...]] = ()

    @property
    def _name(self) -> str:
        """What messages call this piece."""
        return type(self).__name__

    @property
    def block_ndim(self) -> int:
        raise NotImplementedError

    @property
    def _axes(self) -> tuple[int, ...] | None:
        """The axes that one block spans. None stands for the last `block_ndim`."""
        return None

    def _parts(self) -> tuple["BlockModule", ...]:
        """The pieces that the user named, if this one is built from several."""
        return (self,)

    def _lay_out(self, layout: Layout) -> Self:
        """Returns a copy whose arrays are cast, checked and given a leading axis of blocks."""
        return self._spread(layout)

    def _spread(self, layout: Layout) -> Self:
        """Does so field by field, in the form that the public methods read."""
        fields = {}
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value, name = getattr(self, field.name), f"{self._name}.{field.name}"
            if field.metadata.get("static") or value is None:
                continue
            if field.name in (*self.per_entry, *self._per_entry):
                fields[field.name] = layout.full_rows(layout.entries(value, name))
            elif field.name in (*self.per_block, *self._per_block):
                fields[field.name] = layout.blocks(value, name)
            else:
                fields[field.name] = jax.tree.map(lambda v, n=name: layout.shared(v, n), value)
            for array in jax.tree.leaves(fields[field.name]):
                layout.checks.require(lambda v: v == v, array, message=f"`{name}` holds NaN.")
        return self._replace(**fields)
