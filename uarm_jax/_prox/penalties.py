"""The penalties that users name, and the sums of them."""

import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from uarm_jax._prox.axes import AlongAxes, Axis, as_axis
from uarm_jax._prox.base import Penalty
from uarm_jax._prox.batches import is_batch, prox_blocks, total_value
from uarm_jax._prox.labelled_groups import LabelledSum, leaders, weights_by_entry
from uarm_jax._prox.layout import Layout
from uarm_jax._prox.nuclear import NuclearSum
from uarm_jax._prox.penalty_sum import PenaltySum, infinite_weight
from uarm_jax._utils.module import static
from uarm_jax._utils.subclasses import overridden
from uarm_jax._utils.validation import AnyArray, Checks, as_array, as_parameter, namespace

Shape = tuple[int, ...]


class _BuiltIn(Penalty):
    """A penalty made of the four standard ones. It computes through `PenaltySum`."""

    def _parts(self) -> tuple["_Single", ...]:
        raise NotImplementedError

    def _merged(self, weights: list[Array], layout: Layout | None, shape: Shape) -> PenaltySum:
        totals: dict[str, Array] = {}
        for part, weight in zip(self._parts(), weights, strict=True):
            totals[part._slot] = totals[part._slot] + weight if part._slot in totals else weight
        total = PenaltySum(**totals)
        norms = [part for part in self._parts() if part._slot == "group"]
        return norms[0]._with_norm(total, layout, shape) if norms else total

    def _for_block(self, x: Array) -> PenaltySum:
        weights = [part._own_weight(Checks()) for part in self._parts()]
        return self._merged(weights, None, jnp.shape(x))

    def __add__(self, other: Penalty) -> Penalty:
        if not isinstance(other, _BuiltIn):
            return super().__add__(other)
        return Sum(_addable(self._parts() + other._parts()))

    @property
    def block_ndim(self) -> int:
        return max(part._block_ndim for part in self._parts())

    def value(self, x: Array) -> Array:
        """Returns h(x), summed over the blocks."""
        if _has_many_norms(self, x):
            return total_value(self, x)
        return self._for_block(x).value(x)

    def prox(self, v: Array, step: Array) -> Array:
        """Returns the minimizer of ½‖x − v‖² + step·h(x). Each block may have its own `step`."""
        if _has_many_norms(self, v):
            return prox_blocks(self, v, step)
        return self._for_block(v).prox(v, step)

    def _lay_out(self, layout: Layout) -> Any:
        weights = []
        for part in self._parts():
            name = f"{part._name}.weight"
            spread = layout.blocks if "weight" in part._per_block else layout.entries
            weight = spread(part._own_weight(layout.checks, layout), name)
            if part._slot != "entropy":
                weight = namespace(weight).minimum(weight, infinite_weight(layout.dtype))
            weights.append(weight)
            layout.checks.nonnegative(weights[-1], name)
        return self._merged(weights, layout, layout.block)


def _has_many_norms(penalty: _BuiltIn, x: Array) -> bool:
    """Whether x must be cut into blocks. A sum over entries acts on any shape as it stands."""
    return any(is_batch(part, x, part._block_ndim) for part in penalty._parts() if part._block_ndim)


class _Single(_BuiltIn):
    weight: AnyArray
    _slot: ClassVar[str]
    _per_entry: ClassVar[tuple[str, ...]] = ("weight",)
    _block_ndim: ClassVar[int] = 0

    def __init__(self, weight: ArrayLike) -> None:
        self._set(weight=as_parameter(weight, f"{self._name}.weight"))

    def _parts(self) -> tuple["_Single", ...]:
        return (self,)

    @property
    def _is_plain(self) -> bool:
        """Whether `PenaltySum` computes it as it stands."""
        return True

    def _own_weight(self, checks: Checks, layout: Layout | None = None) -> AnyArray:
        """The weight, for each entry or for each block."""
        return self.weight

    def _with_norm(self, total: PenaltySum, layout: Layout | None, shape: Shape) -> PenaltySum:
        """Tells a sum which norm its `group` weighs, for blocks of this `shape`."""
        return total


class Sum(_BuiltIn):
    """What `+` makes of built-in penalties."""

    parts: tuple[_Single, ...]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))

    def _parts(self) -> tuple[_Single, ...]:
        return _addable(self.parts)


def _addable(parts: tuple[_Single, ...]) -> tuple[_Single, ...]:
    for part in parts:
        if changed := overridden(part):
            raise TypeError(
                f"{type(part).__name__} overrides `{min(changed)}`, so the prox of a sum with it "
                "is not known. Write the sum as one `Penalty`."
            )
    norms = [part for part in parts if part._slot == "group"]
    if len(norms) > 1 and not all(part._is_plain for part in norms):
        names = " + ".join(part._name for part in norms)
        raise TypeError(f"The prox of {names} is not known, since their norms overlap.")
    return parts


class L1(_Single):
    """The lasso penalty h(x) = Σ w·|x|. Add `SquaredL2` for the elastic net.

    Args:
        weight: w ≥ 0, which broadcasts against x. 0 leaves an entry free, and `inf` pins it at 0.

    Examples:
        >>> import jax.numpy as jnp, uarm_jax as uarm
        >>> uarm.L1(1.0).prox(jnp.array([3.0, -0.5]), 1.0).tolist()
        [2.0, 0.0]
    """

    _slot = "l1"
    __init__ = _Single.__init__


