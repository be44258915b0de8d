"""The fixed numbers with which Algorithms 1 and 3 run: L_i, the error level and the steps."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from uarm_jax._base.checks import Checks
from uarm_jax._base.count import BASE
from uarm_jax._pieces.derivatives import Calibration, Controlled, source_of
from uarm_jax._pieces.differences import FiniteDifference
from uarm_jax._pieces.oracles import Oracle
from uarm_jax._pieces.problem import Problem
from uarm_jax._pieces.sampling import Sampler
from uarm_jax._pieces.space import Blocks, Space
from uarm_jax._pieces.subspace import Constants
from uarm_jax._run.noise import estimate_noise
from uarm_jax._run.survey import no_spacings, survey


def given_constants(problem: Problem, lipschitz: Any, checks: Checks) -> Constants | None:
    """Checks a user's `lipschitz`, and spreads it over the blocks."""
    if lipschitz is None:
        return None
    constants = problem.space.per_block(lipschitz, "lipschitz", problem.dtype)
    for own in constants:
        checks.nonnegative(own, "lipschitz")
    return constants


def positive(constants: Constants) -> Constants:
    """Gives blocks with no curvature a step that is long but finite."""
    largest = jnp.concatenate(constants).max()
    least = jnp.finfo(largest.dtype).eps * jnp.where(largest > 0, largest, 1)
    return tuple(jnp.where(own == 0, least, own) for own in constants)


def error_level(oracle: Oracle, space: Space, lipschitz: Constants) -> Array:
    """Returns the Δ that the user gave, or that a controlled function is asked for; else 0."""
    source = source_of(oracle)
    level = source._level
    if isinstance(level, Controlled):
        level = source._allowed(level, oracle, space, lipschitz)
    return jnp.asarray(0 if level is None else level, lipschitz[0].dtype)


def calibrate(problem: Problem, oracle: Oracle, given: Constants | None, x: Blocks) -> Calibration:
    """Takes what the user gave, and finds the rest at x."""
    space, source, width = problem.space, oracle.derivative, oracle._width(problem.space)
    differences = isinstance(source, FiniteDifference)
    ones = tuple(jnp.ones(len(rows), rows.dtype) for rows in x)
    noise = error_level(oracle, space, ones) if differences else jnp.zeros((), problem.dtype)
    sampler = Sampler(problem, jax.random.key(0), noise, BASE)
    if differences or given is None:
        value, used = sampler.value(x, jnp.int32(0))
        found, used = jax.lax.cond(
            noise == 0, lambda: estimate_noise(sampler, x, used), lambda: (noise, used)
        )
        noise = jnp.maximum(found, jnp.finfo(problem.dtype).eps * jnp.abs(value))
    if given is not None:
        own = positive(given)
        lipschitz = own if oracle._whole else tuple(width * constants for constants in own)
    else:
        spacings = no_spacings(space, problem.dtype)
        own = positive(survey(sampler, x, value, noise, spacings, used)[0].most)
        lipschitz = tuple(width * constants for constants in own)
    steps = ones
    if differences:
        # Values that are exactly constant show no noise, yet a step of 0 would divide by it.
        steps = source._steps(jnp.where(noise > 0, noise, jnp.finfo(problem.dtype).eps), own)
    return Calibration(lipschitz, error_level(oracle, space, lipschitz), steps)
