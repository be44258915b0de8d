"""What users may store since version 1: constraints, paths, `aux` and objectives of several leaves.

It is run like `stored_objects.py`. The folder `version_2` was written by 1d87d34 on JAX 0.10.2, so
its pickle names the modules of that commit. It must never be written again.
"""

import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from stored_objects import KEYS, LABELS, START, A, B, steps

import uarm_jax as uarm
from uarm_jax import losses

TREE = {"b": np.float32(0), "v": np.zeros(2, np.float32), "w": np.zeros(3, np.float32)}
PENALTIES = {"b": None, "v": uarm.SquaredL2(1.0), "w": uarm.L1(0.5)}
SCALES = np.float32([2, 1, 0.25])
FIELDS = "x", "value", "gap", "steps", "success", "history", "multipliers", "violation", "aux"


def with_residual(x):
    residual = A @ x - B
    return jnp.sum(residual**2) / 2, {"residual": residual}


def several_leaves(loss, storage=np.asarray):
    return uarm.LinearComposite({"b": 1, "v": A[:, 3:], "w": storage(A[:, :3])}, loss)


def solvers():
    mixed = several_leaves(losses.Logistic(LABELS), scipy.sparse.csc_array)
    squares = uarm.LinearComposite(A, losses.Squared(B))
    return {
        "uarm on leaves": (uarm.UARM(mixed, penalty=PENALTIES), TREE),
        "nrbcd on leaves": (uarm.NRBCD(several_leaves(losses.Squared(B)), penalty=PENALTIES), TREE),
        "uarm on a ball": (uarm.UARM(squares, domain=uarm.L1Ball(0.5)), START / 4),
    }


def problems():
    """Arguments of `minimize`, or of `regularization_path` if they have `scales`."""
    quadratic = uarm.Quadratic(A.T @ A + np.eye(5, dtype=np.float32), -A.T @ B)
    budget = uarm.LinearConstraint(np.ones(5, np.float32), 1.0, 1.0)
    caps = uarm.LinearConstraint(scipy.sparse.csr_array(A[:2]), upper=np.float32([0.1, 0.2]))
    by_leaf = uarm.LinearConstraint({"b": 1, "v": None, "w": A[:2, :3]}, lower=1.0)
    mixed = several_leaves(losses.Squared(B), scipy.sparse.csc_array)
    lasso = uarm.LinearComposite(scipy.sparse.csc_array(A), losses.Squared(B))
    return {
        "one row": {"fun": quadratic, "x0": START, "constraints": budget},
        "listed rows": {"fun": quadratic, "x0": START, "constraints": [budget, caps]},
        "leaves": {"fun": mixed, "x0": TREE, "penalty": PENALTIES, "constraints": by_leaf},
        "aux": {"fun": with_residual, "x0": START, "domain": uarm.L1Ball(0.5), "has_aux": True},
        "path": {"fun": lasso, "x0": START, "penalty": uarm.L1(1.0), "scales": SCALES},
    }


def solve(problem, **changes):
    entry = uarm.regularization_path if "scales" in problem else uarm.minimize
    return entry(**problem | changes)


def run(solvers, problems, keys):
    ran = {name: steps(solver, solver.init(x0), keys) for name, (solver, x0) in solvers.items()}
    return ran | {name: solve(problem) for name, problem in problems.items()}


def resume(ran, solvers, problems):
    later = [steps(solver, ran[name][0], KEYS[1])[0].x for name, (solver, _) in solvers.items()]
    later += [[getattr(ran[name], field) for field in FIELDS] for name in problems]
    return jax.tree.leaves([later, ran["path"].scales])


def warm_start(problem, result):
    """Solves again from a stored result, to the same value and multipliers."""
    if "scales" in problem:
        again = solve(problem, x0=result.x[0], scales=result.scales)
    else:
        again = solve(problem, x0=result.x, multipliers=result.multipliers)
    assert np.all(again.success)
    np.testing.assert_allclose(again.value, result.value, rtol=2e-4)
    for found, wanted in zip(
        *(jax.tree.leaves(r.multipliers) for r in (again, result)), strict=True
    ):
        np.testing.assert_allclose(found, wanted, rtol=2e-2, atol=1e-3)
    return again


def write(folder):
    stored = {"solvers": solvers(), "problems": problems()}
    stored["ran"] = run(**stored, keys=KEYS[0])
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored))
    np.savez(folder / "leaves.npz", *jax.tree.leaves(stored["ran"]))
    np.savez(folder / "resumed.npz", *resume(**stored))


def check(folder):
    stored = pickle.loads((folder / "objects.pickle").read_bytes())
    fresh = {"solvers": solvers(), "problems": problems()}
    like = run(fresh["solvers"], {}, KEYS[0, :1])
    like |= {name: warm_start(p, stored["ran"][name]) for name, p in stored["problems"].items()}
    assert jax.tree.structure(stored["ran"]) == jax.tree.structure(like)
    leaves = list(np.load(folder / "leaves.npz").values())
    fresh["ran"] = jax.tree.unflatten(jax.tree.structure(like), leaves)
    expected = list(np.load(folder / "resumed.npz").values())
    for opened in stored, fresh:
        for found, wanted in zip(resume(**opened), expected, strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-6)
        assert "violation" in repr(opened["ran"]["one row"])
        assert "3 CONVERGED" in repr(opened["ran"]["path"])
    for name, problem in fresh["problems"].items():
        warm_start(problem, fresh["ran"][name])


if __name__ == "__main__":
    {"write": write, "check": check}[sys.argv[1]](Path(sys.argv[2]))
