"""A generated problem as plain numbers, and its file."""

import dataclasses
import json
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np


class Kind(NamedTuple):
    """All that a compilation depends on, and the `hazard` that makes the problem hard.

    x is `(n, p)`. The matrix has `m` rows, each of which is posed `copies` times. It acts on x if
    `by_rows`, or else on its ravel.
    """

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
    hazard: str = "none"
    copies: int = 1

    @property
    def separable(self) -> bool:
        by_norm = self.penalty in ("group", "labelled groups", "nuclear")
        return self.domain in ("reals", "nonnegative", "box") and not by_norm

    @property
    def labels(self) -> np.ndarray:
        """The groups of a row, for the penalty with labels."""
        return np.arange(self.p) % 2

    @property
    def long(self) -> bool:
        return self.hazard in ("wide", "tall")

    @property
    def columns(self) -> int:
        return self.n if self.by_rows else self.n * self.p

    @property
    def terms(self) -> int:
        """The entries of the posed `A @ x`."""
        return self.copies * self.m * (self.p if self.by_rows else 1)


@dataclasses.dataclass
class Instance:
    """A problem F whose numbers are exact in float32.

    The solver gets `scale`·F(x/`units`). Both are powers of two, so it is exactly the same problem.
    """

    kind: Kind
    data: dict[str, np.ndarray]
    scale: float
    units: np.ndarray

    @property
    def penalty_weights(self) -> dict[str, np.ndarray]:
        """The weights of the terms in the penalty, by the name of their class."""
        weight, ridge = self.data["weight"], self.data["ridge"]
        return {
            "none": {},
            "l1": {"L1": weight},
            "ridge": {"SquaredL2": ridge},
            "elastic": {"L1": weight, "SquaredL2": ridge},
            "group": {"GroupL2": weight},
            "labelled groups": {"labelled": weight},
            "nuclear": {"NuclearNorm": weight},
            "entropy": {"Entropy": weight},
            "intercept": {"L1": weight * (np.arange(self.kind.n) > 0)[:, None]},
        }[self.kind.penalty]

    def save(self, path: Path) -> None:
        """Writes a `.npz` file, which does not depend on how problems are drawn."""
        kind = json.dumps(self.kind._asdict())
        np.savez_compressed(path, kind=kind, scale=self.scale, units=self.units, **self.data)

    @classmethod
    def load(cls, path: Path) -> Self:
        """Reads what `save` wrote."""
        with np.load(path) as file:
            data = dict(file)
        kind = Kind(**json.loads(str(data.pop("kind"))))
        scale, units = float(data.pop("scale")), data.pop("units")
        return cls(kind, data, scale, units)


def made_feasible(domain: str, data: dict[str, np.ndarray], x: np.ndarray) -> np.ndarray:
    """Moves x into the domain, by little if it is nearly feasible."""
    x = x.astype(np.longdouble)
    if domain == "ball":
        lengths = np.sqrt(np.sum((x - data["center"]) ** 2, axis=1))
        shrink = data["radius"] / np.maximum(lengths, data["radius"])
        return data["center"] + (x - data["center"]) * shrink[:, None]
    if domain == "cone":
        return np.c_[np.maximum(x[:, 0], np.sqrt(np.sum(x[:, 1:] ** 2, axis=1))), x[:, 1:]]
    if domain == "capped simplex":
        caps = data["caps"] * data["mask"]
        x = np.clip(x, 0, caps)
        lack = (data["total"] - x.sum(axis=1))[:, None]
        room = np.where(lack > 0, caps - x, x)
        return x + lack * room / np.maximum(room.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    if "simplex" in domain:
        x = np.maximum(x, 0) * data["mask"]
        return x * (data["total"] / x.sum(axis=1))[:, None]
    lower = data.get("lower", 0 if domain == "nonnegative" else -np.inf)
    return np.clip(x, lower, data.get("upper"))
