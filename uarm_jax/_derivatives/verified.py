"""Linear solves for derivatives, which give the solution or NaN, and never a plausible guess.

The systems are symmetric, with rows of a norm of about 1, and singular where the solution of the
problem is not unique. So a solver must drop flat directions. What it dropped is then examined.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from uarm_jax._linalg.columns import einsum_highest
from uarm_jax._linalg.krylov import Operator, conjugate_residuals
from uarm_jax._models.kkt import saddle_point
from uarm_jax._utils.control_flow import when
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, inner, max_abs

# Solves in the least-squares sense, and says whether it ended before its limit.
Solver = Callable[[Blocks], tuple[Blocks, Array]]

# Powers of ε.
RESOLVED = 0.8  # What an iteration can reach.
_ACCURATE = 0.29  # The relative error that is let pass: 1% in float32, and 3e-5 in float64.
_SOLVED = 0.6  # A residual that has fallen this far holds no flat direction.

_STEPS_AN_ENTRY, _MAX_STEPS = 1000, 10**6  # Rounding delays Krylov methods far beyond one each.
_PASSES = 4  # One solve, and refinements that show its error.
_PURIFICATIONS = 2
_NULL_ULPS = 8  # Times √n: the error of a computed eigenvalue.
_REGULAR = 10  # A matrix whose eigenvalues are this many times that has no flat direction.
_DATA_ULPS = 4  # The error of a scaled entry.
_CANCELLED = 0.1  # What may be left of a column's terms, after the tiny ones are dropped.
_FLAT_ULPS = 30  # A direction is known to this, so its curvature to the square of it.
_RESCALINGS = (0.7310586, 1.2247449, 0.5772157)  # Each makes a product round anew.
_REPRODUCIBLE = 0.01  # A curvature that those change by less than this is no rounding error.


def krylov_solver(operator: Operator) -> Solver:
    """For a positive semidefinite operator."""

    def solve(b: Blocks) -> tuple[Blocks, Array]:
        goal = float(jnp.finfo(b[0].dtype).eps) ** RESOLVED * max_abs(b)
        limit = min(_STEPS_AN_ENTRY * sum(rows.size for rows in b), _MAX_STEPS)
        found = conjugate_residuals(
            lambda v: (operator(v), ()), b, lambda r: max_abs(r) <= goal, limit
        )
        return found.x, ~found.exhausted

    return solve


def dense_solver(operator: Operator, like: Blocks, data_eps: float) -> Solver:
    """For [[M, Bᵀ], [B, 0]] with M ⪰ BᵀB, by its inverse. B gives the last array."""
    flat, unravel = ravel_pytree(like)
    identity, n = jnp.eye(len(flat), dtype=flat.dtype), len(flat) - len(like[-1])
    matrix = jax.vmap(lambda v: ravel_pytree(operator(unravel(v)))[0])(identity[:n])
    inverse = _inverse(data_eps, matrix[:, :n], matrix[:, n:].T)

    def solve(b: Blocks) -> tuple[Blocks, Array]:
        return unravel(einsum_highest("ij,j->i", inverse, ravel_pytree(b)[0])), jnp.bool_(True)

    return solve


def _inverse(data_eps: float, M: Array, B: Array) -> Array:
    """Factors the matrix as polishing does, and decomposes it only if it is nearly singular."""
    n, used = len(M), jnp.concatenate([M.any(axis=1), B.any(axis=1)])
    units, filler = jnp.diag(used.astype(M.dtype)), jnp.diag(1 - used.astype(M.dtype))
    solve = saddle_point(M + filler[:n, :n], B, filler[n:, n:])
    inverse = jnp.hstack(jax.vmap(solve)(units[:, :n], units[:, n:]))
    # The corner of the inverse holds the squared condition of B, so rows that depend on each other
    # up to the rounding of the data show there.
    eps = max(float(jnp.finfo(M.dtype).eps), (_DATA_ULPS * data_eps) ** 2)
    error = _NULL_ULPS * n**0.5 * eps * jnp.abs(M).max() * jnp.abs(inverse).sum(axis=1)

    def decomposed(inverse: Array) -> Array:
        # Without the barrier, XLA would move the work out of the loop that `when` is.
        return _pseudo_inverse(data_eps, *lax.optimization_barrier((M, B, inverse))[:2])

    return when(~jnp.all(_REGULAR * error < 1), decomposed, inverse)


def _pseudo_inverse(data_eps: float, M: Array, B: Array) -> Array:
    """By the null-space method: in the whole matrix, B's small singular values would be squared."""
    dot, ulps = functools.partial(einsum_highest, "ij,jk->ik"), _NULL_ULPS * len(M) ** 0.5
    B = jnp.where(jnp.abs(B) > data_eps, B, 0)
    U, sizes, Vt = jnp.linalg.svd(B, full_matrices=False)
    # Rows that depend on each other cancel in every column. Those of a growth chain do not.
    main = jnp.where(jnp.abs(U) > data_eps**0.5, U, 0)
    cancel = jnp.all(jnp.abs(dot(B.T, main)) <= _CANCELLED * dot(jnp.abs(B.T), jnp.abs(main)), 0)
    least = jnp.maximum(jnp.where(cancel, _DATA_ULPS * data_eps, 0), ulps * jnp.finfo(B.dtype).eps)
    least *= sizes.max(initial=1)
    Vt = jnp.where((sizes > least)[:, None], Vt, 0)
    inverse = dot(Vt.T, safe_divide(U, sizes[None]).T)
    tangent = jnp.eye(len(M), dtype=M.dtype) - dot(Vt.T, Vt)
    values, vectors = jnp.linalg.eigh(dot(dot(tangent, M), tangent))
    values = jnp.where(
        jnp.abs(values) > ulps * jnp.finfo(M.dtype).eps * jnp.abs(M).max(), values, 0
    )
    reduced = dot(safe_divide(vectors, values[None]), vectors.T)
    coupling = inverse - dot(reduced, dot(M, inverse))
    return jnp.block([[reduced, coupling], [coupling.T, -dot(inverse.T, dot(M, coupling))]])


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


