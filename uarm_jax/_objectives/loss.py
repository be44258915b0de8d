"""The base class of losses of z = Ax."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from chex import ArrayDType
from jax import Array
from numpy.typing import ArrayLike

from uarm_jax._linalg.columns import at_rows
from uarm_jax._prox.layout import broadcasts
from uarm_jax._prox.piecewise_linear import PiecewiseLinear
from uarm_jax._utils.forward_mode import needs_forward_mode
from uarm_jax._utils.module import Module
from uarm_jax._utils.tree import inner
from uarm_jax._utils.validation import AnyArray, Checks, as_array, as_parameter, namespace


def as_rhs_rows(array: AnyArray) -> AnyArray:
    """Turns an array shaped like z into `(k, m)`, the layout that losses compute in."""
    return array.reshape(len(array), math.prod(array.shape[1:])).T


class Loss(Module):
    """A convex loss that is a sum over the entries of z. Subclass it to add a loss.

    Annotated attributes become the constructor's arguments and the pytree's leaves. Each is a
    scalar or an array shaped like z. Implement `value`, and `conjugate` if you want a certified gap
    with `L1` or `GroupL2`. Both work entry by entry, on any part of z; derivatives come from
    autodiff. A loss with kinks defines `prox` too, and is then for `minimize` alone.

    Examples:
        >>> import jax.numpy as jnp, uarm_jax as uarm
        >>> class LogCosh(uarm.losses.Loss):
        ...     target: jnp.ndarray
        ...     def value(self, z):
        ...         return jnp.logaddexp(z - self.target, self.target - z)
        >>> round(float(LogCosh(jnp.ones(2))(jnp.ones(2))), 4)
        1.3863
    """

    # Fields that must match z or be scalars. The others may have axes of length 1.
    _matching: ClassVar[tuple[str, ...]] = ()
    _nonnegative: ClassVar[tuple[str, ...]] = ()

    @property
    def _couples_rows(self) -> bool:
        """Whether the loss is no sum over the rows of z, and so must always see all of them."""
        return False

    def __call__(self, z: Any) -> Array:
        """Returns the loss of the whole of `z`."""
        z = jnp.atleast_1d(jnp.asarray(z))
        z = z.astype(jnp.result_type(z, float))
        return jnp.sum(self._bind(z.shape, z.dtype, Checks()).value(as_rhs_rows(z)))

    def value(self, z: Array) -> Array:
        """Returns the loss ℓ(z) of each entry."""
        raise NotImplementedError(f"The loss {type(self).__name__} must define `value`.")

    def conjugate(self, theta: Array) -> Array:
        """Returns the maximum over z of θz − ℓ(z) for each entry, or a bound: `inf` by default."""
        return jnp.full_like(theta, jnp.inf)

    def prox(self, v: Array, step: Array) -> Array:
        """Returns the minimizer of ½(z − v)² + step·ℓ(z) for each entry, if ℓ has kinks."""
        raise NotImplementedError(f"The loss {type(self).__name__} defines no `prox`.")

    @property
    def _has_prox(self) -> bool:
        return type(self).prox is not Loss.prox

    @property
    def _pieces(self) -> PiecewiseLinear | None:
        """The loss in that form, if it has it."""
        return None

    def _slope(self, z: Array) -> Array:
        try:
            return jax.grad(lambda z: jnp.sum(self.value(z)))(z)
        except ValueError as error:
            if not needs_forward_mode(error):
                raise
        return jax.jvp(self.value, (z,), (jnp.ones_like(z),))[1]

    def _secant(self, z: Array, to: Array) -> Array:
        """Returns ⟨∇ℓ(to) − ∇ℓ(z), to − z⟩, or NaN if the loss is not finite at `to`."""
        secant = inner(self._slope(to) - self._slope(z), to - z)
        return jnp.where(jnp.isfinite(jnp.sum(self.value(to))), secant, jnp.nan)

    @property
    def _built_in(self) -> bool:
        """Whether `value` is one of ours: convex, with derivatives that are right everywhere."""
        return False

    def _fenchel_young(self, z: Array, theta: Array) -> Array:
        """Returns Σ ℓ(z) + ℓ*(θ) − θz ≥ 0, with room for the rounding of terms that cancel."""
        values, conjugates, products = self.value(z), self.conjugate(theta), theta * z
        size = jnp.sum(jnp.abs(conjugates)) + jnp.sum(jnp.abs(products))
        return jnp.sum(values) + jnp.sum(conjugates - products) + jnp.finfo(z.dtype).eps * size

    def _curvature(self, z: Array) -> Array:
        """A diagonal that bounds the Hessian near z."""
        return jax.jvp(self._slope, (z,), (jnp.ones_like(z),))[1]

    def _max_curvature(self) -> Any:
        """A diagonal that bounds the Hessian everywhere, if there is one."""
        return None

    def _on_rows(self, rows: Array | None) -> Self:
        """The loss of `z[:, rows]`."""
        if rows is None:
            return self
        return jax.tree.map(lambda v: at_rows(v, rows, 1) if jnp.ndim(v) == 2 else v, self)

    def _bind(self, shape: tuple[int, ...], dtype: ArrayDType, checks: Checks) -> Self:
        """Returns a copy whose fields are cast, checked and laid out for z of this `shape`."""
        fields = {}
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if value is not None and not field.metadata.get("static"):
                fields[field.name] = self._lay_out(value, field.name, shape, dtype, checks)
        for name in self._nonnegative:
            if name in fields:
                checks.nonnegative(fields[name], f"{type(self).__name__}.{name}")
        return self._replace(**fields)

    def _lay_out(
        self, value: Any, field: str, shape: tuple[int, ...], dtype: ArrayDType, checks: Checks
    ) -> AnyArray:
        name = f"{type(self).__name__}.{field}"
        array = as_array(value, name, dtype)
        checks.finite(array, name)
        if array.ndim == 0:
            return array
        stretches = field not in self._matching and array.ndim == len(shape)
        if array.shape != shape and not (stretches and broadcasts(array.shape, shape)):
            raise ValueError(
                f"`{name}` has shape {array.shape}, but `A @ x` needs a scalar or shape {shape}."
            )
        per_row = all(size == 1 for size in array.shape[1:])
        target = (shape[0], *array.shape[1:]) if per_row else shape
        return as_rhs_rows(namespace(array).broadcast_to(array, target))


class BuiltInLoss(Loss):
    """A loss of ours whose `value` is convex."""

    @property
    def _built_in(self) -> bool:
        return True


def parameters(owner: str, **values: ArrayLike) -> dict[str, AnyArray]:
    """Converts the arguments of the constructor of the loss `owner`."""
    return {name: as_parameter(value, f"{owner}.{name}") for name, value in values.items()}
