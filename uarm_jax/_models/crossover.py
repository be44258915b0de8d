"""Solves a `Program` exactly, by crossing over between its two methods.

The active-set method tries the face that the given multipliers mark. If that fails, the
interior-point method finds the face, and the active-set method finishes on it. If that fails too,
the path is followed to its end, or begun again from further away.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from uarm_jax._models.active_set import Face, solve_on_face
from uarm_jax._models.interior_point import InteriorPoint, Iterate
from uarm_jax._models.program import Program
from uarm_jax._utils.control_flow import select, when

# Powers of ε, in the precision that the program is solved in.
_FIRST_ACCURACY = 0.45  # Of the interior point that first shows a face. The second gets its square.
FEASIBLE = 0.7  # The residual at which an interior point solves the program.
_DIVERGED = 0.65  # Multipliers beyond its inverse have met conflicting rows, and now prove it.

_EXCHANGES = 4  # Of the active-set method. If it needs more, it is likely to cycle.
_MOST_EXCHANGES = 12  # With a definite H, where they converge. A path would take as many steps.
_MARGIN = 100.0  # Of a second start, over the size that the first path reached.


def solve_program(
    program: Program, y: Array, warm: Array, budget: Array, least_mu: Array
) -> tuple[Array, Array, Array, Array]:
    """Returns d, y, whether they solve the program, and the factorizations.

    A `warm` face is worth more than one try. With a positive `least_mu` the result is the point of
    the central path there, and no face is sought.
    """
    zero, no = jnp.zeros_like(least_mu), jnp.bool_(False)
    guess = Face(jnp.zeros_like(program.g), y, no, jnp.int32(0))
    method, eps = InteriorPoint.of(program), program.eps

    Carry = tuple[Array, Face, Iterate, Array]  # The attempt, its face, the path and its residual.

    def follow_path(carry: Carry) -> Carry:
        attempt, face, inner, residual = carry
        # A path that began too near the origin stalls, but shows how far off the solution is.
        sizes = (jnp.abs(v).max(initial=1) for v in (inner.d, method.multipliers(inner)))
        margin = jnp.where(attempt > 1, _MARGIN, 1).astype(zero.dtype)
        fresh = method.start(jnp.zeros_like(y), *(margin * size for size in sizes))
        inner = select(residual <= eps**_FIRST_ACCURACY, inner, fresh)
        accuracy = (eps**_FIRST_ACCURACY + zero) ** attempt.astype(zero.dtype)
        accuracy = jnp.where(least_mu > 0, eps**FEASIBLE, accuracy)
        inner, residual, steps = method.run(inner, accuracy, least_mu, budget - face.steps)
        return attempt, Face(inner.d, method.face(inner), no, face.steps + steps), inner, residual

    def attempt(carry: Carry) -> Carry:
        count, start, inner, residual = carry
        tries = jnp.where(warm | (count > 0), _EXCHANGES, 1)
        most = jnp.where(least_mu > 0, 0, jnp.where(program.flat.any(), tries, _MOST_EXCHANGES))
        face = solve_on_face(
            program, start.d, start.y, tries, jnp.minimum(most, budget - start.steps)
        )
        face = face._replace(steps=start.steps + face.steps)
        again = ~face.verified & (count < jnp.where(least_mu > 0, 1, 2)) & (face.steps < budget)
        again &= (count == 0) | (jnp.abs(method.multipliers(inner)).max() < eps**-_DIVERGED)
        following = when(again, follow_path, (count + 1, face, inner, residual))
        return jnp.where(again, count + 1, -1), *following[1:]

    blank = jax.tree.map(jnp.zeros_like, method.start(y, 1, 1))
    first = jnp.int32(0), guess, blank, zero + jnp.inf
    _, face, inner, residual = lax.while_loop(lambda carry: carry[0] >= 0, attempt, first)
    solved = residual <= eps**FEASIBLE
    y = jnp.where(solved, method.face(inner), method.multipliers(inner))
    d, y = select(face.verified, (face.d, face.y), (inner.d, y))
    return d, y, face.verified | solved, face.steps
