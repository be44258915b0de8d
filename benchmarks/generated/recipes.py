"""Draws random problems. A `Kind` fixes all that a compilation depends on."""

import dataclasses
import random
from typing import Any, NamedTuple

import numpy as np

LOSSES = ("squared", "quadratic", "logistic", "huber", "poisson", "multinomial", "separable")
_ANY_PENALTY = ("none", "l1", "ridge", "elastic", "group", "intercept")
_ON_SIMPLEX = ("none", "none", "l1", "ridge", "entropy")
PENALTIES = {
    "reals": _ANY_PENALTY,
    "nonnegative": (*_ANY_PENALTY, "entropy"),
    "box": ("none", "l1", "ridge", "elastic", "intercept"),
    "ball": _ANY_PENALTY,
    "simplex": _ON_SIMPLEX,
    "entropy simplex": _ON_SIMPLEX,
}
_LARGEST_EXPONENT = 40  # 2⁴⁰ is about 1e12.


class Kind(NamedTuple):
    """x is `(n, p)`. The matrix has `m` rows, and acts on x if `by_rows`, or else on its ravel."""

    loss: str
    domain: str
    penalty: str
    oracle: str
    form: str
    dtype: str
    m: int
    n: int
    p: int
    by_rows: bool

    @property
    def separable(self) -> bool:
        return self.domain in ("reals", "nonnegative", "box") and self.penalty != "group"


@dataclasses.dataclass
class Instance:
    """A problem F whose numbers are of ordinary size, and exact in float32.

    The solver gets `scale`·F(x/`units`). Both are powers of two, so it is exactly the same problem.
    """

    kind: Kind
    data: dict[str, Any]
    scale: float
    units: np.ndarray


def draw_kind(choices: random.Random) -> Kind:
    """Returns a pairing that the package accepts."""
    pick = choices.choice
    loss, domain = pick(LOSSES), pick(tuple(PENALTIES))
    by_rows = loss == "multinomial" or (loss != "quadratic" and pick((False, False, True)))
    sizes = pick((30, 4, 12)), pick((6, 1, 3, 10)), pick((3, 2, 5))
    form, dtype = pick(("dense", "sparse", "function")), pick(("float64", "float32"))
    kind = Kind(loss, domain, pick(PENALTIES[domain]), "", form, dtype, *sizes, by_rows)
    oracles = ["default"] * 4 + ["full", "block", "batch", "differences"]
    oracles += ["coordinate", "block direction"] if kind.separable else []
    oracles += ["direction"] * 3 if (domain, kind.penalty) == ("reals", "none") else []
    return kind._replace(oracle=pick(oracles))


def draw_instance(kind: Kind, choices: random.Random) -> Instance:
    """Returns numbers for `kind`: often with zero or repeated columns, ties or an exact fit."""
    rng = np.random.default_rng([choices.randrange(100) for _ in range(3)])
    data = _objective(kind, rng) | _domain(kind, rng)
    data["weight"] = 10 ** rng.uniform(-2, 1) * (rng.random() < 0.9)
    data["ridge"] = 10 ** rng.uniform(-3, 1)
    data["x0"] = rng.choice([0, 0.3, 1]) * rng.normal(size=(kind.n, kind.p))
    data = {name: np.asarray(value, np.float32).astype(float) for name, value in data.items()}

    def exponent(largest: int) -> int:
        return choices.choice((0, choices.randint(-largest, largest)))

    scale = 0 if kind.loss == "poisson" else exponent(_LARGEST_EXPONENT)
    # The Hessian grows like scale/units², and has to fit in the type.
    room = _LARGEST_EXPONENT if kind.dtype == "float64" else (60 - abs(scale)) // 4
    shape = (kind.n, kind.p if kind.separable and not kind.by_rows else 1)
    spread = choices.choice((0, 3, room // 2))
    units = exponent(room) + rng.integers(-spread, spread + 1, shape)
    units = units * (kind.penalty != "entropy")  # x·log x has no such symmetry.
    return Instance(kind, data, 2.0**scale, 2.0**units)


def _objective(kind: Kind, rng: np.random.Generator) -> dict[str, Any]:
    A = rng.normal(size=(kind.m, kind.n if kind.by_rows else kind.n * kind.p))
    A += rng.choice([0, 0, 2]) * rng.normal(size=(kind.m, 1))
    A[:, 0] = (A[:, 0], A[:, 0], 0, 1, A[:, -1])[rng.integers(5)]
    A = np.round(8 * A) / 16 * pattern(kind)  # Few digits, so that AᵀA is exact too.
    truth = np.round(4 * rng.normal(size=(kind.n, kind.p))) / 4
    truth *= rng.random(truth.shape) < 0.6
    z = A @ (truth if kind.by_rows else truth.ravel())
    z += rng.choice([0, 0.1, 1, 1]) * rng.normal(size=z.shape)
    linear = rng.choice([0, 0, 0, 0.3]) * rng.normal(size=truth.shape)
    if kind.loss == "quadratic":
        return {"A": A, "linear": linear - (A.T @ (np.round(16 * z) / 16)).reshape(truth.shape)}
    targets = {
        "logistic": lambda: np.where(z + rng.logistic(size=z.shape) > 0, 1, -1),
        "poisson": lambda: rng.poisson(np.exp(z.clip(-3, 3))),
        "multinomial": lambda: np.argmax(z + rng.gumbel(size=z.shape), axis=1),
    }
    return {"A": A, "linear": linear, "target": targets.get(kind.loss, lambda: z)()}


def pattern(kind: Kind) -> np.ndarray:
    """Where the matrix may be nonzero."""
    shape = kind.m, kind.n if kind.by_rows else kind.n * kind.p
    return np.random.default_rng(shape).random(shape) < (0.4 if kind.form == "sparse" else 1)


def _domain(kind: Kind, rng: np.random.Generator) -> dict[str, Any]:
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
        return {"total": sizes, "mask": mask}
    return {}


def penalty_weights(instance: Instance) -> dict[str, Any]:
    """The weights of the terms in the penalty, by the name of their class."""
    kind, weight, ridge = instance.kind, instance.data["weight"], instance.data["ridge"]
    return {
        "none": {},
        "l1": {"L1": weight},
        "ridge": {"SquaredL2": ridge},
        "elastic": {"L1": weight, "SquaredL2": ridge},
        "group": {"GroupL2": weight},
        "entropy": {"Entropy": weight},
        "intercept": {"L1": weight * (np.arange(kind.n) > 0)[:, None]},
    }[kind.penalty]
