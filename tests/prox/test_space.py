"""Matching domains and penalties to a pytree, and the messages for bad input."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalog import Hinge
from numpy.testing import assert_allclose, assert_array_equal

import uarm_jax as uarm
from uarm_jax._prox.space import build_space
from uarm_jax._utils.validation import Checks

X = np.zeros((2, 3))


def space_of(x, domain=None, penalty=None, **options):
    return build_space(x, domain, penalty, np.float64, Checks(), **options)


@pytest.mark.parametrize(
    ("shape", "domain", "penalty", "coordinates", "blocks"),
    [
        ((2, 3, 4), None, None, False, (24, 1)),
        ((2, 3, 4), uarm.Box(0, 1, block_ndim=2), None, False, (2, 12)),
        ((2, 3, 4), uarm.Box(0, 1, block_ndim=2), uarm.L1(1), True, (24, 1)),
        ((2, 3, 4), uarm.Simplex(np.ones((2, 3))), None, True, (6, 4)),
        ((2, 3, 4), None, uarm.GroupL2([1, 2, 3]), True, (6, 4)),
        ((4,), uarm.Ball(1), None, False, (1, 4)),
        ((), uarm.Ball(1), uarm.L1(1), False, (1, 1)),
        ((0, 4), uarm.Simplex(), None, False, (0, 1)),
    ],
)
def test_blocks(shape, domain, penalty, coordinates, blocks):
    x = np.random.default_rng(0).normal(size=shape)
    space = space_of(x, domain, penalty, coordinates=coordinates)
    assert space.split(x)[0].shape == blocks
    assert_array_equal(space.join(space.split(x)), x)


def test_leaves_differ_in_domain_and_penalty():
    x = {"mix": np.array([[2.0, 0.0], [1.0, 1.0]]), "net": (np.array([-3.0, 3.0]), np.array(5.0))}
    domain = {"mix": uarm.Simplex([1, 4]), "net": uarm.Box(-1, 2)}
    space = space_of(x, domain, {"mix": None, "net": (uarm.L1([1, 10]), None)})
    inside = space.map(lambda prox, v: prox.project(v), space.split(x))
    expected = {"mix": np.array([[1, 0], [2, 2]]), "net": (np.array([-1, 2]), 2)}
    jax.tree.map(assert_array_equal, space.join(inside), expected)
    assert space.sum(lambda prox, v: prox.value(v), inside) == 21
    assert (space.n_blocks, space.size) == (5, 7)
    lipschitz = space.per_block({"mix": [1, 2], "net": 3}, "lipschitz", np.float64)
    assert [list(L) for L in lipschitz] == [[1, 2], [3, 3], [3]]


def test_one_block_has_its_own_parameters():
    (leaf,) = space_of(X, uarm.Ball([1, 2], [[0.0], [1.0]]), uarm.L1([1, 2, 3])).leaves
    far = jnp.array([9.0, 1.0, 1.0])
    assert_allclose(jax.jit(lambda i: leaf.at(i).project(far))(1), [3, 1, 1])
    assert_allclose(leaf.take(jnp.array([1, 1])).at(0).project(far), [3, 1, 1])


@pytest.mark.parametrize(
    ("domain", "squares", "dual_squares", "tangent"),
    [
        (uarm.Reals([1, 2, 4], block_ndim=1), 45, 5.25, [1, -2, 3]),
        (uarm.Reals([[2, 1, 0], [1, 2, 0], [0, 0, 1]], block_ndim=1), 15, 41 / 3, [1, -2, 3]),
        (uarm.Box(0, [1, 0, 1], block_ndim=1), 14, 14, [1, 0, 3]),
        (uarm.Simplex(mask=[1, 1, 0], geometry="entropy"), 36, 4, [1.5, -1.5, 0]),
    ],
)
def test_norms_and_tangents(domain, squares, dual_squares, tangent):
    prox, d = space_of(X, domain).leaves[0].at(0), jnp.array([1.0, -2.0, 3.0])
    assert_allclose([prox.norm_sq(d), prox.dual_norm_sq(d)], [squares, dual_squares])
    assert_allclose(prox.tangent(d), tangent)


def test_free_entries_are_unpenalized_open_and_off_their_bound():
    box = uarm.Box(0, [np.inf, np.inf, np.inf, 9], block_ndim=1)
    prox = space_of(np.zeros(4), box, uarm.L1([0, 1, 0, 0])).leaves[0].at(0)
    assert_array_equal(prox.free(jnp.array([1.0, 1.0, 0.0, 1.0])), [True, False, False, False])


@pytest.mark.parametrize(
    ("domain", "penalty", "message"),
    [
        (uarm.Box(1, [2, 0, 2]), None, "`Box.lower` exceeds `Box.upper`"),
        (uarm.Box(np.nan, 1), None, "`Box.lower` holds NaN"),
        (uarm.Box(0, -np.inf), None, "`Box.upper` holds NaN or -inf"),
        (uarm.Box([0, 0], 1), None, "`Box.lower` has shape (2,)"),
        (uarm.Simplex(-1), None, "`Simplex.total` must not be negative"),
        (uarm.Simplex([1, 1, 1]), None, "`Simplex.total` has shape (3,)"),
        (uarm.Simplex(mask=[[1, 0, 0], [0, 0, 0]]), None, "`Simplex.mask` leaves a simplex"),
        (uarm.Simplex(mask=[1, 2, 0]), None, "`Simplex.mask` must be boolean"),
        (uarm.Ball(-1), None, "`Ball.radius` must not be negative"),
        (uarm.Ball(1, np.inf), None, "`Ball.center` holds NaN or infinity"),
        (uarm.Reals([1, 0, 1]), None, "`Reals.metric` must be positive definite"),
        (uarm.Reals(np.ones((3, 3)), 1), None, "`Reals.metric` must be symmetric and positive"),
        (uarm.Reals(np.tri(3), 1), None, "`Reals.metric` must be symmetric and positive"),
        (None, uarm.L1(1) + uarm.L1(-1), "`L1.weight` must not be negative"),
        (None, uarm.SquaredL2(np.nan), "`SquaredL2.weight` holds NaN"),
        (None, uarm.GroupL2([1, 1, 1]), "`GroupL2.weight` has shape (3,)"),
        (None, uarm.GroupL2(1) + uarm.Entropy(1), "GroupL2 cannot be added to Entropy"),
        (None, uarm.GroupL2(1) + uarm.SquaredL2([1, 2, 3]), "one weight for each group"),
        (uarm.Reals(block_ndim=2), uarm.GroupL2(1), "their blocks differ"),
        (None, Hinge(np.nan), "`Hinge.weight` holds NaN"),
        ({"a": uarm.Ball(1)}, None, "`domain` must be one value for all leaves"),
    ],
)
def test_bad_values_are_named(domain, penalty, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        space_of(X, domain, penalty)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: space_of(X, uarm.L1(1)), TypeError, "`domain` must hold"),
        (lambda: space_of(X, uarm.Simplex), TypeError, "`domain` must hold"),
        (lambda: space_of(X, None, 0.1), TypeError, "`penalty` must hold"),
        (lambda: space_of({"w": X}, uarm.Ball([1, 1, 1])), ValueError, "`x0['w']`"),
        (lambda: space_of(np.zeros((2, 0)), uarm.Simplex()), ValueError, "needs an entry"),
        (lambda: uarm.L1(1j), TypeError, "`L1.weight` is complex"),
        (lambda: uarm.Ball("one"), TypeError, "`Ball.radius` must hold real numbers"),
        (lambda: uarm.Box(0, None), TypeError, "use ±inf"),
        (lambda: uarm.Simplex(geometry="kl"), ValueError, "`geometry`"),
        (lambda: uarm.NonNegative(-1), ValueError, "`block_ndim`"),
        (lambda: uarm.L1(1) + Hinge(1), TypeError, "L1 + Hinge"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=re.escape(message)):
        call()


def test_traced_parameters_are_flagged_instead():
    def valid(radius, weight):
        checks = Checks()
        build_space(X, uarm.Ball(radius), uarm.L1(weight), np.float64, checks)
        return checks.valid

    flags = jax.vmap(valid)(jnp.array([1.0, -1.0, 1.0]), jnp.array([1.0, 1.0, jnp.nan]))
    assert_array_equal(flags, [True, False, False])


def test_preparation_stays_in_numpy():
    space = space_of([X, X], [uarm.Simplex(mask=[1, 1, 0]), uarm.Box(0, 1)], uarm.L1(jnp.ones(3)))
    assert all(isinstance(array, np.ndarray) for array in jax.tree.leaves(space))
