"""A truncated semismooth Newton step on the active face, for any domain and penalty."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from uarm_jax._certificate.point import Point, Scaling
from uarm_jax._certificate.tolerances import rounding_unit
from uarm_jax._estimation.probing import entry_curvature
from uarm_jax._linalg.krylov import conjugate_residuals
from uarm_jax._models.face import FaceSystem
from uarm_jax._models.model import outgrows_model
from uarm_jax._objectives.problem import Problem
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._utils.control_flow import when
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, inner


class FaceStep(NamedTuple):
    """A Newton step that conjugate residuals have approximated.

    Attributes:
        x: Where it leads, within the domain.
        decrement: By how much the model falls there.
        doubt: What the part of the slope that was left could gain, along directions so flat that
            the iteration does not see them.
        products: Those with the Hessian.
    """

    x: Blocks
    decrement: Array
    doubt: Array
    products: Array


def step_on_face(
    problem: Problem,
    point: Point,
    scaling: Scaling,
    forcing: Array,
    max_steps: Array,
    target: Array,
    resolution: Array,
) -> FaceStep:
    """Iterates until the residual has fallen by `forcing`.

    If the model then promises less than the `target`, the step may become evidence. It goes on
    until what is left is negligible too, or is below the `resolution` of the squared residual.
    """
    x, space, tree, unit = point.x, problem.space, optax.tree, rounding_unit(problem)
    product = problem.hvp(point.interior or x, point.Ax)
    steps = tuple(1 / L[:, None] for L in scaling.lipschitz)

    def hvp(v: Blocks) -> Blocks:
        """Curvature is infinite only on a bound, where x stays."""
        return tuple(jnp.where(jnp.isfinite(h), h, 0) for h in product(v))

    def prox_step(prox: BlockProx, x: Array, g: Array, L: Array) -> Array:
        return prox.euclidean().step(x, g, 1 / L)

    to, linear = jax.linearize(
        lambda x: space.map(prox_step, x, point.gradient, scaling.lipschitz), x
    )

    @jax.jit  # Traced once.
    def jacobian(v: Blocks) -> Blocks:
        return jax.tree.map(jnp.nan_to_num, linear(v))

    # The diagonal of the matrix is about diag J/S, and where J is diagonal it is J·1.
    scale = tuple(
        jnp.sqrt(safe_divide(step, j) if leaf.prox.separable else step)
        for leaf, step, j in zip(space.leaves, steps, jacobian(tree.ones_like(x)), strict=True)
    )
    face, b = FaceSystem(jacobian, hvp, steps, scale), tree.sub(to, x)

    def operator(v: Blocks) -> tuple[Blocks, Blocks]:
        slope, move = face.left_slope(v)
        return face.restricted(slope), move

    slope, across = face.right_slope(b)
    rhs, flattest = face.restricted(slope), problem.eps**0.6
    rhs_sq = inner(rhs, rhs)
    negligible = jnp.maximum(flattest * target / 200, resolution / 100)
    goal = jnp.where(
        rhs_sq < target / 200, jnp.minimum(negligible, rhs_sq / 100), forcing**2 * rhs_sq
    )
    found = conjugate_residuals(operator, rhs, lambda r: inner(r, r) <= goal, max_steps)
    decrement = inner(found.x, tree.add(rhs, found.residual)) / 2
    decrement += inner(across, tree.div(across, steps))
    doubt = jnp.maximum(inner(found.residual, found.residual) - resolution, 0) / flattest

    def within_blocks(doubt: Array) -> Array:
        """A block's one step is too short for its soft entries, and may round their slopes off."""
        diagonal = scaling.diagonal if problem.structured else entry_curvature(hvp, x)
        left = (
            jnp.abs(r) + unit * jnp.abs(v) / jnp.sqrt(s)
            for r, v, s in zip(found.residual, x, steps, strict=True)
        )
        terms = (safe_divide(r * r / s, D) for r, s, D in zip(left, steps, diagonal, strict=True))
        return doubt + jnp.maximum(sum(map(jnp.sum, terms)) - 4 * resolution, 0)

    if any(leaf.p > 1 for leaf in space.leaves):
        doubt = when(decrement + doubt < target, within_blocks, doubt)
    to = space.map(BlockProx.truncate, x, tree.add(to, tree.sub(found.aux, jacobian(b))))
    if not problem.quadratic:
        doubt = jnp.where(outgrows_model(space, point.interior or x, to), jnp.inf, doubt)
    return FaceStep(space.lifted(to), decrement, doubt, found.steps + 1)
