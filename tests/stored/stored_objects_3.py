"""What users may store since version 2: `Composed`, and newer losses, domains and penalties.

It is run like `stored_objects.py`. The folder `version_3` was written by f6cd074 on JAX 0.10.2, so
its pickle names the modules of that commit. It must never be written again.
"""

import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from stored_objects import KEYS, LABELS, START, A, B, steps
from stored_objects_2 import FIELDS, SCALES, solve, warm_start

import uarm_jax as uarm
from uarm_jax import losses

POINT = np.float32([0.5, -0.25, 1, 0.125, -0.75])
SQUARE = np.float32([[1, 2], [0.5, -1]])
GROUPS, WEIGHTS = np.array([7, 2, 7, 2, 4]), np.float32([1, 2, 0.5, 1, 0, 3])
CAPS = np.float32([0.5, 0.25, np.inf, 0.375, 1])
SOLVED_AGAIN = "total variation", "cone and row", "support vectors"


def differences(x):
    return jnp.diff(x)


def product(x):
    return A @ x


def gram_product(x):
    return A.T @ (A @ x)


def sharded():
    """Only a matrix on one device can be pickled, since a mesh holds live devices."""
    whole, mesh = scipy.sparse.csc_array(A), jax.make_mesh((1,), ("blocks",))
    sharding = jax.NamedSharding(mesh, jax.P(None, "blocks"))
    return uarm.shard_sparse(whole.shape, sharding, lambda index: whole[index])


def fit(loss=None, matrix=A, **options):
    return uarm.LinearComposite(matrix, loss or losses.Squared(B), **options)


def objectives():
    return {
        "absolute": fit(losses.Absolute(B, 0.25, WEIGHTS)),
        "cox": fit(losses.Cox(np.abs(B), LABELS, 1 + WEIGHTS)),
        "hinge": fit(losses.Hinge(LABELS, WEIGHTS)),
        "poisson": fit(losses.Poisson(B**2, WEIGHTS)),
        "quantile": fit(losses.Quantile(B, 0.75, WEIGHTS)),
        "squared hinge": fit(losses.SquaredHinge(LABELS, WEIGHTS)),
        "tweedie": fit(losses.Tweedie(B**2, 1.5, WEIGHTS)),
        "offset": fit(losses.Logistic(LABELS), scipy.sparse.csr_array(A), offset=B),
        "function": fit(matrix=product, linear=POINT, offset=0.5),
        "scalar": fit(losses.Squared(B[:5]), 2.0),
        "sharded": fit(matrix=sharded()),
        "quadratic function": uarm.Quadratic(gram_product, POINT),
        "quadratic scalar": uarm.Quadratic(2.0, POINT),
    }


def pieces():
    """Pieces by how they are checked."""
    variation = uarm.Composed(uarm.L1(0.5), differences)
    trades = uarm.Composed(uarm.L1(0.25), 1, -POINT)
    soft_rows = uarm.Composed(losses.Absolute(B, 0.5), scipy.sparse.csr_array(A))
    return {
        "objectives": objectives(),
        "losses": {"classes": losses.Hinge(np.array([1, 0]), 2.0)},
        "domains": {
            "caps": uarm.Simplex(1.5, np.arange(5) > 0, upper=CAPS),
            "cone": uarm.SecondOrderCone(),
            "psd": uarm.PSD(),
            "trace": uarm.PSD(2.0),
        },
        "penalties": {
            "groups": uarm.GroupL2([0.5, 1, 0.25], GROUPS),
            "sparse groups": uarm.GroupL2(0.5, GROUPS) + uarm.L1(0.25) + uarm.SquaredL2(1.0),
            "nuclear": uarm.NuclearNorm(0.5),
            "nuclear and ridge": uarm.NuclearNorm(0.5) + uarm.SquaredL2(1.0),
        },
        "composed": {
            "alone": variation,
            "sum": variation + trades + soft_rows + uarm.SquaredL2(1.0),
            "by leaf": uarm.Composed(uarm.GroupL2(1.0), {"b": 1, "w": A}),
            "cone": uarm.Composed(uarm.SecondOrderCone(), A[:3], np.float32([1, 0, 0])),
            "rows of a function": uarm.LinearConstraint(differences, lower=-0.125),
        },
    }


def argument(piece):
    return jnp.asarray(SQUARE if piece.block_ndim == 2 else POINT)


@jax.jit
def evaluate(pieces):
    values = [objective(POINT) for objective in pieces["objectives"].values()]
    values += [loss(SQUARE) for loss in pieces["losses"].values()]
    values += [(d.project(argument(d)), d.support(argument(d))) for d in pieces["domains"].values()]
    values += [
        (h.prox(argument(h), 0.5), h.value(argument(h))) for h in pieces["penalties"].values()
    ]
    return jax.tree.leaves(values)


