"""Families of problems with mixed units, offsets, late curvature and tiny masses.

A family has one shape, so its members share a compilation. Each member has one solution, which
comes from a closed form, from Sinkhorn's iteration, or from Clarabel on a well-scaled form. Data
that is shifted lies on a grid and units are powers of two, so that varying a problem is exact.
"""

import dataclasses
from typing import Any, NamedTuple, Protocol

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

import uarm_jax as uarm
from benchmarks.generated.constrained import sure_optimum

Data = dict[str, np.ndarray]
Rows = tuple[np.ndarray, np.ndarray, np.ndarray]  # The matrix on the raveled x, and its bounds.

MOST_VARIABLES = 36
_GRID = 16  # float32 holds multiples of 1/16 up to 2²⁰.
_SWEEPS = 20_000  # Sinkhorn's iteration has failed if it needs more.


class Variation(NamedTuple):
    """A change that must not alter the answer. A family takes as many `units` as it needs."""

    constant: float
    shift: float
    units: np.ndarray


class Varied(NamedTuple):
    """The data of a varied problem, whose variable is (x + shift) / units."""

    data: Data
    shift: np.ndarray | float
    units: np.ndarray | float


class Family(Protocol):
    """What the generator asks of a family. Outside `pose`, x is raveled."""

    def draw(self, rng: np.random.Generator, single: bool) -> tuple[Data, Data]:
        """Returns a member, and a change of some of its data that moves x by about 1."""

    def vary(self, data: Data, by: Variation) -> Varied:
        """Returns the same problem in other terms."""

    def pose(self, data: Data) -> dict[str, Any]:
        """Returns the arguments of `minimize`."""

    def value(self, data: Data, x: np.ndarray) -> np.floating:
        """Returns the objective, in the precision of x."""

    def solution(self, data: Data) -> np.ndarray | None:
        """Returns the reference's x, or None if it is not sure."""

    def scaling(self, data: Data) -> np.ndarray:
        """Returns the matrix that carries x to variables of comparable effect."""

    def rows(self, data: Data) -> Rows | None:
        """Returns the linear constraints."""

    def is_in_domain(self, data: Data, x: np.ndarray, eps: float) -> bool:
        """Whether x is, but for a relative rounding of `eps`."""


def _on_grid(v: np.ndarray) -> np.ndarray:
    return np.round(_GRID * v) / _GRID


def _kept(rows: Rows, x: cp.Expression) -> list[cp.Constraint]:
    """Returns the rows for CVXPY, each with a largest entry of 1."""
    kept = []
    for row, lower, upper in zip(*rows, strict=True):
        size = np.abs(row).max()
        z, lower, upper = row / size @ x, lower / size, upper / size
        if lower == upper:
            kept.append(z == lower)
        else:
            kept += [
                s * (z - end) >= 0 for s, end in ((1, lower), (-1, upper)) if abs(end) < np.inf
            ]
    return kept


