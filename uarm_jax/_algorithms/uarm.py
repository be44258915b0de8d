"""Algorithm 1 (UARM) of Dvurechensky, Gasnikov, Tyurin and Zholobov, with any oracle.

All seven methods of the paper are this one step. V[u](·) is the Bregman divergence from u.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import Numeric, PRNGKey
from jax import Array

from uarm_jax._algorithms.recursion import (
    Weights,
    first_weights,
    next_point,
    next_weights,
    query_point,
)
from uarm_jax._objectives.problem import Problem
from uarm_jax._oracles.derivatives import Calibration, source_of
from uarm_jax._oracles.evaluator import CountingEvaluator
from uarm_jax._oracles.lines import clip_to_bounds
from uarm_jax._oracles.oracles import Oracle, SweepPosition
from uarm_jax._oracles.subspace import Subspace
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Space
from uarm_jax._utils.count import BASE
from uarm_jax._utils.tree import Blocks, PerBlock


class Iterate(NamedTuple):
    """The paper's x_k, u_k, α_k and A_k. u is in mirror coordinates: logarithms, for entropy."""

    x: Blocks
    u: Blocks
    weights: Weights


class OracleOutput(NamedTuple):
    """One call of the oracle: where, what it drew, g̃/ρ, and how many values of f it took."""

    y: Blocks
    subspace: Subspace
    gradient: Blocks
    evaluations: Array


def from_mirror(space: Space, mirror: Blocks) -> Blocks:
    """Returns the point with these mirror coordinates."""
    return space.map(BlockProx.from_mirror, mirror)


def start(space: Space, x: Blocks, rho: Numeric) -> Iterate:
    """Returns x_0 = u_0 for a feasible x."""
    u = space.map(BlockProx.to_mirror, x)
    return Iterate(from_mirror(space, u), u, first_weights(rho, x[0].dtype))


def step(
    problem: Problem,
    oracle: Oracle,
    calibration: Calibration,
    iterate: Iterate,
    key: PRNGKey,
    allowed: Numeric = BASE,
    sweep_position: SweepPosition | None = None,
) -> tuple[Iterate, OracleOutput]:
    """Takes one step, with at most `allowed` values of f; the gradient is NaN if it needs more."""
    space, rho = problem.space, oracle._rho(problem.space)
    weights = next_weights(iterate.weights, rho)
    u = from_mirror(space, iterate.u)
    y = clip_to_bounds(space, query_point(weights, iterate.x, u))
    output = call_oracle(problem, oracle, calibration, y, key, allowed, sweep_position)
    step_sizes = tuple(rho * weights.alpha / L for L in calibration.lipschitz)
    mirror = prox_step(space, output.subspace, iterate.u, output.gradient, step_sizes)
    x = clip_to_bounds(space, next_point(weights, rho, y, u, from_mirror(space, mirror)))
    return Iterate(x, mirror, weights), output


def without_momentum(iterate: Iterate, rho: Numeric, unaccelerated: Numeric) -> Iterate:
    """If `unaccelerated`, makes the next step a first one. From x = u, such steps keep x = u."""
    first = first_weights(rho, iterate.weights.total.dtype)
    return iterate._replace(weights=optax.tree.where(unaccelerated, first, iterate.weights))


def call_oracle(
    problem: Problem,
    oracle: Oracle,
    calibration: Calibration,
    y: Blocks,
    key: PRNGKey,
    allowed: Numeric = BASE,
    sweep_position: SweepPosition | None = None,
) -> OracleOutput:
    """The randomized inexact oracle: draws a subspace, and measures the derivative along it."""
    draw_key, noise_key = jax.random.split(key)
    subspace = oracle._draw(draw_key, problem.space, calibration.lipschitz, sweep_position)
    evaluator = CountingEvaluator(problem, noise_key, calibration.level, allowed)
    gradient, evaluations = source_of(oracle)._measure(evaluator, y, subspace, calibration.steps)
    return OracleOutput(y, subspace, gradient, evaluations)


def prox_step(
    space: Space, subspace: Subspace, u: Blocks, gradient: Blocks, step_sizes: PerBlock
) -> Blocks:
    """Minimizes V_i[u](·) + step_size_i·(⟨gradient, ·⟩ + h_i) in the drawn subspace only."""
    if subspace.blocks is None:
        moved = space.map(BlockProx.step, u, gradient, step_sizes)
    else:
        moved = ()
        for leaf, at, m, g, sizes in zip(
            space.leaves, subspace.rows(space), u, gradient, step_sizes, strict=True
        ):
            if leaf.n:
                i = jnp.minimum(at, leaf.n - 1)
                rows = leaf.take(i).map(BlockProx.step, m[i], g[i], sizes[i])
                m = m.at[at].set(rows, mode="drop")
            moved += (m,)
    if subspace.line is None or not any(leaf.prox.penalized for leaf in space.leaves):
        return moved
    # A penalty must not shrink the entries that the line leaves out.
    return tuple(map(jnp.where, (e != 0 for e in subspace.line.along), moved, u))
