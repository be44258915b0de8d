"""The terms Σ h_k(C_k·x) of a problem, as one operator C. Vectors over its rows are flat.

A constraint is a term that is infinite outside a set. Piecewise linear terms, bounds among them,
share four vectors. Each other term is known by its prox, and leaves its part of those inert.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from uarm_jax._linalg.columns import Columns
from uarm_jax._linalg.operators import FunctionOperator
from uarm_jax._objectives.prox_term import ProxTerm
from uarm_jax._prox.piecewise_linear import PiecewiseLinear
from uarm_jax._utils.module import Module, static
from uarm_jax._utils.numerics import geometric_mean, safe_divide
from uarm_jax._utils.tree import Blocks
from uarm_jax._utils.validation import AnyArray

Matrix = Columns | FunctionOperator


class RowGroup(Module):
    """The rows of one term. They are kept as `(n_rhs, m)`, like the Ax of an objective.

    Attributes:
        matrices: Their products add up.
        spans: The range of the leaves of x that each multiplies.
        m: The number of rows of each.
        trailing: The axes of Ax after the first.
        vector: Whether A was given as one row, so that Ax has no first axis.
        term: Its function, unless that is piecewise linear.
        constraint: Whether the user gave it as one, and so gets its multipliers.
        constrained: Whether it may be infinite somewhere.
    """

    matrices: tuple[Matrix, ...]
    spans: tuple[tuple[int, int], ...] = static()
    m: int = static()
    trailing: tuple[int, ...] = static()
    vector: bool = static()
    term: ProxTerm | None = None
    constraint: bool = static(default=True)
    constrained: bool = static(default=True)

    @property
    def n_rhs(self) -> int:
        return math.prod(self.trailing)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the user's `A @ x`."""
        return self.trailing if self.vector else (self.m, *self.trailing)

    def operands(self, x: Blocks) -> list[tuple[Matrix, Array]]:
        """Pairs each matrix with the entries of x that it multiplies."""
        entries = (jnp.concatenate([v.ravel() for v in x[a:b]]) for a, b in self.spans)
        return [(a, v.reshape(a.shape[1], -1)) for a, v in zip(self.matrices, entries, strict=True)]


