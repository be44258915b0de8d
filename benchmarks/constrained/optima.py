"""Solves the stored programs with default settings, and compares with their published optima."""

import argparse
import os
from pathlib import Path

import jax
import numpy as np

import uarm_jax as uarm
from benchmarks.constrained.problems import stored_qp
from benchmarks.timing import machine, median_time

_SETS = "infeasible_*.npz", "mpc_*.npz", "qp_*.npz"
_DOUBT = 1e-6  # The optima were confirmed to six digits.


def _examine(name: str, dtype: type, tol: float) -> bool:
    """Prints a row, and returns whether every promise was kept."""
    qp, optimum = stored_qp(name)
    arguments = type(qp)(*(part.astype(dtype) for part in qp)).arguments()
    compiling = median_time(lambda: uarm.minimize(**arguments, max_steps=0), 1)[0]
    seconds, result = median_time(lambda: uarm.minimize(**arguments), 1)
    value, violation = qp.judge(result.x)
    # Some optima are 0, up to the rounding of a constant.
    scale = max(abs(value), 1e-9)
    error, gap = (value - optimum) / scale, float(result.gap) / scale
    print(
        f"{name:21}{result.status.name:17}{error:9.1e}{gap:9.1e}{violation:10.1e}"
        f"{compiling:8.2f}s{seconds:8.3f}s",
        flush=True,
    )
    if result.status == uarm.Status.INFEASIBLE:
        return optimum == np.inf
    accurate = abs(error) <= tol + _DOUBT and violation <= tol
    return error <= gap + _DOUBT and (accurate or not result.success)


def main() -> None:
    """Prints one row for each problem. Exits with an error if a promise was broken."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of problem names; all by default")
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    if "UARM_DATA" not in os.environ:
        raise SystemExit("Set UARM_DATA to the folder of the problems.")
    jax.config.update("jax_enable_x64", not options.float32)
    dtype, tol = (np.float32, 1e-4) if options.float32 else (np.float64, 1e-6)
    folder = Path(os.environ["UARM_DATA"])
    names = sorted(path.stem for pattern in _SETS for path in folder.glob(pattern))
    print(f"{machine()}; {dtype.__name__}; error, gap and violation are relative")
    print(
        f"{'problem':21}{'status':17}{'error':>9}{'gap':>9}{'violation':>10}{'compile':>9}{'solve':>9}"
    )
    wanted = (name for name in names if any(part in name for part in options.names or [""]))
    if broken := [name for name in wanted if not _examine(name, dtype, tol)]:
        raise SystemExit(f"A false success, proof or gap: {', '.join(broken)}")


if __name__ == "__main__":
    main()
