"""The example of a sharded lasso, as two processes in a network of their own."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

ROOT = Path(__file__).parents[2]
# New namespaces hold only loopback, and every process in them ends with the first.
ISOLATED = ["unshare", "--map-root-user", "--net", "--uts", "--pid", "--fork", "--kill-child"]
# Gloo listens on the address of the host's name.
PREPARE = "ip link set lo up && hostname localhost"
LAUNCH = """
for rank in 0 1; do
    (
        timeout 120 "$0" solve.py 127.0.0.1:7654 2 $rank $rank 150 >$rank/out 2>$rank/err
        echo $? >$rank/rc
    ) &
done
wait
"""


def isolated(commands, folder):
    kept = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment = kept | {
        "PATH": os.environ["PATH"] + ":/usr/sbin:/sbin",
        "PYTHONPATH": str(ROOT),
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": "1",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    }
    command = [*ISOLATED, "sh", "-c", f"{PREPARE} || exit 1\n{commands}", sys.executable]
    options = {"capture_output": True, "text": True, "timeout": 140}
    return subprocess.run(command, cwd=folder, env=environment, check=True, **options).stdout


@pytest.mark.slow
def test_two_processes_with_half_the_data_each_resume_and_reach_the_optimum(tmp_path):
    try:
        links = isolated("ip -brief link show up", tmp_path)
    except (OSError, subprocess.CalledProcessError) as error:
        pytest.skip(f"no network namespace can be made here: {getattr(error, 'stderr', error)}")
    assert [line.split()[0] for line in links.splitlines()] == ["lo"]

    rng = np.random.default_rng(0)
    A = rng.normal(size=(200, 1000)) * (rng.random((200, 1000)) < 0.03)
    A[:, 7] = rng.normal(size=200)  # Only the first process has a long column.
    target, weight = rng.normal(size=200), 0.5
    (tmp_path / "solve.py").write_text((ROOT / "examples" / "sharded_lasso.py").read_text())
    folders = {0: tmp_path / "0", 500: tmp_path / "1"}
    for start, folder in folders.items():
        folder.mkdir()
        np.savez(folder / "problem.npz", shape=A.shape, target=target, weight=weight)
        half = scipy.sparse.csc_array(A[:, start : start + 500])
        scipy.sparse.save_npz(folder / f"columns-{start}.npz", half)

    isolated(LAUNCH, tmp_path)
    for folder in folders.values():
        assert (folder / "rc").read_text().strip() == "0", (folder / "err").read_text()
    first, second = (
        re.findall(r"^([A-Z_]+) (\S+) \S+$", (folder / "out").read_text(), re.MULTILINE)
        for folder in folders.values()
    )
    assert first == second
    assert first[0][0] == "MAX_STEPS" and first[-1][0] == "CONVERGED"

    def value(x):
        return np.sum((A @ x - target) ** 2) / 2 + weight * np.abs(x).sum()

    x = np.concatenate([np.load(folder / f"x-{start}.npy") for start, folder in folders.items()])
    lasso = Lasso(weight / 200, fit_intercept=False, tol=1e-12, max_iter=100_000).fit(A, target)
    assert_allclose([value(x), float(first[-1][1])], value(lasso.coef_), rtol=1e-6)