class Rows(Module):
    """The rows of all terms.

    Attributes:
        groups: One for each term.
        lower: With `upper`, `least` and `most`, a `PiecewiseLinear` function of the rows. The
            slopes are None if all are infinite.
        layout: The shapes of the blocks of x.
    """

    groups: tuple[RowGroup, ...]
    lower: AnyArray
    upper: AnyArray
    least: AnyArray | None
    most: AnyArray | None
    layout: tuple[tuple[int, int], ...] = static()

    @property
    def size(self) -> int:
        return self.lower.shape[0]

    @property
    def pieces(self) -> PiecewiseLinear:
        if self.least is None:
            return PiecewiseLinear.bounds(self.lower, self.upper)
        return PiecewiseLinear(self.lower, self.upper, self.least, self.most)

    @property
    def polyhedral(self) -> bool:
        return all(group.term is None for group in self.groups)

    @property
    def penalized(self) -> bool:
        """Whether some term is no constraint."""
        return not all(group.constraint for group in self.groups)

    @property
    def constrained(self) -> bool:
        return any(group.constrained or group.constraint for group in self.groups)

    def split(self, z: AnyArray) -> list[AnyArray]:
        """Cuts a vector over the rows into an `(n_rhs, m)` array for each group."""
        ends = np.cumsum([0, *(group.n_rhs * group.m for group in self.groups)])
        pieces = zip(self.groups, ends, ends[1:], strict=False)
        return [z[begin:end].reshape(group.n_rhs, group.m) for group, begin, end in pieces]

    def to_user(self, z: AnyArray) -> list[AnyArray]:
        """Shapes a vector over the rows like each `A @ x`."""
        return [v.T.reshape(g.shape) for g, v in zip(self.groups, self.split(z), strict=True)]

    def from_user(self, z: Sequence[Array]) -> Array:
        """Undoes `to_user`."""
        pairs = zip(self.groups, z, strict=True)
        return jnp.concatenate([v.reshape(g.m, g.n_rhs).T.ravel() for g, v in pairs])

    def over_terms(self, fn: Callable[..., Array], otherwise: Array, *vectors: Array) -> Array:
        """Returns `fn(term, *blocks)` on the rows that have a `ProxTerm`, and else `otherwise`."""
        if self.polyhedral:
            return otherwise
        parts = self.to_user(otherwise)
        for k, (group, *own) in enumerate(
            zip(self.groups, *map(self.to_user, vectors), strict=True)
        ):
            if (term := group.term) is not None:
                parts[k] = term.leaf.in_user_order(fn(term, *map(term.leaf.split, own)))
        return self.from_user(parts)

    def values(self, z: Array) -> Array:
        """Returns the finite part of the terms at z = Cx, spread over the rows."""
        own = jnp.zeros_like(z) if self.least is None else self.pieces.value(z)
        return self.over_terms(ProxTerm.value, own, z)

    def nearest(self, z: Array) -> Array:
        """Returns the nearest point at which the terms are finite."""
        return self.over_terms(ProxTerm.nearest, jnp.clip(z, *self.pieces.finite_range), z)

    def beyond_kinks(self, z: Array) -> Array:
        """Returns how far the rows are beyond their kinks. That of a prox term is its origin."""
        away = z - jnp.clip(z, self.lower, self.upper)
        return self.over_terms(lambda term, z: z + term.offset, away, z)

    def pooled(self, v: Array) -> Array:
        """Gives the rows that share a prox their mean."""
        return self.over_terms(ProxTerm.pooled, v, v)

    def _products(self, product: Callable[[Matrix, Array], Array], x: Blocks) -> Array:
        sums = []
        for group in self.groups:
            zeros = jnp.zeros((group.n_rhs, group.m), x[0].dtype)
            sums.append(sum((product(*pair) for pair in group.operands(x)), zeros).ravel())
        return jnp.concatenate(sums)

    def matvec(self, x: Blocks) -> Array:
        """Returns Cx."""
        return self._products(lambda matrix, v: matrix.matvec(v), x)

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

    def absolute(self) -> "Rows":
        """Returns the rows of the sizes of C's entries."""
        return self._map(lambda matrix: matrix.absolute())

    def squared(self) -> "Rows":
        """Returns those of their squares."""
        return self._map(lambda matrix: matrix.squared())

    def _map(self, fn: Callable[[Matrix], Matrix]) -> "Rows":
        groups = (g._replace(matrices=tuple(map(fn, g.matrices))) for g in self.groups)
        return self._replace(groups=tuple(groups))

    def sizes(self, x: Blocks) -> Array:
        """Returns |C||x|, the size of the terms of each row."""
        return self.absolute().matvec(tuple(map(jnp.abs, x)))

    def row_sums(self) -> Array:
        """Returns the sum of the entries of each row."""
        return self.matvec(tuple(jnp.ones(shape, self.lower.dtype) for shape in self.layout))

    def length(self) -> Array:
        """Returns the size of the entries of x that bounds, kinks and offsets suggest, or 0."""
        lower = self.over_terms(lambda term: jnp.asarray(term.offset), jnp.asarray(self.lower))
        bounds = jnp.nan_to_num(jnp.stack([lower, self.upper]), posinf=0, neginf=0)
        return geometric_mean(safe_divide(jnp.abs(bounds), self.absolute().row_sums()[None]))

    def to_dense(self) -> Array:
        """Returns C as one matrix."""
        x, unravel = ravel_pytree(tuple(jnp.zeros(s, self.lower.dtype) for s in self.layout))
        jacobian = jax.jacrev if self.size < len(x) else jax.jacfwd
        return jacobian(lambda v: self.matvec(unravel(v)))(x)

    def signed(self, y: Array) -> Array:
        """Drops the multipliers that point to a side without a bound or a kink."""
        own = jnp.where(jnp.isfinite(jnp.where(y > 0, self.upper, self.lower)), y, 0)
        return self.over_terms(lambda _, y: y, own, y)

    def towards_bounds(self, d: Array) -> Array:
        """Keeps the entries of a direction along which a term may turn infinite."""
        lower, upper = self.pieces.finite_range
        own = jnp.where(jnp.isfinite(jnp.where(d > 0, upper, lower)), d, 0)
        return self.over_terms(lambda term, d: 0 * d if term.leaf.prox.unconstrained else d, own, d)

    def support(self, d: Array) -> Array:
        """Returns, by row, the most that ⟨d, z⟩ can be, for a d that is `towards_bounds`."""
        return self.over_terms(ProxTerm.support, d * self.bounds_of(d), d)

    def bounds_of(self, y: Array) -> Array:
        """Returns the bound or kink that each multiplier points to, and 0 where it has none."""
        bounds = jnp.where(y > 0, self.upper, self.lower)
        return jnp.where(jnp.isfinite(bounds), bounds, 0)
