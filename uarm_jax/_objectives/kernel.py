"""`Kernel`: a matrix whose entries are computed as they are read, tile by tile."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayDType, ArrayTree
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.sharding import PartitionSpec
from numpy.typing import ArrayLike

from uarm_jax._linalg.columns import at_rows, einsum_highest
from uarm_jax._linalg.operators import FunctionOperator, LinearFunction
from uarm_jax._sharding.meshes import mesh_of, on_automatic_axes
from uarm_jax._tracing.function import Function, trace
from uarm_jax._tracing.method import placeholder, trace_off_mesh
from uarm_jax._utils.arguments import check_callable, working_dtype
from uarm_jax._utils.module import Module, static
from uarm_jax._utils.profiles import profile, profile_for, using
from uarm_jax._utils.validation import AnyArray, Checks, as_array, concretely

TILE = 128  # The user's function is traced once, for this many points on either side.


class Kernel(LinearFunction):
    """The matrix `k(X, Z)`, which is never stored. It serves wherever a matrix does.

    `Kernel @ v` multiplies it with a vector or a matrix, in memory that grows with the number of
    points and not with its square, in reverse mode too.

    Args:
        k: A JAX function that maps two batches of points to the block of their kernel values. It
            may close over parameters, which then have derivatives.
        X: The points of the rows, along the first axis. They may be sharded over a mesh.
        Z: Those of the columns: by default `X`.

    Examples:
        >>> import jax.numpy as jnp, numpy as np, uarm_jax as uarm
        >>> k = lambda a, b: jnp.exp(-((a[:, None] - b[None]) ** 2))
        >>> (uarm.Kernel(k, np.array([0.0, 1.0]), np.array([0.0])) @ np.array([2.0])).round(3)
        Array([2.   , 0.736], dtype=float64)
    """

    X: AnyArray
    Z: AnyArray | None

    def __init__(
        self, k: Callable[[Array, Array], Array], X: ArrayLike, Z: ArrayLike | None = None
    ) -> None:
        check_callable(k, "k", "a function of two batches of points")
        X, Z = _as_points(X, "Kernel.X"), None if Z is None else _as_points(Z, "Kernel.Z")
        self._set(fn=k, X=X, Z=Z)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of points in `X` and in `Z`."""
        return len(self.X), len(self.X if self.Z is None else self.Z)

    def __matmul__(self, v: ArrayLike) -> Array:
        v = as_array(v, "v")
        with using(profile_for((self, v))):
            if (mesh := mesh_of((self, v))) is None:
                return _times(self, v)
            return on_automatic_axes(_times, mesh, PartitionSpec(), self, v)

    def bind(self, name: str, x0: ArrayTree, dtype: jnp.dtype, checks: Checks) -> FunctionOperator:
        """Returns the operator that multiplies x, for all but a `Quadratic`."""
        matrix, shapes = self._traced(dtype, checks), [leaf.shape for leaf in jax.tree.leaves(x0)]
        shape = matrix.operand_shape(shapes, name)

        def product(x: list[Array]) -> Array:
            flat = jnp.concatenate([leaf.ravel() for leaf in x]).reshape(shape[0], -1)
            return matrix.matvec(flat).reshape(-1, *shape[1:])

        like = [placeholder(own, dtype) for own in shapes]
        return FunctionOperator(trace(product, (like,)), tuple(shapes))

    def _traced(self, dtype: ArrayDType, checks: Checks) -> "KernelMatrix":
        """Checks the points, and traces the function as it is now."""

        def cast(points: AnyArray, name: str) -> AnyArray:
            points = points if points.dtype.kind in "biu" else as_array(points, name, dtype)
            checks.finite(points, name)
            return points

        def like(counts: tuple[int, int]) -> tuple[np.ndarray, ...]:
            pairs = zip(counts, (X, Z), strict=True)
            return tuple(placeholder((count, *v.shape[1:]), v.dtype) for count, v in pairs)

        X = cast(self.X, "Kernel.X")
        Z = X if self.Z is None else cast(self.Z, "Kernel.Z")
        if (found := getattr(trace_off_mesh(self.fn, like((2, 3))).output, "shape", None)) != (
            2,
            3,
        ):
            raise ValueError(
                "The `k` of a `Kernel` must return an entry for each pair of points: shape (2, 3) "
                f"for batches of 2 and 3, not {found}. Map a function of one pair with `jax.vmap`."
            )
        tile = trace_off_mesh(self.fn, like((min(len(X), TILE), min(len(Z), TILE))))
        devices = jax.typeof(X).sharding.mesh.size if isinstance(X, jax.Array) else 1
        return KernelMatrix(tile, X, Z, devices if devices and len(X) % devices == 0 else 1)