@dataclasses.dataclass(frozen=True)
class RawColumns:
    """A regression whose block w of five raw columns shares a ball or two group norms.

    x is an intercept b, the coefficient v of a free raw column, and w. The last two samples have
    the same features, and moving their targets apart adds a constant to a built-in loss.
    """

    piece: str
    loss: str
    with_rows: bool

    _SAMPLES, _QUANTILE, _GROUPS = 32, 0.703125, (0, 0, 0, 1, 1)

    def draw(self, rng: np.random.Generator, single: bool) -> tuple[Data, Data]:
        deviations = 10 ** rng.uniform(-3, 5 if single else 7, 6)
        Z, effects = rng.normal(size=(self._SAMPLES, 6)), rng.uniform(0.3, 1.5, 6)
        Z[-1] = Z[-2]
        target = _on_grid(Z @ (effects * rng.choice([-1, 1], 6)) + rng.normal(size=len(Z)) / 2)
        target[-2:] = (64, -64) if self.loss == "quantile" else 0
        if self.piece == "groups":
            size = deviations[[rng.integers(1, 4), rng.integers(4, 6)]] * rng.uniform(0.5, 8, 2)
        else:
            size = rng.uniform(0.3, 2) / deviations[rng.integers(1, 6)]
        # One row weighs the effects of the columns, and the other their raw coefficients.
        C = rng.normal(size=(2, 5)) * [deviations[1:], np.ones(5)]
        data = {
            "X": deviations * (Z + rng.choice([0, 0, 3, 300], 6)),
            "target": target,
            "size": size,
            "C": C,
            "lower": np.array([-np.inf, rng.choice([0, -np.inf])]),
            "upper": np.array([rng.uniform(0, 0.3), 0]),
            "constant": np.zeros(()),
        }
        return data, {"target": rng.normal(size=len(Z)), "size": size * rng.normal() / 2}

    def vary(self, data: Data, by: Variation) -> Varied:
        grouped = self.piece == "groups"
        block = by.units[np.add(self._GROUPS, 1)] if grouped else np.full(5, by.units[1])
        units, target = np.r_[1, by.units[0], block], data["target"] + by.shift
        if self.loss != "function":
            apart = np.round(by.constant**0.5) if self.loss == "squared" else by.constant
            target[-2:] += np.array([1, -1]) * min(apart, 2**22)
        changed = {
            "X": data["X"] * units[1:],
            "target": target,
            "size": data["size"] * (by.units[1:3] if grouped else 1 / by.units[1]),
            "C": data["C"] * block,
            "constant": np.array(by.constant * (self.loss == "function")),
        }
        return Varied(data | changed, by.shift * np.eye(7)[0], units)

    def pose(self, data: Data) -> dict[str, Any]:
        X, target, free = data["X"], data["target"], {"b": None, "v": None}
        matrices = {"b": 1, "v": X[:, :1], "w": X[:, 1:]}

        def squares(x: Data) -> jax.Array:
            z = x["b"] + matrices["v"] @ x["v"] + matrices["w"] @ x["w"]
            return jnp.sum((z - target) ** 2) / 2 + data["constant"]

        x0 = {"b": (), "v": (1,), "w": (5,)}
        posed = {"fun": squares, "x0": {k: jnp.zeros(shape, X.dtype) for k, shape in x0.items()}}
        if self.loss == "squared":
            posed["fun"] = uarm.LinearComposite(matrices, uarm.losses.Squared(target))
        elif self.loss == "quantile":
            loss = uarm.losses.Quantile(target, self._QUANTILE)
            posed["fun"] = uarm.LinearComposite(matrices, loss)
        if self.piece == "groups":
            posed["penalty"] = free | {"w": uarm.GroupL2(data["size"], np.array(self._GROUPS))}
        else:
            ball = uarm.Ball if self.piece == "ball" else uarm.L1Ball
            posed["domain"] = free | {"w": ball(data["size"])}
        if self.with_rows:
            bounds = data["lower"], data["upper"]
            posed["constraints"] = uarm.LinearConstraint(free | {"w": data["C"]}, *bounds)
        return posed

    def value(self, data: Data, x: np.ndarray) -> np.floating:
        r = (data["target"] - x[0]) - data["X"] @ x[1:]
        terms = r * (self._QUANTILE - (r < 0)) if self.loss == "quantile" else r * r / 2
        norms = np.sqrt([x[2:5] @ x[2:5], x[5:] @ x[5:]])
        return (
            terms.sum() + (data["size"] @ norms if self.piece == "groups" else 0) + data["constant"]
        )

    def solution(self, data: Data) -> np.ndarray | None:
        X, size, u = data["X"], data["size"], cp.Variable(7)
        in_piece = size[list(self._GROUPS)] if self.piece == "groups" else np.full(5, 1 / size)
        scale = np.maximum(X.std(0), np.r_[0, in_piece])
        r = data["target"] - u[0] - (X - X.mean(0)) / scale @ u[1:]
        if self.loss == "quantile":
            objective = cp.sum(self._QUANTILE * r + cp.neg(r))
        else:
            objective = cp.sum_squares(r) / 2
        weighted, kept = cp.multiply(in_piece / scale[1:], u[2:]), []
        if self.piece == "groups":
            objective += cp.norm(weighted[:3]) + cp.norm(weighted[3:])
        else:
            kept.append(cp.norm(weighted, 2 if self.piece == "ball" else 1) <= 1)
        if self.with_rows:
            kept += _kept((data["C"] / scale[1:], data["lower"], data["upper"]), u[2:])
        if sure_optimum(cp.Problem(cp.Minimize(objective), kept)) is None or u.value is None:
            return None
        coefficients = u.value[1:] / scale
        return np.r_[u.value[0] - X.mean(0) @ coefficients, coefficients]

    def scaling(self, data: Data) -> np.ndarray:
        matrix = np.diag(np.r_[1, data["X"].std(0)])
        matrix[0, 1:] = data["X"].mean(0)
        return matrix

    def rows(self, data: Data) -> Rows | None:
        matrix = np.c_[np.zeros((2, 2)), data["C"]]
        return (matrix, data["lower"], data["upper"]) if self.with_rows else None

    def is_in_domain(self, data: Data, x: np.ndarray, eps: float) -> bool:
        norm = np.linalg.norm(x[2:], 2 if self.piece == "ball" else 1)
        return self.piece == "groups" or bool(norm <= (1 + eps) * data["size"])


