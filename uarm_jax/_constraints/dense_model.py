"""A small quadratic program as dense matrices, with its scaling and its duality gap."""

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

_RUIZ_ROUNDS = 8  # Each halves the logarithm of the imbalance.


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

    whole, C = problem.hessian(x, problem.matvec(x), flat + 1), rows.to_dense()
    H = jax.vmap(tangent, 1)(jax.vmap(tangent)(whole))
    # Data are often rounded to half their digits, and a semidefinite matrix then is not quite.
    sizes, root_eps = jnp.abs(jnp.diagonal(whole)), jnp.finfo(flat.dtype).eps ** 0.5
    sizes = jnp.maximum(sizes, jnp.abs(jnp.diagonal(H)))
    sizes = jnp.where(sizes > 0, sizes, root_eps * jnp.abs(H).max(axis=1) + ~H.any(axis=1))
    concave = ~jnp.isfinite(lax.linalg.cholesky(H + jnp.diag(root_eps * sizes))).all()

    diagonal = jnp.maximum(jnp.diagonal(H), 0)
    row_scale, column_scale = _equilibrate(jnp.abs(C), diagonal)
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


def _equilibrate(C: Array, diagonal: Array) -> tuple[Array, Array]:
    """Ruiz's method on |C|. A column is scaled up only until its curvature is the typical one."""

    def balance(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        by_row, by_column = scales
        scaled, curvatures = by_row[:, None] * C * by_column[None], diagonal * by_column**2
        stiffness = jnp.sqrt(safe_divide(curvatures, _geometric_mean(curvatures)))
        columns = jnp.maximum(scaled.max(axis=0), stiffness)
        return (
            by_row * jnp.sqrt(safe_divide(1, scaled.max(axis=1), 1)),
            by_column * jnp.sqrt(safe_divide(1, columns, 1)),
        )

    first = safe_divide(1, C.max(axis=1), 1), jnp.ones_like(diagonal)
    return lax.fori_loop(0, _RUIZ_ROUNDS, balance, first)


def _geometric_mean(values: Array) -> Array:
    """That of the positive `values`, or 0."""
    count = jnp.sum(values > 0).astype(values.dtype)
    logs = jnp.log(jnp.where(values > 0, values, 1))
    return jnp.exp(safe_divide(logs.sum(), count, -jnp.inf))
