"""Times the solver on JAX's default device, beside FISTA, L-BFGS and Adam. It needs no data.

Each case runs in a process of its own, with a deadline, and each row is written at once.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import jax

from benchmarks.devices.cases import CASES, Row, bandwidth

# The keys of a row, with their headings and formats.
COLUMNS = {
    "first": ("first, s", ".1f"),
    "later": ("later, s", ".4f"),
    "passes": ("passes", ".0f"),
    "share": ("bandwidth", ".0%"),
    "waits": ("waits", "d"),
    "gigabytes": ("peak, GB", ".3f"),
    "gap": ("gap", ".1e"),
    "judged": ("judge's", ".1e"),
}


def write(row: Row, output: Path) -> None:
    """Prints a row, and appends it to the file as a line of JSON."""
    cells = (format(row[key], form) if key in row else "" for key, (_, form) in COLUMNS.items())
    figures = "".join(f"{cell:>10}" for cell in cells)
    print(f"{row['case']:16}{row['solver']:16}{figures}  {row.get('status', '')}", flush=True)
    with output.open("a") as file:
        print(json.dumps(row), file=file)


def run_here(name: str, options: argparse.Namespace) -> None:
    """Runs one case in this process."""
    rows, sizes, small = CASES[name]
    dtypes = ["float64", "float32"]
    if options.smoke:  # Compiling is most of its time, so the cases take turns with the types.
        jax.config.update("jax_disable_most_optimizations", True)
        sizes, dtypes = small, [dtypes[list(CASES).index(name) % 2]]
    device, rate = jax.devices()[0].device_kind, bandwidth(2**20 if options.smoke else 2**29)
    with jax.default_matmul_precision("highest"):
        for row in rows(sizes, dtypes, 0.5 if options.smoke else options.cap):
            row |= {"case": name, "sizes": sizes, "gigabytes": row["memory"] / 1e9}
            row |= {"share": row["bytes"] / row["later"] / rate} if "bytes" in row else {}
            machine = {"device": device, "bandwidth": rate, "jax": jax.__version__}
            write(row | machine, options.output)


def run_all(options: argparse.Namespace) -> list[str]:
    """Gives each case an equal share of the time that is left, and returns those that failed."""
    options.output.parent.mkdir(parents=True, exist_ok=True)
    options.output.write_text("")
    print(
        f"{'case':16}{'solver':16}" + "".join(f"{v[0]:>10}" for v in COLUMNS.values()), flush=True
    )
    smoke = {"JAX_PLATFORMS": "cpu", "UARM_PROFILE": "gpu"} if options.smoke else {}
    end, failed = time.monotonic() + options.seconds, []
    for done, name in enumerate(options.cases):
        command = [sys.executable, "-m", "benchmarks.devices", *sys.argv[1:], "--here", name]
        deadline = (end - time.monotonic()) / (len(options.cases) - done)
        try:
            subprocess.run(command, env=os.environ | smoke, timeout=deadline, check=True)
        except subprocess.SubprocessError as error:
            late = isinstance(error, subprocess.TimeoutExpired)
            status = f"stopped after {deadline:.0f} s" if late else "crashed"
            write({"case": name, "solver": "", "status": status}, options.output)
            failed.append(name)
    return failed


def main() -> None:
    """Exits with an error if a case crashed or missed its deadline."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--smoke", action="store_true", help="small, on a CPU, as for a GPU")
    parser.add_argument("--seconds", type=float, default=590, help="for all cases together")
    parser.add_argument("--cap", type=float, default=4, help="the most seconds for a peer's solve")
    parser.add_argument("--output", type=Path, default=Path("results/devices.jsonl"))
    parser.add_argument("--here", choices=CASES, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        run_here(options.here, options)
    elif failed := run_all(options):
        raise SystemExit(f"Not finished: {', '.join(failed)}")


if __name__ == "__main__":
    main()
