"""The steps of the GPU's profile, on a CPU: their answers, and counts of what they do."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import NamedSharding, P
from numpy.testing import assert_allclose

import uarm_jax as uarm
from uarm_jax import losses
from uarm_jax._linalg.in_place import InPlaceColumns
from uarm_jax._linalg.packing import as_columns
from uarm_jax._linalg.shifted import ShiftedColumns
from uarm_jax._linalg.sparse import as_matrix
from uarm_jax._prox.capped_threshold import capped
from uarm_jax._prox.thresholds import quadratic
from uarm_jax._steppers import gathering
from uarm_jax._utils.profiles import CPU, GPU, using

RNG = np.random.default_rng(0)
SPARSE = RNG.normal(1, 1, (40, 96)) * (RNG.random((40, 96)) < np.geomspace(0.9, 0.02, 96))
MESH = jax.make_mesh((2, 2), ("a", "b"), (jax.sharding.AxisType.Auto,) * 2)
slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def _gpu_profile(monkeypatch):
    monkeypatch.setenv("UARM_PROFILE", "gpu")


def sharded(matrix, spec):
    matrix = scipy.sparse.csc_array(matrix)
    return uarm.shard_sparse(matrix.shape, NamedSharding(MESH, spec), matrix.__getitem__)


SHIFTS = RNG.normal(size=(96, 1))
RAGGED = as_columns(as_matrix(scipy.sparse.csc_array(SPARSE), "A"), 1)
STORAGES = {
    "by blocks": (lambda: as_columns(SPARSE, 3), SPARSE, 2),
    "in place": (
        lambda: InPlaceColumns(SPARSE, 1, 2, shifts=SHIFTS.reshape(-1, 2, 1)),
        SPARSE - SHIFTS.T,
        2,
    ),
    "transposed": (lambda: InPlaceColumns(SPARSE.T, 0, 1), SPARSE, 1),
    "sparse": (lambda: ShiftedColumns(RAGGED, SHIFTS), SPARSE - SHIFTS.T, 1),
    "sharded": (lambda: sharded(SPARSE, P("a", "b")), SPARSE, 2),
}


@pytest.mark.parametrize("name", STORAGES)
def test_gathered_columns_multiply_as_the_blocks_that_fit_do(name):
    build, matrix, devices = STORAGES[name]
    columns, rng = build(), np.random.default_rng(1)
    room = gathering.capacity_of(columns, devices, 1 / 4)
    x, z = rng.normal(size=(96, 2)), rng.normal(size=(2, 40))

    @jax.jit
    def products(columns):
        # The longest columns come first, so not all of the sparse ones fit.
        blocks, ends = gathering.choose(columns, room, -jnp.arange(96.0 / columns.width))
        fits = jnp.repeat(ends <= 1, columns.width)[:, None]
        fewer = gathering.gathered(columns, room, blocks)
        return fits, fewer.matvec(fits * x), fits * fewer.rmatvec(z)

    fits, image, pulled = products(columns)
    assert fits[0] and (4 < fits.sum() < 24 if name in ("sparse", "sharded") else fits.sum() == 24)
    assert_allclose(image, (matrix @ (fits * x)).T, atol=1e-12)
    assert_allclose(pulled, fits * (z @ matrix).T, atol=1e-12)


@pytest.mark.parametrize("axis", [0, 1])
def test_a_matrix_in_place_gives_products_with_its_sizes_slice_by_slice(axis):
    rng = np.random.default_rng(0)
    A, shifts = rng.normal(size=(701, 300)).astype(np.float32), rng.normal(size=(300, 1, 1))
    x, z, centred = rng.normal(size=(300, 2)), rng.random((2, 701)), A - shifts[:, 0].T

    @jax.jit
    def products(a):
        return a.matvec(x), a.rmatvec(z), a.absolute().matvec(x), a.diagonal(z)

    found = products(InPlaceColumns(A if axis else A.T, axis, 1, shifts=shifts))
    expected = (centred @ x).T, (z @ centred).T, (abs(centred) @ x).T, (z @ centred**2).T
    for pair in zip(found, expected, strict=True):
        assert_allclose(*pair, atol=1e-10)


def test_sorting_finds_the_projections_that_the_searches_do_without_a_loop():
    rng = np.random.default_rng(0)
    c = rng.normal(size=(300, 60)) * 10.0 ** rng.integers(-3, 18, (300, 1))
    c[::3] = np.round(c[::3] / np.abs(c[::3]).max(1, keepdims=True) * 3) * c[::3, :1]  # Ties.
    d, caps = 10 ** rng.uniform(-2, 2, c.shape), rng.choice([0, 0.1, 0.25, np.inf], c.shape)

    @jax.jit
    @jax.vmap
    def project(c, d, caps):
        one = jnp.ones(())
        return (
            quadratic(c, None, one, None)[0],
            quadratic(c, d, one, caps > 0)[0],
            capped(c, d, one, caps)[0],
        )

    found, loops = [], []
    for chosen in CPU, GPU:
        with using(chosen):
            found.append(project(c, d, caps))
            loops.append("while" in str(project.trace(c, d, caps).jaxpr))
    assert loops == [True, False]
    assert_allclose(*found, atol=1e-12)


def test_a_working_set_that_is_too_small_gives_way_to_whole_steps():
    """The set has room for 25 of the 400 columns. The second solution needs three times as many."""
    rng = np.random.default_rng(0)
    X = rng.normal(3, 1, (100, 400))
    y = X[:, :5] @ rng.normal(size=5) + rng.normal(size=100)
    objective = uarm.LinearComposite({"w": X, "b": 1}, losses.Squared(y))
    for weight, gathered in [(40.0, True), (2.0, False)]:
        penalty = {"w": uarm.L1(weight), "b": None}
        result = uarm.minimize(objective, {"w": np.zeros(400), "b": 0.0}, penalty=penalty)
        w, b = cp.Variable(400), cp.Variable()
        goal = cp.Minimize(cp.sum_squares(X @ w + b - y) / 2 + weight * cp.norm1(w))
        assert result.success
        assert_allclose(result.value, cp.Problem(goal).solve("CLARABEL"), rtol=1e-6)
        assert (np.count_nonzero(result.x["w"]) <= 25) == gathered
        assert (result.epochs < result.steps / 8) == gathered


def sparse_with_a_column_of_ones(place):
    rng = np.random.default_rng(0)
    X = np.c_[rng.random((200, 1023)) * (rng.random((200, 1023)) < 0.1), np.ones(200)]
    y, weights = np.sign(X[:, :40] @ rng.normal(size=40) + 0.1), np.r_[np.full(1023, 1.5), 0]
    x = cp.Variable(1024)
    value = cp.sum(cp.logistic(-cp.multiply(y, X @ x))) + weights @ cp.abs(x)
    objective = uarm.LinearComposite(place(X), losses.Logistic(y))
    return objective, np.zeros(1024), {"penalty": uarm.L1(weights)}, value, []


def multinomial_with_groups(place):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 1024))
    y, w, b = X[:, :3].argmax(1), cp.Variable((1024, 3)), cp.Variable((1, 3))
    z = X @ w + np.ones((60, 1)) @ b
    value = cp.sum(cp.log_sum_exp(z, 1) - z[np.arange(60), y]) + 9 * cp.sum(cp.norm(w, 2, 1))
    objective = uarm.LinearComposite({"w": place(X), "b": 1}, losses.Multinomial(y))
    x0 = {"w": np.zeros((1024, 3)), "b": np.zeros(3)}
    return objective, x0, {"penalty": {"w": uarm.GroupL2(9.0), "b": None}}, value, []


def quadratic_with_a_row(place):
    rng = np.random.default_rng(0)
    root, q, x = rng.normal(size=(30, 1024)), rng.normal(0, 9, 1024), cp.Variable(1024)
    row = uarm.LinearConstraint(np.ones(1024), 3, 3)
    options = {"domain": uarm.Box(0, 1), "constraints": row}
    value, rules = cp.sum_squares(root @ x) / 2 + q @ x, [x >= 0, x <= 1, cp.sum(x) == 3]
    return (
        uarm.Quadratic(place(root.T @ root), q),
        1.0 * (np.arange(1024) < 3),
        options,
        value,
        rules,
    )


def by_columns(matrix):
    return jax.device_put(matrix, NamedSharding(MESH, P(None, ("a", "b"))))


@pytest.mark.parametrize(
    ("pose", "place"),
    [
        (sparse_with_a_column_of_ones, scipy.sparse.csc_array),
        (multinomial_with_groups, by_columns),
        (quadratic_with_a_row, jnp.asarray),
        (sparse_with_a_column_of_ones, lambda X: sharded(X, P("a", "b"))),
        (sparse_with_a_column_of_ones, by_columns),
    ],
)
@pytest.mark.ci_every(2)
@slow
def test_every_kind_of_structured_objective_steps_on_its_working_set(pose, place, optimized):
    objective, x0, options, value, rules = pose(place)
    result = uarm.minimize(objective, x0, **options)
    assert result.success and uarm.minimize(objective, x0, max_steps=32, **options).epochs < 16
    assert_allclose(
        result.value, cp.Problem(cp.Minimize(value), rules).solve("CLARABEL"), rtol=2e-6
    )


@pytest.mark.parametrize(
    ("loss", "penalty", "shape"),
    [
        (losses.Squared, uarm.L1(1.0), (8000, 100_000)),
        (losses.Hinge, uarm.SquaredL2(1.0), (200_000, 3000)),
        (losses.Logistic, uarm.SquaredL2(1.0), (2_000_000, 400)),
    ],
)
@pytest.mark.ci_every(3)
@slow
def test_a_solve_needs_little_memory_beside_its_matrix(loss, penalty, shape, single_precision):
    def solve(X, y):
        x0, penalties = {"w": jnp.zeros(shape[1]), "b": 0.0}, {"w": penalty, "b": None}
        return uarm.minimize(uarm.LinearComposite({"w": X, "b": 1}, loss(y)), x0, penalty=penalties)

    X, y = jax.ShapeDtypeStruct(shape, "f"), jax.ShapeDtypeStruct(shape[:1], "f")
    memory = jax.jit(solve).lower(X, y).compile().memory_analysis()
    assert memory.argument_size_in_bytes + memory.temp_size_in_bytes <= 1.3 * 4 * X.size


def test_an_eager_call_uses_the_very_buffer_of_a_matrix_on_the_device(monkeypatch):
    class Seen(Exception):
        pass

    def look(run, *_, **__):
        raise Seen(run)

    monkeypatch.setattr("uarm_jax._minimize.minimize.drive", look)
    X, y = (
        jnp.asarray(RNG.normal(size=(4000, 3000)), "f"),
        np.sign(RNG.normal(size=4000)).astype("f"),
    )
    for loss in losses.Squared, losses.Hinge:
        objective = uarm.LinearComposite({"w": X, "b": 1}, loss(y))
        x0, penalty = (
            {"w": np.zeros(3000, "f"), "b": np.float32(0)},
            {"w": uarm.SquaredL2(1.0), "b": None},
        )
        with pytest.raises(Seen) as caught:
            uarm.minimize(objective, x0, penalty=penalty)
        large = [v for v in jax.tree.leaves(caught.value.args) if np.size(v) > X.size / 10]
        assert large and all(v is X for v in large)
