"""Algorithm 1 on wide blocks of a quadratic, with each block's square part as its metric B_i.

Every L_i is then 1, and the metric removes most of the ill-conditioning. Each sweep cuts a new
shuffle into blocks, which the paper's proof does not cover, so restarts guard it. The products with
x and u are kept. Arrays have a row for each point, and a column for each target or one for all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from uarm_jax._algorithms import recursion
from uarm_jax._objectives.kernel import TILE
from uarm_jax._objectives.kernel_quadratic import KernelProblem, SquareMatrix
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.rows import Rows
from uarm_jax._utils.control_flow import select
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.shuffle import shuffled_sweeps

WIDTH = 4 * TILE  # A wider block takes fewer passes, but its factorization grows as the cube.
_SHUFFLE_ROUNDS = 12
_RESTART = 30  # The fall of the squared residual that ends a stage.
_JITTER = 0.75  # A power of ε, on the diagonal of a metric, which repeated points make singular.
_MAX_SWEEPS = 500  # Of a linear solve.


def has_wide_steps(problem: Problem, rows: Rows | None, points: int) -> bool:
    """Whether the pieces are bounds, `L1` and a ridge, with at most one row for each target."""
    leaf, *others = problem.space.leaves
    if others or points < WIDTH or not (leaf.prox.separable and leaf.prox.polyhedral):
        return False
    if rows is None:
        return True
    (group, *more), targets = rows.groups, problem.space.size // points
    plain = not more and rows.polyhedral and rows.least is None
    return plain and (group.m, group.n_rhs) == (1, targets) and group.matrices[0].shape[1] == points


def is_wide_kernel(problem: Problem, rows: Rows | None) -> bool:
    """Whether it is the `Quadratic` of a `Kernel`, and `has_wide_steps`."""
    is_kernel = isinstance(problem, KernelProblem)
    return is_kernel and has_wide_steps(problem, rows, problem.objective.matrix.shape[0])


class Iterate(NamedTuple):
    """The state of the iteration.

    Attributes:
        x: Like `u`, a point and its product with K, stacked.
        sweep: With `step`, the place in the draws.
        residual_sq: With `value`, that of the point where the stage began.
        indefinite: Whether some metric had no factorization.
    """

    x: Array
    u: Array
    weights: recursion.Weights
    sweep: Array
    step: Array
    residual_sq: Array
    value: Array
    indefinite: Array


class Quadratic(NamedTuple):
    """Minimize ½⟨x, (K + `ridge`)·x⟩ + ⟨`q`, x⟩ over the `free` entries, keeping ⟨`row`, x⟩."""

    matrix: SquareMatrix
    q: Array
    ridge: Array
    free: Array
    row: Array | None

    def start(self, x: Array, product: Array) -> Iterate:
        """Returns the iterate at x."""
        point, none, never = jnp.stack([x, product]), jnp.int32(0), jnp.full((), jnp.inf, x.dtype)
        weights = recursion.first_weights(self.rho, x.dtype)
        return Iterate(point, point, weights, none, none, never, never, jnp.bool_(False))

    @property
    def rho(self) -> Array:
        """The steps in a sweep."""
        return jnp.maximum(self.free.any(axis=1).sum(dtype=self.q.dtype) / WIDTH, 1)

    def residual(self, point: Array) -> tuple[Array, Array]:
        """Returns the gradient along the free entries and the row, and the row's multipliers."""
        g = jnp.where(self.free, point[1] + self.ridge * point[0] + self.q, 0)
        if self.row is None:
            return g, g[0, :0]
        row = jnp.where(self.free, self.row, 0)
        y = -safe_divide(jnp.sum(row * g, axis=0), jnp.sum(row * row, axis=0))
        return g + row * y[None], y

    def advance(self, now: Iterate, steps: Array, seed: Array) -> Iterate:
        """Takes that many steps, and restarts if the stage has paid off or has raised the value."""
        used, rho = self.free.any(axis=1), self.rho
        (order,), count = jnp.nonzero(used, size=len(used)), jnp.maximum(used.sum(dtype="i4"), 1)
        slots = jnp.arange(WIDTH, dtype="i4")

        def step(_: Array, now: Iterate) -> Iterate:
            # The last block of a sweep is filled up from the start of the shuffle.
            places = (now.step * WIDTH + slots) % count
            block = order[shuffled_sweeps(seed, now.sweep, places, count, _SHUFFLE_ROUNDS)]
            weights = recursion.next_weights(now.weights, rho)
            y = recursion.query_point(weights, now.x, now.u)
            newton = self._newton_step(block, self.free[block] & (slots < count)[:, None], y)
            failed = ~jnp.isfinite(newton).all()
            move = jnp.where(failed, 0, weights.alpha * rho * newton)
            u = now.u.at[0, block].add(move).at[1].add(self.matrix.combine(block, move))
            swept = (now.step + 1) * WIDTH >= count
            return now._replace(
                x=recursion.next_point(weights, rho, y, now.u, u),
                u=u,
                weights=weights,
                sweep=now.sweep + swept.astype("i4"),
                step=jnp.where(swept, 0, now.step + 1),
                indefinite=now.indefinite | failed,
            )

        now = lax.fori_loop(jnp.int32(0), steps, step, now)
        x, product = now.x
        residual_sq = jnp.sum(jnp.square(self.residual(now.x)[0]))
        value = jnp.sum(x * ((product + self.ridge * x) / 2 + self.q))
        weights = recursion.first_weights(rho, x.dtype)
        fresh = now._replace(u=now.x, weights=weights, residual_sq=residual_sq, value=value)
        return select((_RESTART * residual_sq < now.residual_sq) | (value > now.value), fresh, now)

    def _newton_step(self, block: Array, free: Array, point: Array) -> Array:
        """Minimizes over one block. Targets with the same ridge and face share factors."""
        square, ridge = self.matrix.principal(block, point.dtype), self.ridge[block]
        g = jnp.where(free, point[1, block] + ridge * point[0, block] + self.q[block], 0)
        sides = g[None] if self.row is None else jnp.stack([g, jnp.where(free, self.row[block], 0)])
        jitter = jnp.finfo(g.dtype).eps ** _JITTER * jnp.abs(jnp.diagonal(square))

        def solve(ridge: Array, free: Array, sides: Array) -> Array:
            extra = jnp.where(free & (ridge + jitter > 0), ridge + jitter, 1)
            metric = jnp.where(free[:, None] & free[None], square, 0) + jnp.diag(extra)
            return cho_solve((lax.linalg.cholesky(metric, symmetrize_input=False), True), sides)

        if ridge.shape[1] == free.shape[1] == 1:
            found = solve(ridge[:, 0], free[:, 0], jnp.hstack(sides))
            found = jnp.stack(jnp.split(found, len(sides), axis=1))
        else:
            ridge, free = jnp.broadcast_to(ridge, g.shape), jnp.broadcast_to(free, g.shape)
            found = jax.vmap(solve, (1, 1, 2), 2)(ridge, free, sides.swapaxes(0, 1)).swapaxes(0, 1)
        if self.row is None:
            return -found[0]
        along, across = jnp.sum(sides[1:] * found, axis=1)
        return safe_divide(along, across)[None] * found[1] - found[0]

    def solve(self, totals: Array | None, accuracy: float) -> tuple[Array, Array]:
        """Returns the minimizer with ⟨`row`, x⟩ = `totals` and its multipliers, or else NaN.

        With a ridge the residual bounds the relative error. Without, it must be near rounding.
        """
        x, eps = jnp.zeros_like(self.q), float(jnp.finfo(self.q.dtype).eps)
        if self.row is not None and totals is not None:
            row = jnp.where(self.free, self.row, 0)
            x = row * safe_divide(totals, jnp.sum(row * row, axis=0))[None]
        first, modulus = (
            self.start(x, self.matrix.matvec(x)),
            jnp.where(self.free, self.ridge, jnp.inf).min(),
        )
        floor = eps**0.6 * jnp.linalg.norm(
            jnp.where(self.free, jnp.abs(self.q) + jnp.abs(first.x[1]), 0)
        )

        def is_solved(point: Array) -> Array:
            allowed = jnp.fmax(accuracy * modulus * jnp.linalg.norm(point[0]), floor)
            return jnp.linalg.norm(self.residual(point)[0]) <= allowed

        x = lax.while_loop(
            lambda now: ~is_solved(now.x) & (now.sweep < _MAX_SWEEPS) & ~now.indefinite,
            lambda now: self.advance(now, jnp.ceil(self.rho).astype("i4"), jnp.uint32(0)),
            first,
        ).x
        return jax.tree.map(
            lambda v: jnp.where(is_solved(x), v, jnp.nan), (x[0], self.residual(x)[1])
        )
