"""Linear solves for derivatives, which give the solution or NaN, and never a plausible guess.

The systems are symmetric, with rows of a norm of about 1, and singular where the solution of the
problem is not unique. So a solver must drop flat directions. What it dropped is then examined.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from uarm_jax._linalg.krylov import Operator, conjugate_residuals
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, inner, max_abs

# Solves in the least-squares sense, and says whether it ended before its limit.
Solver = Callable[[Blocks], tuple[Blocks, Array]]

# Powers of ε.
RESOLVED = 0.8  # What an iteration can reach.
ACCURATE = 0.29  # The relative error that is let pass: 1% in float32, and 3e-5 in float64.
_NOISE = 0.6  # An error this small beside the right side does not count.

_STEPS_AN_ENTRY, _MAX_STEPS = 1000, 10**6  # Rounding delays Krylov methods far beyond one each.
_PASSES = 4  # One solve, and refinements that show its error.
_PURIFICATIONS = 2
_FLAT_ULPS = 30  # A direction is known to this, so its curvature to the square of it.
_RESCALINGS = (0.7310586, 1.2247449, 0.5772157)  # Each makes a product round anew.
_REPRODUCIBLE = 0.01  # A curvature that those change by less than this is no rounding error.


class System(NamedTuple):
    """A symmetric system, with what is needed to judge a solution w of it.

    Attributes:
        operator: Its products.
        curvature: A quadratic form that vanishes on the null space. As a sum of squares it can
            resolve eigenvalues down to ε², where a solver stops at ε.
        visible: Gives the part of w that the caller will use.
        leaves: The number of arrays in w that are no multipliers.
        data_eps: The relative error with which the data and the result are stored.
    """

    operator: Operator
    curvature: Callable[[Blocks], Array]
    visible: Operator
    leaves: int
    data_eps: float

    def may_drop_curvature(self, dtype: jnp.dtype) -> bool:
        """Whether a solver in that type could miss a curvature that the data's rounding cannot."""
        return (_FLAT_ULPS * self.data_eps) ** 2 < float(jnp.finfo(dtype).eps) ** RESOLVED

    def depth(self, dtype: jnp.dtype) -> float:
        """How far one solve should go. For narrower data, it and its refinement share the way."""
        return RESOLVED if self.may_drop_curvature(dtype) else 0.5


def krylov_solver(operator: Operator, depth: float = RESOLVED) -> Solver:
    """For a positive semidefinite operator. The residual falls by ε to the power `depth`."""

    def solve(b: Blocks) -> tuple[Blocks, Array]:
        goal = float(jnp.finfo(b[0].dtype).eps) ** depth * max_abs(b)
        limit = min(_STEPS_AN_ENTRY * sum(rows.size for rows in b), _MAX_STEPS)
        found = conjugate_residuals(
            lambda v: (operator(v), ()), b, lambda r: max_abs(r) <= goal, limit
        )
        return found.x, ~found.exhausted

    return solve


def saddle_point_solver(operator: Operator, like: Blocks) -> Solver:
    """For [[M, Bᵀ], [B, 0]] with M ⪰ BᵀB, by the Schur complement. B gives the last array."""
    zeros = optax.tree.zeros_like(like)
    primal = krylov_solver(lambda w: operator((*w, zeros[-1]))[:-1])

    def respond(v: Blocks, y: Array) -> tuple[Blocks, Array]:
        return primal(optax.tree.sub(v, operator((*zeros[:-1], y))[:-1]))

    def rows(w: Blocks) -> Array:
        return operator((*w, zeros[-1]))[-1]

    def solve(b: Blocks) -> tuple[Blocks, Array]:
        schur = krylov_solver(lambda y: (-rows(respond(zeros[:-1], *y)[0]),))
        (y,), ended = schur((rows(primal(b[:-1])[0]) - b[-1],))
        w, also_ended = respond(b[:-1], y)
        return (*w, y), ended & also_ended

    return solve


