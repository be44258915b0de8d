"""Checks the value, x and a derivative of x, and that no constant, shift or unit changes them.

Each problem of `unit_families.py` is solved in five forms, which one reference judges.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import uarm_jax as uarm
from benchmarks.generated.promises import TOLERANCES
from benchmarks.generated.solving import solve
from benchmarks.generated.unit_families import MOST_VARIABLES, Data, Family, Variation, Varied

FORMS = "as drawn", "constant", "shift", "units", "constant, shift and units"
_CLAIMS = "INFEASIBLE", "UNBOUNDED", "NONCONVEX", "INVALID_INPUT", "DIVERGED"
_DIFFERENCE_STEP = 1e-3
# A derivative may be off by this share of its largest entry, or of `_LEAST_SLOPE`.
_DERIVATIVE_ERROR, _LEAST_SLOPE = 0.02, 0.05
_LAST_PLACES = 8


class Problem(NamedTuple):
    """A member of a family, with data that `dtype` holds exactly, and what the reference says.

    Attributes:
        change: The direction in the data along which x is differentiated.
        variation: The constant, the shift and the units of its other forms.
        x: The solution, or None if the reference is not sure.
        slope: Its derivative, or None if differences do not show one.
    """

    family: Family
    dtype: str
    data: Data
    change: Data
    variation: Variation
    x: np.ndarray | None
    slope: np.ndarray | None

    def in_form(self, form: str) -> Varied:
        """Returns the problem with those parts of its variation that `form` names."""
        constant, shift, units = self.variation
        units = units if "units" in form else np.ones_like(units)
        by = Variation(constant * ("constant" in form), shift * ("shift" in form), units)
        return self.family.vary(self.data, by)

    def optimum(self, form: str) -> np.floating | None:
        """Returns the least value of that form, in extended precision."""
        if self.x is None:
            return None
        data, shift, units = self.in_form(form)
        return self.family.value(data, (self.x.astype(np.longdouble) + shift) / units)


class Answer(NamedTuple):
    """The result for one form of a problem, with its x and the derivative of that, raveled."""

    form: str
    result: uarm.Result
    x: np.ndarray
    slope: np.ndarray


def draw_problem(family: Family, dtype: str, seed: tuple[int, ...]) -> Problem:
    """Draws a member and its variation, and has the reference solve it."""
    rng, single = np.random.default_rng(seed), dtype == "float32"
    data, change = (_cast(_cast(part, dtype), "float64") for part in family.draw(rng, single))
    constant = float(np.asarray(np.round(10 ** rng.uniform(3, 9 if single else 14)), dtype))
    shift = np.round(2 ** rng.uniform(8, 19 if single else 34))
    variation = Variation(constant, shift, 2.0 ** rng.integers(-16, 17, MOST_VARIABLES))
    behind, x, ahead = (
        family.solution(data | {name: data[name] + step * v for name, v in change.items()})
        for step in (-_DIFFERENCE_STEP, 0, _DIFFERENCE_STEP)
    )
    slope = None
    if behind is not None and x is not None and ahead is not None:
        # The one-sided differences disagree at a kink, and where the reference is too rough.
        central, scaling = (ahead - behind) / (2 * _DIFFERENCE_STEP), family.scaling(data)
        disagreement = abs(scaling @ (ahead - 2 * x + behind)).max() / _DIFFERENCE_STEP
        slope = central if disagreement <= _slope_tolerance(scaling @ central) / 4 else None
    return Problem(family, dtype, data, change, variation, x, slope)


def answer(problem: Problem, form: str, compute_dtype: str | None = None) -> Answer:
    """Solves and differentiates one form under `jit`, with x64 off for float32."""
    data = problem.in_form(form).data
    # A change of the data takes the units, but neither the constant nor the shift.
    scaled = problem._replace(data=problem.data | problem.change)
    changed = scaled.in_form("units" if "units" in form else FORMS[0]).data
    inputs = (_cast(v, problem.dtype) for v in (data, {k: changed[k] for k in problem.change}))
    with jax.enable_x64(problem.dtype == "float64"):
        x, slope, result = jax.device_get(_solve(problem.family, *inputs, compute_dtype))
    return Answer(form, result, x, slope)


@functools.partial(jax.jit, static_argnums=(0, 3))
def _solve(
    family: Family, data: Data, change: Data, compute_dtype: str | None
) -> tuple[jax.Array, jax.Array, uarm.Result]:
    def solution(moving: Data) -> tuple[jax.Array, uarm.Result]:
        result = solve(family.pose, data | moving, compute_dtype=compute_dtype)
        return ravel_pytree(result.x)[0], result

    return jax.jvp(solution, ({name: data[name] for name in change},), (change,), has_aux=True)


def broken_promises(
    problem: Problem, found: Answer, as_drawn: Answer, compute_dtype: str | None = None
) -> list[str]:
    """Holds `found` against the reference, and against the answer to the problem as drawn."""
    family, result, status = problem.family, found.result, found.result.status.name
    x, rounding = _mapped_back(problem, found)
    eps = float(np.finfo(problem.dtype).eps)
    promises = {
        "changed the type": found.x.dtype == result.value.dtype == problem.dtype,
        "left the domain": family.is_in_domain(problem.data, x, _LAST_PLACES * eps),
        "false claim": status not in _CLAIMS,
        "broke a row": not result.success or _keeps_rows(problem, x, rounding),
    }
    if result.success and as_drawn.result.success:
        other, other_rounding = _mapped_back(problem, as_drawn)
        promises["changed its answer"] = _is_near(problem, x, other, rounding + other_rounding, 2)
    if problem.x is not None:
        # Where only the rounding to float32 fails, the message says that x is right.
        widened = problem.dtype == "float32" and compute_dtype != "float32"
        located = result.success or (widened and status == "PRECISION_LIMIT")
        promises["wrong x"] = not located or _is_near(problem, x, problem.x, rounding, 1)
        promises |= _promises_of_the_value(problem, found)
    if problem.slope is not None and not np.isnan(found.slope).any():
        scaling = family.scaling(problem.data)
        slope = found.slope.astype(float) * problem.in_form(found.form).units
        error = abs(scaling @ (slope - problem.slope)) - eps * abs(scaling) @ abs(slope)
        promises["wrong derivative"] = error.max() <= _slope_tolerance(scaling @ problem.slope)
    return [name for name, holds in promises.items() if not holds]


def _promises_of_the_value(problem: Problem, found: Answer) -> dict[str, bool]:
    result, tol, optimum = found.result, TOLERANCES[problem.dtype], problem.optimum(found.form)
    value = problem.family.value(problem.in_form(found.form).data, found.x.astype(np.longdouble))
    errors = np.array([value, result.value]) - optimum
    # The reference's error does not grow with a constant, but for the rounding of its value.
    doubt = 0.01 * tol * max(abs(problem.optimum(FORMS[0])), 1)
    doubt += _LAST_PLACES * np.finfo(float).eps * abs(optimum)
    return {
        "invalid gap": result.gap >= 0 and not errors.max() > result.gap + doubt,
        "false success": not result.success or abs(errors).max() <= tol * abs(optimum) + doubt,
    }


def _mapped_back(problem: Problem, found: Answer) -> tuple[np.ndarray, np.ndarray]:
    """Returns x in the terms of the problem as drawn, and what its rounding amounts to there."""
    _, shift, units = problem.in_form(found.form)
    return found.x.astype(np.longdouble) * units - shift, 2 * np.spacing(abs(found.x)) * units


def _is_near(
    problem: Problem, x: np.ndarray, right: np.ndarray, rounding: np.ndarray, tolerances: int
) -> bool:
    """Whether x is within so many times √tol, which a right value implies without a constant."""
    scaling = problem.family.scaling(problem.data)
    error = abs(scaling @ (x - right)) - abs(scaling) @ rounding
    size = max(abs(scaling @ right).max(), 1)
    return bool(error.max() <= tolerances * TOLERANCES[problem.dtype] ** 0.5 * size)


def _keeps_rows(problem: Problem, x: np.ndarray, rounding: np.ndarray) -> bool:
    """Whether the rows hold on the scale of the problem as drawn, which no shift widens."""
    if (rows := problem.family.rows(problem.data)) is None:
        return True
    (matrix, lower, upper), ordinary = rows, 1 / np.diag(problem.family.scaling(problem.data))
    z, slack = matrix @ x, TOLERANCES[problem.dtype] * np.maximum(abs(x), ordinary) + rounding
    return bool(np.all(abs(z - np.clip(z, lower, upper)) <= abs(matrix) @ slack))


def _slope_tolerance(scaled_slope: np.ndarray) -> float:
    return _DERIVATIVE_ERROR * max(abs(scaled_slope).max(), _LEAST_SLOPE)


def _cast(data: Data, dtype: str) -> Data:
    return {name: np.asarray(v, dtype) for name, v in data.items()}
