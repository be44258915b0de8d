"""The penalties that users name, and the sums of them."""

from typing import Any, ClassVar

from jax import Array

from uarm_jax._prox.base import Penalty
from uarm_jax._prox.layout import Layout
from uarm_jax._prox.penalty_sum import PenaltySum, infinite_weight
from uarm_jax._utils.subclasses import overridden
from uarm_jax._utils.validation import AnyArray, as_parameter, namespace


class _BuiltIn(Penalty):
    """A penalty made of the four standard ones. It computes through `PenaltySum`."""

    def _parts(self) -> tuple["_Single", ...]:
        raise NotImplementedError

    def _merged(self, weights: list[Array]) -> PenaltySum:
        totals: dict[str, Array] = {}
        for part, weight in zip(self._parts(), weights, strict=True):
            totals[part._slot] = totals[part._slot] + weight if part._slot in totals else weight
        return PenaltySum(**totals)

    def __add__(self, other: Penalty) -> Penalty:
        if not isinstance(other, _BuiltIn):
            return super().__add__(other)
        return Sum(_unchanged(self._parts() + other._parts()))

    @property
    def block_ndim(self) -> int:
        return int(any(part._slot == "group" for part in self._parts()))

    def value(self, x: Array) -> Array:
        """Returns h(x) for one block."""
        return self._merged([part.weight for part in self._parts()]).value(x)

    def prox(self, v: Array, step: Array) -> Array:
        """Returns the minimizer of ½‖x − v‖² + step·h(x) for one block."""
        return self._merged([part.weight for part in self._parts()]).prox(v, step)

    def _lay_out(self, layout: Layout) -> Any:
        weights = []
        for part in self._parts():
            name = f"{part._name}.weight"
            spread = layout.blocks if part._slot == "group" else layout.entries
            weight = spread(part.weight, name)
            if part._slot != "entropy":
                weight = namespace(weight).minimum(weight, infinite_weight(layout.dtype))
            weights.append(weight)
            layout.checks.nonnegative(weights[-1], name)
        return self._merged(weights)


class _Single(_BuiltIn):
    weight: AnyArray
    _slot: ClassVar[str]
    _per_entry: ClassVar[tuple[str, ...]] = ("weight",)

    def __init__(self, weight: Any) -> None:
        self._set(weight=as_parameter(weight, f"{self._name}.weight"))

    def _parts(self) -> tuple["_Single", ...]:
        return (self,)


class Sum(_BuiltIn):
    """What `+` makes of built-in penalties."""

    parts: tuple[_Single, ...]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))

    def _parts(self) -> tuple[_Single, ...]:
        return _unchanged(self.parts)


def _unchanged(parts: tuple[_Single, ...]) -> tuple[_Single, ...]:
    for part in parts:
        if changed := overridden(part):
            raise TypeError(
                f"{type(part).__name__} overrides `{min(changed)}`, so the prox of a sum with it "
                "is not known. Write the sum as one `Penalty`."
            )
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


class GroupL2(_Single):
    """The group lasso penalty h(x) = Σ w_i·‖x_i‖, where each x_i runs along the last axis.

    Args:
        weight: w ≥ 0, a scalar or one value for each group: x's shape without its last axis.

    Examples:
        >>> import jax.numpy as jnp, uarm_jax as uarm
        >>> uarm.GroupL2(2.5).prox(jnp.array([3.0, 4.0]), 1.0).round(6).tolist()
        [1.5, 2.0]
    """

    _slot = "group"
    _per_entry, _per_block = (), ("weight",)
    __init__ = _Single.__init__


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
