"""Times the gradient of a batch of solves under `jit` in float32, and judges it."""

import argparse
import functools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks import timing
from benchmarks.layers.jobs import JOBS, Job

_STEP = 1e-6  # Of central differences, which float64 solves to a tolerance of 1e-12 allow.


def _loss(x: Array) -> Array:
    return jnp.sum(x.ravel() * jnp.cos(jnp.arange(x.size, dtype=x.dtype)))


def _timed(layer: Callable[[Array], Array], batch: Array) -> tuple[float, float, np.ndarray]:
    """Returns the seconds of the first call and of a later one, and the gradient."""
    call = functools.partial(jax.jit(jax.grad(lambda v: jax.vmap(layer)(v).sum())), batch)
    first = timing.median_time(call, repeats=1)[0]
    later, gradient = timing.median_time(call, repeats=9)
    return first, later, np.asarray(gradient)


def compare(job: Job, rng: np.random.Generator) -> list[str]:
    """Returns a row of the table. A failed solve has a gradient of NaN, and so counts as wrong."""
    batch, direction = np.float32(job.batch), rng.normal(size=job.batch.shape)
    ours = _timed(lambda v: _loss(job.ours(v).x), batch)
    peer = _timed(lambda v: _loss(job.peer(v)), batch)
    with jax.enable_x64(True):
        exact = jax.jit(jax.vmap(lambda v: _loss(job.ours(v, tol=1e-12).x)))
        ahead, behind = (np.asarray(exact(batch + t * direction)) for t in (_STEP, -_STEP))
    slopes = (ahead - behind) / (2 * _STEP)

    def share_right(gradient: np.ndarray) -> str:
        found = (gradient * direction).reshape(len(batch), -1).sum(axis=1)
        return f"{np.mean(np.abs(found - slopes) <= 0.01 * np.abs(slopes).mean()):.0%}"

    return [
        job.peer_name,
        f"{ours[0]:.1f}",
        f"{peer[0] / ours[0]:.2f}",
        f"{1e3 * ours[1]:.0f}",
        f"{peer[1] / ours[1]:.2g}",
        f"{share_right(ours[2])}, {share_right(peer[2])}",
    ]


def main() -> None:
    """Prints the table as it grows."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of job names; all by default")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cap", help="ignored: `make bench` passes it to every benchmark")
    options = parser.parse_known_args()[0]
    warnings.simplefilter("ignore")
    columns = "Layer", "Peer", "First call, s", "Ratio", "Later, ms", "Ratio", "Right: ours, peer's"
    print(timing.machine(), "", f"| {' | '.join(columns)} |", "|---" * len(columns) + "|", sep="\n")
    for name, make in JOBS.items():
        if any(word in name for word in options.names or [""]):
            rng = np.random.default_rng(options.seed)
            print("|", " | ".join([name, *compare(make(rng), rng)]), "|", flush=True)


if __name__ == "__main__":
    main()
