"""The rules for success, for the best point and for a stall. They need scalars only."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from uarm_jax._certificate.certificate import Certificate
from uarm_jax._certificate.tolerances import ULPS
from uarm_jax._loop.run import Limits
from uarm_jax._utils.control_flow import select
from uarm_jax._utils.module import Module, static


class Memory(NamedTuple):
    """What the rules remember of a run.

    Attributes:
        best: The certificate of the best point.
        accepted: Whether its value is within the tolerance.
        proved: Whether its gap is reported, and was not overruled by a Newton model.
        last: The certificate of the last point.
        first: That of the first finite one that keeps the rows, or else of the last.
        decrement: The last finite one that a method gave.
        lows: The least value, residual, gap and violation that counted as an improvement.
        improved: The time of the last one.
        idle: The rounds since.
        time: The time now, in the method's unit.
    """

    best: Certificate
    accepted: Array
    proved: Array
    last: Certificate
    first: Certificate
    decrement: Array
    lows: tuple[Array, ...]
    improved: Array
    idle: Array
    time: Array

    @classmethod
    def blank(cls, dtype: jnp.dtype) -> "Memory":
        """Returns the memory before the first point."""
        zero, no = jnp.zeros((), dtype), jnp.bool_(False)
        unknown = Certificate._make([zero + jnp.nan] * len(Certificate._fields))
        never = zero + jnp.inf
        return cls(unknown, no, ~no, unknown, unknown, never, (never,) * 4, zero, zero, zero)


class Verdict(NamedTuple):
    """What the rules make of a new point.

    Attributes:
        keep: Whether it is the new best point.
        solved: Whether its value is accepted, and x has settled.
        stalled: Whether nothing has improved for long.
        at_floor: Whether rounding explains what is left of the best point's error.
    """

    keep: Array
    solved: Array
    stalled: Array
    at_floor: Array


class Stopping(Module):
    """The rules, with their numbers.

    Attributes:
        patience: See `Method`.
        quadratic: Whether a Newton model is the objective itself.
        iterative: Whether Newton models are solved by an iteration, which a far start leaves rough.
        exact_models: See `Method`.
        eps: The machine epsilon of the solve.
        answer_eps: That of the type which x is returned in.
        cost_share: The share of the tolerance that broken rows may cost. It is below 1 because
            the multipliers that price them are only estimates.
        decrement_share: The share of the tolerance below which a Newton model counts as evidence.
        distance_margin: That of `allowed_distance` over `allowed_move`, as gaps overstate errors.
        contraction: The factor by which a number must fall to count as lower.
        noise_share: The share of `decrement_share` below which a promise need not keep falling.
        least_rounds: A stall lasts at least as many rounds, however long they are.
    """

    patience: float = static()
    quadratic: bool = static()
    iterative: bool = static()
    exact_models: bool = static()
    eps: float = static()
    answer_eps: float = static()
    cost_share: float = static(default=0.25)
    decrement_share: float = static(default=0.01)
    distance_margin: float = static(default=10.0)
    contraction: float = static(default=0.7)
    noise_share: float = static(default=1e-3)
    least_rounds: int = static(default=4)

    def allowed_error(self, limits: Limits, memory: Memory, new: Certificate) -> Array:
        """Returns the error that is allowed in a value, beside its rounding.

        No relative tolerance can be met where the terms of the value cancel, so there it is the
        rounding itself. The start cannot claim that, nor can a point that has run away: its
        rounding must be small beside the start's scale, the fall from there, or the bounds that its
        multipliers price.
        """
        resolved = min(1e-6 * (self.eps / 2.0**-52), 1)  # All of the value, in float32.
        cancelled = self._is_bounded(memory.first, new) & (
            new.rounding >= resolved * jnp.abs(new.value)
        )
        allowed = limits.target(new.value) - new.rounding
        return jnp.where(cancelled, jnp.maximum(allowed, new.rounding), allowed)

    def _is_bounded(self, first: Certificate, new: Certificate) -> Array:
        return new.rounding <= first.rounding + self.eps**0.5 * (_scale(first, new) + new.at_bounds)

    def allowed_move(self, limits: Limits, new: Certificate) -> Array:
        """Returns the squared length of a last step that is negligible beside x.

        Unlike the tolerance of the value, it grows with no constant and with no common offset.
        """
        last_digits = max(self.answer_eps, self.eps**0.7) ** 2 * new.x_norm_sq + new.resolution
        size = jnp.where(new.spread_sq < jnp.inf, new.spread_sq, new.variation)
        return limits.target(jnp.minimum(size, jnp.abs(new.value))) + last_digits

    def allowed_distance(self, limits: Limits, new: Certificate) -> Array:
        """Returns the error that is allowed in a value, whatever constant that holds."""
        size = jnp.fmax(self.allowed_move(limits, new), limits.target(new.slope_sq))
        return self.distance_margin * size + new.rounding

    def target(self, limits: Limits, memory: Memory) -> Array:
        """Returns the error that a method should aim at next."""
        last = memory.last
        allowed = self.allowed_error(limits, memory, last)
        move = jnp.where(
            memory.accepted, self.allowed_move(limits, last), self.allowed_distance(limits, last)
        )
        return jnp.maximum(jnp.minimum(allowed, move), last.resolution)

    def judge(
        self,
        limits: Limits,
        memory: Memory,
        new: Certificate,
        decrement: Array,
        move_sq: Array,
        elapsed: Array,
        at_kink: Array,
    ) -> tuple[Memory, Verdict]:
        """Judges a new point. The arguments after it are those of its `Proposal`."""
        allowed = self.allowed_error(limits, memory, new)
        kept = (new.excess <= 1) & (new.cost <= self.cost_share * allowed)
        proved, modelled = new.gap <= allowed, self._is_evident(memory, new, decrement, allowed)
        # A constant widens the value's tolerance, and a short step says little of soft entries.
        error = jnp.minimum(new.gap, jnp.where(modelled, decrement, jnp.inf))
        located = error <= self.allowed_distance(limits, new)
        accepted = new.finite & kept & (proved | modelled) & located
        of_rows = jnp.maximum(jnp.abs(new.row_gap) + new.cost - new.rounding, 0)
        # Where the curvature is known, a gap bounds the distance to the solution too.
        by_gap = jnp.where(new.spread_sq < jnp.inf, 2 * new.gap, jnp.inf)
        if self.iterative:  # A gap does not show the face of soft entries. One more model does.
            by_gap = jnp.where(memory.accepted, by_gap, jnp.inf)
        beside = new
        if self.exact_models and not self.quadratic and not self.iterative:
            # No constant or offset changes the fall so far, and Newton's last steps are cheap.
            fall = jnp.abs(memory.first.value - new.value)
            size = jnp.fmax(100 * fall, self.eps**0.55 * jnp.abs(new.value))
            beside = new._replace(value=jnp.minimum(jnp.abs(new.value), size))
        settled = jnp.minimum(move_sq, by_gap) + of_rows <= self.allowed_move(limits, beside)
        if self.quadratic:  # Another model is cheap, and mends the rounding of a far start.
            settled &= new.excess * limits.tol <= self.eps**0.6

        keep = accepted | (~memory.accepted & _is_better(new, memory.best))
        best, time = select(keep, new, memory.best), memory.time + elapsed
        # Along a kink the value falls for ever, so there only a large gain is an improvement.
        least = jnp.where(at_kink, 0.01 * jnp.abs(new.value), 0)
        lows, improved = self._lows(memory, new, kept, least)
        improved_at = jnp.where(improved, time, memory.improved)
        at_floor = (best.residual_sq <= best.resolution) & (best.excess <= 1)
        at_floor &= jnp.abs(best.row_gap) + best.cost <= best.rounding
        patience = (self.patience + time / 2) * jnp.where(at_floor, 0.2, 1)
        # Far enough out, any rows seem to be kept. Such a point must not set the problem's scale.
        runaway = ~self._is_bounded(memory.first, new) & (new.rounding > jnp.abs(new.value))
        runaway &= new.violation > 0
        has_first = memory.first.finite & ((memory.first.excess <= 1) | runaway)
        memory = Memory(
            best=best,
            accepted=accepted | memory.accepted,
            proved=jnp.where(keep, proved | ~accepted, memory.proved),
            last=new,
            first=select(has_first, memory.first, new),
            decrement=jnp.where(decrement < jnp.inf, decrement, memory.decrement),
            lows=lows,
            improved=improved_at,
            idle=jnp.where(improved, 0, memory.idle + 1),
            time=time,
        )
        at_floor |= (best.excess <= 1) & (best.rounding > limits.target(best.value))
        # Soft entries beside stiff ones have no residual either, so the error must be known.
        slight = self.eps**0.5 * jnp.minimum(best.x_norm_sq, best.spread_sq) + 100 * best.rounding
        at_floor &= jnp.minimum(best.gap, memory.decrement) <= slight
        stalled = (time - improved_at >= patience) & (memory.idle >= self.least_rounds)
        return memory, Verdict(keep, accepted & settled, stalled, at_floor)

    def _is_evident(
        self, memory: Memory, new: Certificate, decrement: Array, allowed: Array
    ) -> Array:
        """Whether a Newton model may stand in for a gap that does not close.

        Beside a pole or along a slow descent one model can promise little, so unless the model is
        exact, two must do so, and the second less than the first.
        """
        small = jnp.maximum(self.decrement_share * allowed, jnp.fmin(new.resolution, allowed))
        lost = decrement <= new.resolution
        noise = jnp.maximum(new.rounding, self.noise_share * small)
        lower = decrement <= jnp.maximum(self.contraction * memory.decrement, noise)
        falling = (memory.decrement <= small) & lower
        closing = new.gap < self.contraction * memory.last.gap
        # Once x has run this far, rounding hides the slope along which it ran.
        near = 16 * ULPS * self.eps * new.x_norm_sq <= _scale(memory.first, new)
        complementary = jnp.abs(new.row_gap) <= allowed + new.rounding
        return (
            (decrement <= small)
            & (lost | falling | self.quadratic)
            & ~closing
            & near
            & complementary
        )

    def _lows(
        self, memory: Memory, new: Certificate, kept: Array, least: Array
    ) -> tuple[tuple[Array, ...], Array]:
        """Returns the new lows, and whether the point improves on one of the old."""
        error = new.residual_sq + jnp.abs(new.row_gap) + new.cost
        now = new.value + new.cost, error, new.gap, jnp.where(kept, jnp.inf, new.violation)
        least = jnp.maximum(2 * new.rounding, least)
        bars = memory.lows[0] - least, *(self.contraction * low for low in memory.lows[1:])
        lower = [new.finite & (v < bar) for v, bar in zip(now, bars, strict=True)]
        lows = tuple(map(jnp.where, lower, now, memory.lows))
        return lows, lower[0] | lower[1] | lower[2] | lower[3]


def _scale(first: Certificate, new: Certificate) -> Array:
    """The size of the problem, by its start and the fall from there."""
    return first.magnitude + jnp.abs(first.value - new.value) + first.x_norm_sq


def _is_better(new: Certificate, best: Certificate) -> Array:
    """Of two points that keep the rows the lower is the better, and else the less broken."""
    noise = jnp.minimum(new.rounding, best.rounding)
    lower = new.value + new.cost <= best.value + best.cost + noise
    # Without multipliers, what a point gains by breaking rows is unknown.
    lower |= (best.row_gap == jnp.inf) & (new.violation < best.violation)
    by_rows = (new.excess <= 1) | ((best.excess > 1) & (new.violation <= best.violation))
    better = jnp.where((new.excess <= 1) & (best.excess <= 1), lower, by_rows)
    return (new.finite & better) | ~best.finite
