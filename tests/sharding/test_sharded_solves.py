"""`minimize` on four devices, against CVXPY and SciPy."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import small_problems as small
from jax import NamedSharding, P
from jax.sharding import AxisType
from numpy.testing import assert_allclose

import uarm_jax as uarm
from uarm_jax._loop import driver
from uarm_jax.losses import Squared
from uarm_jax.oracles import Block

EXPLICIT = jax.make_mesh((4,), ("d",))
AUTOMATIC = jax.make_mesh((4,), ("d",), (AxisType.Auto,))
RANDOM = np.random.default_rng(1)
TALL, TARGET = RANDOM.normal(size=(200, 48)), RANDOM.normal(size=200)


def on(mesh, array, *spec):
    return jax.device_put(array, NamedSharding(mesh, P(*spec)))


def lies(array, mesh, *spec):
    sharding = array.sharding
    wanted = NamedSharding(mesh, P(*spec))
    return sharding.mesh == mesh and sharding.is_equivalent_to(wanted, array.ndim)


@pytest.fixture
def programs(monkeypatch):
    """The compiled leg of an eager solve. It refuses a state whose sharding has changed."""
    found, compiled = [], driver._compiled

    def compiled_once(part, dtype, *args):
        if part is not driver._leg:
            return compiled(part, dtype, *args)
        if not found:
            found.append(compiled.lower(part, dtype, *args).compile())
        return found[0](*args)

    monkeypatch.setattr(driver, "_compiled", compiled_once)
    return found


def test_sparse_blocks_reach_the_optimum_and_no_array_of_blocks_is_ever_whole(programs):
    A = scipy.sparse.random_array((30, 1212), density=0.1, format="csc", rng=0)
    b, totals = 20 * TARGET[:30], np.linspace(1, 2, 404)
    sharding = NamedSharding(EXPLICIT, P(None, "d"))
    shards = uarm.shard_sparse(A.shape, sharding, A.__getitem__, block_size=3)
    objective = uarm.LinearComposite(shards, Squared(b))
    x0, domain = np.ones((404, 3)), uarm.Simplex(totals)
    result = uarm.minimize(objective, x0, domain=domain, oracle=Block(16))

    x = cp.Variable((404, 3), nonneg=True)
    goal = cp.Minimize(cp.sum_squares(A @ cp.vec(x, "C") - b) / 2)
    optimum = cp.Problem(goal, [cp.sum(x, axis=1) == totals]).solve("CLARABEL")
    assert result.success and lies(result.x, EXPLICIT, "d")
    assert_allclose([result.value, objective(result.x)], optimum, rtol=1e-6)
    program = programs[0].as_text()
    assert 30 <= max(small.collectives(program)) < 40  # The image, and maybe some scalars with it.
    assert "[101," in program and "[404" not in program and "[1212" not in program


def test_dense_rows_reach_the_optimum_and_no_array_of_rows_is_ever_whole(programs):
    objective = uarm.LinearComposite(on(AUTOMATIC, TALL, "d"), Squared(TARGET))
    result = uarm.minimize(objective, np.zeros(48), domain=uarm.NonNegative(), oracle=Block(8))
    assert result.success and lies(result.x, AUTOMATIC)
    assert_allclose(result.x, scipy.optimize.nnls(TALL, TARGET)[0], atol=1e-6)
    program = programs[0].as_text()
    assert 48 <= max(small.collectives(program)) < 58  # The gradient, and some scalars with it.
    assert ",50]" in program and ",200]" not in program and "[200" not in program


@pytest.mark.slow
def test_under_jit_explicit_axes_are_seen_and_derivatives_pass():
    def solve(A, b, x0):
        result = uarm.minimize(uarm.LinearComposite(A, Squared(b)), x0, oracle=Block(8))
        return result.x.sum(), result

    with jax.set_mesh(EXPLICIT):
        arguments = on(EXPLICIT, TALL, None, "d"), TARGET, on(EXPLICIT, np.zeros(48), "d")
        compiled = jax.jit(jax.grad(solve, 1, has_aux=True)).lower(*arguments).compile()
        gradient, result = compiled(*arguments)
    assert result.success and lies(result.x, EXPLICIT, "d")
    assert_allclose(result.x, np.linalg.pinv(TALL) @ TARGET, atol=1e-6)
    assert_allclose(gradient, np.linalg.pinv(TALL).sum(axis=0), atol=1e-6)
    assert 0 < max(small.collectives(compiled.as_text())) < TALL.size / 8


@pytest.mark.slow
def test_under_jit_automatic_axes_get_steps_that_gather_nothing():
    def solve(A):
        return uarm.minimize(uarm.LinearComposite(A, Squared(TARGET)), np.zeros(48))

    A = on(AUTOMATIC, TALL, None, "d")
    compiled = jax.jit(solve).lower(A).compile()
    assert_allclose(compiled(A).x, np.linalg.pinv(TALL) @ TARGET, atol=1e-6)
    assert 0 < max(small.collectives(compiled.as_text())) < TALL.size / 8


def test_a_function_sees_the_callers_explicit_axes():
    def fun(x, b):
        return jnp.sum((jnp.dot(A, x["w"], out_sharding=P()) - b) ** 2)

    with jax.set_mesh(EXPLICIT):
        A, x0 = on(EXPLICIT, TALL, None, "d"), {"w": on(EXPLICIT, np.zeros(48), "d")}
        result = uarm.minimize(fun, x0, (TARGET,), domain=uarm.NonNegative())
    assert result.success and lies(result.x["w"], EXPLICIT, "d")
    assert_allclose(result.x["w"], scipy.optimize.nnls(TALL, TARGET)[0], atol=1e-6)


def shards(matrix, spec=P(None, "d"), **options):  # noqa: B008
    matrix = scipy.sparse.csc_array(matrix)
    options = {"shape": matrix.shape, "load": matrix.__getitem__} | options
    return uarm.shard_sparse(sharding=NamedSharding(EXPLICIT, spec), **options)


def test_each_part_is_loaded_once_whatever_its_type():
    mesh, asked = jax.make_mesh((2, 2), ("a", "b")), []
    whole = scipy.sparse.csr_array(np.arange(48).reshape(6, 8) % 5 * (np.arange(8) < 4))

    def load(index):
        asked.append(index)
        return whole[index].tocoo()

    A = uarm.shard_sparse((6, 8), NamedSharding(mesh, P(None, "b")), load)
    assert asked == [(slice(0, 6), slice(0, 4)), (slice(0, 6), slice(4, 8))]
    x = np.linspace(0, 1, 8)
    assert_allclose(uarm.LinearComposite(A, Squared(0.0))(x), np.sum((whole @ x) ** 2) / 2)


def least_squares(A, x0, **options):
    return uarm.minimize(uarm.LinearComposite(A, Squared(1.0)), x0, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: shards(np.eye(6)), r"`shape` is \(6, 6\).*multiples of \(1, 4\)"),
        (lambda: shards(np.eye(8), block_size=4), r"multiples of \(1, 16\)"),
        (lambda: shards(np.eye(8), block_size=0), "`block_size` must be"),
        (lambda: shards(np.eye(8), shape=(8,)), "`shape` must be two"),
        (lambda: shards(np.eye(8), load=lambda _: np.eye(8)), r"`load` must return .* \(8, 2\)"),
        (lambda: uarm.shard_sparse((8, 8), P("d"), None), "`sharding` must be"),
        (lambda: least_squares(shards(np.diag([np.nan] * 8)), np.ones(8)), "`A` holds NaN"),
        (lambda: least_squares(shards(np.eye(8)), (np.ones(4), np.ones(4))), "one array"),
        (
            lambda: least_squares(shards(np.eye(8)), np.ones((4, 2)), domain=uarm.Simplex()),
            "`block_size=2`, not 1",
        ),
        (lambda: uarm.Quadratic(shards(np.tri(8)), 0)(np.ones(8)), "must be symmetric"),
    ],
)
def test_bad_shards_are_refused_by_name(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
