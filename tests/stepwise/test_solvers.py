"""`UARM` and `NRBCD` against plain NumPy, and their states as stored formats."""

import io
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special

import uarm_jax as uarm
from uarm_jax import oracles

RNG = np.random.default_rng(0)
N, P = 5, 3
MATRIX = RNG.normal(size=(9, N * P)) * (RNG.random((9, N * P)) < 0.6)
TARGET = RNG.normal(size=9)
LIPSCHITZ = np.array([np.linalg.norm(part, 2) ** 2 for part in np.split(MATRIX, N, axis=1)])
X0 = 2 * RNG.dirichlet(np.ones(P), N)
KEYS = jax.random.split(jax.random.key(0), 60)


def plain(x):
    return jnp.sum((MATRIX @ x.ravel() - TARGET) ** 2) / 2


def gradient(x):
    return (MATRIX.T @ (MATRIX @ x.ravel() - TARGET)).reshape(x.shape)


OBJECTIVES = {
    "plain": lambda: plain,
    "dense": lambda: uarm.LinearComposite(MATRIX, uarm.losses.Squared(TARGET)),
    "sparse": lambda: uarm.LinearComposite(
        scipy.sparse.csr_array(MATRIX), uarm.losses.Squared(TARGET)
    ),
    "quadratic": lambda: uarm.Quadratic(MATRIX.T @ MATRIX, -MATRIX.T @ TARGET),
}


def euclidean(u, g):
    v = u - g
    shift = scipy.optimize.brentq(
        lambda t: np.maximum(v - t, 0).sum() - 2, v.min() - 2, v.max(), xtol=1e-15
    )
    return np.maximum(v - shift, 0)


def entropy(u, g):
    return 2 * scipy.special.softmax(np.log(u) - g / 2)


def algorithm_1(x, draws, lipschitz, prox):
    """The paper's listing. `prox(u_i, step·g_i, step)` solves one block's problem."""
    rho = len(x) / np.size(draws[0])
    total, u, points = 1 - 1 / rho, x, []
    for drawn in draws:
        alpha = np.roots([rho**2, -1, -total]).max()
        y = (alpha * u + total * x) / (total + alpha)
        total += alpha
        u_next = u.copy()
        for i in np.atleast_1d(drawn):
            step = alpha * rho / lipschitz[i]
            u_next[i] = prox(u[i], step * gradient(y)[i], step)
        x, u = y + rho * alpha / total * (u_next - u), u_next
        points.append(x)
    return np.array(points)


def run(solver, x0, keys=KEYS):
    def step(state, key):
        state, info = solver.step(state, key)
        return state, (state.x, info)

    state, (points, infos) = jax.lax.scan(step, solver.init(x0), keys)
    return state, np.array(points), infos


@pytest.mark.parametrize("prox", [euclidean, entropy])
@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.slow
def test_block_steps_replay_in_numpy(objective, prox):
    domain = uarm.Simplex(2, geometry=prox.__name__)
    fun = OBJECTIVES[objective]()
    solver = uarm.UARM(fun, domain=domain, oracle=oracles.Block(), lipschitz=LIPSCHITZ)
    _, points, infos = run(solver, X0)
    assert set(infos.block.tolist()) == set(range(N))
    expected = algorithm_1(X0, np.array(infos.block), LIPSCHITZ, lambda u, g, _: prox(u, g))
    np.testing.assert_allclose(points, expected, atol=1e-11)


@pytest.mark.parametrize("objective", list(OBJECTIVES)[:2])
def test_penalized_coordinate_steps_replay_in_numpy(objective):
    lipschitz, x0 = np.sum(MATRIX**2, axis=0), X0.ravel() / 2
    solver = uarm.UARM(
        OBJECTIVES[objective](),
        domain=uarm.Box(-0.1, 1),
        penalty=uarm.L1(0.3),
        oracle=oracles.Coordinate(),
        lipschitz=lipschitz,
    )
    _, points, infos = run(solver, x0)

    def prox(u, g, step):
        return np.clip(np.sign(u - g) * max(abs(u - g) - 0.3 * step, 0), -0.1, 1)

    expected = algorithm_1(x0, np.array(infos.block), lipschitz, prox)
    np.testing.assert_allclose(points, expected, atol=1e-11)
    assert points.min() >= -0.1


