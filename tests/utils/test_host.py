"""`xp` means the same on the host as in a trace, at special values too."""

import itertools
import threading

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from uarm_jax._utils.count import BASE, Count
from uarm_jax._utils.host import is_numpy, on_host, xp
from uarm_jax._utils.numerics import safe_divide

SPECIAL = np.float32([-np.inf, -1.5, 0, 2, np.inf, np.nan])


@pytest.mark.parametrize(
    "formula",
    [
        lambda a, b: xp.minimum(a, b),
        lambda a, b: xp.maximum(a, b),
        lambda a, b: xp.fmin(a, b),
        lambda a, b: xp.fmax(a, b),
        lambda a, b: xp.clip(a, -1, b),
        lambda a, b: xp.where(a < b, 0, b),
        lambda a, b: xp.where(a < b, a, np.inf),
        lambda a, b: xp.isfinite(a - b),
        lambda a, b: safe_divide(a, b, 7),
    ],
)
def test_scalars_keep_their_value_and_their_type(formula):
    pairs = np.array(list(itertools.product(SPECIAL, repeat=2)))
    with on_host():
        found = [formula(a, b) for a, b in pairs]
    right = formula(*jnp.asarray(pairs).T)
    assert {type(v) for v in found} == {right.dtype.type}
    assert_array_equal(found, right)


@pytest.mark.parametrize("left", [-5, 0, 3, BASE - 1, BASE, 5 * BASE])
def test_what_is_left_of_a_count(left):
    done, limit, right = Count.of(BASE + 7), Count.of(BASE + 7 + left), min(max(left, 0), BASE)
    with on_host():
        assert done.until(limit) == right
    assert done.until(limit) == right


def test_other_threads_keep_jax():
    seen = []
    with on_host():
        thread = threading.Thread(target=lambda: seen.append(is_numpy()))
        thread.start()
        thread.join()
        assert is_numpy()
    assert seen == [False] and not is_numpy()
