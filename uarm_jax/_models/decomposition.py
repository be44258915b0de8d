"""Wide steps on a quadratic with bounds or `L1`: the decomposition method of SVMs.

A block holds the points that violate optimality most, and half of the block before. Sequential
minimal optimization solves its small model, and only the columns of entries that moved are
computed. Arrays have a row for each point and a column for each target.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from uarm_jax._models.block_metric import WIDTH
from uarm_jax._objectives.kernel_quadratic import SquareMatrix
from uarm_jax._utils.numerics import safe_divide

_REDUCTION = 0.1  # A block's model is solved until its largest violation has fallen by this.
_MOST_UPDATES = 4 * WIDTH


class Entries(NamedTuple):
    """The terms of each entry: ½·`ridge`·x² + `l1`·|x| between bounds, and its place in the row."""

    lower: Array
    upper: Array
    l1: Array
    ridge: Array
    row: Array

    def slopes(self, x: Array, g: Array) -> tuple[Array, Array]:
        """Returns the slopes of raising and of lowering `row`·x, both per unit that it rises.

        An entry is optimal for a multiplier y if the first is at least −y, and the second at most.
        """
        right = jnp.where(x < self.upper, g + jnp.where(x >= 0, self.l1, -self.l1), jnp.inf)
        left = jnp.where(x > self.lower, g + jnp.where(x > 0, self.l1, -self.l1), -jnp.inf)
        forward, unit = self.row >= 0, jnp.where(self.row == 0, 1, self.row)
        return jnp.where(forward, right, left) / unit, jnp.where(forward, left, right) / unit

    def limit(self, x: Array, rising: Array) -> Array:
        """Returns the next bound or kink in that direction."""
        kink = (self.l1 > 0) & jnp.where(rising, x < 0, x > 0)
        bound = jnp.where(rising, self.upper, self.lower)
        return jnp.where(kink, jnp.clip(0, self.lower, self.upper), bound)

    def on_row(self, x: Array, totals: Array) -> Array:
        """Moves as few entries as will do, in turn, to bring ⟨`row`, x⟩ to the `totals`."""
        missing = (totals - jnp.sum(self.row * x, axis=0))[None]
        bound = jnp.where(missing * self.row > 0, self.upper, self.lower)
        room = jnp.where(
            self.row != 0, jnp.minimum(jnp.abs(self.row * (bound - x)), jnp.abs(missing)), 0
        )
        taken = jnp.clip(jnp.abs(missing) - (jnp.cumsum(room, axis=0) - room), 0, room)
        return jnp.clip(
            x + safe_divide(jnp.sign(missing) * taken, self.row), self.lower, self.upper
        )

    def multipliers(self, x: Array, g: Array) -> Array:
        """Returns minus the mean slope of the free entries, or else the middle of its range."""
        (up, down), tied = self.slopes(x, g), self.row != 0
        free = tied & (up == down)
        ends = jnp.stack(
            [up.min(0, where=tied, initial=jnp.inf), down.max(0, where=tied, initial=-jnp.inf)]
        )
        middle = jnp.nan_to_num(jnp.mean(ends, axis=0, where=jnp.isfinite(ends)))
        return -jnp.where(free.any(axis=0), jnp.mean(up, axis=0, where=free), middle)


def step(
    matrix: SquareMatrix, entries: Entries, q: Array, point: Array, kept: Array, paired: bool
) -> tuple[Array, Array, Array]:
    """Returns the next point with its product, the half block to keep, and the columns computed.

    Entries move in pairs if they are `paired` by a row.
    """
    x, product = point
    g = product + entries.ridge * x + q
    up, down = entries.slopes(x, g)
    y = jnp.where(entries.row != 0, entries.multipliers(x, g)[None], 0) if paired else 0
    parts, taken = [kept], jnp.zeros(len(x), bool).at[kept].set(True)
    for violation in -(up + y), down + y:
        # Float32 is enough to rank them, and XLA would sort all of a wider type.
        score = jnp.maximum(violation.max(axis=1).astype("f4"), jnp.finfo("f4").min)
        parts.append(lax.top_k(jnp.where(taken, -jnp.inf, score), WIDTH // 4)[1])
        taken = taken.at[parts[-1]].set(True)
    block = jnp.concatenate(parts)
    square, own = (
        matrix.principal(block, x.dtype),
        jax.tree.map(lambda v: v[block].T, (entries, x, g)),
    )

    def solve(target: tuple[Entries, Array, Array]) -> Array:
        return _minimize(square, *target, paired)

    moved = lax.map(solve, own).T
    move = moved - x[block]
    point = jnp.stack([x.at[block].set(moved), product + matrix.combine(block, move)])
    return point, block[WIDTH // 2 :], (move != 0).any(axis=1).sum(dtype="i4")


def _minimize(square: Array, entries: Entries, x: Array, g: Array, paired: bool) -> Array:
    """Moves the worst entry, with the partner that gains most if it lies in the row."""
    square = square + jnp.diag(entries.ridge)
    diagonal, tied = jnp.diagonal(square), entries.row != 0
    unit = jnp.where(tied, entries.row, 1)
    least = jnp.finfo(x.dtype).eps * jnp.maximum(jnp.abs(diagonal / unit**2).max(), 1e-30)

    def update(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, g, _, goal, count = carry
        up, down = entries.slopes(x, g)
        # An entry in the row is measured against the best partner, and any other against 0.
        level = down.max(where=tied, initial=-jnp.inf) if paired else 0
        violations = jnp.where(tied, level - up, jnp.maximum(-up, down))
        i = jnp.argmax(violations)
        sign = jnp.where(tied[i] | (up[i] < 0), 1, -1).astype(x.dtype)
        pair, signs = i[None], sign[None]
        slope, curvature = violations[i], jnp.maximum(diagonal[i] / unit[i] ** 2, least)
        if paired:
            falls = jnp.where(tied, jnp.maximum(down - up[i], 0), 0)
            bends = jnp.maximum(
                curvature + (diagonal / unit - 2 * square[i] / unit[i]) / unit, least
            )
            j = jnp.argmax(falls * falls / bends)
            slope, curvature = (
                jnp.where(tied[i], *v) for v in ((falls[j], slope), (bends[j], curvature))
            )
            pair, signs = jnp.stack([i, j]), jnp.stack([sign, jnp.where(tied[i], -sign, 0)])
        rates, old = signs / unit[pair], x[pair]
        limits = jax.tree.map(lambda v: v[pair], entries).limit(old, rates > 0)
        rooms = safe_divide(limits - old, rates, jnp.inf)
        length = jnp.where(slope > 0, jnp.minimum(slope / curvature, rooms.min()), 0)
        new = jnp.where(length >= rooms, limits, old + length * rates)
        for k in reversed(range(len(pair))):  # The first is written last, as both may be one entry.
            x, g = x.at[pair[k]].set(new[k]), g + (new[k] - old[k]) * square[pair[k]]
        goal = jnp.where(count == 0, _REDUCTION * violations[i], goal)
        going = (violations[i] > goal) & (new != old).any() & (count < _MOST_UPDATES)
        return x, g, going, goal, count + 1

    first: tuple[Array, ...] = x, g, jnp.bool_(True), jnp.zeros((), x.dtype), jnp.int32(0)
    return lax.while_loop(lambda carry: carry[2], update, first)[0]
