"""The time of one update, over that of Adam."""

import time
from collections.abc import Callable
from typing import Any

import jax
import optax

import uarm_jax as uarm

PIECES: dict[str, dict[str, Any]] = {
    "none": {},
    "L1": {"penalty": uarm.L1(1e-3)},
    "Box": {"domain": uarm.Box(-0.5, 0.5)},
    "GroupL2": {"penalty": uarm.GroupL2(1e-2)},
    "GroupL2(axis=0)": {"penalty": uarm.GroupL2(1e-2, axis=0)},
    "Ball(axis=0)": {"domain": uarm.Ball(1.0, axis=0)},
    "Simplex": {"domain": uarm.Simplex()},
}


def _timer(optimizer: optax.GradientTransformation, shape: tuple[int, int]) -> Callable[[], float]:
    """Returns a function that times one compiled update, applied in place."""
    params, grads = jax.random.normal(jax.random.key(0), (2, *shape))
    carry = params, optimizer.init(params)

    @jax.jit(donate_argnums=0)
    def step(carry: tuple, grads: jax.Array) -> tuple:
        updates, state = optimizer.update(grads, carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    def seconds() -> float:
        nonlocal carry
        began = time.perf_counter()
        carry = jax.block_until_ready(step(carry, grads))
        return time.perf_counter() - began

    return seconds


def ratios(shape: tuple[int, int], repeats: int = 20) -> tuple[float, dict[str, float]]:
    """Returns Adam's seconds, and ours over them. Calls take turns, and the fastest counts."""
    timers = [_timer(optax.adam(1e-3), shape)]
    timers += [_timer(uarm.stochastic_transformation(**v), shape) for v in PIECES.values()]
    times = [[timer() for timer in timers] for _ in range(repeats)]
    adam, *ours = map(min, zip(*times, strict=True))
    return adam, {name: seconds / adam for name, seconds in zip(PIECES, ours, strict=True)}
