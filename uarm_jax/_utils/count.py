"""A counter that stays exact past 2³¹ without 64-bit types."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import Numeric

from uarm_jax._utils.validation import AnyArray, is_traced

BASE = 1 << 30


class Count(NamedTuple):
    """The number high·2³⁰ + low, in two 32-bit integers."""

    high: AnyArray
    low: AnyArray

    @classmethod
    def of(cls, number: Any) -> "Count":
        """Converts a number, traced or not. Infinity becomes a count that is never reached."""
        if is_traced(number):
            if jnp.issubdtype(number.dtype, jnp.floating):
                number = jnp.minimum(number, float(BASE**2))
            return cls(*(part.astype(jnp.int32) for part in jnp.divmod(number, BASE)))
        return cls(*map(np.int32, divmod(int(min(float(number), BASE**2)), BASE)))

    def plus(self, amount: Numeric) -> "Count":
        """Adds an integer between 0 and 2³⁰."""
        low = self.low + jnp.int32(amount)
        return Count(self.high + (low >> 30), low & (BASE - 1))

    def until(self, limit: "Count") -> AnyArray:
        """Returns how many are left before `limit`: exactly if that is below 2³⁰, else 2³⁰."""
        high = jnp.clip(limit.high - self.high, -1, 2)
        # With high = 2 the sum could overflow, and the answer is known.
        left = jnp.minimum(high, 1) * BASE + (limit.low - self.low)
        return jnp.where(high == 2, BASE, jnp.clip(left, 0, BASE))

    def total(self) -> AnyArray:
        """Returns the count as one number: an int64, or a float32 if traced without x64."""
        if not is_traced(self):
            return np.asarray(self.high, np.int64) * BASE + np.asarray(self.low, np.int64)
        wide = jax.dtypes.canonicalize_dtype(np.int64) == np.int64
        dtype = jnp.int64 if wide else jnp.float32
        return self.high.astype(dtype) * BASE + self.low.astype(dtype)