@pytest.mark.parametrize("batch", [None, 2])
def test_full_and_batched_steps_replay_in_numpy(batch):
    whole = np.linalg.norm(MATRIX, 2) ** 2
    oracle, given = (oracles.Block(batch), LIPSCHITZ) if batch else (None, whole)
    solver = uarm.UARM(plain, domain=uarm.Simplex(2), oracle=oracle, lipschitz=given)
    state, points, infos = run(solver, X0)
    draws = np.array(infos.block) if batch else np.tile(np.arange(N), (len(KEYS), 1))
    used = np.array(state.lipschitz[0])
    assert np.all(used >= given) and np.all(used <= given * (batch or 1) * (1 + 1e-12))
    expected = algorithm_1(X0, draws, used, lambda u, g, _: euclidean(u, g))
    np.testing.assert_allclose(points, expected, atol=1e-11)


@pytest.mark.parametrize("prox", [euclidean, entropy])
def test_algorithm_3_replays_in_numpy_with_the_built_in_and_a_written_linear_model(prox):
    options = {"domain": uarm.Simplex(2, geometry=prox.__name__), "lipschitz": LIPSCHITZ}
    for model in (None, lambda y, x: jnp.vdot(gradient(x), y - x)):
        state, points, infos = run(uarm.NRBCD(plain, model=model, **options), X0)
        expected = [X0]
        for i in np.array(infos.block):
            x = expected[-1].copy()
            x[i] = prox(x[i], gradient(x)[i] / LIPSCHITZ[i])
            expected.append(x)
        np.testing.assert_allclose(points, expected[1:], atol=1e-11)
        np.testing.assert_allclose(state.average, np.mean(expected[:-1], axis=0), atol=1e-11)


def test_a_curved_model_is_minimized_exactly():
    solver = uarm.NRBCD(
        plain,
        domain=uarm.Reals(block_ndim=1),
        lipschitz=0.5,
        model=lambda y, x: plain(y) - plain(x),
    )
    state, info = solver.step(solver.init(X0), 0)
    columns = np.split(MATRIX, N, axis=1)[info.block]
    expected = X0.copy()
    hessian = columns.T @ columns + 0.5 * np.eye(P)
    expected[info.block] -= np.linalg.solve(hessian, gradient(X0)[info.block])
    np.testing.assert_allclose(state.x, expected, atol=1e-11)


@pytest.mark.parametrize(
    "derivative", [None, oracles.FiniteDifference()], ids=["autodiff", "values"]
)
def test_constants_that_are_found_cover_the_blocks(derivative):
    oracle = oracles.Block(derivative=derivative)
    state = uarm.UARM(plain, domain=uarm.Reals(block_ndim=1), oracle=oracle).init(X0)
    assert np.all((state.lipschitz[0] >= 0.99 * LIPSCHITZ) & (state.lipschitz[0] <= P * LIPSCHITZ))


def layout(state):
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path): (leaf.shape, leaf.dtype.name) for path, leaf in leaves}


SCALAR, ROWS, COLUMN = ((), "float32"), ((N, P), "float32"), ((N,), "float32")
CALIBRATION = {".lipschitz[0]": COLUMN, ".level": SCALAR, ".difference_steps[0]": COLUMN}
FORMATS = {
    "UARM": {".x": ROWS, ".u": ROWS, ".alpha": SCALAR, ".total": SCALAR, ".lost": SCALAR},
    "NRBCD": {".x": ROWS, ".average": ROWS, ".mirror": ROWS, ".steps": ((), "int32")},
}


def through_a_file(state):
    file = io.BytesIO()
    np.savez(file, *jax.tree.leaves(state))
    file.seek(0)
    return jax.tree.unflatten(jax.tree.structure(state), list(np.load(file).values()))


