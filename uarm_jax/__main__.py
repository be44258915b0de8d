"""The demo: trains a multiclass SVM, and shows how its gap closes."""

import time

import jax
import numpy as np

import uarm_jax as uarm

_SAMPLES, _FEATURES, _CLASSES = 5000, 40, 10


def _main() -> None:
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    labels = rng.integers(_CLASSES, size=_SAMPLES)
    centres = rng.normal(size=(_CLASSES, _FEATURES))
    X = (centres[labels] + 2 * rng.normal(size=(_SAMPLES, _FEATURES))) / _FEATURES**0.5
    print(f"Multiclass SVM on generated data: {_SAMPLES:,} samples of {_CLASSES} classes.")

    objective, ridge = uarm.LinearComposite(X, uarm.losses.Hinge(labels)), uarm.SquaredL2(1.0)
    start = np.zeros((_FEATURES, _CLASSES))
    clock = [time.perf_counter()]
    for max_steps in (0, None):  # The first call only compiles.
        result = uarm.minimize(objective, start, penalty=ridge, max_steps=max_steps)
        clock.append(time.perf_counter())

    print(f"\n{'epochs':>8}{'value':>16}{'gap':>11}")
    for epochs, value, gap in zip(*result.history, strict=True):
        print(f"{epochs:8.1f}{value:16.6f}{gap:11.1e}")
    print(f"\n{result.status.name}: the value is within {result.gap:.1e} of the optimum.")
    print(f"The classifier gets {np.mean((X @ result.x).argmax(1) == labels):.1%} of the labels.")
    compiling, solving = np.diff(clock)
    print(f"Solved in {solving:.2f} s, after {compiling:.1f} s of compilation.")
    if not result.success:
        raise SystemExit(1)


if __name__ == "__main__":
    _main()
