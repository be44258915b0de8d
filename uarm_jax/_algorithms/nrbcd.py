"""Algorithm 3: x⁺ = argmin V[x](·) + ψ_i(·, x), for a model ψ_i of the objective along a block."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from uarm_jax._algorithms.uarm import OracleOutput, from_mirror, prox_step
from uarm_jax._oracles.subspace import Subspace
from uarm_jax._prox.space import Space
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, PerBlock, inner, lerp

_MAX_INNER_STEPS = 1000


def composite_step(space: Space, output: OracleOutput, lipschitz: PerBlock, x: Blocks) -> Blocks:
    """Steps with ψ_i(y, x) = ⟨∇_i f(x), y − x⟩ + h_i(y) − h_i(x), in mirror coordinates."""
    return prox_step(space, output.subspace, x, output.gradient, tuple(1 / L for L in lipschitz))


class _InnerState(NamedTuple):
    mirror: Blocks
    gradient: Blocks
    curvature: Array  # The model's curvature as far as it has shown, in units of L_i.
    tries: Array
    done: Array


def model_step(
    space: Space,
    model: Callable[[Blocks], Array],
    subspace: Subspace,
    lipschitz: PerBlock,
    mirror: Blocks,
) -> Blocks:
    """Steps with ψ_i = `model` + h_i, by prox steps in the block until it stops moving.

    Each minimizes the model's tangent at z, plus V[x](·) + curvature·V[z](·). The two Bregman
    divergences add up to one, whose centre is their weighted mean in mirror coordinates.
    """
    eps = jnp.finfo(mirror[0].dtype).eps

    def gradient(m: Blocks) -> Blocks:
        return subspace.project(space, jax.grad(model)(from_mirror(space, m)))

    def improve(now: _InnerState) -> _InnerState:
        share = 1 / (1 + now.curvature)
        centre = lerp(now.mirror, mirror, share)
        step_sizes = tuple(share / L for L in lipschitz)
        moved = prox_step(space, subspace, centre, now.gradient, step_sizes)
        z, slope = from_mirror(space, moved), gradient(moved)
        move = optax.tree.sub(z, from_mirror(space, now.mirror))
        slope_change = inner(optax.tree.sub(slope, now.gradient), move)
        secant = safe_divide(slope_change, space.norm_sq(move, lipschitz))
        block = subspace.project(space, z)
        done = inner(move, move) <= (4 * eps) ** 2 * inner(block, block)
        fits = secant <= now.curvature + 0.5  # V[x] adds a curvature of 1, which gives slack.
        raised = jnp.maximum(2 * now.curvature + 0.5, jnp.nan_to_num(secant, posinf=0))
        accepted = now._replace(mirror=moved, gradient=slope)
        rejected = now._replace(curvature=raised)
        return optax.tree.where(fits, accepted, rejected)._replace(tries=now.tries + 1, done=done)

    zero = jnp.zeros((), mirror[0].dtype)
    start = _InnerState(mirror, gradient(mirror), zero, jnp.int32(0), jnp.asarray(False))
    return lax.while_loop(lambda s: ~s.done & (s.tries < _MAX_INNER_STEPS), improve, start).mirror
