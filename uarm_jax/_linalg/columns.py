"""A matrix stored block by block, so that a step reads only the columns of its own block.

The matrix is m × N, and a block is q adjacent columns. It multiplies k right-hand sides at once, as
an `(N, k)` array, and Ax is kept as `(k, m)`. A step keeps the two `products` Au and Aw, in the
layout that suits the storage.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from uarm_jax._utils.control_flow import repeated
from uarm_jax._utils.module import Module, static
from uarm_jax._utils.profiles import profile
from uarm_jax._utils.validation import AnyArray
from uarm_jax._utils.xla import LARGEST_REDUCTION, kernel_loop

# Takes the two products on some rows, and those rows (None for all). Returns weights for the rows.
RowWeights = Callable[[Array, Array, Array | None], Array]

# Au and Aw: a pair of `(k, m)` arrays if the matrix is dense, and else one `(m, 2, k)` array.
Products = Any

LARGE_SPARSE = 20_000  # The entries from which a product takes longer than launching its kernels.
_WIDEST_UNROLLED = 16  # Additions fuse where a reduction would not, but each is compiled.
_LARGEST_WIDENED = 2**20  # A larger matrix keeps its type, and is widened as it is read.
_FOLDS = 16  # A large product is taken in this many parts, so that temporaries have that share.
_SCATTERED = 2**19  # The entries from which a scatter is large.
_CACHED = 2**16  # Entries of a matrix whose temporaries still fit in a core's cache.


def einsum_highest(subscripts: str, *operands: Any) -> Array:
    """`einsum` at full precision, which accelerators do not give by default."""
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


def small_product(a: Array, b: Array) -> Array:
    """Returns a·b. Only a product with a vector can stay inside a kernel."""
    if 1 in (len(a), b.shape[1]):
        return einsum_highest("ij,jk->ik", a, b)
    return jnp.sum(a[:, :, None] * b[None], axis=1)


def row(array: AnyArray, index: Any) -> Array:
    """Returns `array[index]` for an index that is known to be in range."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def with_row(array: AnyArray, index: Any, value: Array) -> Array:
    """Returns `array` with `value` at an index that is known to be in range."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def at_rows(array: AnyArray, rows: Array, axis: int = 0) -> Array:
    """Gathers along `axis` at indices that are known to be in range."""
    index = (slice(None),) * axis + (rows,)
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(array: Array, rows: Array, values: Array) -> Array:
    """Scatter-adds at indices that are known to be in range."""
    return array.at[rows].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def interleave(first: Array, second: Array) -> Array:
    """Joins two `(k, m)` products as `(m, 2, k)`, so that a row's entries share a cache line."""
    return jnp.stack([first.T, second.T], axis=1)


def deinterleave(products: Array, rows: Array | None) -> tuple[Array, Array]:
    """Undoes `interleave`, on all rows or on some."""
    products = products if rows is None else at_rows(products, rows)
    return products[:, 0].T, products[:, 1].T


