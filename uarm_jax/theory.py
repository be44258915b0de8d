"""The paper's bounds, step counts and limits on noise, as plain functions."""

from uarm_jax._pieces.bounds import (
    allowed_delta,
    allowed_error,
    allowed_noise,
    controlled_bound,
    derivative_delta,
    difference_delta,
    difference_step,
    nrbcd_bound,
    restart_bound,
    restart_floor,
    stage_length,
    steps_needed,
    uncontrolled_bound,
    weight_bounds,
)

__all__ = [
    "allowed_delta",
    "allowed_error",
    "allowed_noise",
    "controlled_bound",
    "derivative_delta",
    "difference_delta",
    "difference_step",
    "nrbcd_bound",
    "restart_bound",
    "restart_floor",
    "stage_length",
    "steps_needed",
    "uncontrolled_bound",
    "weight_bounds",
]
