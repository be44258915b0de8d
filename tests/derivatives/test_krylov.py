"""The linear solver behind implicit derivatives, on systems that small solves do not reach."""

import jax
import numpy as np
import pytest

from uarm_jax._derivatives.verified import krylov_solver
from uarm_jax._estimation.probing import entry_curvature

SIZE = 200
rng = np.random.default_rng(0)
BASIS = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0]


@jax.jit
@jax.vmap
def solve(matrix, b):
    return krylov_solver(lambda v: (matrix @ v[0],))((b,))[0][0]


@pytest.mark.parametrize(
    ("dtype", "condition", "rank", "accuracy"),
    [
        ("f8", 1e9, SIZE, 1e-4),
        ("f8", 1e4, 150, 1e-4),
        ("f4", 1e4, SIZE, 1e-2),
        ("f4", 1e2, 150, 3e-2),
    ],
)
def test_ill_conditioned_and_inconsistent_systems(dtype, condition, rank, accuracy):
    spectrum, basis = np.geomspace(1, 1 / condition, rank), BASIS[:, :rank]
    matrix = (basis * spectrum) @ basis.T
    b = np.random.default_rng(1).normal(size=(4, SIZE))
    x = np.asarray(solve(np.tile(matrix, (4, 1, 1)).astype(dtype), b.astype(dtype)))
    truth = b @ basis / spectrum
    size = np.linalg.norm(truth, axis=1)
    assert np.max(np.linalg.norm(x @ basis - truth, axis=1) / size) < accuracy
    assert np.max(np.linalg.norm(x, axis=1) / size) < 100


def test_curvatures_follow_any_scaling():
    scales = np.append(np.geomspace(1e-9, 1e9, SIZE - 1), 0)
    matrix = (scales[:, None] * (BASIS * np.linspace(0.1, 1, SIZE)) @ BASIS.T * scales).astype("f4")
    found = jax.jit(lambda like: entry_curvature(lambda v: (matrix @ v[0],), (like,)))(matrix[0])[0]
    assert found[-1] == 0
    assert np.abs(np.log10(found[:-1] / np.diag(matrix)[:-1])).max() < 1
