"""A warm-started control loop under `scan`, beside OSQP with its factor and warm starts kept."""

import jax
import numpy as np
import osqp
import scipy.linalg
import scipy.sparse
from jax import Array

import uarm_jax as uarm
from benchmarks.timing import machine, median_time

_HORIZON, _TICKS, _ACCURACY = 20, 500, 1e-6
_DYNAMICS, _INPUT = np.array([[1, 0.1], [0, 1]]), np.array([0.005, 0.1])


def main() -> None:
    """Steers a cart, whose force and speed are limited, against random pushes."""
    jax.config.update("jax_enable_x64", True)
    powers = np.stack([np.linalg.matrix_power(_DYNAMICS, k) for k in range(_HORIZON + 1)])
    position, speed = (np.tril(scipy.linalg.toeplitz(v)) for v in (powers[:-1] @ _INPUT).T)
    P, slope = position.T @ position + 0.01 * np.eye(_HORIZON), position.T @ powers[1:, 0]
    pushes = np.random.default_rng(0).normal(size=(_TICKS, 1)) * [0.05, 0]
    start, zeros, ones = np.array([5.0, 0]), np.zeros(_HORIZON), np.ones(2 * _HORIZON)

    def tick(carry: tuple[Array, ...], push: Array) -> tuple[tuple[Array, ...], Array]:
        state, plan, multipliers = carry
        limits = uarm.LinearConstraint(speed, -1 - state[1], 1 - state[1])
        rules = {"domain": uarm.Box(-1, 1), "constraints": limits, "multipliers": multipliers}
        found = uarm.minimize(uarm.Quadratic(P, slope @ state), plan, **rules)
        return (_DYNAMICS @ state + _INPUT * found.x[0] + push, found.x, found.multipliers), state

    def with_osqp() -> np.ndarray:
        solver, state, states = osqp.OSQP(), start, []
        matrix, rows = map(scipy.sparse.csc_matrix, (P, np.r_[speed, np.eye(_HORIZON)]))
        settings = {"eps_abs": _ACCURACY, "eps_rel": _ACCURACY, "verbose": False}
        solver.setup(matrix, zeros, rows, -ones, ones, **settings)
        for push in pushes:
            shift = np.r_[state[1] + zeros, zeros]
            solver.update(q=slope @ state, l=-1 - shift, u=1 - shift)
            states.append(state)
            state = _DYNAMICS @ state + _INPUT * solver.solve(raise_error=True).x[0] + push
        return np.array(states)

    loop = jax.jit(lambda: jax.lax.scan(tick, (start, zeros, zeros), pushes)[1])
    loop()
    (ours, states), (peer, theirs) = median_time(loop), median_time(with_osqp)
    print(machine(), f"The paths differ by {np.abs(states - theirs).max():.1g}.", sep="\n")
    print(f"A tick takes {1e6 * ours / _TICKS:.0f} µs; ratio beside OSQP {peer / ours:.2g}")


if __name__ == "__main__":
    main()
