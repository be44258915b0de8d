"""The peers of a `Fit`, in float32. The judge stops them, and its work is not counted as theirs."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from benchmarks.devices.fits import Fit

Point = dict[str, Array]


class Peer(NamedTuple):
    """`init(matrix)` and `step(matrix, state)` return a state, which begins with the point."""

    init: Callable[[Any], tuple]
    step: Callable[[Any, tuple], tuple]

    def advance(self, matrix: Any, state: tuple, steps: Array) -> tuple:
        """Takes so many steps."""
        return lax.fori_loop(0, steps, lambda _, state: self.step(matrix, state), state)

    def solve(self, matrix: Any, steps: Array) -> Point:
        """Returns the point after so many steps from the start."""
        return self.advance(matrix, self.init(matrix), steps)[0]


def fista(fit: Fit) -> Peer:
    """With restarts by the gradient, and the constant step that power iteration finds."""
    tree = optax.tree

    def init(matrix: Any) -> tuple:
        normal = jax.grad(lambda x: jnp.sum(fit.predict(matrix, x) ** 2) / 2)

        def power(_: Array, v: Point) -> Point:
            return normal(tree.scale(1 / tree.norm(v), v))

        top = tree.norm(lax.fori_loop(0, 12, power, tree.random_like(jax.random.key(0), fit.start)))
        return fit.start, fit.start, jnp.float32(1), 1 / (1.1 * fit.loss.curvature * top)

    def step(matrix: Any, state: tuple) -> tuple:
        x, y, t, size = state
        to = tree.add_scale(y, -size, jax.grad(fit.smooth, 1)(matrix, y))
        to["w"] = fit.piece.prox(to["w"], size)
        move = tree.sub(to, x)
        t = jnp.where(tree.vdot(tree.sub(y, to), move) > 0, 1, t)
        following = (1 + jnp.sqrt(1 + 4 * t * t)) / 2
        return to, tree.add_scale(to, (t - 1) / following, move), following, size

    return Peer(init, step)


def _mean_value(fit: Fit, matrix: Any) -> Callable[[Point], Array]:
    return lambda x: (fit.smooth(matrix, x) + fit.piece.value(x["w"])) / matrix.shape[0]


def lbfgs(fit: Fit) -> Peer:
    """That of optax, with its line search."""
    optimizer = optax.lbfgs()

    def step(matrix: Any, state: tuple) -> tuple:
        (x, own), fn = state, _mean_value(fit, matrix)
        value, gradient = optax.value_and_grad_from_state(fn)(x, state=own)
        move, own = optimizer.update(gradient, own, x, value=value, grad=gradient, value_fn=fn)
        return optax.apply_updates(x, move), own

    return Peer(lambda _: (fit.start, optimizer.init(fit.start)), step)


def adam(fit: Fit) -> Peer:
    """On the whole gradient, with a rate of 0.02."""
    optimizer = optax.adam(0.02)

    def step(matrix: Any, state: tuple) -> tuple:
        move, own = optimizer.update(jax.grad(_mean_value(fit, matrix))(state[0]), state[1])
        return optax.apply_updates(state[0], move), own

    return Peer(lambda _: (fit.start, optimizer.init(fit.start)), step)


def peers_of(fit: Fit) -> dict[str, Peer]:
    """Returns those that apply: L-BFGS and Adam need a smooth objective."""
    smooth = {"L-BFGS": lbfgs(fit), "Adam": adam(fit)} if fit.piece.smooth else {}
    return {"FISTA": fista(fit)} | smooth


def steps_needed(peer: Peer, matrix: Any, is_solved: Callable[[Point], bool], cap: float) -> int:
    """Returns the steps to a solution, to a tenth; or those that `cap` seconds allow."""
    state, steps, seconds = jax.jit(peer.init)(matrix), 0, 0.0
    advance = jax.jit(peer.advance).lower(matrix, state, 0).compile()
    while seconds < cap and not is_solved(state[0]):
        more, began = steps // 10 + 2, time.perf_counter()
        state = jax.block_until_ready(advance(matrix, state, more))
        steps, seconds = steps + more, seconds + time.perf_counter() - began
    return steps
