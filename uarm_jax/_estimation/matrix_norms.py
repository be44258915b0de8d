"""Upper bounds on the diagonal blocks of a structured objective's Hessian, in each block's norm.

Only directions within the domain count, so on a simplex the columns are centred first.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import PartitionSpec

from uarm_jax._estimation.probing import Curvature
from uarm_jax._linalg.columns import einsum_highest
from uarm_jax._linalg.in_place import InPlaceColumns
from uarm_jax._linalg.split import psum
from uarm_jax._objectives.local_problem import diagonal_offset, on_shards
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.structured import StructuredProblem, is_structured
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Space
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, PerBlock

# Above this many entries, a block's Hessian is not formed and its trace is the bound.
WIDEST_GRAM = 64
_SQUARINGS = 5


def matrix_curvature(problem: Problem, Ax: Array, *, local: bool) -> Curvature:
    """Bounds each block's curvature at the point with this `Ax`, or everywhere if it can."""
    if hasattr(problem, "curvature"):  # A sum of terms adds up their bounds.
        return problem.curvature(Ax, local=local)
    assert is_structured(problem)
    split = problem.split

    def on_device(part: StructuredProblem, Ax: Array) -> Curvature:
        if (rows := part.row_curvature(Ax, local=local)) is None:
            found = _quadratic_curvature(part, diagonal_offset(part, split))
        else:
            diagonal = part.unflatten(part.columns.diagonal(rows[0]))
            found = Curvature(_composite_lipschitz(part, rows[0], diagonal), rows[1], diagonal)
        # The Hessian is a sum over the parts of the rows, so their bounds add up.
        lipschitz, diagonal = psum((found.lipschitz, found.diagonal), split.rows)
        return Curvature(lipschitz, psum(found.concave, split.axes).astype(bool), diagonal)

    specs = Curvature._make((split.by_block, PartitionSpec(), split.by_block))
    return on_shards(on_device, problem, (split.by_row,), specs)(Ax)


def _composite_lipschitz(problem: StructuredProblem, weights: Array, diagonal: Blocks) -> PerBlock:
    """Bounds the blocks of AᵀDA, for `weights` D of shape `(n_rhs or 1, m)`."""
    if len(parts := problem.parts) > 1:
        return tuple(
            _composite_lipschitz(part, weights, (rows,))[0] if len(rows) else rows[:, 0]
            for part, rows in zip(parts, diagonal, strict=True)
        )
    columns, leaf = problem.columns, problem.space.leaves[0]
    # A sharper bound would copy a matrix that is read in place, and its steps backtrack anyway.
    if columns.width == 1 or problem.n_rhs > 1 or isinstance(columns, InPlaceColumns):
        coupled = columns.width > 1 or not problem.steppable
        return problem.space.map(lambda prox, d: _from_diagonal(prox, d, coupled), diagonal)
    columns, owner = columns.explicit(problem.dtype), columns.block_of_chunk
    chunks = leaf if owner is None else leaf.take(owner)
    # Centring the entries, and not their products, loses no digits to what the columns share.
    values = chunks.map(lambda prox, a: jax.vmap(prox.tangent, 1, 1)(a), columns.values)
    if leaf.p <= min(WIDEST_GRAM, 2 * values.shape[2]) and (columns.dense or problem.quadratic):
        return (leaf.map(_from_gram, columns._replace(values=values).grams(weights[0])),)
    norms = chunks.map(lambda prox, a: jax.vmap(prox.dual_norm_sq, 1)(a), values)
    return (columns.collect(jnp.sum(norms * columns.spread(weights[0]), axis=1)),)