def over_slices(
    size: int, length: int, visit: Callable[[Array, Array, Array], Array], total: Array
) -> Array:
    """Passes `total` through `visit(total, first, fresh)` for equal slices of `range(size)`.

    They are at least `length` long. The last overlaps the one before, so `fresh` marks the places
    that are new, as a row.
    """
    count = max(size // max(length, 1), 1)
    length = -(-size // count)

    def one_slice(k: Array, total: Array) -> Array:
        first = jnp.minimum(k * length, size - length)
        return visit(total, first, first + jnp.arange(length, dtype=jnp.int32)[None] >= k * length)

    return one_slice(jnp.int32(0), total) if count == 1 else repeated(count, one_slice, total)


class LinearOperator(Module):
    """A matrix that is known by its `shape` and its products."""

    if TYPE_CHECKING:  # A field in some subclasses, and a property in others.

        @property
        def shape(self) -> tuple[int, int]: ...

    def matvec(self, x: Array) -> Array:
        """Returns (Ax)ᵀ."""
        raise NotImplementedError

    def rmatvec(self, z: Array) -> Array:
        """Returns Aᵀzᵀ."""
        raise NotImplementedError


class Columns(LinearOperator):
    """Chunks of shape `(q, W)`: the entries of one block on W of its rows."""

    values: AnyArray
    dense: ClassVar[bool] = False

    @property
    def width(self) -> int:
        """The number q of columns in a block."""
        return self.values.shape[1]

    @property
    def n_stored(self) -> int:
        """The number of entries that a product reads."""
        return self.values.size

    @property
    def parts(self) -> tuple["Columns", ...]:
        """The matrices that stand side by side in this one; see `StackedColumns`."""
        return (self,)

    def with_parts(self, parts: Sequence["Columns"]) -> "Columns":
        """Undoes `parts`."""
        return parts[0]

    @property
    def steppable(self) -> bool:
        """Whether `block_rmatvec` and `block_axpy` can find the chunks of a block."""
        return True

    @property
    def block_of_chunk(self) -> AnyArray:
        """The block that each chunk belongs to. None if every block has exactly one."""
        return None

    def _widened(self) -> Self:
        large = max(map(np.size, jax.tree.leaves(self)), default=0) > _LARGEST_WIDENED
        return self if large else super()._widened()

    def explicit(self, dtype: jnp.dtype) -> "Columns":
        """Returns the same matrix with `values` that are its entries, in that type."""
        return self._replace(values=self.values.astype(dtype))

    def absolute(self) -> Self:
        """Returns the matrix of the sizes of the entries."""
        return self._replace(values=jnp.abs(self.values))

    def squared(self) -> Self:
        """Returns that of their squares."""
        return self._replace(values=jnp.square(self.values))

    def to_dense(self) -> "DenseColumns":
        """Returns the same matrix with its zeros stored."""
        raise NotImplementedError

    def spread(self, z: Array) -> Array:
        """Lines up one value for each row with the chunks: `(m,)` becomes `(chunks or 1, W)`."""
        raise NotImplementedError

    def collect(self, per_chunk: Array) -> Array:
        """Adds up the chunks of each block."""
        return per_chunk

    def pack(self, first: Array, second: Array) -> Products:
        """Returns two products in the layout of steps."""
        raise NotImplementedError

    def unpack(self, products: Products, rows: Array | None = None) -> tuple[Array, Array]:
        """Returns the two products, on all rows or on some."""
        raise NotImplementedError

    def block_rmatvec(self, products: Products, block: Array, weigh: RowWeights) -> Array:
        """Returns the `(q, k)` product of a block's transposed columns with weights of its rows."""
        raise NotImplementedError

    def block_axpy(
        self, products: Products, block: Array, move: Array, factor: Array, serial: bool
    ) -> Products:
        """Adds the product of a block with `move` to Au, and `factor` times it to Aw.

        With `serial` it writes row by row, which is fastest inside a single CPU kernel.
        """
        raise NotImplementedError

    def diagonal(self, weights: Array) -> Array:
        """Returns the diagonal of AᵀDA as `(N, n_rhs)`, for `weights` D of shape `(n_rhs, m)`."""
        return self.explicit(weights.dtype).squared().rmatvec(weights)

    def grams(self, weights: Array) -> Array:
        """Returns the diagonal blocks of AᵀDA as `(n, q, q)`, for `weights` D of shape `(m,)`."""
        values = self.explicit(weights.dtype).values
        weighted = values * self.spread(weights)[:, None, :]
        return self.collect(einsum_highest("cpw,cqw->cpq", weighted, values))


class DenseColumns(Columns):
    """One chunk for each block, on all m rows.

    Attributes:
        shifts: `(n, q, 1)`, or None. They are subtracted from `values` as those are read, which
            centres the columns without a copy.
    """

    shifts: Array | None = dataclasses.field(default=None, kw_only=True)

    dense = True

    def __setstate__(self, fields: dict[str, object]) -> None:
        self._set(**{"shifts": None, **fields})  # Versions 1 to 3 stored none.

    @property
    def shape(self) -> tuple[int, int]:
        n, q, m = self.values.shape
        return m, n * q

    @property
    def by_block(self) -> Array:
        """The stored entries as `(n, q, m)`."""
        return self.values

    @property
    def by_column(self) -> Array:
        """Aᵀ."""
        return self.by_block.reshape(self.shape[::-1])

    @property
    def stored(self) -> tuple[Array, str]:
        """The entries as they lie in memory, and their axes: m for the rows, n for the columns."""
        return self.by_column, "nm"

    def read(self, select: Callable[[Array], Array], dtype: jnp.dtype) -> Array:
        """Returns the entries of the blocks that `select` takes from the first axis."""
        entries = select(self.by_block).astype(dtype)
        return entries if self.shifts is None else entries - select(self.shifts)

    def read_rows(self, first: Array, count: int, dtype: jnp.dtype) -> Array:
        """Returns the entries of so many rows, as columns."""
        a, axes = self.stored
        entries = lax.dynamic_slice_in_dim(a, first, count, axes.index("m")).astype(dtype)
        entries = entries if axes == "nm" else entries.T
        return entries if self.shifts is None else entries - self.shifts.reshape(-1, 1)

    def explicit(self, dtype: jnp.dtype) -> "DenseColumns":
        return DenseColumns(self.read(lambda v: v, dtype))

    def matvec(self, x: Array) -> Array:
        product = self._product("nk->km", x)
        if self.shifts is None:
            return product
        return product - jnp.sum(self.shifts.reshape(-1, 1) * x, axis=0)[:, None]

    def rmatvec(self, z: Array) -> Array:
        product = self._product("km->nk", z)
        if self.shifts is None:
            return product
        return product - self.shifts.reshape(-1, 1) * jnp.sum(z, axis=1)[None]

    def _product(self, subscripts: str, v: Array) -> Array:
        """Multiplies with the stored values. XLA's products would first widen all of them."""
        a, axes = self.stored
        if subscripts == "nk->km" and a.dtype == v.dtype:
            return einsum_highest(f"nk,{axes}->km", v, a)
        whole = functools.partial(einsum_highest, f"{axes},{subscripts}")
        if a.dtype == v.dtype or not self.exceeds_cache:
            return whole(a, v)
        in_slices = functools.partial(sliced_product, f"{axes},{subscripts}", self.slice_size)
        if min(v.shape) > 1:
            return in_slices(a, v)
        # On an accelerator a product with a vector is a reduction, which widens as it reads.
        return lax.platform_dependent(a, v, cpu=in_slices, default=whole)

    @property
    def exceeds_cache(self) -> bool:
        """Whether work on slices pays. They would be fetched from afar if the matrix is sharded."""
        return self.values.size > _CACHED and jax.typeof(self.values).sharding.mesh.empty

    @property
    def slice_size(self) -> int:
        """The entries that are widened at once."""
        return profile().slice_size(self.values.size, _CACHED)

    def to_dense(self) -> "DenseColumns":
        return self

    def spread(self, z: Array) -> Array:
        return z[None]

    def diagonal(self, weights: Array) -> Array:
        if len(weights) > 1:
            return super().diagonal(weights)
        a, m = self.explicit(weights.dtype).by_column, self.shape[0]

        def terms(first: int, end: int) -> Array:
            return a[:, first:end] * weights[:, first:end] * a[:, first:end]

        # Written so, the terms fuse with their sum. Squares would first be stored.
        if m < LARGEST_REDUCTION or not self.exceeds_cache or weights.shape[1] != m:
            return jnp.sum(a * weights * a, axis=1, keepdims=True)
        # XLA's library is four times slower on long sums than its own code, so that adds first.
        length = m // _FOLDS
        folded = sum(terms(k * length, (k + 1) * length) for k in range(_FOLDS))
        parts = lax.optimization_barrier((folded, terms(_FOLDS * length, m)))
        return parts[0].sum(axis=1, keepdims=True) + parts[1].sum(axis=1, keepdims=True)

    def pack(self, first: Array, second: Array) -> Products:
        return first, second

    def unpack(self, products: Products, rows: Array | None = None) -> tuple[Array, Array]:
        if rows is None:
            return products
        return at_rows(products[0], rows, 1), at_rows(products[1], rows, 1)

    def block_rmatvec(self, products: Products, block: Array, weigh: RowWeights) -> Array:
        weights = weigh(*self.unpack(products), None)
        entries = self.read(lambda v: row(v, block), weights.dtype)
        return einsum_highest("km,qm->kq", weights, entries).T

    def block_axpy(
        self, products: Products, block: Array, move: Array, factor: Array, serial: bool
    ) -> Products:
        entries = self.read(lambda v: row(v, block), move.dtype)
        change = move.T * entries if self.width == 1 else einsum_highest("qk,qm->km", move, entries)
        return products[0] + change, products[1] + factor * change


class SparseColumns(Columns):
    """Chunks on the rows that a block touches, padded with zeros. Long blocks have several.

    Attributes:
        rows: `(chunks, W)`, the row of each entry.
        owner: The block of each chunk. None if every block has exactly one.
        first: `(n + 1,)`, where the chunks of each block begin. None if they are in no order.
        shape: That of the matrix.
    """

    rows: AnyArray
    owner: AnyArray
    first: AnyArray
    shape: tuple[int, int] = static()

    @property
    def steppable(self) -> bool:
        return self.owner is None or self.first is not None

    @property
    def block_of_chunk(self) -> AnyArray:
        return self.owner

    def matvec(self, x: Array) -> Array:
        x = x.reshape(-1, self.width, x.shape[1])
        x = x if self.owner is None else at_rows(x, self.owner)

        def add(total: Array, values: Array, rows: Array, x: Array) -> Array:
            values = values.astype(x.dtype)
            if self.width > _WIDEST_UNROLLED:
                return add_at(total, rows, einsum_highest("cqw,cqk->cwk", values, x))
            terms = (values[:, j, :, None] * x[:, j, None, :] for j in range(self.width))
            return add_at(total, rows, functools.reduce(jnp.add, terms))

        total = jnp.zeros_like(x, shape=(self.shape[0], x.shape[2]))
        if self.values.size <= _SCATTERED:
            return add(total, self.values, self.rows, x).T
        # A scatter first stores all its terms and a copy of their rows.
        length, operands = len(x) // _FOLDS, (self.values, self.rows, x)

        def add_slice(total: Array, first: Array) -> tuple[Array, None]:
            return add(total, *(lax.dynamic_slice_in_dim(v, first, length) for v in operands)), None

        total = lax.scan(add_slice, total, length * jnp.arange(_FOLDS, dtype=jnp.int32))[0]
        return add(total, *(v[_FOLDS * length :] for v in operands)).T

    def rmatvec(self, z: Array) -> Array:
        return self.collect(_chunk_products(self.values, self.rows, z.T)).reshape(-1, len(z))

    def diagonal(self, weights: Array) -> Array:
        squares = _chunk_products(self.values, self.rows, weights.T, squared=True)
        return self.collect(squares).reshape(-1, len(weights))

    def to_dense(self) -> DenseColumns:
        m, size = self.shape
        owner = jnp.arange(len(self.rows), dtype=jnp.int32) if self.owner is None else self.owner
        columns = owner[:, None] * self.width + jnp.arange(self.width, dtype=jnp.int32)[None]
        zeros = jnp.zeros((size, m), self.values.dtype)
        values = zeros.at[columns[:, :, None], self.rows[:, None]].add(self.values)
        return DenseColumns(values.reshape(-1, self.width, m))

    def spread(self, z: Array) -> Array:
        return at_rows(z, self.rows)

    def collect(self, per_chunk: Array) -> Array:
        if self.owner is None:
            return per_chunk
        shape = (self.shape[1] // self.width, *per_chunk.shape[1:])
        return add_at(jnp.zeros(shape, per_chunk.dtype), self.owner, per_chunk)

    def pack(self, first: Array, second: Array) -> Products:
        return interleave(first, second)

    def unpack(self, products: Products, rows: Array | None = None) -> tuple[Array, Array]:
        return deinterleave(products, rows)

    def fold(self, block: Array, visit: Callable[[Array, Array, Any], Any], carry: Any) -> Any:
        """Passes `carry` through `visit(rows, entries, carry)` for each chunk of a block."""

        def body(chunk: Array, carry: Any) -> Any:
            return visit(row(self.rows, chunk), row(self.values, chunk), carry)

        if self.owner is None:
            return body(block, carry)
        return kernel_loop(row(self.first, block), row(self.first, block + 1), body, carry)

    def block_rmatvec(self, products: Products, block: Array, weigh: RowWeights) -> Array:
        def visit(rows: Array, entries: Array, total: Array) -> Array:
            return total + small_product(entries, weigh(*self.unpack(products, rows), rows).T)

        return self.fold(block, visit, jnp.zeros((self.width, products.shape[2]), products.dtype))

    def block_axpy(
        self, products: Products, block: Array, move: Array, factor: Array, serial: bool
    ) -> Products:
        moves = jnp.stack([move, factor * move], axis=1)

        def visit(rows: Array, entries: Array, products: Array) -> Array:
            if self.width == 1:
                changes = entries[0, :, None, None] * moves
            else:
                change = small_product(entries.T, move)
                changes = jnp.stack([change, factor * change], axis=1)
            if not serial:
                return add_at(products, rows, changes)
            for j in range(len(rows)):
                products = with_row(products, rows[j], row(products, rows[j]) + changes[j])
            return products

        return self.fold(block, visit, products)


@functools.partial(jax.jit, static_argnames="squared")
def _chunk_products(values: Array, rows: Array, z: Array, squared: bool = False) -> Array:
    """Returns the `(chunks, q, k)` products of the chunks or their squares with their rows of z."""

    def entries(part: Array) -> Array:
        part = part.astype(z.dtype)
        return part * part if squared else part

    terms: Iterable[Array]
    if values.size < LARGE_SPARSE:
        terms = jnp.unstack(entries(values)[..., None] * at_rows(z, rows)[:, None], axis=2)
    else:  # Each gather fuses with the additions. One for all would first be stored.
        # Without the barrier, z would be computed anew for each entry that reads it.
        z, places = lax.optimization_barrier(z), range(rows.shape[1])
        terms = (entries(values[:, :, j, None]) * at_rows(z, rows[:, j])[:, None] for j in places)
    return functools.reduce(jnp.add, terms)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def sliced_product(subscripts: str, entries: int, a: Array, v: Array) -> Array:
    """Returns `einsum(subscripts, a, v)` from slices of `a`, widened so many `entries` at once."""
    of_a, of_v, of_result = subscripts.replace("->", ",").split(",")
    axis = int(a.shape[1] > entries // _FOLDS)  # Contiguous slices, unless they are too long.
    size, letter = a.shape[axis], of_a[axis]
    length = min(max(entries // a.shape[1 - axis], _FOLDS), size)

    def add_slice(k: Array, total: Array) -> Array:
        first = jnp.minimum(k * length, size - length)  # The last slice overlaps the one before.
        wide = lax.dynamic_slice_in_dim(a, first, length, axis).astype(v.dtype)
        if letter in of_result:
            part = einsum_highest(subscripts, wide, v)
            return lax.dynamic_update_slice_in_dim(total, part, first, of_result.index(letter))
        factors = lax.dynamic_slice_in_dim(v, first, length, of_v.index(letter))
        places = first + lax.broadcasted_iota(jnp.int32, factors.shape, of_v.index(letter))
        factors = jnp.where(places >= k * length, factors, 0)
        return total + einsum_highest(subscripts, wide, factors)

    like = jax.eval_shape(functools.partial(einsum_highest, subscripts), a, v)
    return repeated(-(-size // length), add_slice, jnp.zeros_like(like))


@functools.partial(sliced_product.defjvp, symbolic_zeros=True)
def _sliced_product_jvp(
    subscripts: str, entries: int, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    """Whole products, since the transpose of the loop would write all of `a` for each slice."""
    (a, v), (da, dv), result = primals, tangents, sliced_product(subscripts, entries, *primals)
    pairs = (pair for pair in ((da, v), (a, dv)) if SymbolicZero not in map(type, pair))
    terms = [einsum_highest(subscripts, *pair) for pair in pairs]
    return result, functools.reduce(jnp.add, terms)
