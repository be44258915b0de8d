"""Mehrotra's predictor-corrector method for a `Program`, from an infeasible start.

Each row has two sides, with the signs σ = ±1 and the kinks t. A side reads σ·(Ad − t) + s − u = 0,
and has a multiplier 0 ≤ y ≤ cap. The path keeps s·y = u·(cap − y) = μ. Without a cap there is no u,
and an equation has one side, with neither slack. A single kink has one too, whose y counts from
the lesser slope: two sides would lengthen the path. Arrays have the axes (slack, side, row).
"""

from typing import NamedTuple

import jax.numpy as jnp
from chex import Numeric
from jax import Array, lax

from uarm_jax._models import kkt
from uarm_jax._models.program import Program, product
from uarm_jax._utils.control_flow import select
from uarm_jax._utils.numerics import safe_divide

_TO_BOUNDARY = 0.995  # The share of the way to the boundary that a step may go.
_PROGRESS = 0.9  # A step that leaves less than this of the least error so far has made some.
_PATIENCE = 15  # Steps without any. Along a narrow wedge, errors grow before they fall.


class Iterate(NamedTuple):
    """A point of the path.

    Attributes:
        d: The variables.
        slacks: s and u.
        duals: y and cap − y.
        vanishing: Marks the duals that the last step shrank by more than their slacks.
    """

    d: Array
    slacks: Array
    duals: Array
    vanishing: Array


