"""A lasso whose columns are spread over several processes."""

import sys
from pathlib import Path

import jax
import numpy as np
import scipy.sparse

import uarm_jax as uarm

coordinator, processes, rank, folder, steps = sys.argv[1:]
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(
    coordinator,
    int(processes),
    int(rank),
    coordinator_bind_address=coordinator,
    cluster_detection_method="deactivate",
)
folder = Path(folder)
info = np.load(folder / "problem.npz")
m, n = info["shape"].tolist()
mesh = jax.make_mesh((jax.device_count(),), ("blocks",))


def read_columns(index: tuple[slice, ...]) -> scipy.sparse.csc_array:
    """Loads the columns of one device."""
    return scipy.sparse.load_npz(folder / f"columns-{index[1].start}.npz")


def read_checkpoint(index: tuple[slice, ...]) -> np.ndarray:
    """Loads one device's part of x, or starts it at 0."""
    path = folder / f"x-{index[0].start}.npy"
    return np.load(path) if path.exists() else np.zeros(n // mesh.size)


def write_checkpoint(x: jax.Array) -> None:
    """Saves this process's parts of x, so that no file is ever half written."""
    for shard in x.addressable_shards:
        draft = folder / f"draft-{shard.index[0].start}.npy"
        np.save(draft, shard.data)
        draft.replace(folder / f"x-{shard.index[0].start}.npy")


A = uarm.shard_sparse((m, n), jax.NamedSharding(mesh, jax.P(None, "blocks")), read_columns)
objective = uarm.LinearComposite(A, uarm.losses.Squared(info["target"]))
for leg in range(100):
    x = jax.make_array_from_callback(
        (n,), jax.NamedSharding(mesh, jax.P("blocks")), read_checkpoint
    )
    result = uarm.minimize(
        objective,
        x,
        penalty=uarm.L1(info["weight"]),
        oracle=uarm.oracles.Block(batch=128),
        key=leg,
        max_steps=int(steps),
    )
    write_checkpoint(result.x)
    print(result.status.name, result.value, result.gap, flush=True)
    if result.status != uarm.Status.MAX_STEPS:
        break
