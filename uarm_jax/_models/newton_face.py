"""A truncated semismooth Newton step on the active face, for any domain and penalty."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from optax import tree

from uarm_jax._certificate.point import Point, Scaling
from uarm_jax._certificate.tolerances import rounding_unit
from uarm_jax._estimation.probing import entry_curvature
from uarm_jax._linalg.krylov import conjugate_residuals
from uarm_jax._models.face import FaceSystem
from uarm_jax._models.model import outgrows_model
from uarm_jax._objectives.problem import Problem
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.l1_ball import L1Ball
from uarm_jax._prox.scaled_prox import has_scaled_prox, lengthening, scaled_prox
from uarm_jax._prox.space import Leaf, Space
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, inner


class FaceStep(NamedTuple):
    """A Newton step that conjugate residuals have approximated.

    Attributes:
        x: Where it leads, within the domain.
        end: The same before its projection.
        steps: The metric of that projection: one step for each block, or for each entry.
        decrement: By how much the model falls there.
        doubt: What the part of the slope that was left could gain, along directions so flat that
            the iteration does not see them.
        products: Those with the Hessian.
    """

    x: Blocks
    end: Blocks
    steps: Blocks
    decrement: Array
    doubt: Array
    products: Array

    @classmethod
    def blank(cls, space: Space, x: Blocks) -> Self:
        """Returns one that stays at x and gives no evidence."""
        never = jnp.full((), jnp.inf, x[0].dtype)
        pairs = zip(space.leaves, tree.ones_like(x), strict=True)
        steps = tuple(ones if _is_scaled(leaf) else ones[:, :1] for leaf, ones in pairs)
        return cls(x, x, steps, never, never, jnp.int32(0))

    def along_arc(self, space: Space, start: Blocks, t: Array) -> Blocks:
        """Returns the projection of the share t of the step."""
        x = tree.add_scale(start, t, tree.sub(self.end, start))
        return space.lifted(space.map(_projected, start, x, self.steps))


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
    x, space, unit = point.x, problem.space, rounding_unit(problem)
    product = problem.hvp(point.interior or x, point.Ax)

    def hvp(v: Blocks) -> Blocks:
        """Curvature is infinite only on a bound, where x stays."""
        return tuple(jnp.where(jnp.isfinite(h), h, 0) for h in product(v))

    diagonal = scaling.diagonal
    if not problem.structured and any(leaf.p > 1 for leaf in space.leaves):
        diagonal = entry_curvature(hvp, x)
    steps = tuple(map(_steps, space.leaves, scaling.lipschitz, diagonal))
    to, linear = jax.linearize(lambda x: space.map(_prox_step, x, point.gradient, steps), x)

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
    # At an exact fit, the iteration could only magnify the rounding of the prox-gradient step.
    by_entries = unit**2 * (inner(x, tree.mul(diagonal, x)) + space.size * point.magnitude)
    fitted = jnp.abs(point.value) <= by_entries
    fitted &= inner(b, tree.div(b, steps)) <= unit**2 * inner(x, tree.div(x, steps))
    found = conjugate_residuals(operator, rhs, lambda r: fitted | (inner(r, r) <= goal), max_steps)
    decrement = inner(found.x, tree.add(rhs, found.residual)) / 2
    decrement += inner(across, tree.div(across, steps))
    doubt = jnp.maximum(inner(found.residual, found.residual) - resolution, 0) / flattest

    # A block's one step is too short for its soft entries, and may round their slopes off.
    parts = zip(space.leaves, found.residual, x, steps, diagonal, strict=True)
    hidden = sum(
        jnp.sum(safe_divide(jnp.square(jnp.abs(r) + unit * jnp.abs(v) / step**0.5), step * D))
        for leaf, r, v, step, D in parts
        if leaf.p > 1 and not _is_scaled(leaf)
    )
    doubt += jnp.where(decrement + doubt < target, jnp.maximum(hidden - 4 * resolution, 0), 0)
    if diagonal is not scaling.diagonal:
        # Beside a pole, a block's one curvature would let a large fall pass for rounding.
        doubt = jnp.where((decrement > by_entries) & (target < 100 * resolution), jnp.inf, doubt)
    decrement, doubt = (jnp.where(fitted, 0, v) for v in (decrement, doubt))

    end = tree.add(to, tree.sub(found.aux, jacobian(b)))
    end = space.map(_within_orthant, to, end)
    to = space.map(_projected, x, end, steps)
    # Where accelerated steps can find the face, the search keeps to the chord.
    triples = zip(space.leaves, end, to, strict=True)
    end = tuple(far if _is_scaled(v) and v.prox.bounded else near for v, far, near in triples)
    if not problem.quadratic:
        doubt = jnp.where(outgrows_model(space, point.interior or x, to), jnp.inf, doubt)
    return FaceStep(space.lifted(to), end, steps, decrement, doubt, found.steps + 1)


def _is_scaled(leaf: Leaf) -> bool:
    """Whether the entries of a block take steps of their own."""
    return leaf.p > 1 and has_scaled_prox(leaf.prox)


def _steps(leaf: Leaf, lipschitz: Array, diagonal: Array) -> Array:
    """Returns each block's step, which is longer for soft entries if the prox allows that."""
    steps = 1 / lipschitz[:, None]
    if not _is_scaled(leaf):
        return steps
    return steps * lengthening(diagonal, diagonal.max(axis=1, keepdims=True))


def _prox_step(prox: BlockProx, x: Array, g: Array, steps: Array) -> Array:
    if len(steps) > 1:
        return scaled_prox(prox, x, g, steps)
    return prox.euclidean().step(x, g, steps[0])


def _within_orthant(prox: BlockProx, on_face: Array, end: Array) -> Array:
    """The face of an ℓ₁ ball ends where an entry changes its sign."""
    if not isinstance(prox.domain, L1Ball):
        return end
    return jnp.where(end * jnp.sign(on_face) < 0, 0, end)


def _projected(prox: BlockProx, x: Array, to: Array, steps: Array) -> Array:
    """A Euclidean projection would move stiff entries as far as soft ones."""
    if len(steps) > 1 and prox.bounded:
        to = scaled_prox(prox._replace(penalty=None), to, jnp.zeros_like(to), steps)
    return prox.truncate(x, to)
