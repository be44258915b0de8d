"""Turns a random problem into the arguments of `minimize`."""

import functools
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.tree_util import Partial

import uarm_jax as uarm
from benchmarks.generated.formulas import formula
from benchmarks.generated.instances import Instance, Kind
from uarm_jax import losses, oracles
from uarm_jax._linalg.sparse import as_matrix

# A long problem that fails would take minutes to reach the default limit.
_LONG_STEPS = {"function": 20_000, "dense": 2_000_000, "sparse": 2_000_000}
_NAMED_STEPS = 30_000


def arguments(instance: Instance, form: str) -> dict[str, Any]:
    """Poses the scaled problem.

    The `form` is a `"dense"` or `"sparse"` objective, a `"function"` that calls the dense one, or a
    `"formula"` that uses nothing of this package.
    """
    kind = instance.kind
    if form == "formula":
        data = instance.data | {"scale": instance.scale, "units": instance.units}
        data = {name: np.asarray(value, kind.dtype) for name, value in data.items()}
        fun, args = Partial(formula, kind), (data,)
    elif form == "function":
        fun, args = _call, (_objective(instance, sparse=False),)
    else:
        fun, args = _objective(instance, sparse=form == "sparse"), ()
    return {
        "fun": fun,
        "args": args,
        "x0": (instance.data["x0"] * instance.units).astype(kind.dtype),
        "domain": _domain(instance),
        "penalty": None if kind.hazard == "x log x" else _penalty(instance),
        "oracle": _oracle(kind),
        "max_steps": _max_steps(kind, form),
    }


def _max_steps(kind: Kind, form: str) -> int | None:
    if kind.long:
        return _LONG_STEPS[form]
    # A named oracle gets no centring and no Newton steps, and could creep for minutes.
    raw = kind.hazard in ("uncentred", "high level", "uneven", "large counts")
    return _NAMED_STEPS if raw and kind.oracle != "default" else None


def _call(x: Any, objective: Any) -> Any:
    return objective(x)


def _soft_absolute(z: Any, target: Any, weight: Any) -> Any:
    return weight * jnp.sqrt(1 + (z - target) ** 2)


def _negative_log(z: Any, weight: Any) -> Any:
    return -weight * jnp.log(z)


def _objective(instance: Instance, sparse: bool) -> Any:
    kind, data, scale = instance.kind, instance.data, instance.scale
    units = instance.units if kind.by_rows else np.broadcast_to(instance.units, (kind.n, kind.p))

    def copied(rows: np.ndarray) -> np.ndarray:
        return np.concatenate([rows] * kind.copies)

    A, stored = copied(data["A"] / units.ravel()), copied(data["stored"] == 1)
    if kind.loss == "quadratic":
        A, stored = scale * A.T @ A, stored.T @ stored
    A, linear = A.astype(kind.dtype), (scale * data["linear"] / instance.units).astype(kind.dtype)
    if sparse:
        A = scipy.sparse.coo_array((A[stored], np.nonzero(stored)), A.shape)
    if kind.loss == "quadratic":
        # A is symmetric already. Symmetrizing would drop stored zeros, and so change the pattern.
        return uarm.Quadratic(as_matrix(A, "P"), linear)
    target = copied(data["target"]).astype(kind.dtype) if "target" in data else None
    loss = {
        "squared": lambda: losses.Squared(target, scale),
        "logistic": lambda: losses.Logistic(target, scale),
        "huber": lambda: losses.Huber(target, 0.5, scale),
        "poisson": lambda: losses.Poisson(target),
        "squared hinge": lambda: losses.SquaredHinge(target, scale),
        "tweedie": lambda: losses.Tweedie(target, 1.5, scale),
        "cox": lambda: losses.Cox(np.abs(target), target > 0),
        "multinomial": lambda: losses.Multinomial(target, scale),
        "separable": lambda: losses.Separable(_soft_absolute, target, scale),
        "mixture": lambda: losses.Separable(_negative_log, scale),
    }
    return uarm.LinearComposite(A, loss[kind.loss](), linear)


def _domain(instance: Instance) -> Any:
    name, data, units = instance.kind.domain, instance.data, instance.units
    if name == "box":
        return uarm.Box(data["lower"] * units, data["upper"] * units)
    if name == "ball":
        return uarm.Ball(data["radius"] * units[:, 0], data["center"] * units)
    if name == "cone":
        return uarm.SecondOrderCone()
    if name == "capped simplex":
        total, caps = data["total"] * units[:, 0], data["caps"] * units
        return uarm.Simplex(total, data["mask"] == 1, upper=caps)
    if "simplex" in name:
        geometry: Any = "euclidean" if name == "simplex" else "entropy"
        return uarm.Simplex(data["total"] * units[:, 0], data["mask"] == 1, geometry)
    return uarm.NonNegative() if name == "nonnegative" else None


def _penalty(instance: Instance) -> Any:
    units = instance.units
    divisors = {"L1": units, "SquaredL2": units**2, "GroupL2": units[:, 0], "Entropy": 1}
    divisors |= {"labelled": 1, "NuclearNorm": 1}  # These are drawn in raw units.
    classes = vars(uarm) | {
        "labelled": functools.partial(uarm.GroupL2, groups=instance.kind.labels)
    }
    terms = [
        classes[name](instance.scale * weight / divisors[name])
        for name, weight in instance.penalty_weights.items()
    ]
    return functools.reduce(operator.add, terms) if terms else None


def _oracle(kind: Kind) -> Any:
    return {
        "default": None,
        "full": oracles.Full(),
        "block": oracles.Block(),
        "batch": oracles.Block(batch=min(3, kind.n)),
        "differences": oracles.Block(derivative=oracles.FiniteDifference(central=True)),
        "coordinate": oracles.Coordinate(),
        "block direction": oracles.BlockDirection(),
        "direction": oracles.Direction(),
    }[kind.oracle]
