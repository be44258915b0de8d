"""The demo: trains a multiclass SVM through its dual, which has one simplex for each sample."""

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
    Y = np.eye(_CLASSES)[labels]
    print(f"Multiclass SVM on generated data: {_SAMPLES:,} simplices of {_CLASSES} entries each.")

    objective = uarm.LinearComposite(X.T, uarm.losses.Squared(X.T @ Y), linear=Y - 1)
    clock = [time.perf_counter()]
    for max_steps in (0, None):  # The first call only compiles.
        result = uarm.minimize(objective, Y, domain=uarm.Simplex(), max_steps=max_steps)
        clock.append(time.perf_counter())

    print(f"\n{'epochs':>8}{'value':>16}{'gap':>11}")
    for epochs, value, gap in zip(*result.history, strict=True):
        print(f"{epochs:8.1f}{value:16.6f}{gap:11.1e}")
    print(f"\n{result.status.name}: the value is within {result.gap:.1e} of the optimum.")
    weights = X.T @ (Y - np.asarray(result.x))
    supporting = np.sum(np.any(np.abs(result.x - Y) > 1e-9, axis=1))
    print(f"{supporting:,} of the samples are support vectors.")
    print(f"The classifier gets {np.mean((X @ weights).argmax(1) == labels):.1%} of the labels.")
    compiling, solving = np.diff(clock)
    print(f"Solved in {solving:.2f} s, after {compiling:.1f} s of compilation.")
    if not result.success:
        raise SystemExit(1)


if __name__ == "__main__":
    _main()
