"""Judging a point by values alone: how far from stationary it is, and whether it beats another."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from uarm_jax._estimation.calibration import positive
from uarm_jax._estimation.local_model import LocalModel, fit_local_model, no_spacings
from uarm_jax._estimation.noise import FIRST_PROBE_RADIUS, estimate_noise
from uarm_jax._estimation.stencil import VALUES
from uarm_jax._loop.run import Limits
from uarm_jax._objectives.problem import Problem
from uarm_jax._oracles.evaluator import CountingEvaluator
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._utils.numerics import norm
from uarm_jax._utils.tree import Blocks, all_finite, inner

# Two values differ beyond doubt if they are this many noise levels apart.
DOUBT = 3.0
_ULPS = 4


class PointEstimate(NamedTuple):
    """A feasible point and its measures. All but the first two are estimates.

    Attributes:
        x: The point.
        value: f(x) + h(x), with the error of one value.
        noise: The level Δ of that error.
        probe_radius: Where the next estimate of the noise should start.
        survey: The gradient and the curvature.
        residual_sq: Σ L_i‖d_i‖² for the prox-gradient step d. It has the units of the value.
        floor_sq: The `residual_sq` that the gradient's error alone can cause.
        x_norm_sq: Σ L_i‖x_i‖², which measures x in the same units.
        only_rounding: Whether rounding explains `noise`.
    """

    x: Blocks
    value: Array
    noise: Array
    probe_radius: Array
    survey: LocalModel
    residual_sq: Array
    floor_sq: Array
    x_norm_sq: Array
    only_rounding: Array

    @property
    def finite(self) -> Array:
        """Whether the value and the gradient could be measured."""
        return jnp.isfinite(self.value + self.residual_sq) & all_finite(self.survey.gradient)

    @property
    def at_floor(self) -> Array:
        """Whether the residual may be nothing but error."""
        return self.residual_sq <= self.floor_sq


def unexamined(problem: Problem, x: Blocks) -> PointEstimate:
    """What stands in for the checkpoint before the first."""
    unknown, no = jnp.full((), jnp.nan, problem.dtype), jnp.asarray(False)
    ones = tuple(jnp.ones(len(rows), problem.dtype) for rows in x)
    found = LocalModel(
        x, x, ones, ones, ones, no_spacings(problem.space, problem.dtype), ones, no, no
    )
    probe_radius = jnp.full_like(unknown, FIRST_PROBE_RADIUS)
    return PointEstimate(x, unknown, unknown, probe_radius, found, unknown, unknown, unknown, no)


def examine(
    evaluator: CountingEvaluator, x: Blocks, least_noise: Array, last: PointEstimate
) -> tuple[PointEstimate, Array]:
    """Measures x, with searches that start where those of `last` ended. Also returns the count."""
    problem, space = evaluator.problem, evaluator.problem.space
    eps = float(jnp.finfo(problem.dtype).eps)
    smooth, used = evaluator.value(x, jnp.int32(0))
    evaluator = evaluator._replace(allowed=jnp.where(jnp.isfinite(smooth), evaluator.allowed, 0))
    sparing = evaluator._replace(allowed=evaluator.allowed - VALUES * space.size)
    noise, probe_radius, used = estimate_noise(sparing, x, used, last.probe_radius)
    penalty = problem.penalty(x)
    size = jnp.abs(smooth) + jnp.abs(penalty)
    noise = jnp.maximum(jnp.maximum(noise, least_noise), eps * size)
    found, used = fit_local_model(evaluator, x, smooth, noise, last.survey.spacings, used)
    found = found._replace(least=positive(found.least), most=positive(found.most))
    moves = space.map(_measures, x, found.gradient, found.error, found.least, found.gain)
    residual_sq, floor_sq, x_norm_sq = jnp.concatenate(moves).sum(axis=0)
    floor_sq += (_ULPS * eps) ** 2 * x_norm_sq
    size += x_norm_sq + inner(*(tuple(map(jnp.abs, v)) for v in (x, found.gradient)))
    only_rounding = (noise <= 100 * eps * size) | (size == 0)
    measures = residual_sq, floor_sq, x_norm_sq, only_rounding
    return PointEstimate(x, smooth + penalty, noise, probe_radius, found, *measures), used


def _measures(
    prox: BlockProx, x: Array, g: Array, error: Array, constant: Array, gain: Array
) -> Array:
    """One block's share of `residual_sq`, `floor_sq` and `x_norm_sq`."""
    prox = prox.euclidean() if prox.entropic else prox
    # Signs that alternate, since a simplex does not feel an error that all entries share.
    error = jnp.where(jnp.arange(len(x)) % 2 == 0, error, -error)
    move, moved_up, moved_down = (prox.step(x, g + e, 1 / constant) - x for e in (0, error, -error))
    residual_sq, floor_sq, x_norm_sq = (
        prox.norm_sq(jnp.sqrt(constant) * d) for d in (move, (moved_up - moved_down) / 2, x)
    )
    # One constant for the whole block would hide an entry of a very different scale.
    return jnp.stack([jnp.maximum(residual_sq, gain), floor_sq, x_norm_sq])


def change(problem: Problem, old: PointEstimate, new: PointEstimate) -> tuple[Array, Array]:
    """Returns the rise of f + h from `old` to `new`, and how much of it may be error.

    Between near points the mean of the two gradients resolves far less than values can.
    """
    move, eps = optax.tree.sub(new.x, old.x), jnp.finfo(problem.dtype).eps
    penalties = problem.penalty(old.x), problem.penalty(new.x)
    by_slopes = (inner(old.survey.gradient, move) + inner(new.survey.gradient, move)) / 2
    by_slopes += penalties[1] - penalties[0]
    errors = zip(old.survey.error, new.survey.error, move, strict=True)
    error = norm(jnp.concatenate([((a + b) / 2 * d).ravel() for a, b, d in errors]))
    size = inner(*(tuple(map(jnp.abs, v)) for v in (new.x, new.survey.gradient)))
    error += _ULPS * eps * (size + jnp.abs(penalties[1]))
    by_values, doubt = new.value - old.value, DOUBT * jnp.maximum(old.noise, new.noise)
    sharper = (error < doubt) & (jnp.abs(by_values) <= doubt)
    return jnp.where(sharper, by_slopes, by_values), jnp.where(sharper, error, doubt)


def target(limits: Limits, value: Array) -> Array:
    """The error that the tolerances allow."""
    return limits.atol + limits.tol * jnp.abs(value)