def solvers():
    """Their caches hold every private class but `TwoWayColumns`, which needs a large matrix."""
    made = pieces()
    f, domains, penalties = made["objectives"], made["domains"], made["penalties"]
    to_square = uarm.Quadratic(np.eye(4, dtype=np.float32), -SQUARE)
    leaves = fit(losses.SquaredHinge(LABELS), {"b": 1, "w": scipy.sparse.csc_array(A)})
    metric = uarm.Reals(np.eye(5, dtype=np.float32) + 0.5, block_ndim=1)
    tree = {"b": np.float32(0), "w": START}
    return {
        "caps": (uarm.UARM(f["poisson"], domain=domains["caps"]), START),
        "groups": (uarm.UARM(f["cox"], penalty=penalties["sparse groups"]), START),
        "trace": (uarm.UARM(to_square, domain=domains["trace"]), SQUARE),
        "function": (uarm.UARM(f["function"], domain=domains["cone"]), START),
        "sharded": (uarm.UARM(f["sharded"], penalty=uarm.L1(0.5)), START),
        "leaves": (uarm.UARM(leaves), tree),
        "nrbcd offset": (uarm.NRBCD(f["offset"], penalty=uarm.L1(0.5)), START),
        "nrbcd metric": (uarm.NRBCD(f["tweedie"], domain=metric), START),
        "nrbcd nuclear": (uarm.NRBCD(to_square, penalty=penalties["nuclear and ridge"]), SQUARE),
    }


def problems():
    """Arguments of `minimize`, or of `regularization_path` if they have `scales`."""
    made = pieces()
    composed, hinge = made["composed"], made["objectives"]["hinge"]
    to_square = uarm.Quadratic(1.0, -SQUARE)
    rules = [composed["cone"], composed["rows of a function"]]
    return {
        "total variation": {"fun": fit(), "x0": START, "penalty": composed["sum"]},
        "cone and row": {"fun": uarm.Quadratic(1.0, POINT), "x0": START, "constraints": rules},
        "support vectors": {"fun": hinge, "x0": START, "penalty": uarm.SquaredL2(1.0)},
        "trace": {"fun": to_square, "x0": SQUARE, "domain": made["domains"]["trace"]},
        "path": {"fun": fit(), "x0": START, "penalty": composed["alone"], "scales": SCALES},
    }


PARAMS = {"caps": START, "cone": POINT, "groups": POINT, "nuclear": SQUARE, "psd": SQUARE}


def optimizer(pieces):
    domain = {name: pieces["domains"].get(name) for name in PARAMS}
    penalty = {name: pieces["penalties"].get(name) for name in PARAMS}
    return uarm.gradient_transformation(0.125, domain=domain, penalty=penalty)


def train(optimizer, params, state):
    for _ in range(5):
        gradient = jax.tree.map(lambda v: v - 1.5, params)
        updates, state = optimizer.update(gradient, state, params)
        params = optax.apply_updates(params, updates)
    return params, state


def run(pieces, solvers, keys):
    ran = {name: steps(solver, solver.init(x0), keys) for name, (solver, x0) in solvers.items()}
    made = optimizer(pieces)
    return {"states": ran, "optax": train(made, PARAMS, made.init(PARAMS))}


def resume(pieces, solvers, ran, results):
    later = [steps(s, ran["states"][name][0], KEYS[1])[0].x for name, (s, _) in solvers.items()]
    params, state = train(optimizer(pieces), *ran["optax"])
    fields = {name: [getattr(r, field) for field in FIELDS] for name, r in results.items()}
    later += [params, uarm.eval_params(state, params), fields, results["path"].scales]
    return jax.tree.leaves([evaluate(pieces), later])


def write(folder):
    stored = {"pieces": pieces(), "solvers": solvers(), "problems": problems()}
    stored["ran"] = run(stored["pieces"], stored["solvers"], KEYS[0])
    stored["results"] = {name: solve(problem) for name, problem in stored["problems"].items()}
    assert all(np.all(result.success) for result in stored["results"].values())
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored))
    parts = [stored[name] for name in ("pieces", "ran", "results")]
    np.savez(folder / "leaves.npz", *jax.tree.leaves(parts))
    np.savez(folder / "resumed.npz", *resume(parts[0], stored["solvers"], *parts[1:]))


def check(folder):
    stored = pickle.loads((folder / "objects.pickle").read_bytes())
    fresh = {"pieces": pieces(), "solvers": solvers()}
    # A solve compiles for seconds, so the other results lend their own structure.
    results = stored["results"] | {
        name: warm_start(stored["problems"][name], stored["results"][name]) for name in SOLVED_AGAIN
    }
    like = [fresh["pieces"], run(**fresh, keys=KEYS[0, :1]), results]
    unpickled = [stored[name] for name in ("pieces", "ran", "results")]
    assert jax.tree.structure(unpickled) == jax.tree.structure(like)
    old, new = ([held["pieces"], held["solvers"]] for held in (stored, fresh))
    jax.tree.map(np.testing.assert_array_equal, [old, stored["problems"]], [new, problems()])
    leaves = list(np.load(folder / "leaves.npz").values())
    from_leaves = jax.tree.unflatten(jax.tree.structure(like), leaves)
    expected = list(np.load(folder / "resumed.npz").values())
    for (opened, ran, results), used in (unpickled, stored), (from_leaves, fresh):
        for found, wanted in zip(
            resume(opened, used["solvers"], ran, results), expected, strict=True
        ):
            np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-5)
        assert "violation" in repr(results["cone and row"])
        assert "3 CONVERGED" in repr(results["path"])


if __name__ == "__main__":
    {"write": write, "check": check}[sys.argv[1]](Path(sys.argv[2]))
