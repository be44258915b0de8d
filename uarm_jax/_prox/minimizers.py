"""The minimizer of ⟨g, x⟩ + h(x) over a block whose penalty h is strongly convex."""

import jax.numpy as jnp
from jax import Array

from uarm_jax._prox import thresholds
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.penalty_sum import PenaltySum, as_sum, or_zero
from uarm_jax._prox.simplex import Simplex
from uarm_jax._utils.numerics import clip, solve_log


def has_minimizer(prox: BlockProx) -> bool:
    """Whether it is known for these kinds of pieces, given entropy or a ridge on every entry."""
    penalty, domain = prox.penalty or PenaltySum(), prox.euclidean().domain
    plain = type(penalty) is PenaltySum and penalty.group is None
    return plain and (type(domain) is Simplex or domain._separable)


def minimizer(prox: BlockProx, g: Array) -> Array:
    """Returns it."""
    penalty, domain = as_sum(prox.penalty), prox.euclidean().domain
    if isinstance(domain, Simplex):
        costs = domain._costs(g, penalty)
        if penalty.entropy is None:
            return thresholds.quadratic(-costs, penalty.l2, domain.total, domain.mask)[0]
        costs, ridge = domain._in_shares(costs, penalty)
        shares = jnp.exp(thresholds.entropic(-costs, penalty.entropy, ridge, domain.mask)[0])
        return domain.total * shares
    l1 = or_zero(penalty.l1)
    if penalty.entropy is None:
        x = -(g - clip(g, -l1, l1) if penalty.l1 is not None else g) / penalty.l2
    else:
        x = jnp.exp(solve_log(penalty.entropy, penalty.l2, -(g + l1 + penalty.entropy)))
    return penalty._pin(clip(x, *domain._box(g)))