def solve_or_nan(
    operator: Operator,
    solver: Solver,
    curvature: Callable[[Blocks], Array],
    visible: Operator,
    b: Blocks,
    data_eps: float,
    *,
    direct: bool = False,
) -> Blocks:
    """Returns a least-squares solution w of `operator(w) = b`, or NaN if it cannot be trusted.

    `curvature(v)` is a quadratic form that vanishes on the null space. As a sum of squares it can
    resolve eigenvalues down to ε², where the solver stops at ε. `visible(w)` is the part of w that
    the caller will use, to the accuracy of its type, whose ε is `data_eps`. With the
    `dense_solver`, which is `direct`, huge multipliers in the last array excuse no error in the
    others.
    """
    tree, eps = optax.tree, float(jnp.finfo(b[0].dtype).eps)
    unit = max_abs(b)
    b, zeros = tuple(safe_divide(rows, unit) for rows in b), tree.zeros_like(b)

    def is_small(error: Blocks, w: Blocks) -> Array:
        return max_abs(error) <= data_eps**_ACCURATE * max_abs(w)

    Pass = tuple[Array, Blocks, Blocks, Blocks, Array]

    def refine(last: Pass) -> Pass:
        count, w, _, _, _ = last
        residual = tree.sub(b, operator(w))
        change, ended = solver(residual)
        return count + 1, tree.add(w, change), change, residual, ended

    _, w, change, residual, ended = lax.while_loop(
        lambda last: (last[0] == 0) | (~is_small(last[2], last[1]) & (last[0] < _PASSES) & last[4]),
        refine,
        (jnp.int32(0), zeros, zeros, zeros, jnp.bool_(True)),
    )

    left = tree.sub(residual, operator(change))
    passes = jnp.where(max_abs(left) > eps**_SOLVED * max_abs(residual), _PURIFICATIONS, 0)
    dropped = lax.fori_loop(0, passes, lambda _, v: tree.sub(v, solver(operator(v))[0]), left)
    size = jnp.where(
        (passes > 0) & (max_abs(dropped) > eps**_ACCURATE * max_abs(left)), max_abs(dropped), 0
    )
    direction = tuple(safe_divide(rows, size) for rows in dropped)
    length_sq = inner(direction, direction)

    def without_dropped(v: Blocks) -> Blocks:
        """A Krylov solver leaves an arbitrary multiple of it in the solution."""
        return tree.add_scale(v, -safe_divide(inner(v, direction), length_sq), direction)

    if not direct:
        w, change = without_dropped(w), without_dropped(change)
    factors = jnp.asarray((1, *_RESCALINGS), unit.dtype)
    forms = lax.map(lambda t: curvature(tree.scale(t, direction)) / (t * t), factors)
    eigenvalue = safe_divide(forms[0], length_sq)
    real = (eigenvalue > (_FLAT_ULPS * data_eps) ** 2) & (jnp.ptp(forms) < _REPRODUCIBLE * forms[0])
    matters = real & ~is_small(tree.scale(safe_divide(size, eigenvalue), direction), w)
    accurate = is_small(change, w) | is_small(visible(change), visible(w))
    if direct:
        error, size = (max_abs(visible(v)[:-1]) for v in (change, w))
        accurate &= error <= data_eps**_ACCURATE * size + eps**_SOLVED
    trusted = ended & ~matters & (accurate | (max_abs(w) <= eps**RESOLVED))
    return tree.where(unit == 0, zeros, tree.scale(jnp.where(trusted, unit, jnp.nan), w))
