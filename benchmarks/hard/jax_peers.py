"""Solvers written in JAX: FISTA with restarts, and jaxopt's.

Each is a `Peer` whose compiled `advance` takes any number of iterations, so that a benchmark can
stop the clock, judge the point and go on.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from benchmarks.problems import Case, link_cost


class Form(NamedTuple):
    """A problem as a smooth `value(x, data)`, a `prox(v, step, data)` and a start."""

    value: Callable[[Array, Any], Array]
    prox: Callable[[Array, Any, Any], Array]
    x0: Array
    data: Any


class Peer(NamedTuple):
    """`advance(state, iterations)` goes on from `state`, and `point(state)` reads x."""

    state: Any
    advance: Callable[[Any, int], Any]
    point: Callable[[Any], Array]


def project_rows(v: Array, total: Any) -> Array:
    """Projects each row onto the simplex of its `total`, by sorting."""
    falling = -jnp.sort(-v, axis=-1)
    sizes = jnp.arange(1, v.shape[-1] + 1, dtype=v.dtype)
    levels = (jnp.cumsum(falling, axis=-1) - jnp.asarray(total)[..., None]) / sizes
    return jnp.maximum(v - levels.max(axis=-1, keepdims=True), 0)


def form(case: Case, dtype: Any = np.float64) -> Form:
    """Writes a multiclass SVM, a traffic problem or a lasso for the solvers below."""
    data = dict(case.data)
    if case.family == "traffic":
        entries = data.pop("A").tocoo()
        data |= {"entries": entries.data, "links": entries.row, "routes": entries.col}
    data = {name: jnp.asarray(value) for name, value in data.items()}
    data = {k: v.astype(dtype) if v.dtype.kind == "f" else v for k, v in data.items()}
    if case.family == "multiclass":

        def dual(x: Array, d: Any) -> Array:
            weights = d["X"].T @ (d["C"] * d["Y"] - x)
            return jnp.sum(weights**2) / 2 + jnp.sum((d["Y"] - 1) * x)

        return Form(dual, lambda v, _, d: project_rows(v, d["C"]), data["C"] * data["Y"], data)
    if case.family == "traffic":

        def beckmann(x: Array, d: Any) -> Array:
            parts = d["entries"] * x.ravel()[d["routes"]]
            flow = jax.ops.segment_sum(parts, d["links"], len(d["b"]))
            return link_cost(flow, d["free_flow_time"], d["b"], d["capacity"], d["power"]).sum()

        def project(v: Array, _: Any, d: Any) -> Array:
            return project_rows(jnp.where(d["mask"], v, -1e30), d["demand"])

        return Form(beckmann, project, project(jnp.zeros(data["mask"].shape, dtype), 0, data), data)

    def shrink(v: Array, step: Any, d: Any) -> Array:
        return v - jnp.clip(v, -step * d["weight"], step * d["weight"])

    x0 = jnp.zeros(data["X"].shape[1], dtype)
    return Form(lambda x, d: jnp.sum((d["X"] @ x - d["y"]) ** 2) / 2, shrink, x0, data)


def _peer(step: Callable[[Any, Any], Any], state: Any, data: Any) -> Peer:
    @jax.jit
    def advance(data: Any, state: Any, iterations: Any) -> Any:
        return lax.fori_loop(0, iterations, lambda _, state: step(state, data), state)

    return Peer(state, functools.partial(advance, data), lambda state: state[0])


def fista(problem: Form) -> Peer:
    """FISTA with a backtracking step that also grows, and restarts by the gradient test."""

    def step(state: Any, data: Any) -> Any:
        x, y, t, constant = state
        value, gradient = jax.value_and_grad(problem.value)(y, data)
        rounding = 8 * jnp.finfo(x.dtype).eps * jnp.abs(value)

        def attempt(constant: Array) -> tuple[Array, Array, Array]:
            z = problem.prox(y - gradient / constant, 1 / constant, data)
            model = value + jnp.sum((z - y) * (gradient + constant / 2 * (z - y)))
            return constant, z, problem.value(z, data) > model + rounding

        constant, z, _ = lax.while_loop(
            lambda tried: tried[2], lambda tried: attempt(2 * tried[0]), attempt(0.97 * constant)
        )
        t = jnp.where(jnp.sum((y - z) * (z - x)) > 0, 1, t)
        t_next = (1 + jnp.sqrt(1 + 4 * t * t)) / 2
        return z, z + (t - 1) / t_next * (z - x), t_next, constant

    one = jnp.ones((), problem.x0.dtype)
    return _peer(step, (problem.x0, problem.x0, one, 1e-6 * one), problem.data)


def jaxopt_solvers(case: Case, problem: Form) -> dict[str, Peer]:
    """Those of jaxopt's accelerated proximal gradient, mirror and block descent that apply."""
    import jaxopt

    data, x0 = problem.data, problem.x0
    gradient = jaxopt.ProximalGradient(
        problem.value, lambda v, d, step=1.0: problem.prox(v, step, d), maxls=60
    )
    peers = {"projected gradient": _updating(gradient, x0, data, lambda d: (d, d))}
    if case.family == "lasso":
        return peers

    mask = data.get("mask", jnp.ones(x0.shape, bool))
    total = (data["demand"] if case.family == "traffic" else jnp.full(len(x0), data["C"]))[:, None]
    centre = total * mask / mask.sum(axis=1, keepdims=True)

    def multiplicative(x: Array, g: Array, step: Array, _: Any) -> Array:
        return total * jax.nn.softmax(jnp.log(x) - step * g, axis=1)

    # Mirror descent has no line search. It gets the best of these steps over its first iterations.
    def mirror(step: Array) -> Any:
        return jaxopt.MirrorDescent(problem.value, multiplicative, step)

    @jax.jit
    def value_after_trial(step: Array) -> Array:
        def iterate(_: Array, x: Array) -> Array:
            return multiplicative(x, jax.grad(problem.value)(x, data), step, None)

        return problem.value(lax.fori_loop(0, 20, iterate, centre), data)

    steps = 10.0 ** np.arange(-6, 2, dtype=x0.dtype)
    best = steps[np.nanargmin([value_after_trial(step) for step in steps])]
    peers["mirror descent"] = _updating(mirror(float(best)), centre, data, lambda d: (None, d))
    if case.family == "multiclass":
        # Its objective has C = 1 built in, with the same solution divided by C.
        blocks = jaxopt.BlockCoordinateDescent(
            jaxopt.objective.multiclass_linear_svm_dual,
            jaxopt.prox.make_prox_from_projection(jaxopt.projection.projection_simplex),
        )
        peer = _updating(blocks, data["Y"], data, lambda d: (None, 1 / d["C"], (d["X"], d["Y"])))
        peers["block descent"] = peer._replace(point=lambda state: data["C"] * state[0])
    return peers


def _updating(solver: Any, x0: Array, data: Any, arguments: Callable[[Any], Any]) -> Peer:
    def step(state: Any, data: Any) -> Any:
        return tuple(solver.update(*state, *arguments(data)))

    return _peer(step, (x0, solver.init_state(x0, *arguments(data))), data)
