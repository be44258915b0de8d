"""What values alone tell of a point: how far from stationary it is, and if it beats another."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from uarm_jax._certificate.tolerances import ULPS
from uarm_jax._estimation.calibration import positive
from uarm_jax._estimation.local_model import LocalModel, fit_local_model, no_spacings
from uarm_jax._estimation.noise import FIRST_PROBE_RADIUS, estimate_noise
from uarm_jax._estimation.stencil import STENCIL_VALUES
from uarm_jax._objectives.problem import Problem
from uarm_jax._oracles.evaluator import CountingEvaluator
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._utils.count import BASE
from uarm_jax._utils.numerics import norm
from uarm_jax._utils.tree import Blocks, abs_inner, all_finite, inner

SIGNIFICANCE = 3.0  # Two values differ significantly if they are this many noise levels apart.
_MAX_ROUNDING = 100  # In ulps of the terms of f: more noise than this is not rounding.


class PointEstimate(NamedTuple):
    """A feasible point and its measures. All but the first two are estimates.

    Attributes:
        x: The point.
        value: f(x) + h(x), with the error of one value.
        noise: The level Δ of that error.
        probe_radius: Where the next estimate of the noise should start.
        model: The gradient and the curvature.
        residual_sq: Σ L_i‖d_i‖² for the prox-gradient step d. It has the units of the value.
        floor_sq: The `residual_sq` that the gradient's error alone can cause.
        x_norm_sq: Σ L_i‖x_i‖², which measures x in the same units.
        only_rounding: Whether rounding explains `noise`.
    """

    x: Blocks
    value: Array
    noise: Array
    probe_radius: Array
    model: LocalModel
    residual_sq: Array
    floor_sq: Array
    x_norm_sq: Array
    only_rounding: Array

    @property
    def finite(self) -> Array:
        """Whether the value and the gradient could be measured."""
        return jnp.isfinite(self.value + self.residual_sq) & all_finite(self.model.gradient)

    @property
    def at_floor(self) -> Array:
        """Whether the residual may be nothing but error."""
        return self.residual_sq <= self.floor_sq


def blank_estimate(problem: Problem, x: Blocks) -> PointEstimate:
    """Returns a placeholder for the time before the first check."""
    unknown, no = jnp.full((), jnp.nan, problem.dtype), jnp.asarray(False)
    ones = problem.space.ones(problem.dtype)
    spacings = no_spacings(problem.space, problem.dtype)
    model = LocalModel(x, x, ones, ones, ones, spacings, ones, no, no)
    probe_radius = jnp.full_like(unknown, FIRST_PROBE_RADIUS)
    return PointEstimate(x, unknown, unknown, probe_radius, model, unknown, unknown, unknown, no)


def estimate_point(
    evaluator: CountingEvaluator, x: Blocks, min_noise: Array, last: PointEstimate
) -> tuple[PointEstimate, Array]:
    """Measures x, with searches that start where those of `last` ended. Also returns the count."""
    problem, space = evaluator.problem, evaluator.problem.space
    eps = float(jnp.finfo(problem.dtype).eps)
    f, used = evaluator.value(x, jnp.int32(0))
    evaluator = evaluator._replace(allowed=jnp.where(jnp.isfinite(f), evaluator.allowed, 0))
    reserve = min(STENCIL_VALUES * space.size, BASE)
    reserving = evaluator._replace(allowed=evaluator.allowed - reserve)
    noise, probe_radius, used = estimate_noise(reserving, x, used, last.probe_radius)
    penalty = problem.penalty(x)
    size = jnp.abs(f) + jnp.abs(penalty)
    noise = jnp.maximum(jnp.maximum(noise, min_noise), eps * size)
    model, used = fit_local_model(evaluator, x, f, noise, last.model.spacings, used)
    lower, upper = positive(model.lipschitz_lower), positive(model.lipschitz_upper)
    model = model._replace(lipschitz_lower=lower, lipschitz_upper=upper)
    moves = space.map(_measures, x, model.gradient, model.error, lower, model.decrease)
    residual_sq, floor_sq, x_norm_sq = jnp.concatenate(moves).sum(axis=0)
    floor_sq += (ULPS * eps) ** 2 * x_norm_sq
    size += x_norm_sq + abs_inner(x, model.gradient)
    only_rounding = (noise <= _MAX_ROUNDING * eps * size) | (size == 0)
    measures = residual_sq, floor_sq, x_norm_sq, only_rounding
    return PointEstimate(x, f + penalty, noise, probe_radius, model, *measures), used


def _measures(
    prox: BlockProx, x: Array, g: Array, error: Array, L: Array, decrease: Array
) -> Array:
    """One block's share of `residual_sq`, `floor_sq` and `x_norm_sq`."""
    prox = prox.euclidean() if prox.entropic else prox
    # Signs that alternate, since a simplex does not feel an error that all entries share.
    error = jnp.where(jnp.arange(len(x)) % 2 == 0, error, -error)
    move, moved_up, moved_down = (prox.step(x, g + e, 1 / L) - x for e in (0, error, -error))
    residual_sq, floor_sq, x_norm_sq = (
        prox.norm_sq(jnp.sqrt(L) * d) for d in (move, (moved_up - moved_down) / 2, x)
    )
    # One constant for the whole block would hide an entry of a very different scale.
    return jnp.stack([jnp.maximum(residual_sq, decrease), floor_sq, x_norm_sq])


def value_change(problem: Problem, old: PointEstimate, new: PointEstimate) -> tuple[Array, Array]:
    """Returns the rise of f + h from `old` to `new`, and how much of it may be error.

    Between near points the trapezoid rule on the gradients is far more accurate than values are.
    """
    move, eps = optax.tree.sub(new.x, old.x), jnp.finfo(problem.dtype).eps
    penalties = problem.penalty(old.x), problem.penalty(new.x)
    by_slopes = (inner(old.model.gradient, move) + inner(new.model.gradient, move)) / 2
    by_slopes += penalties[1] - penalties[0]
    errors = zip(old.model.error, new.model.error, move, strict=True)
    error = norm(jnp.concatenate([((a + b) / 2 * d).ravel() for a, b, d in errors]))
    size = abs_inner(new.x, new.model.gradient)
    error += ULPS * eps * (size + jnp.abs(penalties[1]))
    by_values, margin = new.value - old.value, SIGNIFICANCE * jnp.maximum(old.noise, new.noise)
    sharper = (error < margin) & (jnp.abs(by_values) <= margin)
    return jnp.where(sharper, by_slopes, by_values), jnp.where(sharper, error, margin)
