"""`axis=` and functions as `domain` or `penalty`, against transposed arrays and against CVXPY."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import uarm_jax as uarm
from uarm_jax import oracles

RNG = np.random.default_rng(0)
V, ENTRIES = RNG.normal(size=(2, 3, 4)), RNG.uniform(0.7, 1, (2, 3, 4))

# Each takes a value for every block, one for every entry, and the axes.
PIECES = {
    "simplex": lambda size, entries, axis: uarm.Simplex(size, entries > 0.71, axis=axis),
    "capped simplex": lambda size, entries, axis: uarm.Simplex(1.25, upper=entries, axis=axis),
    "ball": lambda size, entries, axis: uarm.Ball(size, entries, axis=axis),
    "l1 ball": lambda size, entries, axis: uarm.L1Ball(size, axis=axis),
    "cone": lambda size, entries, axis: uarm.SecondOrderCone(axis=axis),
    "group": lambda size, entries, axis: uarm.GroupL2(size, axis=axis) + uarm.L1(entries / 4),
}


@pytest.mark.parametrize("name", PIECES)
def test_public_methods_act_along_the_axes(name):
    @jax.jit
    def methods(piece, v, step):
        if isinstance(piece, uarm.Domain):
            return piece.project(v), piece.support(v)
        return piece.prox(v, step), piece.value(v)

    # In both cases a block has 8 entries, and there are 3 blocks.
    sizes = np.array([0.5, 1.0, 1.5])
    rows, entries = (v.transpose(1, 0, 2).reshape(3, 8) for v in (V, ENTRIES))
    point, number = methods(PIECES[name](sizes, entries, -1), rows, sizes)
    for axis, arrange in [
        ((-1, 0), lambda v: v.reshape(3, 2, 4).transpose(1, 0, 2)),
        (0, np.transpose),
    ]:
        found = methods(PIECES[name](sizes, arrange(entries), axis), arrange(rows), sizes)
        assert_allclose(found[0], arrange(point), atol=1e-12)
        assert_allclose(found[1], number, atol=1e-12)


def test_labels_and_short_parameters_follow_the_users_axes():
    x = V[0]
    labelled = uarm.GroupL2([1.0, 10.0], [0, 1, 0], axis=0)
    assert_allclose(labelled.value(x), np.hypot(x[0], x[2]).sum() + 10 * np.abs(x[1]).sum())
    center = np.arange(4.0)  # It broadcasts against x, so each column has one number.
    expected = center + (x - center) / np.linalg.norm(x - center, axis=0) / 10
    assert_allclose(uarm.Ball(0.1, center, axis=0).project(x), expected)


@pytest.mark.parametrize(
    ("pieces", "error", "message"),
    [
        (lambda: (uarm.Simplex(axis=()), None), TypeError, "integer or a tuple"),
        (lambda: (uarm.Ball(1, axis=None), None), TypeError, "integer or a tuple"),
        (lambda: (uarm.Ball(1, axis=(0, 0)), None), ValueError, "twice"),
        (lambda: (uarm.Ball(1, axis=(0, -3)), None), ValueError, "twice"),
        (lambda: (uarm.L1Ball(1, axis=3), None), ValueError, r"`params` has shape \(2, 3, 4\)"),
        (lambda: (uarm.Ball(1), uarm.GroupL2(1, axis=0)), ValueError, "same axes"),
        (lambda: (None, uarm.GroupL2(1) + uarm.GroupL2(1, axis=1)), ValueError, "same axes"),
        (lambda: (uarm.Reals(block_ndim=1), uarm.GroupL2(1, axis=0)), ValueError, "same axes"),
        (lambda: (uarm.Ball(1, axis=(1, 2)), uarm.NuclearNorm(1)), ValueError, "no exact prox"),
        (lambda: (uarm.Ball([1, 2], axis=0), None), ValueError, r"broadcasts to \(3, 4\)"),
        (lambda: (None, uarm.GroupL2(1, [0, 1, 1, 0], axis=0)), ValueError, "along axis 0"),
        (lambda: (None, uarm.GroupL2(1, [0, 1, 1], axis=(0, 1))), ValueError, "one integer"),
        (lambda: (uarm.Simplex, None), TypeError, "instances of"),
        (lambda: (lambda x: x, None), TypeError, "instances of"),
    ],
)
def test_bad_axes_are_refused(pieces, error, message):
    with pytest.raises(error, match=message):
        domain, penalty = pieces()
        uarm.gradient_transformation(0.1, domain=domain, penalty=penalty).init(V)


def test_a_piece_without_the_field_has_the_default():
    old = uarm.Ball(2.0)
    del vars(old)["axis"]
    loaded = pickle.loads(pickle.dumps(old))
    assert jax.tree.flatten(loaded) == jax.tree.flatten(uarm.Ball(2.0))


class Doubled(uarm.Simplex):
    def project(self, v):
        return 2 * super().project(v / 2)


class Mirrored(uarm.SecondOrderCone):
    axis: jax.Array  # Signs, which have nothing to do with the axes of x.

    def project(self, v):
        return self.axis * super().project(self.axis * v)


def test_subclasses_take_an_axis_or_keep_their_own():
    def projected(domain):
        return uarm.gradient_transformation(0.1, domain=domain).init(V[0]).x

    doubled = Doubled(1.0, None, "euclidean", axis=0)
    assert_allclose(projected(doubled), uarm.Simplex(2.0).project(V[0].T).T, atol=1e-12)
    assert_allclose(projected(Mirrored(-np.ones(4))), -uarm.SecondOrderCone().project(-V[0]))


def distance(x, target):
    return optax.tree.norm(optax.tree.sub(x, target), squared=True) / 2


def test_the_papers_transformation_takes_the_steps_that_it_takes_on_the_transpose():
    def run(target, axis):
        pieces = {"domain": uarm.Ball(1.0, axis=axis), "penalty": uarm.GroupL2(0.3, axis=axis)}
        optimizer = uarm.gradient_transformation(np.linspace(0.2, 0.5, 3), **pieces)

        def step(_, carry):
            params, state = carry
            updates, state = optimizer.update(params - target, state, params)
            return params + updates, state

        return jax.lax.fori_loop(0, 4, step, (0 * target, optimizer.init(0 * target)))[0]

    expected = run(V.transpose(1, 0, 2).reshape(3, 8), -1).reshape(3, 2, 4).transpose(1, 0, 2)
    assert_allclose(run(V, (0, 2)), expected, atol=1e-12)


A, B = RNG.normal(size=(9, 4)), RNG.normal(size=(9, 3))
FIT = uarm.LinearComposite(A, uarm.losses.Squared(B))
TOTALS = np.array([1.0, 2.0, 0.5])


def reference(objective, constraints=lambda x: []):
    x = cp.Variable((4, 3))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B) / 2 + objective(x)), constraints(x))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return x.value, problem


def on_simplices(x):
    return [x >= 0, cp.sum(x, axis=0) == TOTALS]


def column_norms(x):
    return cp.sum(cp.norm(x, axis=0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [
        lambda **pieces: uarm.UARM(FIT, **pieces),
        lambda **pieces: uarm.NRBCD(
            uarm.Quadratic(np.kron(A.T @ A, np.eye(3)), -A.T @ B), **pieces
        ),
        lambda **pieces: uarm.UARM(
            lambda x: FIT(x),
            oracle=oracles.Full(derivative=oracles.Gradient(lambda x: A.T @ (A @ x - B), 1e-12)),
            **pieces,
        ),
    ],
    ids=["composite", "quadratic", "given gradient"],
)
def test_stepwise_solvers(solver):
    solver = solver(domain=lambda x: uarm.Simplex(TOTALS, axis=x.ndim - 2))
    keys = jax.random.split(jax.random.key(0), 4000)
    state, _ = jax.lax.scan(solver.step, solver.init(np.zeros((4, 3))), keys)
    assert_allclose(state.x, reference(lambda x: 0, on_simplices)[0], atol=1e-4)


@pytest.mark.slow
def test_rows_read_x_as_the_user_has_it():
    C = scipy.sparse.csr_array([[1.0, 0, 2, 0], [0, 1, 0, -1]])
    result = uarm.minimize(
        FIT,
        np.zeros((4, 3)),
        domain=uarm.Simplex(TOTALS, axis=0),
        constraints=uarm.LinearConstraint(C, upper=0.2),
    )
    x, problem = reference(lambda x: 0, lambda x: [C @ x <= 0.2, *on_simplices(x)])
    assert result.success and problem.constraints[0].dual_value.max() > 0.1
    assert_allclose(result.x, x, atol=1e-6)
    assert_allclose(result.multipliers, problem.constraints[0].dual_value, atol=1e-5)


@pytest.mark.slow
def test_composed_pieces_and_their_derivatives():
    D, shift = np.diff(np.eye(4), axis=0), RNG.normal(size=(3, 3)) / 4

    def solve(weight):
        penalty = uarm.Composed(uarm.GroupL2(weight, axis=0), D, shift)
        caps = uarm.Composed(uarm.Ball(TOTALS / 4, axis=0), 1)
        result = uarm.minimize(FIT, np.zeros((4, 3)), penalty=penalty, constraints=caps, tol=1e-10)
        return result.x, result.multipliers

    def expected(weight):
        def caps(x):
            return [cp.norm(x, axis=0) <= TOTALS / 4]

        return reference(lambda x: weight * column_norms(D @ x + shift), caps)

    (x, multipliers), (slope, _) = jax.jvp(solve, (0.5,), (1.0,))
    best, problem = expected(0.5)
    assert_allclose(x, best, atol=1e-5)
    prices = problem.constraints[0].dual_value
    assert_allclose(multipliers, prices * best / (TOTALS / 4), atol=1e-4)
    assert_allclose(slope, (expected(0.52)[0] - expected(0.48)[0]) / 0.04, atol=1e-3)


@pytest.mark.slow
def test_a_path_zeroes_columns():
    path = uarm.regularization_path(
        FIT, np.zeros((4, 3)), penalty=lambda x: uarm.GroupL2(1.0, axis=0), scales=20
    )
    assert path.success.all()
    assert_allclose(path.scales[0], np.linalg.norm(A.T @ B, axis=0).max(), rtol=1e-6)
    assert_array_equal(path.x[0], 0)
    assert_allclose(
        path.x[3], reference(lambda x: path.scales[3].item() * column_norms(x))[0], atol=1e-5
    )


@pytest.mark.slow
def test_many_leaves_keep_their_axes_and_their_derivatives():
    target = [V[0], V[1], V[0].T, V[1].T, V[0, 0]]

    def caps(x):
        return jax.tree.map(lambda v: uarm.Ball(0.5, axis=0) if v.ndim == 2 else None, x)

    def solve(target):
        return uarm.minimize(distance, optax.tree.zeros_like(target), (target,), domain=caps).x

    def closed_form(target):
        capped = [v * jnp.minimum(1, 0.5 / jnp.linalg.norm(v, axis=0)) for v in target[:4]]
        return [*capped, target[4]]

    moves = ([RNG.normal(size=v.shape) for v in target],)
    found, expected = (jax.tree.leaves(jax.jvp(f, (target,), moves)) for f in (solve, closed_form))
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-6)
