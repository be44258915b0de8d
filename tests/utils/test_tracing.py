"""Tracing users' functions: once for each function, and never with stale data."""

import jax
import jax.numpy as jnp
import numpy as np

from uarm_jax._utils.count import Count
from uarm_jax._utils.tracing import trace

X = np.array([1.0, 2.0])
OFFSET = 1.0


def test_a_function_is_traced_once_for_all_values_of_its_arguments():
    traces = []

    def fun(x, weight, mode):
        traces.append(mode)
        return weight * jnp.sum(x)

    values = [float(trace(fun, (X,), (weight, "sum"))(X)) for weight in (1.0, 2.0, 3.0)]
    assert values == [3.0, 6.0, 9.0]
    assert traces == ["sum"]


def test_a_rebound_global_is_noticed(monkeypatch):
    def fun(x):
        return jnp.sum(x) + OFFSET

    assert trace(fun, (X,))(X) == 4.0
    monkeypatch.setitem(globals(), "OFFSET", 5.0)
    assert trace(fun, (X,))(X) == 8.0


def test_an_array_changed_in_place_is_noticed():
    class Model:
        def __init__(self):
            self.data = {"weights": np.ones(2)}

        def loss(self, x):
            return x @ (2 * self.data["weights"])

    model = Model()
    assert trace(model.loss, (X,))(X) == 6.0
    model.data["weights"][0] = 3.0
    assert trace(model.loss, (X,))(X) == 10.0


def test_fresh_closures_over_new_arrays_share_a_program():
    first, second = (trace(lambda x, t=t: jnp.sum((x - t) ** 2), (X,)) for t in (X, 2 * X))
    other = trace(lambda x: jnp.sum((x - X) ** 4), (X,))
    assert jax.tree.structure(first) == jax.tree.structure(second) != jax.tree.structure(other)
    assert (first(X), second(X)) == (0.0, 5.0)


def test_a_closure_is_differentiated_and_leaks_no_tracer():
    with jax.checking_leaks():
        slope = jax.grad(lambda w: trace(lambda x: w * jnp.sum(x), (X,))(X))(2.0)
    assert slope == 3.0


def test_counts_pass_two_to_the_31_without_wide_integers():
    with jax.enable_x64(False):
        count = Count.of(2**31 - 1).plus(2**30).plus(5)
        assert count.total() == 3 * 2**30 + 4
        assert count.until(Count.of(3 * 2**30 + 11)) == 7
        assert count.until(Count.of(10)) == 0
        assert count.until(Count.of(np.inf)) == 2**30
        assert Count.of(2**30 - 1).until(Count.of(2**30 + 2)) == 3