class SquaredL2(_Single):
    """The ridge penalty h(x) = ½ Σ w·x².

    Args:
        weight: w ≥ 0, which broadcasts against x.

    Examples:
        >>> import jax.numpy as jnp, uarm_jax as uarm
        >>> elastic_net = uarm.L1(1.0) + uarm.SquaredL2(2.0)
        >>> float(elastic_net.value(jnp.array([3.0])))
        12.0
    """

    _slot = "l2"
    __init__ = _Single.__init__


class GroupL2(_Single, AlongAxes):
    """The group lasso penalty h(x) = Σ w_i·‖x_i‖, over each x_i along `axis` or labelled groups.

    Args:
        weight: w ≥ 0, a scalar or one value for each group. That is x's shape without `axis`; or
            with labels, a vector in the order of the sorted labels.
        groups: An integer label for each entry along one `axis`, for groups of any sizes and
            order. The whole axis is then one block.
        axis: The axis that one group spans, or a tuple of them. In a Flax kernel, 0 makes a group
            of each unit's weights, and `(0, 1, 2)` of each filter of a convolution.

    Examples:
        >>> import jax.numpy as jnp, uarm_jax as uarm
        >>> uarm.GroupL2(2.5).prox(jnp.array([3.0, 4.0]), 1.0).round(6).tolist()
        [1.5, 2.0]
        >>> float(uarm.GroupL2([1.0, 10.0], groups=[0, 1, 0]).value(jnp.array([3.0, 2.0, 4.0])))
        25.0
    """

    groups: AnyArray | None = dataclasses.field(default=None, kw_only=True)
    _slot, _per_entry = "group", ()

    def __init__(
        self, weight: ArrayLike, groups: ArrayLike | None = None, *, axis: Axis = -1
    ) -> None:
        super().__init__(weight)
        labels = None if groups is None else as_array(groups, "GroupL2.groups")
        if labels is not None and (labels.ndim != 1 or labels.dtype.kind not in "iu"):
            raise ValueError("`GroupL2.groups` must be a vector with an integer for each entry.")
        self._set(groups=labels, axis=as_axis(axis, "GroupL2"))

    def __setstate__(self, fields: dict[str, object]) -> None:
        self._set(**{"groups": None, **fields})  # Versions 1 and 2 stored none.

    @property
    def _block_ndim(self) -> int:  # type: ignore[override]
        return len(self._axes or (-1,))

    @property
    def _is_plain(self) -> bool:
        return self.groups is None

    @property
    def _per_block(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("weight",) if self.groups is None else ()

    def _own_weight(self, checks: Checks, layout: Layout | None = None) -> AnyArray:
        if self.groups is None:
            return self.weight
        if self._block_ndim > 1:
            raise ValueError("`GroupL2.groups` labels one axis, so `axis` must be one integer.")
        if layout is not None and layout.block[-1:] != self.groups.shape:
            raise ValueError(
                f"`GroupL2.groups` has {len(self.groups)} labels, but needs one for each entry "
                f"along axis {self.axis} of {layout.where}, of shape {layout.shape}."
            )
        weight = weights_by_entry(self.groups, self.weight, checks)
        if layout is None or layout.order is None:
            return weight
        later_axes = len(layout.order) - 1 - layout.order[-1]
        return namespace(weight).reshape(weight, (-1, *[1] * later_axes))

    def _with_norm(self, total: PenaltySum, layout: Layout | None, shape: Shape) -> PenaltySum:
        if self.groups is None:
            return total
        if layout is None:
            return LabelledSum.of(total, leaders(self.groups), Checks())
        return LabelledSum.of(total, leaders(self.groups)[None], layout.checks)


class NuclearNorm(_Single):
    """The sum of the singular values, h(X) = w·‖X‖_*, of each matrix on the last two axes.

    It favours low rank, as `L1` favours zeros. It takes no domain, and adds to `SquaredL2`.

    Args:
        weight: w ≥ 0, a scalar or one value for each matrix.

    Examples:
        >>> import jax.numpy as jnp, uarm_jax as uarm
        >>> uarm.NuclearNorm(2.0).prox(jnp.array([[3.0, 1.0], [1.0, 3.0]]), 1.0).round(4).tolist()
        [[1.0, 1.0], [1.0, 1.0]]
    """

    # Laid out, a subclass sees vectors and must know their shape.
    _shape: Shape | None = static(default=None, kw_only=True, repr=False)
    _slot, _block_ndim, _per_entry, _per_block = "group", 2, (), ("weight",)

    def __init__(self, weight: ArrayLike) -> None:
        super().__init__(weight)
        self._set(_shape=None)

    @property
    def _is_plain(self) -> bool:
        return False

    def _spread(self, layout: Layout) -> Self:
        return super()._spread(layout)._replace(_shape=layout.block)

    def _with_norm(self, total: PenaltySum, layout: Layout | None, shape: Shape) -> PenaltySum:
        if len(shape := self._shape or shape) != 2:
            where = "it was given" if layout is None else f"{layout.where} has"
            raise ValueError(f"`NuclearNorm` acts on a matrix, but {where} shape {shape}.")
        return NuclearSum(total.l1, total.l2, total.group, total.entropy, shape)


class Entropy(_Single):
    """The negative entropy h(x) = Σ w·x·log x, which also keeps x ≥ 0.

    Args:
        weight: w ≥ 0, which broadcasts against x.

    Examples:
        >>> import jax.numpy as jnp, uarm_jax as uarm
        >>> round(float(uarm.Entropy(1.0).value(jnp.array([0.5, 0.5, 0.0]))), 4)
        -0.6931
    """

    _slot = "entropy"
    __init__ = _Single.__init__
