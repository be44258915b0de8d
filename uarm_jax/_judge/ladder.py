"""The one order in which the findings of a run become its status."""

from jax import Array

from uarm_jax._loop.status import RUNNING, Status
from uarm_jax._utils.host import is_numpy, xp

Finding = Array | bool


def status_of(
    *,
    undefined: Finding = False,
    nonconvex: Finding = False,
    converged: Finding = False,
    infeasible: Finding = False,
    unbounded: Finding = False,
    diverged: Finding = False,
    stuck: Finding = False,
    met_undefined: Finding = False,
    noisy: Finding = False,
    near_rounding: Finding = False,
    out_of_steps: Finding = False,
    out_of_evaluations: Finding = False,
) -> Array:
    """Returns the status, or `RUNNING`. The three findings after `stuck` say why a run is."""
    return first_true(
        (undefined, Status.NONFINITE),
        (nonconvex, Status.NONCONVEX),
        (converged, Status.CONVERGED),
        (infeasible, Status.INFEASIBLE),
        (unbounded, Status.UNBOUNDED),
        (diverged, Status.DIVERGED),
        (stuck & met_undefined, Status.NONFINITE),
        (stuck & noisy, Status.NOISE_FLOOR),
        (stuck & near_rounding, Status.PRECISION_LIMIT),
        (stuck, Status.STALLED),
        (out_of_steps, Status.MAX_STEPS),
        (out_of_evaluations, Status.MAX_EVALUATIONS),
    )


def first_true(*cases: tuple[Finding, int]) -> Array:
    """Returns the outcome of the first true condition, or `RUNNING`."""
    if is_numpy():
        return xp.int32(next((outcome for condition, outcome in cases if condition), RUNNING))
    chosen = xp.int32(RUNNING)
    for condition, outcome in reversed(cases):
        if condition is not False:
            chosen = xp.where(condition, xp.int32(outcome), chosen)
    return chosen