def _quadratic_curvature(problem: StructuredProblem, offset: Array) -> Curvature:
    """Bounds the blocks of P. Also says whether one of them is negative along an axis.

    In a part of P, column j meets the diagonal in row j + `offset`.
    """
    if isinstance(problem.columns, InPlaceColumns):
        entries = jnp.diagonal(problem.columns.values).astype(problem.dtype)
        return _by_diagonal(problem.space, problem.unflatten(entries[:, None]))
    columns, space = problem.columns.explicit(problem.dtype), problem.space
    size, width = space.size, columns.width
    m = columns.shape[0]
    rows = columns.spread(jnp.arange(m, dtype=jnp.int32) - offset)
    owner = columns.block_of_chunk
    owner = jnp.arange(size // width, dtype=jnp.int32) if owner is None else owner
    diagonal_rows = owner[:, None] * width + jnp.arange(width, dtype=jnp.int32)[None]
    on_diagonal = jnp.where(diagonal_rows[:, :, None] == rows[:, None, :], columns.values, 0)
    diagonal = problem.unflatten(columns.collect(jnp.sum(on_diagonal, axis=2)).reshape(-1, 1))
    if 1 < width <= WIDEST_GRAM:
        meets = (diagonal_rows[:, :, None] == rows[:, None, :]).astype(problem.dtype)
        blocks = columns.collect(einsum_highest("cpw,cqw->cpq", columns.values, meets))
        centred = space.leaves[0].map(_centred, blocks)
        lowest = jnp.min(jnp.diagonal(centred, axis1=1, axis2=2), axis=1)
        rounding = jnp.finfo(problem.dtype).eps ** 0.5 * jnp.max(jnp.abs(blocks), axis=(1, 2))
        sizes = tuple(map(jnp.abs, diagonal))
        return Curvature(
            (space.leaves[0].map(_from_gram, centred),), jnp.any(lowest < -rounding), sizes
        )
    return _by_diagonal(space, diagonal)


def _by_diagonal(space: Space, diagonal: Blocks) -> Curvature:
    """Does the same from the diagonal of P alone."""
    sizes = tuple(map(jnp.abs, diagonal))
    lipschitz = space.map(lambda prox, d: _from_diagonal(prox, d, True), sizes)
    # On a simplex no axis is a direction, and a negative diagonal proves nothing.
    negative = space.map(lambda t, d: jnp.any((t.tangent(d) < 0) & (not t.is_simplex)), diagonal)
    return Curvature(lipschitz, jnp.any(jnp.concatenate(negative)), sizes)


def dual_direction(prox: BlockProx, g: Array) -> Array:
    """Returns B⁻¹g for the block's metric B, or `g` where there is none."""
    return jax.grad(prox.dual_norm_sq)(g) / 2 if prox.has_metric else g


def _centred(prox: BlockProx, matrix: Array) -> Array:
    return jax.vmap(prox.tangent, 1, 1)(jax.vmap(prox.tangent)(matrix))


def _from_diagonal(prox: BlockProx, diagonal: Array, coupled: bool) -> Array:
    """Bounds a block with this diagonal. Unless it is `coupled`, the rest of it is zero."""
    if prox.has_metric and len(diagonal) > 1:
        hessian = jnp.diag(diagonal)
        return _from_gram(prox, hessian) * (len(diagonal) if coupled else 1)
    if prox.has_metric:
        return diagonal[0] * prox.dual_norm_sq(jnp.ones_like(diagonal))
    if prox.entropic:  # On sums of zero, ‖d‖₂² ≤ ½‖d‖₁².
        return jnp.max(diagonal) / (1 if coupled else 2)
    return jnp.sum(diagonal) if coupled else jnp.max(diagonal)


def _from_gram(prox: BlockProx, hessian: Array) -> Array:
    """Bounds a centred block."""
    if prox.entropic:  # The worst direction moves mass from one entry to another.
        diagonal = jnp.diagonal(hessian)
        return jnp.max(diagonal[:, None] + diagonal[None, :] - 2 * hessian) / 4
    # The trace of a high power is within a few percent of that power of the largest eigenvalue.
    matrix = jax.vmap(lambda g: dual_direction(prox, g))(hessian)
    bound = jnp.abs(jnp.trace(matrix))
    matrix = safe_divide(matrix, bound)
    for squarings in range(1, _SQUARINGS + 1):
        matrix = einsum_highest("ij,jk->ik", matrix, matrix)
        trace = jnp.trace(matrix)
        bound, matrix = bound * trace ** (0.5**squarings), safe_divide(matrix, trace)
    return bound
