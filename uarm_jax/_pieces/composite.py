"""The objective loss(Ax) + ⟨linear, x⟩."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from uarm_jax._base.checks import Checks, as_parameter
from uarm_jax._base.columns import DenseColumns
from uarm_jax._base.drawn import Drawn
from uarm_jax._base.packing import checked
from uarm_jax._base.sparse import as_matrix
from uarm_jax._pieces.loss import Loss
from uarm_jax._pieces.losses import Squared
from uarm_jax._pieces.numerics import norm
from uarm_jax._pieces.space import Blocks, Space, _is_numbers
from uarm_jax._pieces.structured import (
    Mix,
    StructuredObjective,
    StructuredProblem,
    arrange,
    linear_term,
)


class LinearComposite(StructuredObjective):
    """The objective f(x) = loss(A @ x) + sum(linear * x), whose steps cost one block's nonzeros.

    Args:
        A: A NumPy or JAX array, any SciPy sparse format, a BCOO, or the result of `shard_sparse`.
            For x of shape `(n, p)` it is `(m, n)`, or `(m, n·p)` to act on `x.ravel()`. A pytree x
            is raveled leaf by leaf.
        loss: One of `uarm.losses`, or your own `Loss`.
        linear: A scalar, or an array shaped like x.

    Examples:
        >>> import numpy as np, uarm_jax as uarm
        >>> objective = uarm.LinearComposite(np.eye(2), uarm.losses.Squared([3.0, 0.5]))
        >>> uarm.minimize(objective, np.zeros(2), penalty=uarm.L1(1.0)).x.round(4).tolist()
        [2.0, 0.0]
    """

    A: Any
    loss: Loss
    linear: Any

    def __init__(self, A: Any, loss: Loss, linear: Any = None) -> None:
        if not isinstance(loss, Loss):
            raise TypeError(
                f"`loss` must be an instance from `uarm.losses`, not {loss!r}. Wrap a function "
                "that works entry by entry in `uarm.losses.Separable`."
            )
        linear = jax.tree.map(lambda v: as_parameter(v, "linear"), linear, is_leaf=_is_numbers)
        self._set(A=as_matrix(A, "A"), loss=loss, linear=linear)

    @property
    def _matrix(self) -> Any:
        return self.A

    def _bind(self, x0: Any, args: tuple[Any, ...], dtype: Any, checks: Checks) -> Self:
        self._refuse_args(args)
        shapes = [leaf.shape for leaf in jax.tree.leaves(x0)]
        (m, n), size = self.A.shape, sum(map(math.prod, shapes))
        if len(shapes) == 1 and shapes[0][:1] == (n,):
            rest = shapes[0][1:]
        elif n == size:
            rest = ()
        else:
            raise ValueError(
                f"`A` has {n} columns, but `x0` has shape {', '.join(map(str, shapes))}. `A` needs "
                "a column for each row of `x0`, or one for each entry."
            )
        linear = 0.0 if self.linear is None else self.linear
        return self._replace(
            A=checked(self.A, "A", dtype, checks),
            loss=self.loss._bind((m, *rest), dtype, checks),
            linear=linear_term(linear, "linear", x0, math.prod(rest), dtype, checks),
        )

    def _problem(self, space: Space, dtype: Any) -> "CompositeProblem":
        return CompositeProblem(space, self.loss, dtype, arrange(self.A, space), self.linear)


class _Centred(Squared):
    """A squared loss whose target is 0, so that its slope is linear in z."""


class CompositeProblem(StructuredProblem):
    """The problem of a `LinearComposite`. Its `objective` is the loss."""

    @property
    def quadratic(self) -> bool:
        return type(self.objective) in (Squared, _Centred)

    def evaluate(self, x: Blocks, image: Array) -> tuple[Array, Blocks]:
        value = jnp.sum(self.objective.value(image)) + jnp.sum(self.linear * self.flatten(x))
        gradient = self.columns.transposed_times(self.objective._slope(image)) + self.linear
        return value, self.unflatten(gradient)

    def bend(self, x: Blocks, image: Any, gradient: Blocks, to: Blocks, to_image: Any) -> Array:
        loss = self.objective
        secant = jnp.sum((loss._slope(to_image) - loss._slope(image)) * (to_image - image))
        return jnp.where(jnp.isfinite(jnp.sum(loss.value(to_image))), secant, jnp.nan)

    def magnitude(self, x: Blocks, image: Array, value: Array, energy: Array) -> Array:
        losses = jnp.sum(jnp.abs(self.objective.value(image)))
        # The errors of many entries of Ax partly cancel, but each is given its last place in full.
        effects = jnp.abs(self.objective._slope(image) * image)
        terms = losses + jnp.clip(4 * norm(effects), jnp.sum(effects) / 4, jnp.sum(effects))
        # Ax is itself a sum whose terms may cancel. Their size is in `energy`.
        products = super().magnitude(x, image, losses, energy)
        return terms + products + jnp.sum(jnp.abs(self.linear * self.flatten(x)))

    def expanded(self, gradient: Blocks) -> Self:
        loss = _Centred(jnp.zeros((), self.dtype), self.objective.weight)
        return super().expanded(gradient)._replace(objective=loss)

    def drawn_gradient(self, drawn: Drawn, image: Callable[[Array | None], Array]) -> Array:
        def slope(rows: Array | None) -> Array:
            return self.objective._on_rows(rows)._slope(image(rows))

        return drawn.pull(slope, self.lanes)

    def _column_gradient(self, images: Any, group: Array, mix: Mix) -> Array:
        loss, dense = self.objective, isinstance(self.columns, DenseColumns)
        if isinstance(loss, _Centred) and dense and self.lanes > 1 and not jnp.ndim(loss.weight):
            # Two products with a vector cost less than mixing two matrices first.
            of_u = self.columns.pull(images, group, lambda u, w, rows: u)
            of_w = self.columns.pull(images, group, lambda u, w, rows: w)
            return loss.weight * mix(of_u, of_w)

        def slope(u: Array, w: Array, rows: Array | None) -> Array:
            return self.objective._on_rows(rows)._slope(mix(u, w))

        return self.columns.pull(images, group, slope)
