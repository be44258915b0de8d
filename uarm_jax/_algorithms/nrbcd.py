"""Algorithm 3: x⁺ = argmin V[x](·) + ψ_i(·, x), for a model ψ_i of the objective along a block."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from uarm_jax._algorithms.uarm import OracleOutput, call_oracle, prox_step
from uarm_jax._objectives.problem import Problem
from uarm_jax._oracles.derivatives import Calibration
from uarm_jax._oracles.oracles import Oracle
from uarm_jax._oracles.subspace import Subspace
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Space
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, PerBlock, inner

_MOST_INNER_STEPS = 1000


def composite_step(
    problem: Problem,
    oracle: Oracle,
    calibration: Calibration,
    x: Blocks,
    mirror: Blocks,
    key: Array,
) -> tuple[Blocks, OracleOutput]:
    """Steps with ψ_i(y, x) = ⟨∇_i f(x), y − x⟩ + h_i(y) − h_i(x). Returns x⁺ in mirror coordinates.

    Without a penalty this is the linear model.
    """
    output = call_oracle(problem, oracle, calibration, x, key)
    lengths = tuple(1 / own for own in calibration.lipschitz)
    return prox_step(problem.space, output.drawn, mirror, output.gradient, lengths), output


class _Inner(NamedTuple):
    mirror: Blocks
    gradient: Blocks
    stiffness: Array  # The model's curvature as far as it has shown, in units of L_i.
    tries: Array
    done: Array


def model_step(
    space: Space,
    model: Callable[[Blocks], Array],
    drawn: Subspace,
    lipschitz: PerBlock,
    mirror: Blocks,
) -> Blocks:
    """Steps with ψ_i = `model` + h_i, by prox steps in the block until it stops moving.

    Each minimizes the model's tangent at z, plus V[x](·) + stiffness·V[z](·). The two divergences
    add up to one, whose centre is their weighted mean in mirror coordinates.
    """
    eps = jnp.finfo(mirror[0].dtype).eps

    def primal(m: Blocks) -> Blocks:
        return space.map(BlockProx.from_mirror, m)

    def gradient(m: Blocks) -> Blocks:
        return drawn.project(space, jax.grad(model)(primal(m)))

    def minus(a: Any, b: Any) -> Blocks:
        return jax.tree.map(jnp.subtract, a, b)

    def improve(now: _Inner) -> _Inner:
        share = 1 / (1 + now.stiffness)
        centre = jax.tree.map(lambda z, x: z + share * (x - z), now.mirror, mirror)
        moved = prox_step(
            space, drawn, centre, now.gradient, tuple(share / own for own in lipschitz)
        )
        z, slope = primal(moved), gradient(moved)
        move = minus(z, primal(now.mirror))
        size = space.sum(lambda prox, d, own: own * prox.norm_sq(d), move, lipschitz)
        shown = safe_divide(inner(minus(slope, now.gradient), move), size)
        block = drawn.project(space, z)
        done = inner(move, move) <= (4 * eps) ** 2 * inner(block, block)
        fits = shown <= now.stiffness + 0.5
        stiffer = jnp.maximum(2 * now.stiffness + 0.5, jnp.nan_to_num(shown, posinf=0))
        following = optax.tree.where(
            fits, now._replace(mirror=moved, gradient=slope), now._replace(stiffness=stiffer)
        )
        return following._replace(tries=now.tries + 1, done=done)

    zero = jnp.zeros((), mirror[0].dtype)
    first = _Inner(mirror, gradient(mirror), zero, jnp.int32(0), jnp.asarray(False))
    return lax.while_loop(lambda s: ~s.done & (s.tries < _MOST_INNER_STEPS), improve, first).mirror
