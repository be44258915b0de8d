"""The quadratic model of a problem at a point, in the form that `minimize_model` takes."""

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag, solve_triangular

from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.penalty_sum import PenaltySum
from uarm_jax._prox.piecewise_linear import PiecewiseLinear
from uarm_jax._prox.space import Space
from uarm_jax._second_order.program import plus_diagonal, rescaled
from uarm_jax._second_order.scaling import Model
from uarm_jax._utils.tree import Blocks

# Of its size: what a step leaves of an entry with entropy. From 0 it would take many to come back.
_LEAST_SHARE = 0.01


def has_model(space: Space) -> bool:
    """Whether every block is polyhedral, but for smooth terms of its penalty."""
    return all(_split_entropy(leaf.prox)[0].polyhedral for leaf in space.leaves)


def has_entropy(space: Space) -> bool:
    """Whether a penalty has that term, whose curvature is not constant."""
    return any(_split_entropy(leaf.prox)[1] is not None for leaf in space.leaves)


def has_l1(space: Space) -> bool:
    """Whether a penalty has that term."""
    return any(v.prox.penalty is not None and v.prox.penalty._l1 is not None for v in space.leaves)


def smooth_slope(space: Space, x: Blocks, gradient: Blocks) -> Array:
    """Adds to ∇f the slopes of the penalty's smooth terms."""
    return ravel_pytree([parts[2] for parts in space.map(_expand, x, gradient)])[0]


def build_model(
    space: Space,
    x: Blocks,
    gradient: Blocks,
    hessian: Array,
    units: Array,
    rows: tuple[Array, PiecewiseLinear] | None = None,
) -> Model:
    """Joins f's `hessian`, for x/`units`, to the domain, the penalty and the dense `rows`.

    The model's rows are those, and then one for each simplex.
    """
    by_leaf, flat = space.map(_expand, x, gradient), ravel_pytree(x)[0]
    lower, upper, g, l1, l2 = (ravel_pytree(parts)[0] for parts in zip(*by_leaf, strict=True))
    sums, totals = _simplices(space, x)
    C = sums if rows is None else jnp.vstack([rows[0], sums])
    # These are infinite only on a bound where x stays, or at a start that is being moved inside.
    g = jnp.where(jnp.isfinite(g), g, 0)
    H = plus_diagonal(jnp.where(jnp.isfinite(hessian), hessian, 0), l2 * units * units)
    # The barrier would move an entry that nothing depends on away from its start.
    matters = jnp.atleast_2d(H).any(axis=0) | (g != 0) | (l1 > 0) | C.any(axis=0)
    free = (lower < upper) & (matters | ~jnp.isfinite(ravel_pytree(gradient)[0]).all())
    H, g = rescaled(H, free.astype(H.dtype)), jnp.where(free, g, 0)
    parts = [*(rows or ())[1:], PiecewiseLinear.bounds(totals, totals)]
    if all(leaf.prox.unconstrained for leaf in space.leaves) and not has_l1(space):
        C = jnp.where(free[None], C, 0)  # Only an infinite weight fixes an entry, and at 0.
    else:
        parts.append(
            PiecewiseLinear.bounds(jnp.where(free, lower, flat), jnp.where(free, upper, flat))
        )
    if has_l1(space):
        parts.append(PiecewiseLinear(jnp.zeros_like(l1), jnp.zeros_like(l1), -l1, l1))
    pieces = PiecewiseLinear(*map(jnp.concatenate, zip(*parts, strict=True)))
    return Model(flat, g, H, units, C, jnp.where(free[None], sums, 0), pieces)


def outgrows_model(space: Space, before: Blocks, after: Blocks) -> Array:
    """Whether an entry doubles. Beside a bound, as with x·log x, its curvature may then halve."""
    pairs = zip(space.leaves, before, after, strict=True)
    grown = [((a > 0) & (b > 2 * a)).any() for leaf, a, b in pairs if not leaf.prox.unconstrained]
    return jnp.stack(grown).any() if grown else jnp.bool_(False)


def convexity_modulus(hessian: Array, terms: int) -> Array:
    """Returns μ·diag H ⪯ H, for a matrix H whose entries are rounded sums of that many `terms`.

    With a unit diagonal and H = LLᵀ, the least eigenvalue is at least 1/‖L⁻¹‖²_F.
    """
    diagonal, n = jnp.diagonal(hessian), len(hessian)
    roots = lax.rsqrt(diagonal)
    factor = lax.linalg.cholesky(hessian * roots[:, None] * roots[None], symmetrize_input=False)
    inverse = solve_triangular(factor, jnp.eye(n, dtype=factor.dtype), lower=True)
    rounding = n * (terms + n) ** 0.5 * float(jnp.finfo(factor.dtype).eps)
    modulus = 0.5 / jnp.sum(inverse**2) - rounding
    return jnp.where(modulus > 0, modulus * diagonal, 0)


def _split_entropy(prox: BlockProx) -> tuple[BlockProx, Array | None]:
    if not isinstance(prox.penalty, PenaltySum):
        return prox, None
    return prox._replace(penalty=prox.penalty._replace(entropy=None)), prox.penalty.entropy


def _expand(prox: BlockProx, x: Array, g: Array) -> tuple[Array, ...]:
    """Returns the bounds, the slope but for kinks, the L1 weight and the penalty's curvature."""
    prox, entropy = _split_entropy(prox)
    if entropy is None:
        return prox.as_polyhedral(x, g)
    info = jnp.finfo(x.dtype)
    inside = jnp.maximum(x, info.tiny**0.4)  # Far below rounding, and its square does not vanish.
    lower, *parts, l2 = prox.as_polyhedral(x, g + entropy * (1 + jnp.log(inside)))
    lower = jnp.where(entropy > 0, jnp.maximum(lower, _LEAST_SHARE * x), lower)
    return lower, *parts, l2 + entropy / inside


def _simplices(space: Space, x: Blocks) -> tuple[Array, Array]:
    """Returns a row of ones for each simplex, and its total."""
    ones, totals = [], []
    for leaf, rows in zip(space.leaves, x, strict=True):
        count = leaf.n if leaf.prox.is_simplex else 0
        ones.append(jnp.eye(count, leaf.n, dtype=rows.dtype).repeat(leaf.p, axis=1))
        total = getattr(leaf.prox.domain, "total", 0) if count else 0
        totals.append(jnp.broadcast_to(jnp.asarray(total, rows.dtype), count))
    return block_diag(*ones), jnp.concatenate(totals)