@dataclasses.dataclass(frozen=True)
class Timetable:
    """Ten times near their wishes, with bounds on their differences, which no shift changes."""

    def draw(self, rng: np.random.Generator, single: bool) -> tuple[Data, Data]:
        wished, lower = _on_grid(np.sort(rng.uniform(0, 200, 10))), rng.uniform(1, 40, 9)
        data = {
            "wished": wished,
            "weights": 10 ** rng.uniform(-1, 1, 10),
            "lower": lower,
            "upper": lower + rng.choice([0, 5, np.inf, np.inf, np.inf], 9),
            "units": np.ones(10),
            "constant": np.zeros(()),
            "started": np.array(rng.choice([0.0, 1.0])),
        }
        return data, {"wished": rng.normal(size=10)}

    def vary(self, data: Data, by: Variation) -> Varied:
        units = by.units[:10]
        changed = {"wished": data["wished"] + by.shift, "constant": np.array(by.constant)}
        return Varied(data | changed | {"units": units}, by.shift, units)

    def pose(self, data: Data) -> dict[str, Any]:
        differences = jnp.diff(jnp.diag(data["units"]), axis=0)
        return {
            "fun": lambda x: self.value(data, x),
            "x0": data["started"] * data["wished"] / data["units"],
            "constraints": uarm.LinearConstraint(differences, data["lower"], data["upper"]),
        }

    def value(self, data: Data, x: np.ndarray) -> np.floating:
        return data["weights"] @ (data["units"] * x - data["wished"]) ** 2 / 2 + data["constant"]

    def solution(self, data: Data) -> np.ndarray | None:
        x = cp.Variable(10)
        objective = cp.Minimize(data["weights"] @ cp.square(x - data["wished"]) / 2)
        sure = sure_optimum(cp.Problem(objective, _kept(self.rows(data), x))) is not None
        return x.value if sure else None

    def scaling(self, data: Data) -> np.ndarray:
        return np.eye(10)

    def rows(self, data: Data) -> Rows:
        return np.diff(np.eye(10), axis=0), data["lower"], data["upper"]

    def is_in_domain(self, data: Data, x: np.ndarray, eps: float) -> bool:
        return True


@dataclasses.dataclass(frozen=True)
class LateCurvature:
    """Four sums of x earn a price each, and cost nothing until they near a distant capacity.

    The cost beyond is a squared hinge or a softplus, so the problem is bounded.
    """

    def draw(self, rng: np.random.Generator, single: bool) -> tuple[Data, Data]:
        sums = np.eye(4) + np.tril(rng.random((4, 4)) < rng.choice([0, 0.5]), -1)
        far = np.round(10 ** (rng.uniform(2.5, 6 if single else 9) - rng.random(4)))
        price, hinged = rng.uniform(0.5, 5, 4), rng.random(4) < rng.choice([0, 0.5, 1])
        weight = price * rng.uniform(1.2, 5, 4)
        data = {
            "sums": sums,
            "price": price,
            "capacity": sums @ far,
            "hinge": weight * hinged,
            "softplus": weight * ~hinged,
            "lower": rng.choice([0, -np.inf], 4),
            "x0": np.zeros(4),
            "constant": np.zeros(()),
        }
        return data, {"price": price * rng.normal(size=4), "capacity": rng.normal(size=4)}

    def vary(self, data: Data, by: Variation) -> Varied:
        units = by.units[:4]
        changed = {
            "sums": data["sums"] * units,
            "capacity": data["capacity"] + by.shift * data["sums"].sum(1),
            "lower": (data["lower"] + by.shift) / units,
            "x0": by.shift / units,
            "constant": np.array(by.constant),
        }
        return Varied(data | changed, by.shift, units)

    def pose(self, data: Data) -> dict[str, Any]:
        def loss(x: jax.Array) -> jax.Array:
            z = data["sums"] @ x
            over = z - data["capacity"]
            cost = data["hinge"] @ jax.nn.relu(over) ** 2 / 2
            cost += data["softplus"] @ jax.nn.softplus(over)
            return cost - data["price"] @ z + data["constant"]

        return {"fun": loss, "x0": data["x0"], "domain": uarm.Box(data["lower"], np.inf)}

    def value(self, data: Data, x: np.ndarray) -> np.floating:
        z = data["sums"] @ x
        over = z - data["capacity"]
        cost = data["hinge"] @ over.clip(0) ** 2 / 2 + data["softplus"] @ np.logaddexp(0, over)
        return cost - data["price"] @ z + data["constant"]

    def solution(self, data: Data) -> np.ndarray:
        share = data["price"] / (data["hinge"] + data["softplus"])
        over = np.where(data["hinge"] > 0, share, scipy.special.logit(share))
        return np.linalg.solve(data["sums"], data["capacity"] + over)

    def scaling(self, data: Data) -> np.ndarray:
        return np.eye(4)

    def rows(self, data: Data) -> None:
        return None

    def is_in_domain(self, data: Data, x: np.ndarray, eps: float) -> bool:
        return bool(np.all(x >= data["lower"]))


