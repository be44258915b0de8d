"""`minimize` lowers for GPUs and TPUs. That shows no more than that it would start there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import AbstractMesh, AxisType

import uarm_jax as uarm
from uarm_jax import oracles

MATRIX = np.random.default_rng(0).normal(size=(40, 12)).astype(np.float32)
RAGGED = scipy.sparse.csc_array(MATRIX * ((MATRIX > 1.5) | (np.arange(12) == 0)))


def structured(A):
    return lambda b: uarm.LinearComposite(A, uarm.losses.Huber(b))


def plain(b):
    return lambda x: jnp.sum((jnp.dot(MATRIX, x.ravel(), precision="highest") - b) ** 2)


CASES = {
    "full": (plain, oracles.Full(), uarm.Ball(1.0)),
    "direction": (plain, oracles.Direction(), None),
    "block direction": (plain, oracles.BlockDirection(), uarm.Box(0, 1, block_ndim=1)),
    "coordinate": (structured(MATRIX), oracles.Coordinate(), uarm.Box(0, 1)),
    "block": (structured(RAGGED), oracles.Block(), uarm.Simplex(geometry="entropy")),
    "batch": (structured(RAGGED), oracles.Block(2), uarm.Simplex()),
    "differences": (plain, oracles.Block(derivative=oracles.FiniteDifference()), uarm.Simplex()),
}


def exports(solve, *shapes):
    solve = jax.jit(solve)
    for platform in ["cuda", "tpu"]:
        with jax.enable_x64(False):
            exported = jax.export.export(solve, platforms=[platform])(*shapes)
        module = exported.mlir_module()
        assert exported.platforms == (platform,)
        assert "callback" not in module and "lapack" not in module and "xla_cpu" not in module
        yield exported


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_minimize_exports_with_products_at_full_precision(name):
    objective, oracle, domain = CASES[name]

    def solve(b):
        x0 = np.ones((4, 3), np.float32)
        return uarm.minimize(objective(b), x0, domain=domain, oracle=oracle).x

    for exported in exports(solve, jax.ShapeDtypeStruct((40,), np.float32)):
        products = [line for line in exported.mlir_module().splitlines() if "dot_general %" in line]
        assert products and all("HIGHEST" in line for line in products)


def test_a_sharded_solve_exports_for_more_devices_than_there_are():
    sharding = jax.NamedSharding(
        AbstractMesh((64,), ("d",), (AxisType.Explicit,)), jax.P(None, "d")
    )

    def solve(A):
        objective = uarm.LinearComposite(A, uarm.losses.Squared(1.0))
        return uarm.minimize(objective, jnp.zeros(A.shape[1]), penalty=uarm.L1(1.0)).x

    for exported in exports(solve, jax.ShapeDtypeStruct((4096, 2**22), "f", sharding=sharding)):
        assert exported.nr_devices == 64
        assert exported.out_avals[0].sharding.spec == jax.P("d")
        assert "stablehlo.all_reduce" in exported.mlir_module()
