"""A small quadratic program as dense matrices, with its scaling and its duality gap."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from uarm_jax._constraints.rows import Rows
from uarm_jax._exact.newton_interior import convexity_modulus
from uarm_jax._objectives.problem import Problem
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Space
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks

_SCALING_ROUNDS = 8  # Of each kind. Each about halves the logarithm of the imbalance.


class DenseModel(NamedTuple):
    """The constant parts of the problem. Vectors run over the entries of x, or over the rows.

    Attributes:
        H: The Hessian, on the directions in which x can move.
        C: The rows.
        row_scale: E, and `column_scale` is D, such that E·C·D is equilibrated.
        curvature: The geometric mean of the positive diagonal of D·H·D, or 0.
        modulus: A diagonal that H is proved to exceed, or 0.
        concave: Whether H has an eigenvalue that is negative beyond rounding.
    """

    H: Array
    C: Array
    row_scale: Array
    column_scale: Array
    curvature: Array
    modulus: Array
    concave: Array

    def gap(self, space: Space, x: Blocks, slope: Blocks) -> Array:
        """Bounds the fall of h and of a quadratic that has this `slope` at x, over the domain."""

        def of_block(prox: BlockProx, x: Array, g: Array, mu: Array) -> Array:
            if not prox.separable or prox.penalized:
                # Any one subgradient of h would do, but only 0 is at hand for every domain.
                return prox.gap(x, g)
            # Halving the modulus leaves room for the error in the slope.
            lower, upper = prox.bounding_box(x)
            d = jnp.clip(-2 * g / mu, lower - x, upper - x)
            return jnp.fmin(-jnp.sum(d * (g + mu * d / 4)) / jnp.all(mu > 0), prox.gap(x, g))

        return space.sum(of_block, x, slope, ravel_pytree(x)[1](self.modulus))


@jax.jit
def build_model(problem: Problem, rows: Rows) -> DenseModel:
    """Forms and scales the matrices of a problem whose Hessian is constant."""
    x = tuple(jnp.zeros(shape, problem.dtype) for shape in rows.layout)
    flat, unravel = ravel_pytree(x)

    def tangent(v: Array) -> Array:
        return ravel_pytree(problem.space.map(BlockProx.tangent, unravel(v)))[0]

    def pool(v: Array) -> Array:
        return ravel_pytree(problem.space.map(pooled, unravel(v)))[0]

    whole, C = problem.hessian(x, problem.matvec(x), flat + 1), rows.to_dense()
    H = jax.vmap(tangent, 1)(jax.vmap(tangent)(whole))
    # Data are often rounded to half their digits, and a semidefinite matrix then is not quite.
    sizes, root_eps = jnp.abs(jnp.diagonal(whole)), jnp.finfo(flat.dtype).eps ** 0.5
    sizes = jnp.maximum(sizes, jnp.abs(jnp.diagonal(H)))
    sizes = jnp.where(sizes > 0, sizes, root_eps * jnp.abs(H).max(axis=1) + ~H.any(axis=1))
    concave = ~jnp.isfinite(lax.linalg.cholesky(H + jnp.diag(root_eps * sizes))).all()

    diagonal = jnp.maximum(jnp.diagonal(H), 0)
    row_scale, column_scale = _equilibrate(jnp.abs(C), diagonal, pool)
    terms = sum(leaf.size for leaf in jax.tree.leaves(problem.matvec(x))) or len(flat)
    return DenseModel(
        H,
        C,
        row_scale,
        column_scale,
        _geometric_mean(diagonal * column_scale**2),
        convexity_modulus(H, terms),
        concave & jnp.isfinite(H).all(),
    )


def pooled(prox: BlockProx, values: Array) -> Array:
    """Gives all entries of a block their mean, if its prox takes only one weight."""
    return values if prox.euclidean().separable else jnp.full_like(values, values.mean())


def _equilibrate(C: Array, diagonal: Array, pool: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Scales |C|, with the roots of the Hessian's diagonal as one more row.

    Geometric means come first, since their fixed point does not depend on the units of x. Ruiz's
    method then brings the largest entry of each row and column to 1.
    """
    matrix = jnp.vstack([C, jnp.sqrt(diagonal)])
    stored, logs = matrix > 0, jnp.log(jnp.where(matrix > 0, matrix, 1))

    def typical(logs: Array, axis: int, by_mean: Array) -> Array:
        count = stored.sum(axis, logs.dtype)
        mean = safe_divide(jnp.sum(jnp.where(stored, logs, 0), axis), count)
        largest = jnp.max(jnp.where(stored, logs, -jnp.inf), axis)
        return jnp.where(by_mean | (count == 0), mean, largest / 2)

    def balance(k: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        (by_row, by_column), by_mean = scales, k < _SCALING_ROUNDS
        # The curvature only keeps a column from growing far stiffer than the rest.
        by_row -= typical(logs + by_row[:, None] + by_column[None], 1, by_mean | is_curvature)
        by_column -= pool(typical(logs + by_row[:, None] + by_column[None], 0, by_mean))
        return by_row, by_column

    is_curvature = jnp.arange(len(matrix)) == len(C)
    first = jnp.zeros_like(logs[:, 0]), jnp.zeros_like(diagonal)
    by_row, by_column = lax.fori_loop(0, 2 * _SCALING_ROUNDS, balance, first)
    return jnp.exp(by_row[:-1]), jnp.exp(by_column)


def _geometric_mean(values: Array) -> Array:
    """That of the positive `values`, or 0."""
    count = jnp.sum(values > 0).astype(values.dtype)
    logs = jnp.log(jnp.where(values > 0, values, 1))
    return jnp.exp(safe_divide(logs.sum(), count, -jnp.inf))
