"""Semismooth Newton steps on a subproblem of the dense method of multipliers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag, cho_solve

from uarm_jax._constraints.penalty import RowPenalty
from uarm_jax._linalg.columns import einsum_highest
from uarm_jax._loop.termination import NEAR_FLOOR, ULPS
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Space
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks

_INEXACT = 0.01  # Rockafellar's rule: the error is this share of the squared step of the method.
_DAMPING_GROWTH = 16  # After a factorization that rounding made fail.
_PATIENCE = 4  # Steps after which a residual near its floor is put down to an inexact prox.
_SEARCH_STEPS = 40
_FLAT = 1e-3  # The share of its first slope at which a line search ends.


def product(matrix: Array, vector: Array) -> Array:
    """Returns matrix @ vector, at full precision."""
    return einsum_highest("ij,j->i", matrix, vector)


class Iterate(NamedTuple):
    """A point d of a subproblem, with the p and the multipliers that it implies."""

    d: Array
    p: Array
    y: Array
    subgradient: Array
    gradient: Array


class Subproblem(NamedTuple):
    """Minimize over the move d from `origin`, with x = origin + d:

        ⟨g, d⟩ + ½⟨d, Hd⟩ + φ(Cd) + ½‖d − centre‖²_ρ + min_p h(p) + ⟨λ, x − p⟩ + ½‖x − p‖²_τ.

    The last minimum, over the domain, is a Moreau envelope. It needs nothing but the prox, and so
    serves every domain and penalty h. `penalty` is φ, and `subgradient` is λ.
    """

    space: Space
    H: Array
    C: Array
    penalty: RowPenalty
    origin: Array
    g: Array
    centre: Array
    subgradient: Array
    tau: Array
    rho: Array

    def solve(self, budget: Array) -> tuple[Iterate, Array, Array]:
        """Takes at most `budget` steps. Returns their end, whether it is solved, and the count."""
        unit = ULPS * float(jnp.finfo(self.g.dtype).eps)
        Carry = tuple[Iterate, Array, Array, Array]

        def step(carry: Carry) -> Carry:
            now, _, count, damping = carry
            factor = lax.linalg.cholesky(self._hessian(now.d, damping), symmetrize_input=False)
            move = -cho_solve((factor, True), now.gradient)
            factored = jnp.isfinite(move).all()
            move = jnp.where(factored, move, 0)
            new = self._at(now.d + self._line_search(now, move) * move)
            length = jnp.sum((new.y - self.penalty.y) ** 2 / self.penalty.sigma)
            length += jnp.sum((new.subgradient - self.subgradient) ** 2 / self.tau)
            length += jnp.sum(self.rho * (new.d - self.centre) ** 2)
            left = jnp.sum(new.gradient * cho_solve((factor, True), new.gradient))
            noise = unit**2 * jnp.sum(self.tau * self._shifted(new.d) ** 2)
            noise *= jnp.where(count < _PATIENCE, 1, NEAR_FLOOR)
            solved = factored & (left <= _INEXACT * length + noise)
            return new, solved, count + 1, jnp.where(factored, damping, _DAMPING_GROWTH * damping)

        first = (
            self._at(self.centre),
            jnp.bool_(False),
            jnp.int32(0),
            jnp.asarray(unit, self.g.dtype),
        )
        return lax.while_loop(lambda c: ~c[1] & (c[2] < budget), step, first)[:3]

    def _shifted(self, d: Array) -> Array:
        return self.origin + (d + self.subgradient / self.tau)

    def _blocks(self, v: Array) -> Blocks:
        blocks = []
        for leaf in self.space.leaves:
            blocks.append(v[: leaf.n * leaf.p].reshape(leaf.n, leaf.p))
            v = v[leaf.n * leaf.p :]
        return tuple(blocks)

    def _envelope(self, d: Array) -> tuple[Array, Array]:
        """Returns the p of the envelope, and its gradient, which is a subgradient at p."""
        shifted = self._shifted(d)
        p = self.space.map(_prox, self._blocks(shifted), self._blocks(self.tau))
        flat = jnp.concatenate([rows.ravel() for rows in p])
        return flat, self.tau * (shifted - flat)

    def _at(self, d: Array) -> Iterate:
        (p, subgradient), y = self._envelope(d), self.penalty._slope(product(self.C, d))
        smooth = self.g + product(self.H, d) + self.rho * (d - self.centre)
        return Iterate(d, p, y, subgradient, smooth + product(self.C.T, y) + subgradient)

    def _hessian(self, d: Array, damping: Array) -> Array:
        """Returns H + ρ + CᵀΣC + τ·(I − J), for the active rows and the Jacobian J of the prox."""
        weights = self.penalty.weights(product(self.C, d))
        shifted, tau = self._blocks(self._shifted(d)), self._blocks(self.tau)
        leaves = []
        for stack in self.space.map(jax.jacfwd(_prox, 1), shifted, tau):
            n, p, _ = stack.shape
            same = jnp.eye(n, dtype=bool)[:, None, :, None]
            rest = jnp.eye(p, dtype=stack.dtype) - jnp.nan_to_num(stack)
            leaves.append(jnp.where(same, rest[:, :, None], 0).reshape(n * p, n * p))
        matrix = self.H + einsum_highest("mi,mj->ij", self.C * weights[:, None], self.C)
        matrix += self.tau[:, None] * block_diag(*leaves)
        on_diagonal = jnp.eye(len(d), dtype=bool)
        return jnp.where(on_diagonal, matrix * (1 + damping) + self.rho[:, None], matrix)

    def _line_search(self, now: Iterate, move: Array) -> Array:
        """Finds the t ≤ 1 at which the slope along `move` vanishes.

        The slope rises, with a kink wherever a row or a bound turns active. Secant steps end the
        search on a straight piece, and every other step halves the bracket to get there.
        """
        z, dz = product(self.C, now.d), product(self.C, move)
        first = jnp.sum(now.gradient * move)
        bend = jnp.sum(move * (product(self.H, move) + self.rho * move))
        Carry = tuple[Array, Array, Array, Array, Array]

        def narrow(carry: Carry) -> Carry:
            _, count, _, low, high = carry
            secant = low[0] + safe_divide(low[1], low[1] - high[1], 0.5) * (high[0] - low[0])
            middle = jnp.where(low[0] > 0, jnp.sqrt(low[0] * high[0]), high[0] / 2)
            t = jnp.where(count == 0, 1, jnp.where(count % 2 == 1, secant, middle))
            slope = first + t * bend + jnp.sum(dz * (self.penalty._slope(z + t * dz) - now.y))
            slope += jnp.sum(move * (self._envelope(now.d + t * move)[1] - now.subgradient))
            done = (jnp.abs(slope) <= -_FLAT * first) | ((count == 0) & (slope <= 0)) | (first >= 0)
            here, beyond = jnp.stack([t, slope]), slope > 0
            return done, count + 1, t, jnp.where(beyond, low, here), jnp.where(beyond, here, high)

        end = jnp.stack([0 * first, first])
        start = jnp.bool_(False), jnp.int32(0), 0 * first, end, end
        return lax.while_loop(lambda c: ~c[0] & (c[1] < _SEARCH_STEPS), narrow, start)[2]


def _prox(prox: BlockProx, v: Array, tau: Array) -> Array:
    prox = prox.euclidean()
    return prox.step(v, jnp.zeros_like(v), 1 / (tau if prox.separable else tau[0]))
