"""How a run can end, and what the user should do about it."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from chex import Numeric
from jax import Array


class Status(enum.IntEnum):
    """Why a run ended. `CONVERGED` is the only success; `Result.message` gives advice.

    Attributes:
        CONVERGED: The gap met the tolerance; or, where there is no gap, x is stationary.
        MAX_STEPS: The run used up `max_steps`.
        MAX_EVALUATIONS: The run used up `max_evaluations`.
        PRECISION_LIMIT: Rounding error hides further progress.
        NOISE_FLOOR: Error in the values or derivatives hides further progress.
        NONFINITE: The objective or its gradient became NaN or infinite.
        INVALID_INPUT: A traced argument failed a check that would otherwise have raised.
        UNBOUNDED: The value falls without limit.
        NONCONVEX: The objective showed negative curvature.
        DIVERGED: The value rose under the given `lipschitz`.
        STALLED: Progress stopped well above the level of rounding.
        INFEASIBLE: No point of the domain keeps the constraints, as `multipliers` proves.

    Examples:
        >>> import uarm_jax as uarm
        >>> uarm.Status(0).name
        'CONVERGED'
    """

    CONVERGED = 0
    MAX_STEPS = 1
    MAX_EVALUATIONS = 2
    PRECISION_LIMIT = 3
    NOISE_FLOOR = 4
    NONFINITE = 5
    INVALID_INPUT = 6
    UNBOUNDED = 7
    NONCONVEX = 8
    DIVERGED = 9
    STALLED = 10
    INFEASIBLE = 11


# Never seen in a result.
RUNNING = -1


class Findings(NamedTuple):
    """What a round has shown. The three after `stuck` say why a run is."""

    undefined: Numeric = False
    nonconvex: Numeric = False
    converged: Numeric = False
    infeasible: Numeric = False
    unbounded: Numeric = False
    diverged: Numeric = False
    stuck: Numeric = False
    met_undefined: Numeric = False
    noisy: Numeric = False
    near_rounding: Numeric = False
    out_of_steps: Numeric = False
    out_of_evaluations: Numeric = False


def status_of(found: Findings) -> Array:
    """Returns the status of the first finding that holds, or `RUNNING`."""
    cases = (
        (found.undefined, Status.NONFINITE),
        (found.nonconvex, Status.NONCONVEX),
        (found.converged, Status.CONVERGED),
        (found.infeasible, Status.INFEASIBLE),
        (found.unbounded, Status.UNBOUNDED),
        (found.diverged, Status.DIVERGED),
        (found.stuck & found.met_undefined, Status.NONFINITE),
        (found.stuck & found.noisy, Status.NOISE_FLOOR),
        (found.stuck & found.near_rounding, Status.PRECISION_LIMIT),
        (found.stuck, Status.STALLED),
        (found.out_of_steps, Status.MAX_STEPS),
        (found.out_of_evaluations, Status.MAX_EVALUATIONS),
    )
    status = jnp.int32(RUNNING)
    for holds, outcome in reversed(cases):
        status = status if holds is False else jnp.where(holds, jnp.int32(outcome), status)
    return status


_USE_FLOAT64 = (
    'use float64: call `jax.config.update("jax_enable_x64", True)` at start-up and pass float64 '
    "arrays."
)
_CANCELLATION = (
    "The value may be a small difference of large terms, as with a column far from zero or an "
    "expanded square: centre the data, or write the objective in residuals."
)
_LAST_DIGIT = (
    "With exact gradients and the default `compute_dtype`, x is right to its last digit, but "
    "float32 cannot hold it closely enough."
)
_SLOW = (
    "So many epochs suggest bad conditioning, as from columns far from zero or on very different "
    "scales: centre and scale them."
)
_MANY_EPOCHS = 1000  # A well conditioned problem takes some tens.
_ADVICE = {
    Status.MAX_STEPS: (
        "The run ended at `max_steps`, or else at 100,000 epochs. Raise `max_steps` or `tol`, or "
        "go on from `result.x`."
    ),
    Status.MAX_EVALUATIONS: (
        "The run ended at `max_evaluations`. Raise it, or go on from `result.x`."
    ),
    Status.PRECISION_LIMIT: "Precision is the limit: rounding error hides further progress.",
    Status.NOISE_FLOOR: (
        "The run reached the noise floor: error in the values or derivatives hides further "
        "progress. Reduce the noise, or accept `result.x`."
    ),
    Status.NONFINITE: (
        "The objective or its gradient became NaN or infinite; `result.x` is the last good point. "
        "Check the data, and give a `domain` on which the objective is defined."
    ),
    Status.INVALID_INPUT: (
        "An argument is invalid: NaN or infinity, crossed bounds, a negative weight or the like. "
        "Make the same call outside `jit` and `vmap` for a message that names it."
    ),
    Status.UNBOUNDED: (
        "The objective seems unbounded below. Check its sign, or add a `domain` or a `penalty`."
    ),
    Status.NONCONVEX: (
        "The objective showed negative curvature, so it is not convex and no gap holds; "
        "`result.x` is the best point seen. Check its sign, or use a local solver such as L-BFGS."
    ),
    Status.DIVERGED: (
        "The value rose, so `lipschitz` is too small. Raise it, or leave it out to have it found."
    ),
    Status.STALLED: (
        "Progress stopped above the level of rounding, as it does at a kink. Take kinks out of the "
        "function: |x| is `penalty=L1(w)`, |Ax + b| is `penalty=Composed(L1(w), A, b)`, and "
        "`losses` has `Hinge`, `Quantile` and `Absolute`. Else check any custom derivative, and "
        "whether the type can hold the problem: units may differ too much within one block."
    ),
    Status.INFEASIBLE: (
        "No point of the domain keeps the constraints. `result.multipliers` proves it: the rows "
        "where it is not 0 conflict, positive ones at `upper` and negative ones at `lower`."
    ),
}
_STALLED_ON_ROWS = (
    "Progress stopped with neither a solution nor a proof that there is none; `result.x` is the "
    "best point, and `result.violation` says how well it keeps the rows. They may be barely "
    "feasible or nearly parallel: loosen them, or raise `tol`."
)


def message(
    status: Status,
    certified: bool,
    epochs: float,
    single_precision: bool,
    constrained: bool = False,
) -> str:
    """Says what `status` means, and what to do next."""
    if status == Status.CONVERGED:
        if certified:
            return "Converged: the value is proved to be within `gap` of the optimum."
        return (
            "Converged to a stationary point: further steps promise no fall beyond the tolerance. "
            "That is evidence and no proof, so `gap` is inf."
        )
    if status == Status.STALLED and constrained:
        return _STALLED_ON_ROWS
    advice = _ADVICE[status]
    if status in (Status.MAX_STEPS, Status.MAX_EVALUATIONS) and epochs >= _MANY_EPOCHS:
        return f"{advice} {_SLOW}"
    if status == Status.NONFINITE and single_precision:
        return f"{advice} If it overflowed, precision is the limit; {_USE_FLOAT64}"
    if status == Status.PRECISION_LIMIT and single_precision:
        return f"{advice} {_LAST_DIGIT} {_CANCELLATION} Else raise `tol`, or {_USE_FLOAT64}"
    if status == Status.PRECISION_LIMIT:
        return f"{advice} {_CANCELLATION} Else raise `tol` or `atol`."
    return advice
