"""The fixed numbers with which Algorithms 1 and 3 run: L_i, the error level and the steps."""

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from uarm_jax._estimation.lipschitz import block_lipschitz, global_lipschitz
from uarm_jax._estimation.local_model import fit_local_model, no_spacings
from uarm_jax._estimation.noise import estimate_noise
from uarm_jax._estimation.overapproximation import batch_lipschitz
from uarm_jax._objectives.problem import Problem
from uarm_jax._oracles.derivatives import Calibration, Controlled, source_of
from uarm_jax._oracles.evaluator import CountingEvaluator
from uarm_jax._oracles.oracles import Oracle
from uarm_jax._prox.space import Space
from uarm_jax._utils.count import BASE
from uarm_jax._utils.tree import Blocks, PerBlock
from uarm_jax._utils.validation import Checks


def given_lipschitz(
    problem: Problem, lipschitz: ArrayTree | None, checks: Checks
) -> PerBlock | None:
    """Checks a user's `lipschitz`, and spreads it over the blocks."""
    if lipschitz is None:
        return None
    per_block = problem.space.per_block(lipschitz, "lipschitz", problem.dtype)
    for L in per_block:
        checks.nonnegative(L, "lipschitz")
    return per_block


def positive(lipschitz: PerBlock) -> PerBlock:
    """Gives blocks with no curvature a step that is long but finite."""
    largest = jnp.concatenate(lipschitz).max()
    least = jnp.finfo(largest.dtype).eps * jnp.where(largest > 0, largest, 1)
    return tuple(jnp.where(L == 0, least, L) for L in lipschitz)


def error_level(oracle: Oracle, space: Space, lipschitz: PerBlock) -> Array:
    """Returns the Δ that the user gave, or that a controlled function is asked for; else 0."""
    source = source_of(oracle)
    level = source._level
    if isinstance(level, Controlled):
        level = source._allowed(level, oracle, space, lipschitz)
    return jnp.asarray(0 if level is None else level, lipschitz[0].dtype)


def calibrate(problem: Problem, oracle: Oracle, given: PerBlock | None, x: Blocks) -> Calibration:
    """Takes what the user gave, and finds the rest at x."""
    space, source, eps = problem.space, oracle.derivative, jnp.finfo(problem.dtype).eps
    differences, ones = source_of(oracle)._from_values, space.ones(problem.dtype)
    noise = error_level(oracle, space, ones) if differences else jnp.zeros((), problem.dtype)
    evaluator = CountingEvaluator(problem, jax.random.key(0), noise, BASE)
    needs_model = given is None and source is not None
    if differences or needs_model:
        value, used = evaluator.value(x, jnp.int32(0))
        if not differences or source.noise is None:
            noise, _, used = estimate_noise(evaluator, x, used)
        noise = jnp.maximum(noise, eps * jnp.abs(value))
    if needs_model:
        spacings = no_spacings(space, problem.dtype)
        blockwise = fit_local_model(evaluator, x, value, noise, spacings, used)[0].lipschitz_upper
    elif given is not None:
        blockwise = given
    elif oracle._moves_all_blocks:
        whole = global_lipschitz(problem, x)
        blockwise = tuple(whole * one for one in ones)
    else:
        blockwise = block_lipschitz(problem, x)
    blockwise = positive(blockwise)
    # Over τ blocks the Hessian is at most τ times its diagonal blocks. A matrix tells more.
    width = 1 if oracle._moves_all_blocks and not needs_model else oracle._batch_size(space)
    lipschitz = tuple(width * L for L in blockwise)
    if width > 1 and oracle._uniform_blocks and problem.structured:
        lipschitz = batch_lipschitz(problem, x, blockwise, width)
    # Values that are exactly constant show no noise, yet a step must not be 0.
    steps = source._steps(jnp.where(noise > 0, noise, eps), blockwise) if differences else ones
    return Calibration(lipschitz, error_level(oracle, space, lipschitz), steps)