def _as_points(points: ArrayLike, name: str) -> AnyArray:
    array = as_array(points, name)
    if not array.ndim or not len(array):
        raise ValueError(
            f"`{name}` must hold points along its first axis, but has shape {array.shape}."
        )
    return array


def _times(kernel: Kernel, v: AnyArray) -> Array:
    dtype = working_dtype(leaf.dtype for leaf in jax.tree.leaves((kernel, v)))
    matrix = kernel._traced(dtype, Checks())
    if v.shape[:1] != matrix.shape[1:]:
        raise ValueError(f"A `Kernel` of shape {matrix.shape} cannot multiply shape {v.shape}.")
    return matrix.matvec(jnp.asarray(v, dtype).reshape(len(v), -1)).reshape(-1, *v.shape[1:])


class KernelMatrix(Module):
    """A traced `Kernel`.

    Attributes:
        tile: k, for one tile of each side.
        devices: The equal parts that `X` is cut into, which are read side by side.
    """

    tile: Function
    X: AnyArray
    Z: AnyArray
    devices: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.X), len(self.Z)

    def operand_shape(self, shapes: list[tuple[int, ...]], name: str) -> tuple[int, ...]:
        """Returns the shape in which it multiplies an x with leaves of these `shapes`."""
        if len(shapes) == 1 and shapes[0][:1] == self.shape[1:]:
            return shapes[0]
        if (size := sum(int(np.prod(shape)) for shape in shapes)) != self.shape[1]:
            raise ValueError(f"`{name}` has shape {self.shape}, but `x0` has {size} entries.")
        return (size,)

    def require_symmetry(self, name: str, checks: Checks) -> None:
        """Compares the first tile of rows and the last of columns with their mirror image."""
        if self.shape[0] != self.shape[1]:
            raise ValueError(f"`{name}` must be square, but has shape {self.shape}.")
        with concretely(self):
            symmetric = _is_symmetric(self)
        message = f"`{name}` must be a symmetric and finite `Kernel`: k(X, Z) = k(Z, X)ᵀ."
        checks.require(lambda holds: holds, symmetric, message=message)

    def matvec(self, v: Array) -> Array:
        """Returns Kv for a matrix v. It computes no column whose row of v is 0."""
        return _product(self, v)

    def combine(self, columns: Array, v: Array) -> Array:
        """Returns `K[:, columns] @ v`, likewise."""
        width, used = self.tile.output.shape[1], (v != 0).any(axis=1)
        size = -(-len(v) // width) * width
        (order,) = jnp.nonzero(used, size=size, fill_value=len(v))
        v = v.at[order].get(mode="fill", fill_value=0).reshape(-1, width, v.shape[1])
        columns, X = columns.at[order].get(mode="clip").reshape(-1, width), self._tiled()

        def add_tile(k: Array, total: Array) -> Array:
            return total + self._with_tile(X, at_rows(self.Z, columns[k]), v[k])

        count = (used.sum(dtype=np.int32) + width - 1) // width
        zeros = jnp.zeros((*X.shape[:4], v.shape[2]), v.dtype)
        return self._untiled(lax.fori_loop(jnp.int32(0), count, add_tile, zeros))

    def principal(self, block: Array, dtype: jnp.dtype) -> Array:
        """Returns the square part for a block of whole tiles."""
        X, Z = (at_rows(v, block.reshape(-1, self.tile.output.shape[0])) for v in (self.X, self.Z))
        tiles = jax.vmap(jax.vmap(self.tile, (None, 0), 1), (0, None))(X, Z)
        return tiles.reshape(len(block), len(block)).astype(dtype)

    def diagonal(self, dtype: jnp.dtype) -> Array:
        """Returns that of a square matrix."""
        tiles = (_in_tiles(jnp.asarray(v), self.tile.output.shape[0]) for v in (self.X, self.Z))
        found = lax.map(lambda pair: jnp.diagonal(self.tile(*pair)), tuple(tiles))
        return found.ravel()[: len(self.X)].astype(dtype)

    def _whole_product(self, v: Array) -> Array:
        """Kv in a form that reverse mode can pass. It computes the tiles again, and stores none."""
        width, X = self.tile.output.shape[1], self._tiled()
        v = jnp.pad(v, ((0, -len(v) % width), (0, 0))).reshape(-1, width, v.shape[1])
        term = jax.checkpoint(lambda points, v: self._with_tile(X, points, v))
        zeros, tiles = jnp.zeros((*X.shape[:4], v.shape[2]), v.dtype), _in_tiles(self.Z, width)
        total = lax.scan(lambda total, pair: (total + term(*pair), None), zeros, (tiles, v))[0]
        return self._untiled(total)

    def _tiled(self) -> Array:
        """The rows' points, with the axes (turn, device, tile, point)."""
        height, share = self.tile.output.shape[0], len(self.X) // self.devices
        tiles, most = (-(-share // height), profile().kernel_tiles)
        together = -(-tiles // -(-tiles // most))
        parts = jnp.reshape(self.X, (self.devices, share, *self.X.shape[1:]))
        turns = jax.vmap(lambda own: _in_tiles(own, together * height), out_axes=1)(parts)
        return turns.reshape(*turns.shape[:2], together, height, *self.X.shape[1:])

    def _untiled(self, product: Array) -> Array:
        by_device = product.swapaxes(0, 1).reshape(self.devices, -1, product.shape[-1])
        return by_device[:, : len(self.X) // self.devices].reshape(len(self.X), -1)

    def _with_tile(self, X: Array, points: Array, v: Array) -> Array:
        """Multiplies one tile of columns with its rows of v."""

        def of_tile(rows: Array) -> Array:
            return einsum_highest("ij,jk->ik", self.tile(rows, points).astype(v.dtype), v)

        return lax.map(jax.vmap(jax.vmap(of_tile)), X)


def _in_tiles(points: AnyArray, size: int) -> Array:
    """Cuts the first axis. The padding repeats a point, since k may be undefined at others."""
    widths = [(0, -len(points) % size), *[(0, 0)] * (points.ndim - 1)]
    return jnp.pad(points, widths, mode="edge").reshape(-1, size, *points.shape[1:])


@jax.jit
def _is_symmetric(matrix: KernelMatrix) -> Array:
    X, Z, size = matrix.X, matrix.Z, matrix.tile.output.shape[0]
    block, mirrored = matrix.tile(X[:size], Z[-size:]), matrix.tile(X[-size:], Z[:size]).T
    # A root of a difference of squares, as in a distance, keeps half the digits of float32.
    return jnp.abs(block - mirrored).max() <= 1e-3 * jnp.abs(block).max()


@jax.jit
@jax.custom_jvp
def _product(matrix: KernelMatrix, v: Array) -> Array:
    return matrix.combine(jnp.arange(len(v), dtype=np.int32), v)


@functools.partial(_product.__wrapped__.defjvp, symbolic_zeros=True)  # type: ignore[attr-defined]
def _product_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Only the leaves that move are differentiated: k need have no derivative by the others."""
    leaves, structure = jax.tree.flatten(primals)
    moves = {
        k: move
        for k, move in enumerate(jax.tree.leaves(tangents))
        if not isinstance(move, SymbolicZero) and move.dtype != jax.dtypes.float0
    }

    def product(moving: dict[int, Array]) -> Array:
        moved = [moving.get(*pair) for pair in enumerate(leaves)]
        matrix, v = jax.tree.unflatten(structure, moved)
        return matrix._whole_product(v)

    return _product(*primals), jax.jvp(product, ({k: leaves[k] for k in moves},), (moves,))[1]
