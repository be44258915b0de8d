"""An ℓ₁ ball as an orthant and one row, which have the same face at a solution.

The ball's projection spreads each move over all entries, so that the curvature of the stiffest
would hide that of the softest. In an orthant, every entry has its own scale.
"""

import jax.numpy as jnp
from jax import Array, lax

from uarm_jax._certificate.tolerances import ULPS
from uarm_jax._derivatives.sensitivity import Program, Solution, finite
from uarm_jax._linalg.columns import DenseColumns
from uarm_jax._objectives.rows import RowGroup, Rows
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.boxes import Box
from uarm_jax._prox.l1_ball import L1Ball
from uarm_jax._prox.penalty_sum import as_sum, or_zero
from uarm_jax._prox.space import Leaf
from uarm_jax._utils.numerics import safe_divide

_ROUNDING = 0.6  # A power of ε: the share of a sum that may be its error.


def as_rows(program: Program, solution: Solution) -> tuple[Program, Solution]:
    """Returns the same program without ℓ₁ balls, and its solution. Their rows come last."""
    problem, rows, _ = program
    leaves, x = list(problem.space.leaves), program.primal(solution)
    balls = [k for k, leaf in enumerate(leaves) if type(leaf.prox.domain) is L1Ball]
    if not balls:
        return program, solution
    if rows is None:
        none = jnp.zeros(0, x[0].dtype)
        rows, y = Rows((), none, none, None, None, tuple((leaf.n, leaf.p) for leaf in leaves)), none
    else:
        y = solution[-1]
    fixed, point = lax.stop_gradient((problem, x))
    diagonal = problem.space.unravel(jnp.diagonal(fixed.hessian(point, fixed.matvec(point))))
    local = x, finite(problem.value_and_grad(x)[1]), finite(program.slope(solution)), diagonal
    for k in balls:
        signs, held, radii, multipliers = leaves[k].map(_face, *(blocks[k] for blocks in local))
        leaves[k] = _in_orthant(leaves[k], jnp.where(held, signs, 0))
        rows, y = _with_sums(rows, k, signs, radii), jnp.concatenate([y, multipliers])
    problem = problem._replace(space=problem.space._replace(leaves=tuple(leaves)))
    return Program(problem, rows), (*x, y)


def _face(
    prox: BlockProx, x: Array, gradient: Array, slope: Array, diagonal: Array
) -> tuple[Array, Array, Array, Array]:
    """Returns a block's signs, the zeros that the ball holds, its radius and its multiplier."""
    assert isinstance(prox.domain, L1Ball)
    radius, penalty, sizes = prox.domain.radius, as_sum(prox.penalty), jnp.abs(x)
    total, eps = sizes.sum(), float(jnp.finfo(x.dtype).eps)
    # A projection can leave the last digits of the radius in an entry that should be 0.
    zero, rounding = sizes <= ULPS * eps * total, eps**_ROUNDING
    signs = lax.stop_gradient(jnp.where(jnp.where(zero, -slope, x) < 0, -1, 1).astype(x.dtype))
    pull = -signs * slope - or_zero(penalty.l1) - or_zero(penalty.l2) * sizes
    # The error of x shows least in the slope of the softest entry.
    softest = jnp.argmin(jnp.where(zero, jnp.inf, diagonal))
    multiplier = jnp.where(total > 0, pull[softest], pull.max())
    # It is active if a step with each entry's own curvature would cross the boundary.
    reach = safe_divide(1, diagonal + or_zero(penalty.l2), jnp.inf).sum(where=~zero)
    active = radius - total <= multiplier * reach + rounding * total
    active &= (multiplier > 0) & (multiplier * total >= rounding * jnp.abs(x * gradient).sum())
    # Were the others bounded too, the error of the multiplier could push a soft entry to 0.
    held = active & zero & (pull < multiplier)
    return signs, held, radius, jnp.where(active, multiplier, 0)


def _in_orthant(leaf: Leaf, signs: Array) -> Leaf:
    """Keeps the penalty. An entry whose sign is 0 is free."""
    far = jnp.full_like(signs, jnp.inf)
    box = Box(jnp.where(signs > 0, 0, -far), jnp.where(signs < 0, 0, far))
    return leaf._replace(prox=leaf.prox._replace(domain=box), varies=(True, True, *leaf.varies[1:]))


def _with_sums(rows: Rows, k: int, signs: Array, radii: Array) -> Rows:
    """Adds ⟨signs, x⟩ ≤ radius for each block of leaf `k`."""
    n, infinite = len(signs), jnp.full_like(radii, jnp.inf)
    matrix = DenseColumns(signs[:, :, None] * jnp.eye(n, dtype=signs.dtype)[:, None])
    added = {"lower": -infinite, "upper": radii, "least": -infinite, "most": infinite}
    joined = {
        name: jnp.concatenate([own, new])
        for name, new in added.items()
        if (own := getattr(rows, name)) is not None
    }
    group = RowGroup((matrix,), ((k, k + 1),), n, (), False)
    return rows._replace(groups=(*rows.groups, group), **joined)
