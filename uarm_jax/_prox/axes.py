"""Which axes of an array one block spans, and the transposition that puts them last."""

from collections.abc import Sequence
from typing import Self, TypeAlias

import numpy as np
from chex import ArrayDType

from uarm_jax._prox.layout import BlockModule, Layout
from uarm_jax._utils.module import static
from uarm_jax._utils.subclasses import overridden
from uarm_jax._utils.validation import Checks

Axis: TypeAlias = int | tuple[int, ...]


def as_axis(axis: object, name: str) -> Axis:
    """Checks a constructor's `axis`, and makes it hashable."""
    axes = tuple(axis) if isinstance(axis, tuple | list) else (axis,)
    if not axes or not all(isinstance(k, int | np.integer) and type(k) is not bool for k in axes):
        raise TypeError(f"`{name}.axis` must be an integer or a tuple of integers, not {axis!r}.")
    integers = tuple(map(int, axes))
    if len(set(integers)) < len(integers):
        raise ValueError(f"`{name}.axis` is {axis}, which names an axis twice.")
    return integers if len(integers) > 1 else integers[0]


class AlongAxes(BlockModule):
    """A piece whose blocks span the axes that the user names.

    Once it is laid out it sees one block as a vector, so its `axis` is −1 again.
    """

    axis: Axis = static(default=-1, kw_only=True)

    @property
    def block_ndim(self) -> int:
        return 1 if self._axes is None else len(self._axes)

    @property
    def _axes(self) -> tuple[int, ...] | None:
        if self._has_own_axis or (type(self.axis) is int and self.axis == -1):
            return None
        axis = as_axis(self.axis, self._name)  # A subclass need not run our constructor.
        return (axis,) if isinstance(axis, int) else axis

    @property
    def _has_own_axis(self) -> bool:
        """Whether a subclass has a field of that name for its own methods, as a tilted cone may."""
        if self.__dataclass_fields__["axis"].metadata.get("static"):  # type: ignore[attr-defined]
            return False
        if not overridden(self):
            raise TypeError(
                f"{self._name} declares a field `axis` that none of its methods reads. To choose "
                "the axes of a block, pass `axis=` to the constructor instead."
            )
        return True

    def _spread(self, layout: Layout) -> Self:
        piece = super()._spread(layout)
        return piece if self._has_own_axis else piece._replace(axis=-1)


def cut_into_blocks(
    pieces: Sequence[BlockModule],
    shape: tuple[int, ...],
    dtype: ArrayDType,
    checks: Checks,
    where: str,
) -> Layout:
    """Returns the layout of an array that all of `pieces` act on."""
    parts = [part for piece in pieces for part in piece._parts() if part.block_ndim]
    named = any(part._axes for part in parts)
    spans = [_span(part, shape, where) for part in (parts if named else pieces)]
    block = max(spans, key=len, default=())
    if named and len(set(spans)) > 1:
        pairs = zip(parts, spans, strict=True)
        found = " and ".join(f"{part._name} spans {span}" for part, span in pairs)
        raise ValueError(
            f"The pieces of {where} must span the same axes, but {found}. Give them one `axis`, "
            "or in `minimize` wrap one as `Composed(piece, 1)`."
        )
    grid = tuple(k for k in range(len(shape)) if k not in block)
    order = None if grid + block == tuple(range(len(shape))) else grid + block
    grid_shape, block_shape = (tuple(shape[k] for k in axes) for axes in (grid, block))
    return Layout(grid_shape, block_shape, dtype, checks, where, order)


def _span(piece: BlockModule, shape: tuple[int, ...], where: str) -> tuple[int, ...]:
    """Returns the axes of one block, counted from 0 and in rising order."""
    ndim, named = len(shape), piece._axes
    if named is None:
        return tuple(range(max(ndim - piece.block_ndim, 0), ndim))
    given = f"`{piece._name}.axis` is {named if len(named) > 1 else named[0]}"
    if not all(-ndim <= k < ndim for k in named):
        raise ValueError(f"{given}, but {where} has shape {shape}.")
    span = tuple(sorted({k % ndim for k in named}))
    if len(span) < len(named):
        raise ValueError(f"{given}, which names an axis of {where} twice: it has shape {shape}.")
    if len(span) != piece.block_ndim:
        raise ValueError(f"{given}, but its class declares a `block_ndim` of {piece.block_ndim}.")
    return span
