"""The fixed numbers with which Algorithms 1 and 3 run: L_i, the error level and the steps."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from uarm_jax._base.checks import Checks
from uarm_jax._base.count import BASE
from uarm_jax._pieces.derivatives import Calibration, Controlled, source_of
from uarm_jax._pieces.differences import FiniteDifference
from uarm_jax._pieces.oracles import Block, Oracle
from uarm_jax._pieces.problem import Problem
from uarm_jax._pieces.sampling import Sampler
from uarm_jax._pieces.space import Blocks, Space
from uarm_jax._pieces.structured import StructuredProblem
from uarm_jax._pieces.subspace import Constants
from uarm_jax._run.curvature import block_constants, whole_constant
from uarm_jax._run.inexact.noise import estimate_noise
from uarm_jax._run.inexact.survey import no_spacings, survey
from uarm_jax._run.overapproximation import batch_constants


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
    space, source, eps = problem.space, oracle.derivative, jnp.finfo(problem.dtype).eps
    differences = isinstance(source, FiniteDifference)
    ones = tuple(jnp.ones(len(rows), rows.dtype) for rows in x)
    noise = error_level(oracle, space, ones) if differences else jnp.zeros((), problem.dtype)
    sampler = Sampler(problem, jax.random.key(0), noise, BASE)
    surveys = given is None and source is not None
    if differences or surveys:
        value, used = sampler.value(x, jnp.int32(0))
        if not differences or source.noise is None:
            noise, _, used = estimate_noise(sampler, x, used)
        noise = jnp.maximum(noise, eps * jnp.abs(value))
    if surveys:
        own = survey(sampler, x, value, noise, no_spacings(space, problem.dtype), used)[0].most
    elif given is not None:
        own = given
    elif oracle._whole:
        whole = whole_constant(problem, x)
        own = tuple(whole * one for one in ones)
    else:
        own = block_constants(problem, x)
    own = positive(own)
    # Over τ blocks the Hessian is at most τ times its diagonal blocks. A matrix tells more.
    width = 1 if oracle._whole and not surveys else oracle._width(space)
    lipschitz = tuple(width * constants for constants in own)
    if width > 1 and type(oracle) is Block and isinstance(problem, StructuredProblem):
        lipschitz = batch_constants(problem, x, own, width)
    # Values that are exactly constant show no noise, yet a step must not be 0.
    steps = source._steps(jnp.where(noise > 0, noise, eps), own) if differences else ones
    return Calibration(lipschitz, error_level(oracle, space, lipschitz), steps)