@pytest.mark.parametrize("name", FORMATS)
def test_states_keep_their_format_and_resume_from_a_file_under_strict_checks(name):
    domain, x0 = uarm.Simplex(2, geometry="entropy"), X0.astype(np.float32)
    oracle = oracles.Block(derivative=oracles.FiniteDifference(1e-5))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        solver = getattr(uarm, name)(
            lambda x, shift: jnp.sum((x - shift) ** 2), domain=domain, oracle=oracle, lipschitz=2
        )
        state, _ = solver.step(solver.init(x0, 0.5), 0, 0.5)
        assert list(layout(state).items()) == [*FORMATS[name].items(), *CALIBRATION.items()]
        expected, _ = solver.step(state, jax.random.key(1), 0.5)
        resumed, _ = solver.step(through_a_file(state), jax.random.PRNGKey(1), 0.5)
    jax.tree.map(np.testing.assert_array_equal, resumed, expected)
    logs = state.u if name == "UARM" else state.mirror
    np.testing.assert_allclose(np.exp(logs).sum(axis=1), 1, rtol=1e-5)


@pytest.mark.parametrize("sparse", [False, True])
def test_block_states_keep_their_format_and_resume_from_a_file(sparse):
    matrix = MATRIX[:, :N].astype(np.float32)
    loss = uarm.losses.Squared(np.ones((9, P), np.float32))
    fun = uarm.LinearComposite(scipy.sparse.csc_array(matrix) if sparse else matrix, loss)
    solver = uarm.UARM(fun, domain=uarm.Simplex(2, geometry="entropy"), lipschitz=9.0)
    state = solver.init(X0.astype(np.float32))
    for key in range(5):
        state, _ = solver.step(state, key)
    images = {".images": (9, 2, P)} if sparse else {".images[0]": (P, 9), ".images[1]": (P, 9)}
    expected = {
        ".pairs": ((N, 2, P), "float32"),
        **{name: (shape, "float32") for name, shape in images.items()},
        ".block": ((), "int32"),
        ".pair": ((2, P), "float32"),
        ".move": ((P,), "float32"),
        **dict.fromkeys([".lag", ".alpha", ".total", ".lost"], SCALAR),
        ".lipschitz[0]": COLUMN,
        ".lower": ROWS,
        ".upper": ROWS,
        ".entropic": ((), "bool"),
    }
    assert list(layout(state).items()) == list(expected.items())
    u, w = 2 * np.exp(state.pairs[:, 0]), state.pairs[:, 1]
    stored = np.moveaxis(state.images, 1, 0) if sparse else np.swapaxes(state.images, 1, 2)
    np.testing.assert_allclose(stored, [matrix @ u, matrix @ w], atol=1e-5)

    following = solver.step(state, 5)[0].x
    np.testing.assert_array_equal(solver.step(through_a_file(state), 5)[0].x, following)
    np.testing.assert_allclose(solver.step(state._replace(images=None), 5)[0].x, following, 1e-5)
    stacked = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), state)
    np.testing.assert_allclose(stacked.x[1], state.x, 1e-6)


def loop_code(compiled):
    """The instructions that the compiled loops run, and all that those call."""
    bodies = dict(re.findall(r"^%?([\w.-]+) \(.*?\{\n(.*?)^\}", compiled.as_text(), re.M | re.S))
    reached = re.findall(r"body=%?([\w.-]+)", compiled.as_text())
    for name in reached:
        reached += [
            n for n in re.findall(r"%([\w.-]+)", bodies[name]) if n in bodies and n not in reached
        ]
    return "\n".join(bodies[name] for name in reached)


