"""Minimizes a quadratic model beside any pieces that have a prox: balls, cones, groups, entropy.

This is the method of multipliers, with semismooth Newton steps on each augmented Lagrangian. The
blocks of x are terms like the rows, behind the identity. Their penalties σ do not follow the
stiffest entry of a block, as a gradient step must, so entries in different units all move.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from uarm_jax._constraints.penalty import conjugate, first_penalties, next_multipliers
from uarm_jax._estimation.lipschitz import fallback_lipschitz
from uarm_jax._models.model import Minimum, Request, ridge
from uarm_jax._models.program import plus_diagonal, product
from uarm_jax._objectives.problem import Problem, degree
from uarm_jax._objectives.rows import Rows
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.l1_ball import L1Ball
from uarm_jax._prox.labelled_groups import LabelledSum
from uarm_jax._prox.penalty_sum import as_sum, infinite_weight, or_zero
from uarm_jax._prox.space import Space
from uarm_jax._utils.control_flow import select
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import ravel, sums

_GROWTH = 10.0  # Of σ, on the rows whose residual an update has not cut by as much.
_LEAST_CURVATURE = 1e-3  # Over that which the slope and the size of a block suggest.
_MAX_UPDATES, _MAX_TRIALS = 40, 40


def count_multipliers(space: Space, rows: Rows | None) -> int:
    """Returns the length of `Minimum.y`: one for each row, and one for each entry of x."""
    return (rows.size if rows else 0) + space.size


class _Terms(NamedTuple):
    """The rows and the blocks, as one function of z = Ax, where A is C above the identity."""

    space: Space
    rows: Rows | None
    C: Array

    def matvec(self, x: Array) -> Array:
        return jnp.concatenate([self.C @ x, x])

    def rmatvec(self, y: Array) -> Array:
        return y[: len(self.C)] @ self.C + y[len(self.C) :]

    def prox(self, v: Array, sigma: Array) -> Array:
        """The prox of the blocks alone."""

        def of_block(prox: BlockProx, v: Array, sigma: Array) -> Array:
            prox = prox.euclidean()
            by_entry = _takes_own_steps(prox) or _has_labels(prox)
            return prox.step(v, jnp.zeros_like(v), 1 / (sigma if by_entry else sigma[0]))

        return ravel(self.space.map(of_block, *map(self.space.unravel, (v, sigma))))

    def update(self, z: Array, y: Array, sigma: Array) -> tuple[Array, Array]:
        """Returns the next multipliers, and the point of the domain that goes with them."""
        m = len(self.C)
        p = self.prox(v := z[m:] + y[m:] / sigma[m:], sigma[m:])
        of_rows = (
            y[:0] if self.rows is None else next_multipliers(self.rows, z[:m], y[:m], sigma[:m])
        )
        return jnp.concatenate([of_rows, sigma[m:] * (v - p)]), p

    def pooled(self, v: Array) -> Array:
        """Gives the entries that share a prox their mean."""
        m = len(self.C)
        blocks = self.space.map(_pooled, self.space.unravel(v[m:]))
        return ravel([v[:0] if self.rows is None else self.rows.pooled(v[:m]), *blocks])

    def value(self, x: Array) -> Array:
        total = self.space.sum(BlockProx.value, self.space.unravel(x))
        return total if self.rows is None else total + jnp.sum(self.rows.values(self.C @ x))


def _takes_own_steps(prox: BlockProx) -> bool:
    """Whether each entry of the block can have its own σ."""
    return prox.separable or type(prox.domain) is L1Ball


def _has_labels(prox: BlockProx) -> bool:
    """Whether the block falls apart into groups, so that each can have its own σ."""
    return type(prox.penalty) is LabelledSum and prox.domain._separable


def _pooled(prox: BlockProx, v: Array) -> Array:
    if _has_labels(prox):
        norm = as_sum(prox.penalty)._norm
        return jnp.square(norm(jnp.sqrt(v)) / norm(jnp.ones_like(v)))
    return v if _takes_own_steps(prox.euclidean()) else jnp.full_like(v, v.mean())


def _slope_over_radius(prox: BlockProx, g: Array) -> Array:
    """In an ℓ₁ ball no entry moves further than the radius, however soft it is."""
    if type(prox.domain) is not L1Ball:
        return jnp.zeros_like(g)
    return jnp.full_like(g, safe_divide(jnp.abs(g).max(), prox.domain.radius))


def _group_weights(prox: BlockProx, x: Array) -> Array:
    """Returns them by entry. An infinite one gives no scale."""
    weights = jnp.zeros_like(x) + or_zero(as_sum(prox.penalty).group)
    return jnp.where(weights < infinite_weight(x.dtype), weights, 0)


class _State(NamedTuple):
    """The state between two Newton steps.

    Attributes:
        d: The move from the point of the model.
        y: The multipliers of the augmented Lagrangian.
        residual: |z − p| at the last update, as a mean over each block.
        error: The largest of those then, relative to the size of its own terms.
        solution: The multipliers at that update, and the points at which they are subgradients:
            of the blocks, and of the rows. Last comes the slope that was left.
        solved: Whether those solve the model.
        stepped: Whether d has moved since that update.
        damping: The share of its diagonal that the next Newton system is raised by.
    """

    going: Array
    d: Array
    y: Array
    sigma: Array
    residual: Array
    error: Array
    solution: tuple[Array, Array, Array, Array]
    solved: Array
    stepped: Array
    damping: Array
    steps: Array
    updates: Array


def minimize(problem: Problem, rows: Rows | None, request: Request) -> Minimum:
    """Minimizes the model, with its multipliers. Its x need not keep the rows."""
    point, space, eps = request.point, problem.space, float(jnp.finfo(problem.dtype).eps)
    x, (sizes, damping, _) = ravel(point.x), request.convexity
    gradient = tuple(jnp.where(jnp.isfinite(g), g, 0) for g in point.gradient)
    C = jnp.zeros((0, len(x)), x.dtype) if request.C is None else request.C
    terms, m, g = _Terms(space, rows, C), len(C), ravel(gradient)
    fallback = fallback_lipschitz(problem, point.x, point.smooth, gradient, within_bounds=True)
    fallback = tuple(
        jnp.broadcast_to(L[:, None], v.shape) for L, v in zip(fallback, gradient, strict=True)
    )
    # The curvature of a loss that has saturated is no scale for the penalties.
    least = ravel(fallback) * (_LEAST_CURVATURE if degree(problem) > 2 else 0)
    if any(type(leaf.prox.domain) is L1Ball for leaf in space.leaves):
        least = jnp.maximum(
            least, _LEAST_CURVATURE * ravel(space.map(_slope_over_radius, gradient))
        )
    curvature, sigma = jnp.where(sizes > 0, jnp.maximum(sizes, least), ravel(fallback)), x[:0]
    if rows is not None:
        sigma, by_entry = first_penalties(
            rows,
            point.x,
            request.y[:m],
            space.unravel(jnp.where(sizes > 0, curvature, 0)),
            fallback,
            1.0,
        )
        curvature = ravel(by_entry)
    # A group norm that outweighs f in an entry sets that entry's scale.
    level = jnp.abs(point.smooth) + jnp.abs(terms.value(x))
    weights = ravel(space.map(_group_weights, point.x))
    curvature = jnp.maximum(curvature, _GROWTH * safe_divide(weights * weights, level))
    own_sigma = jnp.concatenate([sigma, curvature])
    sigma = first_sigma = 1 / terms.pooled(1 / own_sigma)
    H = plus_diagonal(request.hessian, damping * sizes)
    if request.depth is not None:  # The nearest point that keeps the rows.
        nearest = plus_diagonal(jnp.zeros_like(H), curvature)
        g, H = select(request.depth > 0, (0 * g, nearest), (g, H))
    A, absolute = jnp.vstack([C, jnp.eye(len(x), dtype=x.dtype)]), terms._replace(C=jnp.abs(C))

    # Measured from the point, piecewise linear rows lose no digits to an offset in x.
    origin = jnp.zeros(m + len(x), x.dtype)
    if rows is not None and rows.polyhedral:
        origin = origin.at[:m].set(C @ x)
        moved = rows._replace(lower=rows.lower - origin[:m], upper=rows.upper - origin[:m])
        terms = terms._replace(rows=moved)
    at_point = jnp.where(origin != 0, 0, terms.matvec(x))

    def iterate(state: _State) -> _State:
        d, y, sigma = state.d, state.y, state.sigma
        z = at_point + terms.matvec(d)
        (new_y, p), jacobian = jax.linearize(lambda z: terms.update(z, y, sigma), z)
        weighted = jnp.nan_to_num(jax.vmap(lambda v: jacobian(v)[0], 1, 1)(A))
        # Far from its kinks a prox has the derivative 1, and rounding would leave curvature < 0.
        floor = state.damping * (stiffest := curvature + sigma @ (A * A))
        matrix = plus_diagonal(C.T @ weighted[:m] + weighted[m:], floor)
        matrix = matrix + H if H.ndim == 2 else plus_diagonal(matrix, H)
        own = g + product(H, d)
        slope = own + terms.rmatvec(new_y)
        move = cho_solve((lax.linalg.cholesky(matrix, symmetrize_input=False), True), -slope)
        # At a tie, the derivative of a prox may fit neither side. A gradient step leaves the tie.
        move = jnp.where(jnp.isnan(move).any(), -slope / stiffest, move)
        decrement, change = -slope @ move, (new_y - y) / sigma
        of_z = absolute.matvec(jnp.abs(x + d))
        offsets = jnp.where(origin != 0, of_z, 0)
        of_x = jnp.where(origin != 0, absolute.matvec(jnp.abs(d)), of_z)
        of_z = of_x + (shift := jnp.abs(new_y) / sigma)
        noise = eps * (
            jnp.abs(g)
            + product(jnp.abs(H), jnp.abs(d))
            + absolute.rmatvec(sigma * terms.pooled(of_z))
        )
        balanced = jnp.all(jnp.abs(slope) <= 8 * noise)
        pulls = jnp.abs(own) + absolute.rmatvec(jnp.abs(new_y))
        stationary = jnp.all(jnp.abs(slope) <= 8 * noise + eps**0.4 * pulls)
        t, straight = _line_search(
            terms, z, y, sigma, move, own @ move, move @ product(H, move), decrement
        )
        straight &= 2 * jnp.sum(floor * move * move) > decrement  # Else it is only rounding.
        straight &= state.damping < 2 * eps**0.8  # Or the damping that short steps called for.
        stuck = ~(t > 0) | (t * jnp.abs(move) <= eps * jnp.abs(x + d)).all()
        stationary |= stuck & (t == 1)
        # Rockafellar's rule: the error of the inner solve is small beside the multipliers' step.
        # Without a step since the last update, every residual would seem not to fall.
        accurate = (decrement <= 0.01 * jnp.sum(sigma * change * change)) & state.stepped
        # The multipliers of an exact fit are all rounding, so they never settle on their own scale.
        left = jnp.abs(decrement) + jnp.abs(change) @ (
            jnp.abs(new_y) + jnp.maximum(sigma, own_sigma) * jnp.abs(change)
        )
        exact = left <= (8 * eps) ** 2 * (sizes @ (x + d) ** 2) + eps**0.8 * (d @ (own - g))
        due = balanced | stuck | accurate | exact

        # Beside a soft entry of its block, the residual of a stiff one would look like rounding.
        root = jnp.sqrt(curvature)
        size = jnp.max(jnp.abs(x + d) * root + jnp.abs(new_y[m:]) / root)
        on_own_scale = jnp.pad(jnp.abs(change[m:]) * safe_divide(root, size), (m, 0))
        pooled = terms.pooled(of_z)
        residual = terms.pooled(jnp.maximum(jnp.abs(change), on_own_scale * pooled))
        error, tight = jnp.max(safe_divide(jnp.abs(change), of_z)), eps**0.8
        # With a σ that is far too small, y/σ makes any residual look like rounding. Its cost tells.
        allowed = eps**0.6 * terms.pooled(of_x) + eps**0.8 * offsets
        cost = terms.pooled(jnp.abs(new_y) * (jnp.abs(change) + eps * shift - allowed))
        # The fall that the multipliers hold back measures the value without any constant in it.
        worth = jnp.minimum(level, new_y @ (new_y / own_sigma)) + jnp.abs(new_y) @ jnp.abs(z)
        costly = (cost > eps**0.5 * worth) & (level > 0)
        converged = jnp.all((residual <= eps**0.6 * pooled + eps**0.8 * offsets) & ~costly)
        # σ stays where the rounding of z, times σ, leaves the multipliers half their digits.
        ceiling = safe_divide(
            terms.pooled(jnp.abs(new_y)), eps**0.6 * terms.pooled(jnp.abs(z)), jnp.inf
        )
        slow = (_GROWTH * residual > state.residual) & ((residual > tight * pooled) | costly)
        grown = jnp.where(slow & (_GROWTH * sigma < ceiling), _GROWTH * sigma, sigma)
        # It may have grown while its block rested at 0, and would now freeze the soft entries.
        grown = jnp.minimum(grown, jnp.maximum(_GROWTH * ceiling, first_sigma))
        falling = (residual > tight * pooled) & (residual < 0.9 * state.residual)
        done = converged & ((error <= tight) | ((error > state.error / 2) & ~falling.any()))
        updated = _State(
            ~done & ~exact & (state.updates < _MAX_UPDATES),
            d,
            new_y,
            grown,
            residual,
            error,
            (new_y, p, (z - change)[:m], slope),
            (converged & stationary) | exact,
            jnp.bool_(False),
            state.damping,
            state.steps,
            state.updates + 1,
        )
        moved = d + t * move
        stepped = state._replace(
            going=~straight,
            d=moved,
            solution=(new_y, jnp.where(straight, x + moved, p), (z - change)[:m], slope),
            solved=jnp.bool_(False),
            stepped=jnp.bool_(True),
            # Where H is flat, rounding drives long moves, which leave a curved boundary.
            damping=jnp.clip(state.damping * jnp.where(t < 1, 30, 0.1), eps**0.8, eps**0.5),
        )
        state = select(due, updated, stepped)
        return state._replace(steps=state.steps + 1)

    none, never = jnp.int32(0), jnp.full((), jnp.inf, x.dtype)
    no, y = jnp.bool_(False), request.y
    solution, slight = (y, x, at_point[:m], g), jnp.full_like(never, eps**0.8)
    first = _State(~no, 0 * x, y, sigma, 0 * y, never, solution, no, ~no, slight, none, none)
    end = lax.while_loop(lambda state: state.going & (state.steps < request.budget), iterate, first)
    terms = terms._replace(rows=rows)
    (y, to, on_rows, left), z = end.solution, terms.matvec(x + end.d)
    d = to - x
    slope, bend, held = sums(g * d, d * product(H, d), damping * sizes * d * d)
    change = slope + (bend - held) / 2 + (terms.value(to) - terms.value(x))
    bend += jnp.sum(ridge(space, point.x) * d * d)
    error = jnp.abs(y[:m]) @ end.residual[:m] + jnp.abs(y[m:]) @ jnp.abs(to - z[m:])
    error += jnp.sum(sizes * (to - z[m:]) ** 2)
    # A σ that is far too large passes a real slope off as rounding.
    error += jnp.abs(left) @ jnp.minimum(jnp.abs(to), safe_divide(jnp.abs(left), sizes, jnp.inf))
    of_rows = 0 * change if rows is None else conjugate(rows, y[:m], on_rows)
    return Minimum(to, y, of_rows, change, bend, error, end.solved, no, end.steps)


def _line_search(
    terms: _Terms,
    z: Array,
    y: Array,
    sigma: Array,
    move: Array,
    slope: Array,
    bend: Array,
    fall: Array,
) -> tuple[Array, Array]:
    """Bisects to where the slope of the augmented Lagrangian has nearly vanished.

    `slope` and `bend` are those of the quadratic along the move, and `fall` is minus the whole
    slope at its start. Also says whether that slope stays the same all the way.
    """
    change = terms.matvec(move)
    Carry = tuple[Array, Array, Array, Array, Array, Array]

    def bisect(carry: Carry) -> Carry:
        _, trials, t, low, high, _ = carry
        here = slope + t * bend + change @ terms.update(z + t * change, y, sigma)[0]
        done = (jnp.abs(here) <= 0.1 * fall) | ((t == 1) & (here < 0))
        low, high = select(done | (here < 0), (t, high), (low, t))
        middle = jnp.where(high > 4 * low, jnp.sqrt(low * high), (low + high) / 2)
        following = jnp.where(low > 0, middle, high * jnp.minimum(high, 0.5) ** 0.5 / 1.5)
        straight = (t == 1) & (here <= -0.999 * fall)
        return ~done & (trials < _MAX_TRIALS), trials + 1, following, low, high, straight

    one = jnp.ones_like(fall)
    first = fall > 0, jnp.int32(0), one, 0 * one, one, jnp.bool_(False)
    *_, t, _, straight = lax.while_loop(lambda carry: carry[0], bisect, first)
    return t, straight
