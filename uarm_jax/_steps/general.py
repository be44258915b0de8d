"""Algorithm 1 with any oracle. All seven methods of the paper are this one step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from uarm_jax._base.count import BASE
from uarm_jax._base.module import select
from uarm_jax._pieces.derivatives import Calibration, source_of
from uarm_jax._pieces.lines import confine
from uarm_jax._pieces.oracles import Oracle, Turn
from uarm_jax._pieces.problem import Problem
from uarm_jax._pieces.sampling import Sampler
from uarm_jax._pieces.space import Blocks, Space
from uarm_jax._pieces.subspace import Constants, Subspace
from uarm_jax._pieces.term import Term
from uarm_jax._steps.recursion import Weights, first_weights, next_point, next_weights, query_point


class Iterate(NamedTuple):
    """The paper's x_k, u_k, α_k and A_k. u is in mirror coordinates: logarithms, for entropy."""

    x: Blocks
    u: Blocks
    weights: Weights


class Answer(NamedTuple):
    """One call of the oracle: where, what it drew, g̃/ρ, and how many values of f it took."""

    y: Blocks
    drawn: Subspace
    gradient: Blocks
    evaluations: Array


def primal(space: Space, mirror: Blocks) -> Blocks:
    """Returns the point with these mirror coordinates."""
    return space.map(Term.from_mirror, mirror)


def start(space: Space, x: Blocks, rho: Any) -> Iterate:
    """Returns x_0 = u_0 for a feasible x."""
    u = space.map(Term.to_mirror, x)
    return Iterate(primal(space, u), u, first_weights(rho, x[0].dtype))


def step(
    problem: Problem,
    oracle: Oracle,
    calibration: Calibration,
    iterate: Iterate,
    key: Array,
    allowed: Any = BASE,
    turn: Turn | None = None,
) -> tuple[Iterate, Answer]:
    """Takes one step, with at most `allowed` values of f; the gradient is NaN if it needs more."""
    space, rho = problem.space, oracle._rho(problem.space)
    weights = next_weights(iterate.weights, rho)
    u = primal(space, iterate.u)
    y = confine(space, query_point(weights, iterate.x, u))
    answer = ask(problem, oracle, calibration, y, key, allowed, turn)
    lengths = tuple(rho * weights.alpha / own for own in calibration.lipschitz)
    mirror = prox(space, answer.drawn, iterate.u, answer.gradient, lengths)
    x = confine(space, next_point(weights, rho, y, u, primal(space, mirror)))
    return Iterate(x, mirror, weights), answer


def without_momentum(iterate: Iterate, rho: Any, plain: Any) -> Iterate:
    """If `plain`, makes the next step a first one. From x = u, such steps keep x = u."""
    first = first_weights(rho, iterate.weights.total.dtype)
    return iterate._replace(weights=select(plain, first, iterate.weights))


def ask(
    problem: Problem,
    oracle: Oracle,
    calibration: Calibration,
    y: Blocks,
    key: Array,
    allowed: Any = BASE,
    turn: Turn | None = None,
) -> Answer:
    """The randomized inexact oracle: draws a subspace, and measures the derivative along it."""
    draw_key, noise_key = jax.random.split(key)
    drawn = oracle._draw(draw_key, problem.space, calibration.lipschitz, turn)
    sampler = Sampler(problem, noise_key, calibration.level, allowed)
    return Answer(
        y, drawn, *source_of(oracle)._measure(sampler, y, drawn, calibration, jnp.int32(0))
    )


def prox(space: Space, drawn: Subspace, u: Blocks, gradient: Blocks, lengths: Constants) -> Blocks:
    """Minimizes V_i[u](·) + length_i·(⟨gradient, ·⟩ + h_i) in the drawn subspace only."""
    if drawn.blocks is None:
        moved = space.map(Term.prox, u, gradient, lengths)
    else:
        moved = ()
        for leaf, at, m, g, own in zip(
            space.leaves, drawn.rows(space), u, gradient, lengths, strict=True
        ):
            if leaf.n:
                near = jnp.minimum(at, leaf.n - 1)
                rows = leaf.take(near).map(Term.prox, m[near], g[near], own[near])
                m = m.at[at].set(rows, mode="drop")
            moved += (m,)
    if drawn.line is None or not any(leaf.term.penalized for leaf in space.leaves):
        return moved
    # A penalty must not shrink the entries that the line leaves out.
    return tuple(map(jnp.where, (e != 0 for e in drawn.line.along), moved, u))
