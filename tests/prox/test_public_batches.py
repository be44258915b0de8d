"""The public methods of built-in pieces act on each block of an array, as the solvers do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import uarm_jax as uarm

RNG = np.random.default_rng(0)
V = RNG.normal(size=(2, 3, 3))
SIZES, ENTRIES = RNG.uniform(0.5, 1.5, (2, 3)), RNG.uniform(0.7, 1, V.shape)
MASK = np.arange(3) != RNG.integers(4, size=(2, 3, 1))

# Each makes the piece of the blocks at an index: `...` for all of them, or that of one block.
DOMAINS = {
    "simplex": lambda i: uarm.Simplex(),
    "masked simplex": lambda i: uarm.Simplex(SIZES[i], MASK[i]),
    "capped simplex": lambda i: uarm.Simplex(1.25, MASK[i], upper=ENTRIES[i]),
    "ball": lambda i: uarm.Ball(SIZES[i], ENTRIES[i]),
    "l1 ball": lambda i: uarm.L1Ball(SIZES[i]),
    "cone": lambda i: uarm.SecondOrderCone(),
    "box": lambda i: uarm.Box(-0.5, ENTRIES[i], block_ndim=1),
    "psd": lambda i: uarm.PSD(SIZES[:, 0][i]),
}
PENALTIES = {
    "group": lambda i: uarm.GroupL2(SIZES[i]),
    "labels": lambda i: uarm.GroupL2([0.5, 1.0], [3, 1, 3]) + uarm.L1(ENTRIES[i]),
    "sum": lambda i: uarm.L1(ENTRIES[i]) + uarm.GroupL2(0.5) + uarm.SquaredL2(SIZES[i][..., None]),
    "nuclear": lambda i: uarm.NuclearNorm(SIZES[:, 0][i]) + uarm.SquaredL2(0.5),
}


def blocks(piece):
    return list(np.ndindex(V.shape[: V.ndim - piece.block_ndim]))


@pytest.mark.parametrize("name", DOMAINS)
def test_a_domain_projects_each_block(name):
    make, methods = DOMAINS[name], jax.jit(lambda domain, v: (domain.project(v), domain.support(v)))
    points, supports = zip(*(methods(make(i), V[i]) for i in blocks(make(...))), strict=True)
    point, support = methods(make(...), V)
    assert_allclose(point, np.reshape(points, V.shape), atol=1e-12)
    assert_allclose(support, np.sum(supports), atol=1e-12)


@pytest.mark.parametrize("name", PENALTIES)
def test_a_penalty_shrinks_each_block_by_its_own_step(name):
    make, methods = PENALTIES[name], jax.jit(lambda h, v, step: (h.prox(v, step), h.value(v)))
    steps = SIZES / 2 if make(...).block_ndim == 1 else SIZES[:, 1]
    each = (methods(make(i), V[i], steps[i]) for i in blocks(make(...)))
    points, values = zip(*each, strict=True)
    point, value = methods(make(...), V, steps)
    assert_allclose(point, np.reshape(points, V.shape), atol=1e-12)
    assert_allclose(value, np.sum(values))


def test_known_answers():
    found = uarm.Simplex().project([[0.5, 0.3, 0.1], [2, 0, 0]])
    assert_allclose(found, [[16 / 30, 10 / 30, 4 / 30], [1, 0, 0]])
    rows = np.float32([[3, 4], [0, 0.5]])
    assert_allclose(uarm.Ball(1.0).project(rows), [[0.6, 0.8], [0, 0.5]], 1e-6)
    assert_allclose(uarm.GroupL2(1.0).prox(rows, 1.0), [[2.4, 3.2], [0, 0]], 1e-6)
    assert uarm.GroupL2(np.array([1.0, 2])).prox(rows, 1.0).dtype == np.float32
    assert uarm.GroupL2([1.0, 2]).value(rows) == 6
    assert uarm.Simplex().project(np.zeros((0, 3))).shape == (0, 3)


def test_batches_work_under_vmap_and_grad():
    def loss(radii, v):
        return jnp.sum(uarm.Ball(radii).project(v) * v)

    lengths = np.linalg.norm(V, axis=-1)
    by_radius, by_v = jax.jit(jax.vmap(jax.grad(loss, (0, 1))))(SIZES, V)
    assert_allclose(by_radius, np.where(lengths > SIZES, lengths, 0))
    assert_allclose(by_v, np.where(lengths > SIZES, SIZES / lengths, 2)[..., None] * V)


def test_a_subclass_may_pass_a_batch_to_its_parent():
    class Shifted(uarm.Simplex):
        __init__ = uarm.Simplex.__init__

        def project(self, v):
            return super().project(v - 1) + 1

    class Frobenius(uarm.Ball):
        __init__, block_ndim = uarm.Ball.__init__, 2

    assert_allclose(Shifted([1, 2]).project(jnp.array([[5.0, 0], [0, 0]])), [[2, 1], [2, 2]])
    lengths = np.linalg.norm(V, axis=(1, 2), keepdims=True)
    assert_allclose(Frobenius(0.5).project(V), 0.5 * V / lengths)


@pytest.mark.parametrize("v", [np.ones(2), np.ones((3, 2))])
def test_parameters_for_other_blocks_are_refused(v):
    with pytest.raises(ValueError, match="one value for each block"):
        uarm.Ball([1.0, 2.0]).project(v)
    with pytest.raises(ValueError, match="one value for each block"):
        (uarm.GroupL2([1.0, 2.0]) + uarm.L1(1.0)).prox(v, 1.0)
