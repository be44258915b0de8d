"""The tolerances and the rules that all runs share. Time is counted in sweeps."""

from chex import ArrayDType
from jax import Array

from uarm_jax._loop.run import Limits
from uarm_jax._utils.host import xp

ULPS = 4  # Units in the last place that a sum of many terms is taken to lose.
ZERO_ULPS = 64  # A value of zero is at most this many last places of the data's own scale.
NEAR_FLOOR = 1e6  # A squared residual within this factor of its floor is put down to rounding.
MAX_FAILURES_GIVEN = 3  # With the user's constants, trying again changes only the draws.
PATIENCE = 1.5  # The value must stand still for the last third of the run.
MIN_PATIENCE = 10  # Keeps a short run from stopping on its first plateau.
_HOMOGENEOUS = 1e3  # A value within this factor of ‖x‖²_E falls to 0 with x.


def default_tolerance(dtype: ArrayDType) -> float:
    """Returns the relative tolerance that a type can usually reach."""
    return 1e-6 if xp.finfo(dtype).bits == 64 else 1e-4


def has_escaped(largest: Array, value: Array) -> Array:
    """Whether the value is negative at an x whose `largest` entry nearly overflows when squared."""
    return (largest > min(0.01 * float(xp.finfo(value.dtype).max) ** 0.5, 1e100)) & (value < 0)


def settling_time(last_fall: Array) -> Array:
    """Returns when a value that last fell by the tolerance at `last_fall` counts as settled."""
    return PATIENCE * last_fall + MIN_PATIENCE


def has_small_residual(limits: Limits, value: Array, residual_sq: Array, floor_sq: Array) -> Array:
    """Whether the squared residual and its floor, the part that may be error, are ≤ tol²·|value|.

    At the floor nothing can be gained, so there the default tolerance replaces one factor.
    """
    target, loosest = limits.target(value), default_tolerance(value.dtype)
    share = xp.where(residual_sq <= floor_sq, loosest, xp.minimum(target / abs(value), loosest))
    return xp.maximum(residual_sq, floor_sq) <= share * target


def is_heading_for_zero(value: Array, x_norm_sq: Array, peak_norm_sq: Array) -> Array:
    """Whether x and the value vanish together. No relative test would be met on that way."""
    vanishing = x_norm_sq < xp.finfo(value.dtype).eps * peak_norm_sq
    return vanishing & (xp.abs(value) < _HOMOGENEOUS * x_norm_sq)
