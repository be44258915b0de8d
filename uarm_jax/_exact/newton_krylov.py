"""A truncated Newton step on the active face, from products with the Hessian H.

The prox-gradient step b = prox_S(x − Sg) − x vanishes at a solution. The Jacobian J of the prox is
symmetric, and projects onto the face. Newton's step for b = 0 is d = (I − J)·b + J·w, where

    (S⁻¹·(J − J²) + J·H·J)·w = S⁻¹·(2J − J²)·b − J·H·(I − J)·b.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from uarm_jax._exact.newton_dense import ModelSolution
from uarm_jax._exact.point import Point
from uarm_jax._linalg.krylov import Operator, conjugate_residuals
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Space
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, inner


def step_on_face(
    space: Space, point: Point, hvp: Operator, forcing: Array, max_steps: Array
) -> ModelSolution:
    """Solves the Newton system until its residual has fallen by `forcing`."""
    x, tree = point.x, optax.tree
    lipschitz = tuple(L[:, None] for L in point.lipschitz)

    def prox_step(prox: BlockProx, x: Array, g: Array, L: Array) -> Array:
        return prox.euclidean().step(x, g, 1 / L)

    p, linear = jax.linearize(lambda x: space.map(prox_step, x, point.gradient, point.lipschitz), x)

    @jax.jit  # Traced once.
    def jacobian(v: Blocks) -> Blocks:
        return jax.tree.map(jnp.nan_to_num, linear(v))

    # The diagonal of the matrix is about L·diag J, and where J is diagonal it is J·1.
    diagonals = jacobian(tree.ones_like(x))
    scale = tuple(
        jnp.sqrt(safe_divide(1, L * j if leaf.prox.separable else L))
        for leaf, L, j in zip(space.leaves, lipschitz, diagonals, strict=True)
    )

    def operator(v: Blocks) -> tuple[Blocks, Blocks]:
        Jw = jacobian(w := tree.mul(scale, v))
        product = tree.add(tree.mul(lipschitz, tree.sub(w, Jw)), hvp(Jw))
        return tree.mul(scale, jacobian(product)), Jw

    b = tree.sub(p, x)
    Jb = jacobian(b)
    off_face = tree.sub(b, Jb)
    rhs = tree.sub(tree.mul(lipschitz, tree.add(b, off_face)), hvp(off_face))
    rhs = tree.mul(scale, jacobian(rhs))
    size = inner(rhs, rhs)
    found = conjugate_residuals(
        operator, rhs, lambda r: inner(r, r) <= forcing**2 * size, max_steps
    )
    decrement = inner(found.x, tree.add(rhs, found.residual)) / 2
    decrement += inner(off_face, tree.mul(lipschitz, off_face))
    solved = inner(found.residual, found.residual) <= forcing**2 * size
    return ModelSolution(tree.add(p, tree.sub(found.aux, Jb)), decrement, solved, found.steps)
