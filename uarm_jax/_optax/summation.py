"""Running sums that go on growing in float32 when their terms fall below the last digit."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The fractional parts of √2, √3 and the golden ratio, times 2³².
_STRIDES = tuple(map(np.uint32, (1779033703, 3144134277, 2654435769)))
_EXPONENT_BITS = np.uint32(0x7F800000)


def add_with_compensation(total: Array, lost: Array, term: Array) -> tuple[Array, Array]:
    """One step of Kahan's summation. Returns the sum, and what rounding has dropped from it."""
    following = total + (term + lost)
    return following, (term + lost) - (following - total)


def dithers(count: Array) -> tuple[Array, ...]:
    """Returns three numbers in (−½, ½). Over successive counts they fill that cube evenly."""
    bits = ((count.astype(jnp.uint32) * stride) >> 9 for stride in _STRIDES)
    return tuple((v.astype(jnp.float32) + 0.5) / 2**23 - 0.5 for v in bits)


def add_dithered(total: Array, term: Array, offset: Array) -> Array:
    """Adds with stochastic rounding, for an `offset` from `dithers` that `term` does not depend on.

    A term of a tenth of the last digit moves the sum by that digit in a tenth of the steps. Unlike
    Kahan's summation this needs no second array. Float64 has digits to spare without it.
    """
    if total.dtype != jnp.float32:
        return total + term
    bits = lax.bitcast_convert_type(lax.stop_gradient(total), jnp.uint32)
    power_of_two = lax.bitcast_convert_type(bits & _EXPONENT_BITS, jnp.float32)
    return total + jnp.where(term == 0, term, term + offset * 2.0**-23 * power_of_two)
