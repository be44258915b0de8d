"""The derivative-free methods against COBYQA, CMA-ES, Powell, Nelder–Mead and L-BFGS-B.

    python -m benchmarks.derivative_free [small | large] [--sizes 200] [--values 20000] [--seeds 3]

Every solver gets the same number of noisy values and returns one point, which is judged without
noise. Only COBYQA and one L-BFGS-B are tuned, with hindsight. It counts values, not time.
"""

import argparse
import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import cma
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special

import uarm_jax as uarm
from uarm_jax import oracles

NOISES = (0.0, 1e-6, 1e-3)
BLOCK = 5
SAMPLES, CORRELATION, RIDGE = 200, 0.9, 1e-3
TUNED_STEPS = (1e-7, 1e-5, 1e-3, 1e-2, 1e-1)
RADII = (1.0, 0.3)  # COBYQA's default, and the σ of CMA-ES.


class Problem(NamedTuple):
    """One of two objectives, scaled so that it is 1 at the start x = 0, and 0 at its minimum."""

    is_quadratic: bool
    margins: np.ndarray
    optimum: float = 0.0
    excess: float = 1.0

    def quadratic(self, x: Any, xp: Any) -> Any:
        """Nesterov's worst function for first-order methods."""
        differences = x[1:] - x[:-1]
        return (x[0] - 1) ** 2 + xp.dot(differences, differences) + x[-1] ** 2

    def logistic(self, x: Any, xp: Any) -> Any:
        """A ridge-penalized logistic loss on correlated features."""
        return xp.logaddexp(0, -self.margins @ x).mean() + RIDGE / 2 * xp.dot(x, x)

    def error(self, x: np.ndarray) -> float:
        """The scaled value."""
        value = self.quadratic(x, np) if self.is_quadratic else self.logistic(x, np)
        return (value - self.optimum) / self.excess


def problems(size: int, seed: int) -> dict[str, Problem]:
    """Returns both problems in `size` variables, with their optima."""
    rng = np.random.default_rng(size + (seed << 32))
    features = rng.normal(size=(SAMPLES, size))
    for j in range(1, size):
        features[:, j] = (
            CORRELATION * features[:, j - 1] + (1 - CORRELATION**2) ** 0.5 * features[:, j]
        )
    labels = np.sign(features @ rng.normal(size=size) / size**0.5 + rng.normal(size=SAMPLES))
    margins = labels[:, None] * features
    logistic, x = Problem(False, margins), np.zeros(size)
    for _ in range(30):  # Newton's method.
        wrong = scipy.special.expit(-margins @ x)
        gradient = RIDGE * x - margins.T @ wrong / SAMPLES
        hessian = RIDGE * np.eye(size) + (margins.T * (wrong * (1 - wrong))) @ margins / SAMPLES
        x -= np.linalg.solve(hessian, gradient)
    assert np.linalg.norm(gradient) < 1e-12
    least = logistic.error(x)
    return {
        "quadratic": Problem(True, margins, 1 / (size + 1), size / (size + 1)),
        "logistic": Problem(False, margins, float(least), float(np.log(2) - least)),
    }


def noisy_value(x: jax.Array, problem: Problem, noise: float, key: jax.Array) -> jax.Array:
    """What our solvers see. They get no derivative; JAX only spares a callback for each value."""
    value = jax.lax.cond(
        problem.is_quadratic,
        lambda: problem.quadratic(x.ravel(), jnp),
        lambda: problem.logistic(x.ravel(), jnp),
    )
    return (value - problem.optimum) / problem.excess + noise * jax.random.normal(key)


@dataclasses.dataclass
class Task:
    """One cell of the table."""

    problem: Problem
    noise: float
    values: int
    seed: int

    @property
    def start(self) -> np.ndarray:
        return np.zeros(self.problem.margins.shape[1])

    def metered(self) -> Callable[[np.ndarray], float]:
        """Returns the noisy function for a peer. It raises `Spent` beyond the budget."""
        errors = iter(self.noise * np.random.default_rng(self.seed).normal(size=self.values))

        def value(x: np.ndarray) -> float:
            if (error := next(errors, None)) is None:
                raise Spent
            return self.problem.error(x) + error

        return value


class Spent(Exception):
    """The budget of values is used up."""


def ours(kind: type[oracles.Oracle], width: int = 1) -> Callable[[Task], float]:
    """`minimize` with central differences, as for a black box, and the noise left to estimate."""

    def solve(task: Task) -> float:
        result = uarm.minimize(
            noisy_value,
            task.start.reshape(-1, width),
            (task.problem._replace(is_quadratic=np.array(task.problem.is_quadratic)), task.noise),
            domain=uarm.Reals(block_ndim=1),
            oracle=kind(derivative=oracles.FiniteDifference(central=True, random=True)),
            key=task.seed,
            max_evaluations=task.values,
        )
        assert result.evaluations <= task.values
        return task.problem.error(np.ravel(result.x))

    return solve


