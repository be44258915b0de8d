"""Solves a random problem, and lists the promises that the result breaks."""

from typing import NamedTuple

import jax
import numpy as np

import uarm_jax as uarm
from benchmarks.generated import reference
from benchmarks.generated.posing import arguments
from benchmarks.generated.recipes import Instance

# A success without a certificate may miss the tolerance by this factor.
_UNCERTIFIED = 100
_ACCUSATIONS = ("NONCONVEX", "INVALID_INPUT", "DIVERGED")


class Outcome(NamedTuple):
    """`optimum` is that of `reference.optimum`, and `broken` is empty if all went well."""

    result: uarm.Result
    optimum: float | None
    broken: list[str]


def examine(instance: Instance, form: str | None = None) -> Outcome:
    """Solves with default settings, in the instance's own form unless another is given."""
    kind, posed = instance.kind, arguments(instance, form or instance.kind.form)
    before = [np.array(leaf) for leaf in jax.tree.leaves(posed) if isinstance(leaf, np.ndarray)]
    result, optimum = uarm.minimize(**posed), reference.optimum(instance)
    after = [leaf for leaf in jax.tree.leaves(posed) if isinstance(leaf, np.ndarray)]

    eps, tol = float(np.finfo(kind.dtype).eps), 1e-6 if kind.dtype == "float64" else 1e-4
    x = np.asarray(result.x, float) / instance.units
    claimed, gap = float(result.value) / instance.scale, float(result.gap) / instance.scale
    value = float(reference.value(instance, x))
    error = -np.inf if optimum is None else max(value, claimed) - optimum
    rounded = "simplex" in kind.domain or kind.domain == "ball"
    sizes = np.maximum(abs(x), abs(instance.data.get("center", 0))).max(axis=1, keepdims=True)
    slack = 8 * eps * sizes if rounded else 0
    # No relative test can be met at an optimum of 0, so there an ordinary point sets the scale.
    start = reference.value(instance, reference.made_feasible(instance, np.ones_like(x)))
    allowed = tol * abs(claimed) * (1 if gap < np.inf else _UNCERTIFIED) + eps * abs(float(start))
    promises = {
        "changed its input": all(map(np.array_equal, before, after)),
        "changed the type": result.x.dtype == result.value.dtype == kind.dtype,
        "infeasible": np.all(np.abs(x - reference.made_feasible(instance, x)) <= slack),
        "invalid gap": not error > gap,
        "false success": not result.success or error <= allowed,
        "false accusation": result.status.name not in _ACCUSATIONS,
        "falsely unbounded": result.status.name != "UNBOUNDED" or optimum in (None, -np.inf),
    }
    return Outcome(result, optimum, [name for name, kept in promises.items() if not kept])