class InteriorPoint(NamedTuple):
    """The sides of a program that is scaled to variables and slopes of about 1."""

    program: Program
    kinks: Array
    caps: Array
    present: Array
    paired: Array
    single: Array

    @classmethod
    def of(cls, program: Program) -> "InteriorPoint":
        """Finds the sides, and the slacks that they have."""
        caps = jnp.stack([program.most, -program.least])
        equation = (program.lower == program.upper) & (caps == jnp.inf).all(axis=0)
        single = (program.lower == program.upper) & (caps < jnp.inf).all(axis=0) & program.soft
        caps = jnp.where(single[None], jnp.stack([caps[0] + caps[1], 0 * caps[1]]), caps)
        present = (caps > 0) & jnp.stack([jnp.ones_like(equation), ~equation])
        kinks = jnp.where(present, jnp.stack([program.upper, -program.lower]), 0)
        paired = jnp.stack([present & ~equation[None], present & (caps < jnp.inf)])
        return cls(program, kinks, caps, present, paired[: 1 + program.soft], single)

    def start(self, y: Array, length: Array | float, steepness: Array | float) -> Iterate:
        """Returns d = 0 with multipliers near y, for a solution about this far from them.

        All products are about equal, so a far bound gets a small multiplier.
        """
        mu, soft = length * steepness, self.program.soft
        s, u = (jnp.maximum(v, 0) + length for v in (self.kinks, -self.kinks))
        low, high = jnp.minimum(mu / s, self.caps / 2), jnp.minimum(mu / u, self.caps / 2)
        sides = jnp.stack([y - self._origin, -y])
        duals = jnp.stack(
            [
                jnp.clip(sides, low, self.caps - high),
                jnp.clip(self.caps - sides, high, self.caps - low),
            ]
        )
        rooms = jnp.maximum(jnp.stack([self.kinks, -self.kinks]), 0)
        slacks = rooms + length / jnp.maximum(duals / steepness, 1)
        slacks, duals = (jnp.where(self.paired, v[: 1 + soft], 0) for v in (slacks, duals))
        return Iterate(jnp.zeros_like(self.program.g), slacks, duals, self.paired)

    def multipliers(self, now: Iterate) -> Array:
        """Returns one for each row."""
        return self._origin + now.duals[0, 0] - now.duals[0, 1]

    def face(self, now: Iterate) -> Array:
        """Returns the multipliers with those that tend to 0 or to a cap put there."""
        y = jnp.where(now.vanishing[0], 0, now.duals[0])
        if not self.program.soft:
            return y[0] - y[1]
        y = jnp.where(now.vanishing[1], self.caps, y)
        return jnp.where(
            self.single & now.vanishing[1, 0], self.program.most, self._origin + y[0] - y[1]
        )

    @property
    def _origin(self) -> Array | int:
        return jnp.where(self.single, self.program.least, 0) if self.program.soft else 0

    def run(
        self, first: Iterate, accuracy: Array, least_mu: Array, budget: Array
    ) -> tuple[Iterate, Array, Array]:
        """Follows the path to a relative `accuracy`, but not below `least_mu`.

        Returns:
            The last iterate, its relative residual, and the number of factorizations.
        """
        Carry = tuple[Array, Iterate, tuple[Array, Array], Array, Array, Array, Array]

        def advance(carry: Carry) -> Carry:
            _, now, residuals, last_residual, lowest, idle, steps = carry
            new = self._step(now, *residuals, least_mu)
            residuals, residual, gap = self._errors(new, least_mu)
            error, finite = jnp.maximum(residual, gap), jnp.isfinite(residual + gap)
            idle = jnp.where(error < _PROGRESS * lowest, 0, idle + 1)
            # With the gap closed, a residual that no longer falls is rounding, or inconsistency.
            stuck = (gap <= accuracy * residual) & (residual > last_residual / 2)
            going = finite & (error > accuracy) & ~stuck & (idle < _PATIENCE)
            new, residual = select(finite, (new, residual), (now, last_residual))
            return going, new, residuals, residual, jnp.minimum(lowest, error), idle, steps + 1

        never, none = jnp.full_like(accuracy, jnp.inf), jnp.int32(0)
        start = jnp.bool_(True), first, self._errors(first, least_mu)[0], never, never, none, none
        end = lax.while_loop(lambda c: c[0] & (c[6] < budget), advance, start)
        return end[1], end[3], end[6]

    def _errors(self, now: Iterate, least_mu: Array) -> tuple[tuple[Array, Array], Array, Array]:
        """Returns the primal and dual residuals, their relative size, and that of the gap."""
        program, d, y = self.program, now.d, self.multipliers(now)
        z, Hd = program.matvec(d), product(program.H, d)
        primal = jnp.where(self.present, jnp.stack([z, -z]) - self.kinks + _net(now.slacks), 0)
        dual = program.g + Hd + program.rmatvec(y)
        length = jnp.maximum(jnp.abs(d).max(), program.length)
        steepness = jnp.abs(jnp.concatenate([program.g, Hd, y])).max() + program.eps**0.5
        shares = (primal / (length + jnp.abs(self.kinks))).ravel(), dual / steepness
        gap = jnp.sum(jnp.maximum(now.slacks * now.duals - 2 * least_mu, 0))
        terms = jnp.sum(jnp.abs(d) * (jnp.abs(program.g) + jnp.abs(Hd)))
        terms += jnp.abs(program.soft_change(z)) if program.soft else 0
        gap /= terms + program.eps**0.5 * length * steepness
        return (primal, dual), jnp.abs(jnp.concatenate(shares)).max(), gap

    def _step(self, now: Iterate, primal: Array, dual: Array, least_mu: Array) -> Iterate:
        program, paired, s = self.program, self.paired, now.slacks
        z = jnp.where(paired, now.duals, 1)
        compliance = sum(s / z) + program.eps**kkt.REGULARIZATION
        weights = jnp.where(self.present, 1 / compliance, 0)
        total = weights[0] + weights[1]
        solve = kkt.factor(program, total)
        count, gap = jnp.maximum(paired.sum(dtype=s.dtype), 1), jnp.sum(s * z)

        Direction = tuple[Array, Array, Array, Array, Array]

        def newton(_: Numeric, last: Direction) -> Direction:
            """From no move, this gives the predictor; and from that, the corrector."""
            _, ds, dz, lengths, mu = last
            products = jnp.maximum(mu, least_mu) - s * z - lengths.min() * ds * dz
            products = jnp.where(paired, products, 0)
            shifts = weights * (primal + _net(products / z))
            move, net = solve(-dual, shifts[0] - shifts[1])
            common = weights[1] * shifts[0] + weights[0] * shifts[1]
            dy = safe_divide(weights * jnp.stack([net, -net]) + common[None], total[None])
            dz = jnp.stack([dy, -dy][: len(s)])
            ds = jnp.where(paired, (products - s * dz) / z, 0)
            # The primal and the dual step each go as far as they can.
            rates = jnp.where(paired[None], jnp.stack([-ds / s, -dz / z]), 0).reshape(2, -1)
            lengths = _TO_BOUNDARY / rates.max(axis=1, initial=_TO_BOUNDARY)
            reached = jnp.sum((s + lengths[0] * ds) * (z + lengths[1] * dz))
            return (
                move,
                ds,
                dz,
                lengths,
                jnp.minimum(safe_divide(reached, gap), 1) ** 3 * gap / count,
            )

        still = jnp.zeros_like(s)
        rest = jnp.zeros_like(now.d), still, still, jnp.zeros(2, s.dtype), jnp.zeros_like(gap)
        move, ds, dz, lengths, _ = lax.fori_loop(0, 2, newton, rest)
        vanishing = paired & (dz * s < ds * z)
        d, s = now.d + lengths[0] * move, s + lengths[0] * ds
        return Iterate(d, s, now.duals + lengths[1] * dz, vanishing)


def _net(slacks: Array) -> Array:
    """Returns s − u."""
    return slacks[0] - slacks[1] if len(slacks) > 1 else slacks[0]
