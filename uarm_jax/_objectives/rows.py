"""All constraints as one operator C, with lower ≤ Cx ≤ upper. Vectors over the rows are flat."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from uarm_jax._linalg.columns import Columns
from uarm_jax._utils.module import Module, static
from uarm_jax._utils.numerics import SHORT_SUM
from uarm_jax._utils.tree import Blocks
from uarm_jax._utils.validation import AnyArray


class RowGroup(Module):
    """The rows of one constraint. They are kept as `(n_rhs, m)`, like the Ax of an objective.

    Attributes:
        matrices: Their products add up.
        spans: The range of the leaves of x that each multiplies.
        m: The number of rows of each.
        trailing: The axes of Ax after the first.
        vector: Whether A was given as one row, so that Ax has no first axis.
    """

    matrices: tuple[Columns, ...]
    spans: tuple[tuple[int, int], ...] = static()
    m: int = static()
    trailing: tuple[int, ...] = static()
    vector: bool = static()

    @property
    def n_rhs(self) -> int:
        return math.prod(self.trailing)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the user's `A @ x`."""
        return self.trailing if self.vector else (self.m, *self.trailing)

    def operands(self, x: Blocks) -> list[tuple[Columns, Array]]:
        """Pairs each matrix with the entries of x that it multiplies."""
        entries = (jnp.concatenate([v.ravel() for v in x[a:b]]) for a, b in self.spans)
        return [(a, v.reshape(-1, self.n_rhs)) for a, v in zip(self.matrices, entries, strict=True)]


class Rows(Module):
    """The rows of all constraints.

    Attributes:
        groups: One for each constraint.
        lower: One bound for each row; `-inf` for none.
        upper: Likewise.
        layout: The shapes of the blocks of x.
        listed: Whether the user gave a list, and so gets a list of multipliers.
    """

    groups: tuple[RowGroup, ...]
    lower: AnyArray
    upper: AnyArray
    layout: tuple[tuple[int, int], ...] = static()
    listed: bool = static()

    @property
    def size(self) -> int:
        return self.lower.shape[0]

    def split(self, z: Array) -> list[Array]:
        """Cuts a vector over the rows into an `(n_rhs, m)` array for each group."""
        ends = np.cumsum([0, *(group.n_rhs * group.m for group in self.groups)])
        pieces = zip(self.groups, ends, ends[1:], strict=False)
        return [z[begin:end].reshape(group.n_rhs, group.m) for group, begin, end in pieces]

    def to_user(self, z: Array) -> Array | list[Array]:
        """Shapes a vector over the rows like each `A @ x`."""
        parts = [v.T.reshape(g.shape) for g, v in zip(self.groups, self.split(z), strict=True)]
        return parts if self.listed else parts[0]

    def from_user(self, z: Array | list[Array]) -> Array:
        """Undoes `to_user`."""
        pairs = zip(self.groups, jax.tree.leaves(z), strict=True)
        return jnp.concatenate([v.reshape(g.m, g.n_rhs).T.ravel() for g, v in pairs])

    def _products(self, product: Callable[[Columns, Array], Array], x: Blocks) -> Array:
        sums = []
        for group in self.groups:
            zeros = jnp.zeros((group.n_rhs, group.m), x[0].dtype)
            sums.append(sum((product(*pair) for pair in group.operands(x)), zeros).ravel())
        return jnp.concatenate(sums)

    def matvec(self, x: Blocks) -> Array:
        """Returns Cx."""
        return self._products(lambda matrix, v: matrix.matvec(v), x)

    def accurate_matvec(self, x: Blocks) -> Array:
        """Returns Cx without the error of long sums. float64 has digits to spare."""

        def product(matrix: Columns, v: Array) -> Array:
            plain = len(v) <= SHORT_SUM or jnp.finfo(v.dtype).bits == 64
            return matrix.matvec(v) if plain else matrix.accurate_matvec(v)[0]

        return self._products(product, x)

    def rmatvec(self, y: Array) -> Blocks:
        """Returns Cᵀy."""
        result = [jnp.zeros(shape, y.dtype) for shape in self.layout]
        for group, part in zip(self.groups, self.split(y), strict=True):
            for matrix, span in zip(group.matrices, group.spans, strict=True):
                entries = matrix.rmatvec(part).ravel()
                for k in range(*span):
                    result[k] += entries[: result[k].size].reshape(self.layout[k])
                    entries = entries[result[k].size :]
        return tuple(result)

    def entrywise(self, fn: Callable[[Array], Array]) -> "Rows":
        """Returns the rows with `fn` applied to each entry of C. It must keep 0."""

        def of_group(group: RowGroup) -> RowGroup:
            matrices = tuple(a._replace(values=fn(a.values)) for a in group.matrices)
            return group._replace(matrices=matrices)

        return self._replace(groups=tuple(map(of_group, self.groups)))

    def sizes(self, x: Blocks) -> Array:
        """Returns |C||x|, the size of the terms of each row."""
        return self.entrywise(jnp.abs).matvec(tuple(map(jnp.abs, x)))

    def row_sums(self, fn: Callable[[Array], Array]) -> Array:
        """Returns Σ_j fn(C_ij) for each row."""
        return self.entrywise(fn).matvec(tuple(jnp.ones(s, self.lower.dtype) for s in self.layout))

    def to_dense(self) -> Array:
        """Returns C as one matrix."""
        x, unravel = ravel_pytree(tuple(jnp.zeros(s, self.lower.dtype) for s in self.layout))
        jacobian = jax.jacrev if self.size < len(x) else jax.jacfwd
        return jacobian(lambda v: self.matvec(unravel(v)))(x)

    def signed(self, y: Array) -> Array:
        """Drops the multipliers that point to a side without a bound."""
        return jnp.where(jnp.isfinite(jnp.where(y > 0, self.upper, self.lower)), y, 0)

    def bounds_of(self, y: Array) -> Array:
        """Returns the bound that each `signed` multiplier points to, and 0 where it has none."""
        bounds = jnp.where(y > 0, self.upper, self.lower)
        return jnp.where(jnp.isfinite(bounds), bounds, 0)
