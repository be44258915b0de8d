"""The symmetric system [[M, Bᵀ], [B, 0]] of a small derivative, for M ⪰ BᵀB, by factoring it.

One factorization of the regularized matrix serves a well-conditioned system, with redundant rows or
without. Only if the regularization shows in the answer is the matrix decomposed.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_solve

from uarm_jax._derivatives.verified import System, solve_or_nan
from uarm_jax._models.kkt import saddle_point
from uarm_jax._utils.control_flow import when
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks

Solver = Callable[[Array], Array]

# Powers of ε. Rounding leaves ε over the regularization in the null space, which must pass.
_REGULARIZATION, _SETTLED = 0.65, 0.25
_PASSES = 2, 4  # Without rows and with them: one solve, and refinements that show its error.
_NULL_ULPS = 8  # Times √n: the error of a computed eigenvalue.
_DATA_ULPS = 4  # The error of a scaled entry.
_CANCELLED = 0.1  # What may be left of a column's terms, after the tiny ones are dropped.


def solve(system: System, M: Array, B: Array, b: Blocks) -> Blocks:
    """Returns a least-squares solution, or NaN if it cannot be trusted."""
    flat, unravel = ravel_pytree(b)
    n, eps = len(M), float(jnp.finfo(M.dtype).eps)
    regularized = _regularized(M, B, eps**_REGULARIZATION)

    def refine(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        change = regularized(flat - _product(M, B, last[0]))
        return last[0] + change, change

    w, change = lax.fori_loop(0, _PASSES[bool(len(B))], refine, (0 * flat, 0 * flat))

    def decomposed(w: Array) -> Array:
        # Without the barrier, XLA would move the work out of the loop that `when` is.
        M_, B_, right, _ = lax.optimization_barrier((M, B, flat, w))
        least_squares = _null_space_method(M_, B_, system.data_eps)

        def product(v: Blocks) -> Blocks:
            return unravel(_product(M_, B_, ravel_pytree(v)[0]))

        def solver(v: Blocks) -> tuple[Blocks, Array]:
            return unravel(least_squares(ravel_pytree(v)[0])), jnp.bool_(True)

        own = system if system.may_drop_curvature(M.dtype) else system._replace(operator=product)
        return ravel_pytree(solve_or_nan(own, solver, unravel(right), direct=True))[0]

    # Huge multipliers excuse no error in x.
    of_x = (jnp.where(jnp.arange(len(flat)) < n, v, 0) for v in (change, w))
    error, size, x_error, x_size, right = jnp.abs(jnp.stack([change, w, *of_x, flat])).max(axis=1)
    settled = (error <= eps**_SETTLED * size) & (x_error <= eps**_SETTLED * x_size + eps * right)
    if len(B):  # Nor in the rows, which a pass breaks by δ times its change of y.
        terms = jnp.max(jnp.abs(B) @ jnp.abs(w[:n]))
        settled &= eps**_REGULARIZATION * error <= eps**_SETTLED * terms + eps * right
    return unravel(when(~settled, decomposed, w))


def _product(M: Array, B: Array, v: Array) -> Array:
    x, y = v[: len(M)], v[len(M) :]
    return jnp.concatenate([M @ x + y @ B, B @ x])


def _regularized(M: Array, B: Array, delta: float) -> Solver:
    """Factors the matrix with δ added to the diagonal of M, and taken from that of the corner."""
    n, M = len(M), M + delta * jnp.eye(len(M), dtype=M.dtype)
    if not len(B):
        lower = lax.linalg.cholesky(M, symmetrize_input=False)
        return lambda b: cho_solve((lower, True), b)
    # Many rows span no more than n directions. The rest of their right side meets only the corner.
    Q, R = jnp.linalg.qr(B) if len(B) > 2 * n else (None, B)
    factors = saddle_point(M, R, -delta * jnp.eye(len(R), dtype=M.dtype))

    def solver(b: Array) -> Array:
        x, y = factors(b[:n], b[n:] if Q is None else b[n:] @ Q)
        return jnp.concatenate([x, y if Q is None else Q @ y])

    return solver


def _null_space_method(M: Array, B: Array, data_eps: float) -> Solver:
    """In the whole matrix, the small singular values of B would be squared."""
    n, noise = len(M), _NULL_ULPS * len(M) ** 0.5 * float(jnp.finfo(M.dtype).eps)
    reduced, inverse = M, B.T
    if len(B):
        B = jnp.where(jnp.abs(B) > data_eps, B, 0)
        U, sizes, Vt = jnp.linalg.svd(B, full_matrices=False)
        # Rows that depend on each other cancel in every column. Those of a growth chain do not.
        main = jnp.where(jnp.abs(U) > data_eps**0.5, U, 0)
        cancel = jnp.all(jnp.abs(B.T @ main) <= _CANCELLED * jnp.abs(B.T) @ jnp.abs(main), 0)
        least = jnp.maximum(jnp.where(cancel, _DATA_ULPS * data_eps, 0), noise)
        Vt = jnp.where((sizes > least * jnp.maximum(sizes[0], 1))[:, None], Vt, 0)
        inverse = Vt.T @ safe_divide(U, sizes[None]).T
        tangent = jnp.eye(n, dtype=M.dtype) - Vt.T @ Vt
        reduced = tangent @ M @ tangent
    values, vectors = jnp.linalg.eigh(reduced, symmetrize_input=False)
    values = jnp.where(jnp.abs(values) > noise * jnp.abs(M).max(), values, 0)

    def solver(b: Array) -> Array:
        x = inverse @ b[n:]
        x += vectors @ safe_divide((b[:n] - M @ x) @ vectors, values)
        return jnp.concatenate([x, (b[:n] - M @ x) @ inverse])

    return solver