def cma_es(task: Task) -> float:
    """Default settings with σ = 0.3. It is credited with the better of its mean and its best."""
    options = {"seed": task.seed + 1, "verbose": -9}
    strategy, value = cma.CMAEvolutionStrategy(task.start, 0.3, options), task.metered()
    for _ in range(task.values // strategy.popsize):
        points = strategy.ask()
        strategy.tell(points, [value(x) for x in points])
        if strategy.sigma < 1e-12:
            break
    return min(map(task.problem.error, (strategy.result.xfavorite, strategy.result.xbest)))


def from_scipy(method: str, **options: Any) -> Callable[[Task], float]:
    """A SciPy method whose tolerances never stop it early."""

    def solve(task: Task) -> float:
        limit = {
            "maxfun" if method == "L-BFGS-B" else "maxfev": task.values,
            "maxiter": task.values,
        }
        last = task.start

        def remember(x: np.ndarray) -> None:
            nonlocal last
            last = x

        try:
            arguments = {"method": method, "callback": remember, "options": limit | options}
            last = scipy.optimize.minimize(task.metered(), task.start, **arguments).x
        except Spent:
            pass
        return task.problem.error(last)

    return solve


def cobyqa(task: Task) -> float:
    """The better of two first radii, with a full budget for each: either alone can stall."""
    solvers = (from_scipy("COBYQA", initial_tr_radius=r, final_tr_radius=1e-10) for r in RADII)
    return min(solve(task) for solve in solvers)


def tuned_lbfgs(task: Task) -> float:
    """The best of several difference steps, chosen with hindsight and a full budget for each."""
    return min(from_scipy("L-BFGS-B", ftol=0, gtol=0, eps=step)(task) for step in TUNED_STEPS)


SOLVERS = {
    "Coordinate": ours(oracles.Coordinate),
    "Direction": ours(oracles.Direction),
    "Block": ours(oracles.Block, BLOCK),
    "BlockDirection": ours(oracles.BlockDirection, BLOCK),
    "COBYQA": cobyqa,
    "CMA-ES": cma_es,
    "Powell": from_scipy("Powell", xtol=1e-4, ftol=0),
    "Nelder–Mead": from_scipy("Nelder-Mead", xatol=0, fatol=0, adaptive=True),
    "L-BFGS-B": from_scipy("L-BFGS-B", ftol=0, gtol=0),
    "L-BFGS-B, tuned": tuned_lbfgs,
}
RIVALS = ("COBYQA", "CMA-ES", "Powell", "Nelder–Mead")


class Suite(NamedTuple):
    """One table. The options of the same names replace its sizes, budgets and number of seeds."""

    solvers: tuple[str, ...]
    sizes: tuple[int, ...]
    values: tuple[int, ...]
    seeds: int


SUITES = {
    "small": Suite(("Coordinate", *RIVALS, "L-BFGS-B"), (5, 10, 20), (200, 2000), 5),
    # The algebra in each of COBYQA's steps makes it impractical for hundreds of variables.
    "large": Suite(tuple(name for name in SOLVERS if name != "COBYQA"), (50, 500), (20_000,), 1),
}


def print_table(suite: Suite) -> None:
    """Prints a row for each size, problem, noise and budget."""
    rivals = [name for name in RIVALS if name in suite.solvers]
    print(f"Error relative to the start: the median of {suite.seeds} seeds. The ratio is the least")
    print(f"error of {', '.join(rivals)} over that of Coordinate, the default.")
    print("The last column counts the seeds on which Coordinate beats them all.\n")
    columns = "problem", "variables", "noise", "values", *suite.solvers, "ratio", "ahead"
    print("|", " | ".join(columns), "|")
    print("|---" * len(columns) + "|")
    for size in suite.sizes:
        drawn = [problems(size, seed) for seed in range(suite.seeds)]
        for name, noise, values in itertools.product(drawn[0], NOISES, suite.values):
            tasks = [Task(own[name], noise, values, seed) for seed, own in enumerate(drawn)]
            errors = {s: np.maximum(list(map(SOLVERS[s], tasks)), 1e-16) for s in suite.solvers}
            medians = {solver: np.median(errors[solver]) for solver in errors}
            ratio = min(medians[rival] for rival in rivals) / medians["Coordinate"]
            ahead = np.sum(errors["Coordinate"] < np.min([errors[r] for r in rivals], axis=0))
            case = f"{name} | {size} | {noise:g} | {values:,}"
            cells = " | ".join(f"{error:.0e}" for error in medians.values())
            print(f"| {case} | {cells} | {ratio:.2g} | {ahead} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("suite", nargs="?", choices=SUITES, default="large")
    parser.add_argument("--sizes", type=int, nargs="+")
    parser.add_argument("--values", type=int, nargs="+", help="the budgets of each solver")
    parser.add_argument("--seeds", type=int, help="how many; each draws the data and the noise")
    given = {name: value for name, value in vars(parser.parse_args()).items() if value is not None}
    suite = SUITES[given.pop("suite")]._replace(**given)
    if any(size < BLOCK or size % BLOCK for size in suite.sizes):
        parser.error(f"--sizes must be multiples of {BLOCK}")
    if min(suite.seeds, *suite.values) < 1:
        parser.error("--seeds and --values must be positive")
    jax.config.update("jax_enable_x64", True)
    print_table(suite)


if __name__ == "__main__":
    main()
