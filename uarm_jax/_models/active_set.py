"""Newton's method on the face of a `Program`: the primal-dual active-set method.

From nearly right multipliers it ends in a step or two, with exact zeros. From others it may cycle.
So it serves warm starts and finishes interior points, and it verifies what it returns.
"""

from typing import NamedTuple

import jax.numpy as jnp
from chex import Numeric
from jax import Array, lax

from uarm_jax._models import kkt
from uarm_jax._models.program import NOISE_ULPS, Program

_PASSES = 3  # One solve, and refinements that take the regularization away.
_PATIENCE = 4  # Exchanges in a row that need not lower the number of wrong rows.
_STIFFER = 0.5  # A power of 1/ε. With more, rows that differ only by rounding would meet far away.
_VERIFIED = 0.75  # Residuals below ε to this power, beside their own terms, are rounding.


class Face(NamedTuple):
    """A point, its multipliers, whether they are a solution, and the factorizations taken."""

    d: Array
    y: Array
    verified: Array
    steps: Array


class _Exchange(NamedTuple):
    """`fewest` rows have been wrong in any step, and by the step `due` it must be fewer."""

    going: Array
    face: Face
    target: Array
    held: Array
    stiffness: Array
    fewest: Array
    due: Array


def solve_on_face(program: Program, d: Array, y: Array, tries: Array, budget: Array) -> Face:
    """Holds the rows that y marks, solves for the rest, and exchanges those that turn out wrong.

    As in block principal pivoting, it gives up once the number of wrong rows no longer falls.
    After its `tries` it also does so if it holds more rows than a vertex has.
    """
    sizes, eps = program.absolute(), program.eps

    def inspect(d: Array, y: Array) -> tuple[Array, Array, Array]:
        """Returns where the rows should be, which to hold there, and whether all are there."""
        z, length = program.matvec(d), jnp.maximum(jnp.abs(d).max(), program.length)
        allowed = eps**_VERIFIED * (program.sizes + sizes.matvec(jnp.abs(d)))
        target, active = program.nearest(z, y)
        broken = ~(jnp.abs(z - target) <= allowed + NOISE_ULPS * eps * length)
        return target, active | broken, ~broken.any()

    def exchange(carry: _Exchange) -> _Exchange:
        _, now, target, held, stiffness, fewest, due = carry
        weights = jnp.where(held, stiffness * eps**-kkt.REGULARIZATION, 0)
        solve = kkt.factor(program, weights, program.flat / stiffness)

        def refine(k: Numeric, point: tuple[Array, Array]) -> tuple[Array, Array]:
            d, y = point
            # Rounding in the slope would leak into the rows, so the last pass mends those alone.
            slope = jnp.where(k < _PASSES - 1, program.slope(d, y), 0)
            move, dy = solve(-slope, weights * (program.matvec(d) - target))
            return d + move, y + dy

        new, y = lax.fori_loop(0, _PASSES, refine, (now.d, now.y))
        y = jnp.where(held, program.subgradient(target, y), now.y)
        target, holding, kept = inspect(new, y)
        terms = sizes.slope(jnp.abs(new), jnp.abs(y))
        allowed = eps**_VERIFIED * terms + NOISE_ULPS * eps * terms.max()
        balanced = jnp.all(jnp.abs(program.slope(new, y)) <= allowed)
        # If the same rows are held again, they nearly depend, and regularization is at fault.
        wrong = jnp.sum(holding != held, dtype=jnp.int32)
        stiffness = jnp.where(wrong == 0, eps**-_STIFFER, stiffness)
        face = Face(new, y, kept & balanced, now.steps + 1)
        due = jnp.where(wrong < fewest, face.steps + _PATIENCE, due)
        going = ~face.verified & (face.steps < jnp.minimum(due, budget))
        going &= (face.steps < tries) | (jnp.sum(holding, dtype=jnp.int32) <= len(d))
        return _Exchange(going, face, target, holding, stiffness, jnp.minimum(wrong, fewest), due)

    start, one = Face(d, y, jnp.bool_(False), jnp.int32(0)), jnp.ones((), d.dtype)
    first = _Exchange(budget > 0, start, *inspect(d, y)[:2], one, jnp.int32(len(y) + 1), budget)
    return lax.while_loop(lambda carry: carry.going, exchange, first).face
