"""Solves a random problem, and lists the promises that the result breaks."""

from typing import NamedTuple

import jax
import numpy as np

import uarm_jax as uarm
from benchmarks.generated import reference
from benchmarks.generated.instances import Instance, made_feasible
from benchmarks.generated.posing import arguments
from benchmarks.generated.solving import solve

TOLERANCES = {"float64": 1e-6, "float32": 1e-4}
_ACCUSATIONS = ("NONCONVEX", "INVALID_INPUT", "DIVERGED")
# The most that one term of a loss amounts to at an ordinary point, on data of ordinary size.
_ORDINARY_TERM = 32
# A sum is known to this many last places of the terms that cancel in it.
_LAST_PLACES = 16


class Outcome(NamedTuple):
    """What came of a problem.

    Attributes:
        result: That of `minimize`.
        optimum: That of the reference.
        broken: The promises that the result breaks.
        unsolved: Whether the run failed, although an optimum is attained and the type resolves it.
    """

    result: uarm.Result
    optimum: reference.Optimum
    broken: list[str]
    unsolved: bool


def examine(
    instance: Instance, form: str | None = None, compute_dtype: str | None = None
) -> Outcome:
    """Solves in the instance's own form unless another is given. float32 runs with x64 off."""
    with jax.enable_x64(instance.kind.dtype == "float64"):
        posed = arguments(instance, form or instance.kind.form)
        before = [np.array(leaf) for leaf in jax.tree.leaves(posed) if isinstance(leaf, np.ndarray)]
        result = jax.device_get(solve(dict, posed, compute_dtype=compute_dtype))
    after = [leaf for leaf in jax.tree.leaves(posed) if isinstance(leaf, np.ndarray)]
    optimum = reference.optimum(instance)
    if optimum.value is not None and result.status == uarm.Status.UNBOUNDED:
        # Entropy can put a minimizer beyond the range of floats, which Clarabel does not notice.
        reached = reference.value(instance, np.asarray(result.x, float) / instance.units)
        if -np.inf < reached < optimum.value - 1e6 * max(abs(optimum.value), 1):
            optimum = optimum._replace(value=None, attained=False)
    broken = broken_promises(instance, result, optimum.value)
    broken += [] if all(map(np.array_equal, before, after)) else ["changed its input"]
    unsolved = optimum.attained and not result.success
    if unsolved and result.status == uarm.Status.PRECISION_LIMIT:
        unsolved = _cancellation(instance) < TOLERANCES[instance.kind.dtype] * abs(optimum.value)
    return Outcome(result, optimum, broken, bool(unsolved))


def broken_promises(instance: Instance, result: uarm.Result, optimum: float | None) -> list[str]:
    """Holds `result` against the reference's `optimum`."""
    kind, data = instance.kind, instance.data
    x = np.asarray(result.x, float) / instance.units
    claimed, gap = float(result.value) / instance.scale, float(result.gap) / instance.scale
    value = float(reference.value(instance, x))
    error = -np.inf if optimum is None else np.fmax(value, claimed) - optimum
    rounded = "simplex" in kind.domain or kind.domain in ("ball", "cone")
    sizes = np.maximum(abs(x), abs(data.get("center", 0))).max(axis=1, keepdims=True)
    slack = 8 * np.finfo(kind.dtype).eps * sizes if rounded else 0
    promises = {
        "changed the type": result.x.dtype == result.value.dtype == kind.dtype,
        "infeasible": np.all(np.abs(x - made_feasible(kind.domain, data, x)) <= slack),
        "invalid gap": gap >= 0 and not error > gap,
        "false success": not result.success or _is_solved(instance, value, claimed, optimum),
        "false accusation": result.status.name not in _ACCUSATIONS,
        "falsely unbounded": result.status.name != "UNBOUNDED" or optimum in (None, -np.inf),
    }
    return [name for name, kept in promises.items() if not kept]


def _is_solved(instance: Instance, value: float, claimed: float, optimum: float | None) -> bool:
    """Whether the true and the claimed value meet the tolerance, with or without a certificate."""
    if not np.isfinite([value, claimed]).all():
        return False
    if optimum is None:
        return True
    kind, data = instance.kind, instance.data
    eps, tol = float(np.finfo(kind.dtype).eps), TOLERANCES[kind.dtype]
    if max(abs(value), abs(claimed), abs(optimum)) <= _cancellation(instance):
        return True
    # No relative test can be met at an optimum of 0, so there an ordinary point sets the scale.
    ordinary = made_feasible(kind.domain, data, np.ones((kind.n, kind.p)))
    zero = eps * np.fmin(abs(reference.value(instance, ordinary)), _ORDINARY_TERM * kind.terms)
    if kind.hazard == "large counts" and kind.form != "function":
        # A built-in loss knows its constant, which must not swallow the tolerance.
        deviance = value - reference.least_poisson_loss(instance)
        if value - optimum > tol * abs(deviance) + eps * abs(value):
            return False
    return bool(max(value, claimed) - optimum <= tol * abs(claimed) + zero)


def _cancellation(instance: Instance) -> float:
    """The rounding of the constants that cancel in a formula, below which it tells nothing."""
    kind, data = instance.kind, instance.data
    constants = kind.terms * data.get("constant", 0) + data.get("offset", 0)
    return float(_LAST_PLACES * np.finfo(kind.dtype).eps * constants)
