"""The quadratic model of a problem at a point, in the form that `minimize_model` takes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from uarm_jax._objectives.problem import Problem
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.penalty_sum import PenaltySum
from uarm_jax._prox.piecewise_linear import PiecewiseLinear
from uarm_jax._prox.space import Space
from uarm_jax._second_order.dense import cholesky, triangular_inverse
from uarm_jax._second_order.program import plus_diagonal, rescaled
from uarm_jax._second_order.scaling import Model
from uarm_jax._utils.host import xp
from uarm_jax._utils.tree import Blocks, ravel

# Of its size: what a step leaves of an entry with entropy. From 0 it would take many to come back.
_LEAST_SHARE = 0.01


class Expansion(NamedTuple):
    """All that a model needs of a point but f's Hessian, as vectors over the entries of x.

    Attributes:
        slope: That of f and the penalty, but for its kinks.
        l1: The weight of the kink at 0.
        l2: The curvature of the penalty.
        totals: Those of the simplices, one for each.
    """

    x: Array
    gradient: Array
    lower: Array
    upper: Array
    slope: Array
    l1: Array
    l2: Array
    totals: Array


class ModelSolution(NamedTuple):
    """What is known of a model's minimizer.

    Attributes:
        decrement: By how much the model falls there.
        solved: Whether it was found, and so near that the model still holds.
        steps: The factorizations, or Krylov steps.
        length: The largest entry of the move to it.
    """

    decrement: Array
    solved: Array
    steps: Array
    length: Array

    @classmethod
    def of(
        cls, problem: Problem, x: Blocks, to: Blocks, decrement: Array, solved: Array, steps: Array
    ) -> "ModelSolution":
        """Describes the move from x `to` the minimizer."""
        solved &= xp.isfinite(decrement)
        if not problem.quadratic:
            solved &= ~outgrows_model(problem.space, x, to)
        return cls(decrement, solved, steps, xp.abs(ravel(to) - ravel(x)).max())


def has_model(space: Space) -> bool:
    """Whether every block is polyhedral, but for smooth terms of its penalty."""
    return all(_split_entropy(leaf.prox)[0].polyhedral for leaf in space.leaves)


def has_entropy(space: Space) -> bool:
    """Whether a penalty has that term, whose curvature is not constant."""
    return any(_split_entropy(leaf.prox)[1] is not None for leaf in space.leaves)


def has_l1(space: Space) -> bool:
    """Whether a penalty has that term."""
    return any(v.prox.penalty is not None and v.prox.penalty._l1 is not None for v in space.leaves)


def expand(space: Space, x: Blocks, gradient: Blocks) -> Expansion:
    """Asks the domains and the penalties for their parts."""
    lower, upper, slope, l1, l2 = map(ravel, zip(*space.map(_expand, x, gradient), strict=True))
    simplices = (leaf for leaf in space.leaves if leaf.prox.is_simplex)
    totals = [jnp.broadcast_to(v.prox.domain.total, v.n) for v in simplices]  # type: ignore[attr-defined]
    return Expansion(
        ravel(x),
        ravel(gradient),
        lower,
        upper,
        slope,
        l1,
        l2,
        ravel([jnp.zeros(0, x[0].dtype), *totals]),
    )


def build_model(
    space: Space,
    at: Expansion,
    hessian: Array,
    units: Array,
    rows: tuple[Array, PiecewiseLinear] | None = None,
) -> Model:
    """Joins f's `hessian`, for x/`units`, to the domain, the penalty and the dense `rows`.

    The model's rows are those, and then one for each simplex.
    """
    sums, l1 = _simplex_rows(space, at.x.dtype), at.l1
    C = sums if rows is None else xp.vstack([rows[0], sums])
    # These are infinite only on a bound where x stays, or at a start that is being moved inside.
    g = xp.where(xp.isfinite(at.slope), at.slope, 0)
    H = plus_diagonal(xp.where(xp.isfinite(hessian), hessian, 0), at.l2 * units * units)
    # The barrier would move an entry that nothing depends on away from its start.
    matters = xp.atleast_2d(H).any(axis=0) | (g != 0) | (l1 > 0) | C.any(axis=0)
    free = (at.lower < at.upper) & (matters | ~xp.isfinite(at.gradient).all())
    H, g = rescaled(H, free.astype(H.dtype)), xp.where(free, g, 0)
    parts = [*(rows or ())[1:], PiecewiseLinear.bounds(at.totals, at.totals)]
    if all(leaf.prox.unconstrained for leaf in space.leaves) and not has_l1(space):
        C = xp.where(free[None], C, 0)  # Only an infinite weight fixes an entry, and at 0.
    else:
        bounds = (xp.where(free, bound, at.x) for bound in (at.lower, at.upper))
        parts.append(PiecewiseLinear.bounds(*bounds))
    if has_l1(space):
        parts.append(PiecewiseLinear(xp.zeros_like(l1), xp.zeros_like(l1), -l1, l1))
    pieces = PiecewiseLinear(*map(xp.concatenate, zip(*parts, strict=True)))
    return Model(at.x, g, H, units, C, xp.where(free[None], sums, 0), pieces)


def outgrows_model(space: Space, before: Blocks, after: Blocks) -> Array:
    """Whether an entry doubles. Beside a bound, as with x·log x, its curvature may then halve."""
    pairs = zip(space.leaves, before, after, strict=True)
    grown = [((a > 0) & (b > 2 * a)).any() for leaf, a, b in pairs if not leaf.prox.unconstrained]
    return xp.stack(grown).any() if grown else xp.bool_(False)


def convexity_modulus(hessian: Array, terms: int) -> Array:
    """Returns μ·diag H ⪯ H, for a matrix H whose entries are rounded sums of that many `terms`.

    With a unit diagonal and H = LLᵀ, the least eigenvalue is at least 1/‖L⁻¹‖²_F.
    """
    diagonal, n = xp.diagonal(hessian), len(hessian)
    inverse = triangular_inverse(cholesky(rescaled(hessian, 1 / xp.sqrt(diagonal))))
    rounding = n * (terms + n) ** 0.5 * float(xp.finfo(hessian.dtype).eps)
    modulus = 0.5 / xp.sum(inverse**2) - rounding
    return xp.where(modulus > 0, modulus * diagonal, 0)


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


def _simplex_rows(space: Space, dtype: np.dtype) -> Array:
    """Returns a row of ones for each simplex."""
    spans, first = [np.zeros((2, 0), np.int32)], 0
    for leaf in space.leaves:
        starts = first + leaf.p * np.arange(leaf.n if leaf.prox.is_simplex else 0, dtype=np.int32)
        spans.append(np.array([starts, starts + leaf.p]))
        first += leaf.n * leaf.p
    (begin, end), entries = np.hstack(spans)[:, :, None], xp.arange(first, dtype=np.int32)[None]
    return ((entries >= begin) & (entries < end)).astype(dtype)