def solve_or_nan(system: System, solver: Solver, b: Blocks, *, direct: bool = False) -> Blocks:
    """Returns a least-squares solution, or NaN if it cannot be trusted.

    A `direct` solver adds nothing from the null space to its solution.
    """
    tree, eps, unit = optax.tree, float(jnp.finfo(b[0].dtype).eps), max_abs(b)
    b, zeros = tuple(safe_divide(rows, unit) for rows in b), tree.zeros_like(b)
    accuracy = system.data_eps**ACCURATE

    def is_small(error: Blocks, w: Blocks) -> Array:
        return max_abs(error) <= accuracy * max_abs(w)

    Pass = tuple[Array, Array, Blocks, Blocks, Blocks, Array]

    def refine(last: Pass) -> Pass:
        _, count, w, _, _, _ = last
        change, ended = solver(residual := tree.sub(b, system.operator(w)))
        w = tree.add(w, change)
        going = ~is_small(change, w) & (count + 1 < _PASSES) & ended
        return going, count + 1, w, change, residual, ended

    first = jnp.bool_(True), jnp.int32(0), zeros, zeros, zeros, jnp.bool_(True)
    _, _, w, change, residual, trusted = lax.while_loop(lambda last: last[0], refine, first)

    if examined := not direct or system.may_drop_curvature(unit.dtype):
        size, direction = _dropped(system, solver, residual, change)
        length_sq = inner(direction, direction)
        if not direct:
            w, change = (
                tree.add_scale(v, -safe_divide(inner(v, direction), length_sq), direction)
                for v in (w, change)
            )
        if system.may_drop_curvature(unit.dtype):
            eigenvalue = _real_eigenvalue(system, direction, length_sq)
            trusted &= is_small(tree.scale(safe_divide(size, eigenvalue), direction), w)
    accurate = is_small(change, w)
    error, seen = change, w
    if examined:
        error, seen = system.visible(change), system.visible(w)
        accurate |= is_small(error, seen)
    if direct and len(b) > system.leaves:  # Huge multipliers excuse no error in x.
        accurate &= max_abs(error[:-1]) <= accuracy * max_abs(seen[:-1]) + eps**_NOISE
    trusted &= accurate | (max_abs(w) <= eps**RESOLVED)
    return tree.where(unit == 0, zeros, tree.scale(jnp.where(trusted, unit, jnp.nan), w))


def _dropped(
    system: System, solver: Solver, residual: Blocks, change: Blocks
) -> tuple[Array, Blocks]:
    """Returns the size and the direction of what the last `change` left of the `residual`."""
    tree, operator, eps = optax.tree, system.operator, float(jnp.finfo(change[0].dtype).eps)
    left, solved = (
        tree.sub(residual, operator(change)),
        eps ** (0.75 * system.depth(change[0].dtype)),
    )
    passes = jnp.where(max_abs(left) > solved * max_abs(residual), _PURIFICATIONS, 0)
    dropped = lax.fori_loop(0, passes, lambda _, v: tree.sub(v, solver(operator(v))[0]), left)
    remains = (passes > 0) & (max_abs(dropped) > eps**ACCURATE * max_abs(left))
    size = jnp.where(remains, max_abs(dropped), 0)
    return size, tuple(safe_divide(rows, size) for rows in dropped)


def _real_eigenvalue(system: System, direction: Blocks, length_sq: Array) -> Array:
    """Returns the curvature along a direction, or 0 if rounding explains it."""
    factors = jnp.asarray((1, *_RESCALINGS), length_sq.dtype)
    forms = lax.map(lambda t: system.curvature(optax.tree.scale(t, direction)) / (t * t), factors)
    eigenvalue = safe_divide(forms[0], length_sq)
    real = eigenvalue > (_FLAT_ULPS * system.data_eps) ** 2
    return jnp.where(real & (jnp.ptp(forms) < _REPRODUCIBLE * forms[0]), eigenvalue, 0)
