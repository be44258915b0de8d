"""The scaled prox-mapping, in which each entry of a block has its own step.

It minimizes ⟨g, s⟩ + h(s) + ½·Σ (s_j − x_j)²/step_j over the domain. Unlike one step for the whole
block, that moves entries in different units alike.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from uarm_jax._prox import thresholds
from uarm_jax._prox.ball import Ball
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.boxes import Intervals
from uarm_jax._prox.capped_simplex import CappedSimplex
from uarm_jax._prox.capped_threshold import capped
from uarm_jax._prox.l1_ball import L1Ball
from uarm_jax._prox.labelled_groups import LabelledSum
from uarm_jax._prox.penalty_sum import PenaltySum, as_sum, or_zero
from uarm_jax._prox.simplex import Simplex
from uarm_jax._utils.numerics import follow_root, norm, safe_divide

_SIMILAR = 30  # Within this factor of the stiffest curvature, an entry keeps its block's step.
_MAX_STEPS = 100  # Of Newton's method for a multiplier. It takes about one for each scale.


def has_scaled_prox(prox: BlockProx) -> bool:
    """Whether `scaled_prox` knows the block."""
    domain, penalty = prox.euclidean().domain, prox.penalty or PenaltySum()
    if type(penalty) not in (PenaltySum, LabelledSum) or not isinstance(penalty, PenaltySum):
        return False
    if type(domain) is Ball:
        return penalty.group is None and (penalty.l1 is None or domain.center is None)
    return isinstance(domain, Intervals | L1Ball | Simplex | CappedSimplex)


def lengthening(curvature: Array, stiffest: Array) -> Array:
    """Returns the factor on the step of each entry, which is 1 where its curvature is unknown."""
    shares, eps = _SIMILAR * safe_divide(curvature, stiffest), jnp.finfo(curvature.dtype).eps
    return 1 / jnp.where(shares > 0, jnp.clip(shares, eps**2, 1), 1)


def scaled_prox(prox: BlockProx, x: Array, g: Array, steps: Array) -> Array:
    """Returns the minimizer for one block, whose `steps` have the shape of x."""
    prox = prox.euclidean()
    domain, penalty = prox.domain, as_sum(prox.penalty)
    curvature = 1 / steps + or_zero(penalty.l2)
    if isinstance(domain, CappedSimplex):
        heights = x / steps - domain._costs(x, g, penalty)
        return capped(heights, curvature, domain.total, domain._caps(x))[0]
    if isinstance(domain, Simplex) and penalty.entropy is None:
        heights = x / steps - domain._costs(g, penalty)
        return thresholds.quadratic(heights, curvature, domain.total, domain.mask)[0]
    if isinstance(domain, Simplex):
        costs, _ = domain._in_shares(domain._costs(g, penalty), penalty)
        terms = x / steps - costs, jnp.asarray(penalty.entropy), domain.total * curvature
        return domain.total * jnp.exp(thresholds.entropic(*terms, domain.mask)[0])
    if isinstance(domain, Ball):
        offset = domain._offset(free := penalty._step(x, g, steps))
        pull = _root(safe_divide(offset * curvature, domain.radius), curvature, norm)
        share = jnp.where(domain.radius > 0, curvature / (curvature + pull), 0)
        return jnp.where(share < 1, or_zero(domain.center) + share * offset, free)
    if penalty.group is None:
        return prox.step(x, g, steps)
    without = PenaltySum(penalty.l1, penalty.l2)
    free, threshold = domain._prox(x, g, steps, without), penalty.group / curvature
    length = _root(free, threshold, penalty._norm)
    return free * safe_divide(length, length + threshold, 1)


def _root(u: Array, a: Array, norm: Callable[[Array], Array]) -> Array:
    """Returns the least t ≥ 0 with ‖u/(a + t)‖ ≤ 1, for each group that `norm` measures.

    As in the secular equation of a trust region, the inverse of that norm is concave in t. So
    Newton's steps on it rise to the root.
    """

    fixed_u, fixed_a = lax.stop_gradient((u, a))

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, t, count = carry
        length = norm(y := safe_divide(fixed_u, fixed_a + t))
        rate = safe_divide(length, norm(safe_divide(y, jnp.sqrt(fixed_a + t)))) ** 2
        following = jnp.fmax(t + (length - 1) * rate, t)
        rose = following > t * (1 + 4 * jnp.finfo(t.dtype).eps)
        return rose.any() & (count < _MAX_STEPS), following, count + 1

    below = norm(jnp.maximum(jnp.abs(fixed_u) - fixed_a, 0)) / len(u) ** 0.5
    t = lax.while_loop(lambda carry: carry[0], advance, (jnp.bool_(True), below, jnp.int32(0)))[1]
    return jnp.where(t > 0, follow_root(lambda t: norm(safe_divide(u, a + t)), t), 0)
