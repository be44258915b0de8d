"""How well a point keeps the rows, and the proof that no point does."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from uarm_jax._judge.tolerances import ULPS, default_tolerance
from uarm_jax._linalg.krylov import conjugate_residuals
from uarm_jax._objectives.rows import Rows
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Space
from uarm_jax._tracing.phases import phase
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, abs_inner, max_abs

# A row whose terms all tend to 0 has no scale of its own. They count as 0 at this share of the
# tolerance, beside the largest entry of x.
_NEGLIGIBLE = 1e-4
_ZERO_BOUND = 1e-13  # Likewise for its bound, which is often a 0 that float64 has left rounding in.
_PROOF_ULPS = 16  # A proof holds for a matrix within this many last places of the given one.
_NOISE = 0.4  # Entries of a direction below ε to this power, beside its largest, are dropped.
_REFINEMENTS = 6
_MAX_STEPS = 500  # Of one refinement.
_PARALLEL = 1e-4  # The cosine between a row and a ray that runs along it.


class Feasibility(NamedTuple):
    """The rows at a point.

    Attributes:
        violation: The largest amount by which a row is broken.
        excess: The largest violation over what its row is allowed. At most 1 for success.
        relative: That times the tolerance.
        cost: Σ|multiplier|·violation, by about which the value may lie below the optimum.
        magnitude: The size of the terms of ⟨multipliers, Cx⟩.
        at_bounds: That of their product with the bounds and kinks that they point to.
    """

    violation: Array
    excess: Array
    relative: Array
    cost: Array
    magnitude: Array
    at_bounds: Array


def measure(rows: Rows, x: Blocks, z: Array, y: Array, tol: Array) -> Feasibility:
    """Judges x, with z = Cx. A row may be broken by `tol` times the size of its terms."""
    at_bounds = abs_inner(y, rows.bounds_of(y))
    if not rows.walled:
        return Feasibility._make([*[jnp.zeros((), z.dtype)] * 5, at_bounds])
    eps = float(jnp.finfo(z.dtype).eps)
    tol = jnp.where(tol > 0, tol, default_tolerance(z.dtype))
    nearest, sizes, (lower, upper) = rows.nearest(z), rows.sizes(x), rows.pieces.walls
    broken = jnp.abs(z - nearest)
    tol, sizes = jnp.maximum(tol, ULPS * eps), rows.pooled(jnp.maximum(sizes, jnp.abs(nearest)))
    excess = safe_divide(broken, tol * sizes)
    coefficient = safe_divide(rows.squared().row_sums(), rows.absolute().row_sums())
    # An entry that runs away must excuse no row, so 1 or the active bounds limit the scale of x.
    active = jnp.where((z <= lower) | (z >= upper), jnp.abs(nearest), 0)
    largest, limit = max_abs(x), jnp.maximum(safe_divide(active, coefficient).max(), 1)
    negligible = jnp.minimum(jnp.maximum(_NEGLIGIBLE * tol, ULPS * eps) * largest, tol * limit)
    vanishing = safe_divide(sizes, negligible * coefficient, jnp.inf)
    homogeneous = jnp.abs(nearest) <= _ZERO_BOUND * coefficient * jnp.minimum(largest, limit)
    excess = jnp.where(homogeneous, jnp.minimum(excess, vanishing), excess)
    sums = abs_inner(y, broken), abs_inner(y, sizes)
    return Feasibility(broken.max(), excess.max(), tol * excess.max(), *sums, at_bounds)


@phase
def recedes(rows: Rows, origin: Blocks, x: Blocks) -> tuple[None, Array]:
    """Reads whether the ray from `origin` through x leads across no bound of a row."""
    ray = optax.tree.sub(x, origin)
    change, norms = rows.matvec(ray), jnp.sqrt(rows.squared().row_sums())
    rounding = ULPS * jnp.finfo(change.dtype).eps * norms * max_abs(ray)
    allowed = _PARALLEL * rows.sizes(ray) + rounding
    return None, jnp.all(jnp.abs(rows.against_walls(change)) <= allowed)


class _Search(NamedTuple):
    going: Array
    proved: Array
    refinements: Array
    direction: Array
    held: Blocks  # The entries on which Cᵀd is being brought to 0.


@phase
def prove_infeasible(
    space: Space, rows: Rows, x: Blocks, y: Array, last_y: Array
) -> tuple[Array, Array]:
    """Refines the change of the multipliers into a direction d of Farkas's lemma, if it can.

    Every z between the bounds has ⟨d, z⟩ ≤ ⟨d, b⟩, for the bounds b that d points to. So no point
    is feasible if ⟨Cᵀd, s⟩ > ⟨d, b⟩ throughout the domain. Where the domain is unbounded that needs
    zeros in Cᵀd. Least-squares corrections make them, down to the rounding of their own terms.
    """
    info = jnp.finfo(y.dtype)
    unit, squares = _PROOF_ULPS * float(info.eps), rows.squared()
    norms = jnp.sqrt(rows.squared().row_sums())
    norms = jnp.where(norms > 0, norms, 1)

    def is_open(prox: BlockProx, x: Array, g: Array) -> Array:
        """Marks the entries along which ⟨g, s⟩ falls without limit."""
        lower, upper = prox.bounding_box(x)
        unbounded = jnp.abs(jnp.where(g > 0, lower, upper)) == info.max
        return unbounded & (g != 0) & (prox.domain._separable or prox.unconstrained)

    def unpinned(prox: BlockProx, g: Array) -> Array:
        return g if prox.penalty is None else prox.penalty._pin(g)

    def fall(prox: BlockProx, x: Array, g: Array) -> Array:
        return prox._replace(penalty=None).gap(x, g)

    def refine(search: _Search) -> _Search:
        d = rows.against_walls(search.direction)
        d = safe_divide(d, jnp.max(jnp.abs(d) * norms))
        d = jnp.where(jnp.abs(d) * norms > float(info.eps) ** _NOISE, d, 0)
        g, sizes = space.map(unpinned, rows.rmatvec(d)), rows.absolute().rmatvec(jnp.abs(d))
        opened = space.map(is_open, x, g)
        left = jax.tree.map(lambda g, opened: jnp.where(opened, g, 0), g, opened)
        closed, bounds = optax.tree.sub(g, left), rows.support(d)
        lowered = space.sum(fall, x, closed)
        margin = jnp.sum(d * rows.accurate_matvec(x) - bounds) - lowered
        # Rounding in Cᵀd counts over the whole width of a box.
        rounding = unit * (abs_inner(sizes, space.map(_extent, x, closed, sizes)) + lowered)
        separates = margin > rounding + unit * jnp.abs(bounds).sum()
        vanished = jax.tree.map(lambda g, size: jnp.all(jnp.abs(g) <= unit * size), left, sizes)
        proved = separates & jnp.stack(vanished).all()
        going = separates & ~proved & (search.refinements < _REFINEMENTS)

        held = jax.tree.map(jnp.logical_or, search.held, opened)
        weights = jnp.where(d == 0, 0, 1 / norms**2)
        scale = tuple(
            jnp.where(mask, safe_divide(1, jnp.sqrt(diagonal)), 0)
            for mask, diagonal in zip(held, squares.rmatvec(weights), strict=True)
        )

        def normal(t: Blocks) -> tuple[Blocks, Array]:
            change = weights * rows.matvec(optax.tree.mul(scale, t))
            return optax.tree.mul(scale, rows.rmatvec(change)), change

        b = optax.tree.mul(scale, g)
        goal, steps = float(info.eps) ** 0.5 * max_abs(b), jnp.where(going, _MAX_STEPS, 0)
        change = conjugate_residuals(normal, b, lambda r: max_abs(r) <= goal, steps).aux
        return _Search(going, proved, search.refinements + 1, d - change, held)

    nowhere = tuple(jnp.zeros(v.shape, bool) for v in x)
    first = _Search(jnp.bool_(True), jnp.bool_(False), jnp.int32(0), y - last_y, nowhere)
    last = lax.while_loop(lambda search: search.going, refine, first)
    return last.direction, last.proved


def _extent(prox: BlockProx, x: Array, g: Array, size: Array) -> Array:
    """The size of the entries where ⟨g, s⟩ may be least, if g errs in the last places of `size`."""
    info = jnp.finfo(x.dtype)
    lower, upper = (jnp.where(jnp.abs(v) < info.max, jnp.abs(v), 0) for v in prox.bounding_box(x))
    doubt = _PROOF_ULPS * info.eps * size
    return jnp.abs(x) + jnp.maximum(jnp.where(g > -doubt, lower, 0), jnp.where(g < doubt, upper, 0))
