"""How well a point keeps the rows, and the proof that no point does."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from uarm_jax._linalg.krylov import conjugate_residuals
from uarm_jax._objectives.rows import Rows
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Space
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, abs_inner, max_abs

_VANISHING = 1e-4  # Of the tolerance: what is this small beside x or the bounds counts as 0.
_PROOF_ULPS = 16  # A proof holds for a matrix within this many last places of the given one.
_NOISE = 0.4  # Entries of a direction below ε to this power, beside its largest, are dropped.
_REFINEMENTS = 6
_MAX_STEPS = 500  # Of one refinement.


def measure_rows(
    rows: Rows, x: Blocks, z: Array, y: Array, tol: Array, unit: float
) -> tuple[Array, Array, Array]:
    """Returns the `violation`, `excess` and `cost` of a `Certificate`, for z = Cx.

    A row may be broken by `tol` times its bound or the size of its terms. Those are taken about the
    mean of x if that makes them smaller, so an offset does not loosen a row on differences.
    """
    nearest, sizes, (lower, upper) = rows.nearest(z), rows.sizes(x), rows.pieces.finite_range
    broken, mean = jnp.abs(z - nearest), optax.tree.sum(x) / optax.tree.size(x)
    centred = jnp.minimum(sizes, rows.sizes(tuple(v - mean for v in x)))
    scale, sizes = (rows.pooled(jnp.maximum(v, jnp.abs(nearest))) for v in (centred, sizes))
    tol = jnp.maximum(tol, unit)
    excess = safe_divide(broken, tol * scale + unit * sizes)
    # A row whose terms all but vanish beside x has no scale of its own. An entry that runs away
    # must excuse no row, so 1 or the active bounds limit the scale of x.
    coefficient = safe_divide(rows.squared().row_sums(), rows.absolute().row_sums())
    active = jnp.where((z <= lower) | (z >= upper), jnp.abs(nearest), 0)
    reach, share = safe_divide(active, coefficient).max(), jnp.maximum(_VANISHING * tol, unit)
    # Among entries in very different units, a real bound can be that small, so it must be dust.
    vanishing = jnp.where(nearest == 0, share, unit) * max_abs(x)
    negligible = jnp.minimum(vanishing, tol * jnp.maximum(reach, 1))
    excess = jnp.minimum(excess, safe_divide(sizes, negligible * coefficient, jnp.inf))
    # A tiny bound is kept once its violation all but vanishes beside the other active ones.
    beside_others = share * jnp.minimum(reach, max_abs(x)) * coefficient
    excess = jnp.minimum(excess, safe_divide(broken, beside_others, jnp.inf))
    violation, excess = jnp.max(jnp.stack([broken, excess]), axis=1)
    return violation, excess, abs_inner(y, broken)


class _Search(NamedTuple):
    going: Array
    proved: Array
    refinements: Array
    direction: Array
    held: Blocks  # The entries on which Cᵀd is being brought to 0.


def prove_infeasible(space: Space, rows: Rows, x: Blocks, change: Array) -> tuple[Array, Array]:
    """Refines a `change` of the multipliers into a direction d of Farkas's lemma, if it can.

    Every z between the bounds has ⟨d, z⟩ ≤ ⟨d, b⟩, for the bounds b that d points to. So no point
    is feasible if ⟨Cᵀd, s⟩ > ⟨d, b⟩ throughout the domain. Where the domain is unbounded that needs
    zeros in Cᵀd. Least-squares corrections make them, down to the rounding of their own terms.
    """
    info = jnp.finfo(change.dtype)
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
        d = rows.towards_bounds(search.direction)
        d = safe_divide(d, jnp.max(jnp.abs(d) * norms))
        d = jnp.where(jnp.abs(d) * norms > float(info.eps) ** _NOISE, d, 0)
        g, sizes = space.map(unpinned, rows.rmatvec(d)), rows.absolute().rmatvec(jnp.abs(d))
        opened = space.map(is_open, x, g)
        left = jax.tree.map(lambda g, opened: jnp.where(opened, g, 0), g, opened)
        closed, bounds = optax.tree.sub(g, left), rows.support(d)
        lowered = space.sum(fall, x, closed)
        margin = jnp.sum(d * rows.matvec(x) - bounds) - lowered
        # Rounding in Cᵀd counts over the whole width of a box.
        rounding = unit * (abs_inner(sizes, space.map(_extent, x, closed, sizes)) + lowered)
        # Bounds that conflict only in their last digit as float32 are taken to agree.
        separates = margin > rounding + float(jnp.finfo(jnp.float32).eps) * jnp.abs(bounds).sum()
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
    first = _Search(jnp.bool_(True), jnp.bool_(False), jnp.int32(0), change, nowhere)
    last = lax.while_loop(lambda search: search.going, refine, first)
    return last.direction, last.proved


def _extent(prox: BlockProx, x: Array, g: Array, size: Array) -> Array:
    """The size of the entries where ⟨g, s⟩ may be least, if g errs in the last places of `size`."""
    info = jnp.finfo(x.dtype)
    lower, upper = (jnp.where(jnp.abs(v) < info.max, jnp.abs(v), 0) for v in prox.bounding_box(x))
    doubt = _PROOF_ULPS * info.eps * size
    return jnp.abs(x) + jnp.maximum(jnp.where(g > -doubt, lower, 0), jnp.where(g < doubt, upper, 0))