@pytest.mark.parametrize("storage", ["dense", "sparse", "traced"])
def test_a_scan_of_block_steps_does_nothing_of_full_size(storage, optimized):
    n, m = 1009, 503
    matrix = scipy.sparse.random_array((m, n), density=0.01, rng=0)
    matrix = matrix if storage == "sparse" else jnp.asarray(matrix.toarray())

    def solve(matrix, x0):
        fun = uarm.LinearComposite(matrix, uarm.losses.Squared(0.5))
        solver = uarm.UARM(fun, domain=uarm.Simplex(), lipschitz=10.0)
        return jax.lax.scan(solver.step, solver.init(x0), KEYS)[0].x

    x0 = np.full((n, P), 1 / P)
    if storage == "traced":
        code = loop_code(jax.jit(solve).lower(matrix, x0).compile())
    else:
        code = loop_code(jax.jit(lambda x0: solve(matrix, x0)).lower(x0).compile())
    large = f"{n}|{m}" if storage == "sparse" else f"{n}"
    operations = set(re.findall(rf"= \w+\[(?:\d+,)*(?:{large})[],]\S* ([\w-]+)\(", code))
    assert "dynamic-update-slice" in operations
    in_place = {"dynamic-update-slice", "scatter", "fusion"}
    assert operations <= {"parameter", "get-tuple-element", "bitcast", "constant", *in_place}


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_steps_lower_for_accelerators(platform):
    differences = oracles.FiniteDifference(1e-6, central=True)
    solvers = [
        uarm.UARM(OBJECTIVES["sparse"](), domain=uarm.Simplex(2), lipschitz=9.0),
        uarm.UARM(plain, oracle=oracles.BlockDirection(derivative=differences), lipschitz=9.0),
        uarm.NRBCD(plain, model=lambda y, x: plain(y), lipschitz=9.0),
    ]
    steps = jax.jit(lambda x0: [solver.step(solver.init(x0), 0)[0].x for solver in solvers])
    assert jax.export.export(steps, platforms=[platform])(X0).platforms == (platform,)


def test_a_solver_is_a_pytree_and_traced_bad_input_gives_nan():
    def first_step(solver):
        return solver.step(solver.init(X0), 0)[0].x

    def with_upper(upper):
        return first_step(uarm.UARM(plain, domain=uarm.Box(0, upper), lipschitz=50.0))

    good, bad = jax.vmap(with_upper)(jnp.array([1.0, -1.0]))
    expected = jax.jit(first_step)(uarm.UARM(plain, domain=uarm.Box(0, 1), lipschitz=50.0))
    np.testing.assert_allclose(good, expected)
    assert np.isnan(bad).all()


def test_a_penalty_leaves_alone_what_a_block_direction_did_not_draw():
    solver = uarm.UARM(
        plain,
        domain=uarm.Reals(block_ndim=1),
        penalty=uarm.L1(1.0),
        oracle=oracles.BlockDirection(),
        lipschitz=LIPSCHITZ,
    )
    state, info = solver.step(solver.init(X0), 0)
    assert np.argwhere(np.array(state.u) != X0)[:, 0].tolist() == [info.block]


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: uarm.UARM(plain, lipschitz=-1.0).init(X0), ValueError, "lipschitz"),
        (lambda: uarm.UARM(plain, lipschitz=np.ones(4)).init(X0), ValueError, "lipschitz"),
        (lambda: uarm.UARM(3.0), TypeError, "fun"),
        (lambda: uarm.NRBCD(plain, model=1.0), TypeError, "model"),
        (
            lambda: uarm.NRBCD(plain, model=max, oracle=oracles.Direction()).init(X0),
            ValueError,
            "model",
        ),
        (lambda: oracles.Block(batch=0), ValueError, "batch"),
        (lambda: oracles.FiniteDifference(noise=[1.0, 2.0]), ValueError, "noise"),
    ],
)
def test_bad_input_is_named(make, error, words):
    with pytest.raises(error, match=words):
        make()


@pytest.mark.parametrize("base", [oracles.Block, oracles.Coordinate])
def test_an_empty_subclass_of_an_oracle_keeps_the_step_of_one_block(base):
    class Renamed(base):
        pass

    states = []
    for oracle in (base(), Renamed()):
        solver = uarm.UARM(OBJECTIVES["dense"](), oracle=oracle)
        state, info = solver.step(solver.init(X0.ravel()), KEYS[0])
        assert info.evaluations == 0  # The general step would evaluate the whole objective.
        states.append(state)
    jax.tree.map(np.testing.assert_array_equal, *states)
