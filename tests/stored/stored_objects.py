"""What users may store, made and resumed through public names only.

`python stored_objects.py write FOLDER` stores it all, with what it leads to. The folder `version_1`
was written by a50ed40, and must never be written again. `check FOLDER` opens and resumes it.
"""

import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse

import uarm_jax as uarm
from uarm_jax import losses, oracles

A = np.float32(np.arange(30).reshape(6, 5) * 7 % 11 - 5) / 4
B = np.float32([1, -2, 0.5, 3, -1, 2])
LABELS = np.array([0, 1, 1, 0, 1, 0])
START = np.full(5, 0.2, np.float32)
KEYS = np.uint32(np.arange(40).reshape(2, 10, 2))


def fun(x):
    return jnp.sum((A @ x - B) ** 2) / 2


def on_host(x):
    return float(np.sum((A @ x - B) ** 2) / 2)


def gradient(x):
    return A.T @ (A @ x - B)


def partial_derivative(x, i):
    return gradient(x)[i]


def quartic(z, target):
    return (z - target) ** 4


def least_squares(storage=np.asarray):
    return uarm.LinearComposite(storage(A), losses.Squared(B))


def solvers():
    entropy = uarm.Simplex(geometry="entropy")
    return {
        "uarm": uarm.UARM(fun, domain=uarm.Box(0, 1), oracle=oracles.Coordinate()),
        "dense block": uarm.UARM(least_squares(), domain=entropy),
        "sparse block": uarm.UARM(least_squares(scipy.sparse.csc_array), penalty=uarm.L1(0.5)),
        "nrbcd": uarm.NRBCD(least_squares(), penalty=uarm.L1(0.5)),
    }


def pieces():
    """Arguments of `minimize`, by the piece that they hold."""
    targets = {
        "huber": losses.Huber(B, 0.5, 2.0),
        "logistic": losses.Logistic(LABELS),
        "poisson": losses.Poisson(B**2),
        "separable": losses.Separable(quartic, B),
    }
    noise = oracles.Controlled(1e-3, 10.0)
    return {name: {"fun": uarm.LinearComposite(A, loss)} for name, loss in targets.items()} | {
        "multinomial": {
            "fun": uarm.LinearComposite(A, losses.Multinomial(LABELS)),
            "x0": np.zeros((5, 2), np.float32),
        },
        "sparse": {"fun": least_squares(scipy.sparse.csr_array)},
        "quadratic": {"fun": uarm.Quadratic(A.T @ A, -A.T @ B)},
        "black box": {"fun": uarm.black_box(on_host)},
        "reals": {"domain": uarm.Reals(np.float32([1, 2, 3, 4, 5]))},
        "box": {"domain": uarm.Box(-0.1, np.float32([1, 1, 1, 0, np.inf]))},
        "nonnegative": {"domain": uarm.NonNegative(), "penalty": uarm.Entropy(0.5)},
        "ball": {"domain": uarm.Ball(0.5, 0.1), "penalty": uarm.GroupL2(0.1)},
        "simplex": {"domain": uarm.Simplex(2.0, np.arange(5) > 0, "entropy")},
        "sum": {"penalty": uarm.L1(0.5) + uarm.SquaredL2(2.0)},
        "full": {"oracle": oracles.Full(derivative=oracles.Gradient(gradient))},
        "block": {"oracle": oracles.Block(2), "restart": uarm.restarts.StronglyConvex(0.1)},
        "coordinate": {
            "oracle": oracles.Coordinate(derivative=oracles.PartialDerivative(partial_derivative)),
            "restart": uarm.restarts.Adaptive(),
        },
        "others": {
            "oracle": oracles.BlockDirection(derivative=oracles.FiniteDifference(1e-6, True)),
            "unused": (oracles.Direction(), oracles.FiniteDifference(noise), uarm.Status.STALLED),
        },
    }


def solve(unused=None, **piece):
    return uarm.minimize(**{"fun": fun, "x0": START, "penalty": uarm.SquaredL2(1.0)} | piece)


def steps(solver, state, keys):
    for key in keys:
        state, info = solver.step(state, key)
    return state, info


OPTIMIZER = uarm.gradient_transformation(0.01, domain=uarm.Simplex(), oracle=oracles.Block())


def train(params, state):
    for _ in range(10):
        updates, state = OPTIMIZER.update(jax.grad(fun)(params), state, params)
        params = optax.apply_updates(params, updates)
    return params, state


def describe(result):
    fields = "x", "value", "gap", "residual", "epochs", "steps", "evaluations", "success"
    return [np.asarray(getattr(result, name)) for name in fields] + list(result.history)


def make():
    """Pieces and solvers are stored after use, when they hold what they have cached."""
    stored = {"pieces": pieces(), "solvers": solvers()}
    values = [solve(**piece).value for piece in stored["pieces"].values()]
    ran = {name: steps(s, s.init(START), KEYS[0]) for name, s in stored["solvers"].items()}
    ran |= {"optax": train(START, OPTIMIZER.init(START)), "result": solve(max_steps=5)}
    return stored | {"ran": ran}, values


def resume(ran, solvers):
    later = [steps(solver, ran[name][0], KEYS[1])[0].x for name, solver in solvers.items()]
    params, state = train(*ran["optax"])
    return [*later, params, uarm.eval_params(state, params), *describe(ran["result"])]


def write(folder):
    stored, values = make()
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored))
    np.savez(folder / "leaves.npz", *jax.tree.leaves(stored["ran"]))
    np.savez(folder / "resumed.npz", *resume(stored["ran"], stored["solvers"]))
    np.save(folder / "values.npy", values)


def check(folder):
    stored = pickle.loads((folder / "objects.pickle").read_bytes())
    fresh = solvers()
    like = {name: steps(s, s.init(START), KEYS[0, :1]) for name, s in fresh.items()}
    like |= {"optax": (START, OPTIMIZER.init(START)), "result": solve(max_steps=5)}
    leaves = list(np.load(folder / "leaves.npz").values())
    from_leaves = jax.tree.unflatten(jax.tree.structure(like), leaves)
    expected = list(np.load(folder / "resumed.npz").values())
    for ran, used in [(stored["ran"], stored["solvers"]), (from_leaves, fresh)]:
        for found, wanted in zip(resume(ran, used), expected, strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-6)
        assert ran["result"].status is uarm.Status.MAX_STEPS
        assert "MAX_STEPS" in repr(ran["result"])
        assert solve(x0=ran["result"].x).success
    assert jax.tree.structure(stored["ran"]) == jax.tree.structure(like)
    assert stored["pieces"]["others"]["unused"][1].noise.radius == 10
    values = [solve(**piece).value for piece in stored["pieces"].values()]
    np.testing.assert_allclose(values, np.load(folder / "values.npy"), rtol=2e-4)


if __name__ == "__main__":
    {"write": write, "check": check}[sys.argv[1]](Path(sys.argv[2]))
