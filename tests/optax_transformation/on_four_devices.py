"""Checks the transformation on sharded parameters. `test_ecosystem.py` runs it."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import uarm_jax as uarm

SPECS = {"kernel": PartitionSpec("a", "b"), "mix": PartitionSpec(None, "b", None)}


def loss(params):
    return sum(jnp.sum((leaf - 0.3) ** 4) for leaf in params.values())


def two_steps(optimizer, params):
    def step(params, state):
        updates, state = optimizer.update(jax.grad(loss)(params), state, params, value_fn=loss)
        return optax.apply_updates(params, updates), state

    state = optimizer.init(params)
    quick = {"xla_backend_optimization_level": 0}
    compiled = jax.jit(step).lower(params, state).compile(quick)
    params, state = compiled(*compiled(params, state))
    return [params, state.x, state.u, uarm.eval_params(state, params)], compiled.as_text()


def main():
    jax.config.update("jax_num_cpu_devices", 4)
    rng = np.random.default_rng(0)
    params = {"kernel": rng.random((4, 6), "f"), "mix": rng.random((3, 4, 5), "f")}
    domain = {"kernel": uarm.Box(0, np.linspace(0.2, 1, 6)), "mix": uarm.Simplex([1, 2, 3, 4])}
    whole = uarm.gradient_transformation(domain=domain, penalty=uarm.L1(0.1))
    random = uarm.gradient_transformation(0.1, domain=domain, oracle=uarm.oracles.Block(20))
    for optimizer, kinds in [
        (whole, [AxisType.Auto, AxisType.Explicit]),
        (random, [AxisType.Explicit]),
    ]:
        expected, _ = two_steps(optimizer, params)
        for kind in kinds:
            mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(kind, kind))
            shardings = {name: NamedSharding(mesh, spec) for name, spec in SPECS.items()}
            with jax.set_mesh(mesh):
                trees, program = two_steps(optimizer, jax.device_put(params, shardings))
            for tree, truth in zip(trees, expected, strict=True):
                for name, leaf in tree.items():
                    assert leaf.sharding.is_equivalent_to(shardings[name], leaf.ndim), (kind, name)
                    np.testing.assert_allclose(leaf, truth[name], atol=1e-4)
            if optimizer is whole:
                assert not re.search("all-gather|all-to-all|collective-permute", program), kind


if __name__ == "__main__":
    main()
