"""Draws the numbers of a problem of a given kind."""

import random

import numpy as np
from numpy.typing import ArrayLike

from benchmarks.generated.instances import Instance, Kind, made_feasible
from benchmarks.generated.kinds import REGRESSIONS

Data = dict[str, np.ndarray]

_LARGEST_EXPONENT = 40  # 2⁴⁰ is about 1e12.
# Their own numbers are large, and leave float32 no room for a change of units.
_IN_RAW_UNITS = ("uncentred", "high level", "uneven", "mixture", "other norms", "nearly straight")
_FROM_THE_BOUNDARY = ("boundary", "mixture", "relu", "clip", "x log x")


def draw_instance(kind: Kind, choices: random.Random) -> Instance:
    """Returns numbers for `kind`: often with zero or repeated columns, ties or an exact fit."""
    rng = np.random.default_rng(choices.getrandbits(64))
    data = _exact(_domain(kind, rng))
    data |= _exact(_objective(kind, data, rng) | _weights(kind, rng))
    data |= _exact({"x0": _start(kind, data, rng)})
    if kind.hazard in _IN_RAW_UNITS:
        return Instance(kind, data, 1.0, np.ones((kind.n, 1)))

    def exponent(largest: int) -> int:
        return choices.choice((0, choices.randint(-largest, largest)))

    scale = 0 if kind.loss in ("poisson", "cox") else exponent(_LARGEST_EXPONENT)
    # The Hessian grows like scale/units², and has to fit in the type.
    room = _LARGEST_EXPONENT if kind.dtype == "float64" else (60 - abs(scale)) // 4
    shape = (kind.n, kind.p if kind.separable and not kind.by_rows else 1)
    spread = choices.choice((0, 3, room // 2))
    units = exponent(room) + rng.integers(-spread, spread + 1, shape)
    units = units * (kind.penalty != "entropy")  # x·log x has no such symmetry.
    return Instance(kind, data, 2.0**scale, 2.0**units)


def _exact(data: dict[str, ArrayLike]) -> Data:
    return {name: np.asarray(value, np.float32).astype(float) for name, value in data.items()}


def _weights(kind: Kind, rng: np.random.Generator) -> dict[str, ArrayLike]:
    weight = 10 ** rng.uniform(-2, 1) * (rng.random() < 0.9)
    if kind.hazard == "x log x":  # A small weight puts the optimum within rounding of the boundary.
        weight = 10 ** rng.uniform(0.5, 1.5)
    size = 100 if kind.hazard == "large counts" else kind.copies
    return {"weight": size * weight, "ridge": size * 10 ** rng.uniform(-3, 1)}


def _objective(kind: Kind, domain: Data, rng: np.random.Generator) -> dict[str, ArrayLike]:
    stored = pattern(kind)
    if kind.loss == "mixture":
        likelihoods = 10 ** rng.uniform(rng.choice([-3, -10]), 0, stored.shape)
        return {"A": likelihoods, "stored": stored, "linear": np.zeros((kind.n, kind.p))}
    A = _matrix(kind, rng) * stored
    truth = np.round(4 * rng.normal(size=(kind.n, kind.p))) / 4
    truth *= rng.random(truth.shape) < 0.6
    if kind.hazard in ("high level", "wide", "expanded square"):  # A close fit is feasible.
        truth = made_feasible(kind.domain, domain, np.abs(truth) + 1 / 16).astype(float)
    z = A @ (truth if kind.by_rows else truth.ravel())
    z += rng.choice([0, 0.1, 1, 1]) * rng.normal(size=z.shape)
    if kind.hazard == "wide":
        z *= rng.choice([1, 0.5, 2])
    if kind.hazard == "uncentred":
        A[:, 1:] += rng.choice([100, 1000, 2020]) * (rng.random(kind.n - 1) < 0.7)
        z += rng.choice([0, 1000]) * (kind.loss in REGRESSIONS)
    if kind.hazard == "nearly straight":
        steepness = rng.choice([64, 1024])
        A, z = steepness * A, z * (steepness if kind.loss in REGRESSIONS else 1)
    if kind.hazard == "uneven":
        A *= 2.0 ** _uneven_exponents(kind, rng)
    linear = rng.choice([0, 0, 0, 0.3]) * rng.normal(size=truth.shape)
    linear *= kind.hazard not in ("uncentred", "large counts")  # Plain regressions.
    data = {"A": A, "stored": stored, "linear": linear}
    if kind.hazard == "cancelling constant":
        data["constant"] = rng.choice([10, 1000, 2**17])
    if kind.loss != "quadratic":
        return data | {"target": _target(kind, z, rng)}
    z = np.round(16 * z) / 16
    if kind.hazard == "expanded square":
        data["offset"] = z @ z / 2
    return data | {"linear": linear - (A.T @ z).reshape(truth.shape)}


def pattern(kind: Kind) -> np.ndarray:
    """Where the matrix may be nonzero. One kind has one pattern, and so one compilation."""
    shape = kind.m, kind.columns
    full = kind.form != "sparse" or kind.hazard in ("uncentred", "high level")
    stored = np.random.default_rng(shape).random(shape) < (1 if full else 0.4)
    stored[:, 0] |= kind.hazard == "large counts"
    return stored


def _matrix(kind: Kind, rng: np.random.Generator) -> np.ndarray:
    A = rng.normal(size=(kind.m, kind.columns))
    if kind.long and rng.random() < 0.5:  # Equal terms of one sign round the same way.
        return 0.1 * (A > -0.5)
    if kind.hazard == "high level":
        return rng.choice([100, 1000]) + np.cumsum(A, axis=0)
    A += rng.choice([0, 0, 2]) * rng.normal(size=(kind.m, 1))
    A[:, 0] = (A[:, 0], A[:, 0], 0, 1, A[:, -1])[rng.integers(5)]
    A = np.round(8 * A) / 16  # Few digits, so that AᵀA is exact too.
    if kind.hazard in ("uncentred", "large counts"):
        A[:, 0] = 1
    return A


def _uneven_exponents(kind: Kind, rng: np.random.Generator) -> np.ndarray:
    """One column far from the rest, or all of them spread out."""
    if rng.random() < 0.3:
        return rng.integers(-7, 8, kind.columns)
    return rng.choice([-20, -10, 10, 20]) * (np.arange(kind.columns) == rng.integers(kind.columns))


def _target(kind: Kind, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if kind.hazard == "large counts":
        return rng.poisson(rng.choice([1e4, 1e5]) * np.exp(rng.choice([0.02, 0.2]) * z))
    targets = {
        "logistic": lambda: np.where(z + rng.logistic(size=z.shape) > 0, 1, -1),
        "poisson": lambda: rng.poisson(np.exp(z.clip(-3, 3))),
        "squared hinge": lambda: np.where(z + rng.logistic(size=z.shape) > 0, 1, -1),
        "tweedie": lambda: rng.gamma(rng.poisson(np.exp(z.clip(-3, 3)))),
        "cox": lambda: _signed_times(z, rng),
        "multinomial": lambda: np.argmax(z + rng.gumbel(size=z.shape), axis=1),
    }
    return targets.get(kind.loss, lambda: z)()


def _signed_times(z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Survival times with ties, negative for a censored subject. The first has an event."""
    censored = (rng.random(len(z)) < 0.3) & (np.arange(len(z)) > 0)
    return np.ceil(4 * rng.exponential(np.exp(-z.clip(-3, 3)))) * np.where(censored, -1, 1)


def _domain(kind: Kind, rng: np.random.Generator) -> dict[str, ArrayLike]:
    shape = kind.n, kind.p
    if kind.domain == "box":
        lower = rng.normal(size=shape) - 0.5
        upper = lower + rng.choice([0, 0.1, 1, 1, 3, 3], shape)
        is_open = rng.random((2, *shape)) < rng.choice([0, 0.3])
        return {
            "lower": np.where(is_open[0], -np.inf, lower),
            "upper": np.where(is_open[1], np.inf, upper),
        }
    sizes = 10 ** rng.uniform(-1, 1, kind.n)
    if kind.domain == "ball":
        return {"radius": sizes, "center": rng.choice([0, 1]) * rng.normal(size=shape)}
    if "simplex" in kind.domain:
        mask = rng.random(shape) < rng.choice([0.6, 1])
        mask[np.arange(kind.n), rng.integers(kind.p, size=kind.n)] = True
        if kind.domain == "capped simplex":
            shares = rng.choice([1.01, 1.5, 4], shape) / mask.sum(axis=1, keepdims=True)
            return {"total": sizes, "mask": mask, "caps": sizes[:, None] * shares}
        return {"total": sizes, "mask": mask}
    return {}


def _start(kind: Kind, data: Data, rng: np.random.Generator) -> np.ndarray:
    x = rng.normal(size=(kind.n, kind.p))
    if kind.hazard in ("uncentred", "cross-entropy"):
        return np.zeros_like(x)
    if kind.hazard not in _FROM_THE_BOUNDARY:
        return rng.choice([0, 0.3, 1]) * x
    if kind.domain == "box":
        corner = np.where(x < rng.choice([0, np.inf]), data["lower"], data["upper"])
        return np.where(np.isfinite(corner), corner, x)
    if kind.domain == "ball":
        return data["center"] + x * (data["radius"] / np.linalg.norm(x, axis=1))[:, None]
    if "simplex" in kind.domain:
        vertices = np.argmax(np.where(data["mask"], x, -np.inf), axis=1)
        return data["total"][:, None] * np.eye(kind.p)[vertices]
    return rng.choice([0, 0, 1]) * np.maximum(x, 0)
