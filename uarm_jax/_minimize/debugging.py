"""Letting `jax_debug_nans`, which is off during a run, point at the user's own NaN."""

import jax

from uarm_jax._loop.result import Result
from uarm_jax._loop.status import Status
from uarm_jax._objectives.black_box import BlackBox
from uarm_jax._objectives.problem import Problem
from uarm_jax._oracles.evaluator import TracedFunction
from uarm_jax._utils.validation import is_traced


def locate_nan(problem: Problem, result: Result) -> None:
    """Evaluates the objective one operation at a time, where a run found it not to be finite."""
    if not jax.debug_nans.value or is_traced(result) or result.status != Status.NONFINITE:
        return
    if not isinstance(problem.objective, BlackBox | TracedFunction):
        problem.value_and_grad(problem.space.split(result.x))