@dataclasses.dataclass(frozen=True)
class TinyMasses:
    """Transport between six points on a line and six others, some of whose masses are tiny or 0.

    The plan cannot be shifted, so a shift goes to the costs.
    """

    entropic: bool

    def draw(self, rng: np.random.Generator, single: bool) -> tuple[Data, Data]:
        masses = rng.uniform(0.2, 1, (2, 6))
        tiny = 10 ** -rng.uniform(5, 30 if single else 50, (2, 6)) * (rng.random((2, 6)) < 0.7)
        for row, small in zip(masses, tiny, strict=True):
            chosen = rng.permutation(6)[: rng.integers(5)]
            row[chosen] = small[chosen]
        masses /= masses.sum(1, keepdims=True)
        sources, sinks = (np.sort(rng.permutation(16)[:6]) for _ in range(2))
        data = {
            "masses": masses,
            "cost": (sources[:, None] - sinks) ** 2 / _GRID,
            "weight": np.array(10 ** rng.uniform(-1.3, 1) * self.entropic),
            "constant": np.zeros(()),
        }
        rates = rng.normal(size=(2, 6))
        rates -= np.sum(rates * masses, axis=1, keepdims=True)  # The totals stay equal.
        return data, {"masses": masses * rates, "cost": rng.normal(size=(6, 6)) / _GRID}

    def vary(self, data: Data, by: Variation) -> Varied:
        unit = by.units[0]
        changed = {
            "masses": data["masses"] / unit,
            "cost": (data["cost"] + by.shift) * unit,
            "weight": data["weight"] * unit,
            "constant": np.array(by.constant),
        }
        return Varied(changed, 0.0, unit)

    def pose(self, data: Data) -> dict[str, Any]:
        supply, demand = data["masses"]
        return {
            "fun": lambda plan: jnp.sum(data["cost"] * plan) + data["constant"],
            "x0": jnp.outer(supply, demand / demand.sum()),
            "domain": uarm.Simplex(supply),
            "penalty": uarm.Entropy(data["weight"]) if self.entropic else None,
            "constraints": uarm.LinearConstraint(jnp.ones_like(supply), demand, demand),
        }

    def value(self, data: Data, x: np.ndarray) -> np.floating:
        entropy = x @ np.log(np.where(x > 0, x, 1))
        return data["cost"].ravel() @ x + data["weight"] * entropy + data["constant"]

    def solution(self, data: Data) -> np.ndarray | None:
        supply, demand = data["masses"]
        demand = demand * (supply.sum() / demand.sum())  # Rounding has left the totals unequal.
        if not self.entropic:
            # The cost is strictly convex in the distance, so the monotone plan is the solution.
            a, b = np.cumsum(supply), np.cumsum(demand)
            overlap = np.minimum.outer(a, b) - np.maximum.outer(a - supply, b - demand)
            return overlap.clip(0).ravel()
        logits, add = -data["cost"] / data["weight"], np.logaddexp.reduce
        with np.errstate(divide="ignore"):
            log_supply, log_demand, f = np.log(supply)[:, None], np.log(demand), np.zeros((6, 1))
        for _ in range(_SWEEPS):
            g = log_demand - add(logits + f, axis=0)
            f = log_supply - add(logits + g, axis=1, keepdims=True)
            plan = np.exp(logits + f + g)
            if np.abs(plan.sum(0) - demand).max() < 1e-12:
                return plan.ravel()
        return None

    def scaling(self, data: Data) -> np.ndarray:
        return np.eye(36)

    def rows(self, data: Data) -> Rows:
        return np.tile(np.eye(6), 6), data["masses"][1], data["masses"][1]

    def is_in_domain(self, data: Data, x: np.ndarray, eps: float) -> bool:
        supply = data["masses"][0]
        return bool(x.min() >= 0 and np.all(abs(x.reshape(6, 6).sum(1) - supply) <= eps * supply))


FAMILIES: tuple[Family, ...] = (
    RawColumns("ball", "function", with_rows=False),
    RawColumns("l1 ball", "squared", with_rows=True),
    RawColumns("groups", "quantile", with_rows=False),
    Timetable(),
    LateCurvature(),
    TinyMasses(entropic=False),
    TinyMasses(entropic=True),
)
