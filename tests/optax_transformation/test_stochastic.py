"""`stochastic_transformation` on every piece, against CVXPY, scikit-learn and closed forms."""

import functools

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso
from training import last, quickly_compiled, train

import uarm_jax as uarm


class Budget(uarm.Domain):
    limit: float

    def project(self, v):
        clipped = jnp.maximum(v, 0)
        return jnp.where(clipped.sum() <= self.limit, clipped, uarm.Simplex(self.limit).project(v))


class Hinge(uarm.Penalty):
    weight: float

    def value(self, x):
        return jnp.sum(self.weight * jnp.maximum(x, 0))

    def prox(self, v, step):
        return v - jnp.clip(v, 0, step * self.weight)


TARGET = np.array([[1.5, -0.2, 0.9], [-1.0, 0.1, 0.6], [0.8, 0.15, -0.7]])
ENTRIES, BY_COLUMN = np.linspace(0.6, 1.4, 9).reshape(3, 3), np.array([1.0, 2.0, 0.5])
METRIC = np.eye(3) + 0.3


def on_simplices(x):
    return [x >= 0, cp.sum(x, axis=0) == BY_COLUMN]


def norms(x):
    return cp.norm(x, axis=0)


def case(domain=None, penalty=None, inside=lambda x: [], value=lambda x: 0):
    return domain, penalty, inside, value


# A domain and a penalty, and then the same two for CVXPY.
CASES = {
    "free": case(),
    "box": case(uarm.Box(0.3, ENTRIES), inside=lambda x: [x >= 0.3, x <= ENTRIES]),
    "elastic net": case(
        penalty=uarm.L1(0.4) + uarm.SquaredL2(ENTRIES),
        value=lambda x: cp.sum(0.4 * cp.abs(x) + cp.multiply(ENTRIES / 2, x**2)),
    ),
    "pinned": case(penalty=uarm.L1(np.array([0, np.inf, 0])), inside=lambda x: [x[:, 1] == 0]),
    "groups": case(
        uarm.NonNegative(),
        uarm.GroupL2(BY_COLUMN / 2, axis=0) + uarm.L1(ENTRIES / 10),
        lambda x: [x >= 0],
        lambda x: BY_COLUMN / 2 @ norms(x) + cp.sum(cp.multiply(ENTRIES / 10, x)),
    ),
    "labelled groups": case(
        penalty=uarm.GroupL2([0.5, 0.3], [0, 1, 0], axis=0),
        value=lambda x: 0.5 * cp.sum(norms(x[::2])) + 0.3 * cp.norm1(x[1]),
    ),
    "entropy": case(penalty=uarm.Entropy(0.5), value=lambda x: -0.5 * cp.sum(cp.entr(x))),
    "simplex": case(uarm.Simplex(BY_COLUMN, axis=0), inside=on_simplices),
    "entropy simplex": case(
        uarm.Simplex(BY_COLUMN, geometry="entropy", axis=0),
        uarm.Entropy(0.5),
        on_simplices,
        lambda x: -0.5 * cp.sum(cp.entr(x)),
    ),
    "capped simplex": case(
        uarm.Simplex(BY_COLUMN, upper=0.7, axis=0), inside=lambda x: [*on_simplices(x), x <= 0.7]
    ),
    "ball": case(
        uarm.Ball(BY_COLUMN, axis=0),
        uarm.L1(0.4),
        lambda x: [norms(x) <= BY_COLUMN],
        lambda x: 0.4 * cp.sum(cp.abs(x)),
    ),
    "shifted ball": case(
        uarm.Ball(0.6, 0.2, axis=0),
        uarm.L1(0.4),
        lambda x: [norms(x - 0.2) <= 0.6],
        lambda x: 0.4 * cp.sum(cp.abs(x)),
    ),
    "l1 ball": case(uarm.L1Ball(2.5, axis=(0, 1)), inside=lambda x: [cp.sum(cp.abs(x)) <= 2.5]),
    "cone": case(uarm.SecondOrderCone(axis=0), inside=lambda x: [norms(x[1:]) <= x[0]]),
    "psd": case(uarm.PSD(), inside=lambda x: [x == x.T, x >> 0]),
    "nuclear": case(penalty=uarm.NuclearNorm(0.8), value=lambda x: 0.8 * cp.normNuc(x)),
    "metric": case(uarm.Reals(ENTRIES), uarm.L1(0.4), value=lambda x: 0.4 * cp.sum(cp.abs(x))),
    "matrix metric": case(
        uarm.Reals(METRIC, 1), uarm.SquaredL2(1.0), value=lambda x: cp.sum_squares(x) / 2
    ),
    "own domain": case(Budget(1.0), inside=lambda x: [x >= 0, cp.sum(x, axis=1) <= 1]),
    "own penalty": case(penalty=Hinge(0.4), value=lambda x: 0.4 * cp.sum(cp.pos(x))),
}


def every_piece():
    domain, penalty = ({name: v[k] for name, v in CASES.items()} for k in (0, 1))
    return uarm.stochastic_transformation(domain=domain, penalty=penalty)


@functools.cache
def program_and_answers():
    """All cases are leaves of one run, in float32. Its answers are `eval_params` at each step."""
    optimizer = every_piece()

    def step(carry, sample):
        params, state = carry
        updates, state = optimizer.update(jax.tree.map(lambda v: v - sample, params), state, params)
        return (optax.apply_updates(params, updates), state), uarm.eval_params(state, params)

    def run(params, samples):
        return jax.lax.scan(step, (params, optimizer.init(params)), samples)[1]

    # There are 500 shuffled epochs of 10 samples, whose mean is the target.
    rng = np.random.default_rng(0)
    noise = 0.3 * rng.normal(size=(10, 3, 3))
    samples = (TARGET + noise - noise.mean(0))[np.ravel([rng.permutation(10) for _ in range(500)])]
    with jax.numpy_rank_promotion("raise"):
        inputs = dict.fromkeys(CASES, np.ones((3, 3), "f")), samples.astype("f")
        compiled = quickly_compiled(run).lower(*inputs).compile()
    return compiled.as_text(), jax.device_get(compiled(*inputs))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_each_piece_ends_at_the_optimum_with_its_zeros_and_stays_feasible(name):
    (*_, inside, value), x = CASES[name], cp.Variable((3, 3))
    path = program_and_answers()[1][name]
    cp.Problem(cp.Minimize(cp.sum_squares(x - TARGET) / 2 + value(x)), inside(x)).solve(cp.CLARABEL)
    assert path.dtype == np.float32
    assert_allclose(path[-1], x.value, atol=0.005)
    assert_array_equal(path[-1] == 0, np.abs(x.value) < 1e-4)
    if name == "nuclear":
        assert np.linalg.matrix_rank(path[-1], 1e-5) == np.linalg.matrix_rank(x.value, 1e-4) < 3
    if name == "box":
        for bound in np.float32(0.3), ENTRIES.astype("f"):
            assert_array_equal(path[-1] == bound, np.abs(x.value - bound) < 1e-4)
    for point in [*path[1:20], *path[20::500]]:
        x.value = point.astype(float)
        assert all(np.max(condition.violation()) < 2e-6 for condition in inside(x))


@pytest.mark.slow
def test_an_update_holds_no_conditional_and_exports_for_accelerators():
    optimizer = every_piece()
    params = dict.fromkeys(CASES, jax.ShapeDtypeStruct((3, 3), np.float32))
    with jax.enable_x64(False):
        state = jax.eval_shape(optimizer.init, params)
        export = jax.export.export(jax.jit(optimizer.update), platforms=["cuda"])
        exported = export(params, state, params)
    assert exported.serialize()
    assert "callback" not in exported.mlir_module()
    program = program_and_answers()[0]
    assert " while(" in program and " conditional(" not in program


def test_minibatches_find_the_lasso_of_scikit_learn():
    X, y = load_diabetes(return_X_y=True)
    X, y = X / X.std(0), (y - y.mean()) / y.std()
    best = Lasso(0.1, fit_intercept=False, tol=1e-10).fit(X, y).coef_
    optimizer = uarm.stochastic_transformation(penalty=uarm.L1(0.1))
    epochs = np.random.default_rng(0).permuted(np.tile(np.arange(442), (200, 1)), axis=1)

    def step(carry, batch):
        (w, state), (X, y) = carry, batch
        updates, state = optimizer.update(X.T @ (X @ w - y) / len(y), state, w)
        return (w + updates, state), None

    rows, w = epochs.reshape(-1, 17), jnp.zeros(10)
    w, state = jax.lax.scan(step, (w, optimizer.init(w)), (X[rows], y[rows]))[0]
    assert_allclose(uarm.eval_params(state, w), best, atol=3e-3)
    assert_array_equal(uarm.eval_params(state, w) == 0, best == 0)


FIRST = 0.3 / 101  # The length of the first step, at the default rate.


@functools.cache
def _stepper(**settings):
    optimizer = uarm.stochastic_transformation(**settings)

    @quickly_compiled
    def step(params, state, grads):
        updates, state = optimizer.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    return optimizer, step


def after(gradients, params, start=None, **settings):
    optimizer, step = _stepper(**settings)
    carry = params, optimizer.init(params if start is None else start)
    for grads in gradients:
        carry = step(*carry, np.asarray(grads, params.dtype))
    return carry


def test_the_first_update_starts_from_the_given_parameters_and_ignores_the_scale():
    loaded = np.array([1, 2, 3, 4], "f")
    params, _ = after([[1e-25, -1e25, 1, 0]], loaded, start=np.zeros(4, "f"))
    assert_allclose(params, loaded + FIRST * np.array([-1, 1, -1, 0]), rtol=1e-6)


def test_an_entry_with_no_gradient_does_not_move():
    start = np.array([1, 0.3, -2, 0], "f")
    params, state = after(np.zeros((20, 4)), start)
    assert_array_equal(params, start)
    assert_array_equal(uarm.eval_params(state, params), start)


def test_a_penalty_spares_a_layer_whose_first_gradient_is_zero_but_prunes_an_unused_one():
    penalty, start = uarm.L1(0.01), np.ones(4, "f")
    assert_allclose(after(np.zeros((1, 4)), start, penalty=penalty)[0], 1 - FIRST * 0.01)
    assert not after(np.zeros((200, 4)), start, penalty=penalty)[1].x.any()


def test_from_outside_the_domain_the_first_update_only_projects():
    domain, start = uarm.Box(0, 1), np.array([-1, 0.5, 2, 0.5], "f")
    assert_array_equal(after(np.full((1, 4), np.nan), start, domain=domain)[0], [0, 0.5, 1, 0.5])
    params, _ = after([[np.nan] * 4, [-1, 1, 1, 0]], start, domain=domain)
    assert_allclose(params, [FIRST, 0.5 - FIRST, 1 - FIRST, 0.5], rtol=1e-6)


def test_scalar_and_empty_leaves():
    params = {"scalar": jnp.array(1.0), "empty": jnp.zeros((0, 3)), "own": jnp.array(1.0)}
    penalty = {"scalar": uarm.L1(0.5), "empty": uarm.GroupL2(1.0), "own": Hinge(0.5)}
    optimizer = uarm.stochastic_transformation(penalty=penalty)
    found = last(train(optimizer, lambda p: -optax.tree.sum(p), params, 1)[2])
    assert_allclose([found["scalar"], found["own"]], 1 + FIRST / 2)
    assert found["empty"].shape == (0, 3)


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
def test_ten_million_steps_in_float32_and_bfloat16_follow_float64():
    """The target moves when a step changes the sums by less than their last digit."""
    steps, weight = 10**7, np.array([0, 1, 1, 1e10])
    optimizer = uarm.stochastic_transformation(penalty=uarm.L1(weight))

    @jax.jit
    def run(params):
        def step(k, carry):
            params, state = carry
            target = np.array([2, 3, 0.5, 3], "f") + jnp.where(k < steps * 0.8, 0, np.float32(0.1))
            grads = (params - target) * np.array([1, 1, 1, 1e10], "f")
            updates, state = optimizer.update(grads.astype(params.dtype), state, params)
            return optax.apply_updates(params, updates), state

        params, state = jax.lax.fori_loop(0, steps, step, (params, optimizer.init(params)))
        return state.x

    exact = run(jnp.zeros(4))
    assert_allclose(exact, [2.1, 2.1, 0, 2.1], atol=0.05)
    assert_allclose(run(jnp.zeros(4, jnp.float32)), exact, rtol=1e-4)
    assert_allclose(run(jnp.zeros(4, jnp.bfloat16)), exact, rtol=2**-8)


START = {"a": np.array([0.2, 0.3, 0.5]), "b": np.array([0.5, 0.5])}
WANTED = {"a": np.array([1.0, 0.5, -1.0]), "b": np.array([0.0, 0.5])}


def distance(params):
    return optax.tree.norm(optax.tree.sub(params, WANTED), squared=True) / 2


def simplices(params):
    return jax.tree.map(lambda _: uarm.Simplex(), params)


OURS = uarm.stochastic_transformation(domain=simplices)
PAPERS = uarm.gradient_transformation(0.3, domain=simplices)
WRAPPED = {
    "inject_hyperparams": optax.inject_hyperparams(
        uarm.stochastic_transformation, static_args="domain"
    )(optax.linear_schedule(0.0, 0.3, 10), domain=simplices),
    "partition": optax.partition({0: OURS, 1: PAPERS, 2: OURS}, {"a": 0, "b": 1}),
    "nested": optax.apply_if_finite(
        optax.MultiSteps(
            optax.chain(optax.clip_by_global_norm(9.0), OURS), 2, accumulator_dtype=np.float64
        ),
        3,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WRAPPED)
def test_inside_wrappers(name):
    found = last(train(WRAPPED[name], distance, START, 2000, unknown=1.0)[2])
    assert found["a"][2] == 0
    assert_allclose([*found["a"], *found["b"]], [0.75, 0.25, 0, 0.25, 0.75], atol=1e-3)


def test_the_state_can_be_donated_mapped_and_restored():
    optimizer = uarm.stochastic_transformation(optax.constant_schedule(0.1), domain=simplices)

    @functools.partial(jax.jit, donate_argnums=0)
    def step(carry):
        updates, state = optimizer.update(jax.grad(distance)(carry[0]), carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    def start():
        params = jax.tree.map(lambda v: jnp.array(v, jnp.float32), START)
        return params, optimizer.init(params)

    halfway = step(step(start()))
    restored = serialization.from_bytes(start(), serialization.to_bytes(halfway))
    labelled = optax.tree_map_params(optimizer, lambda _, v: v, restored[1], {"a": 1, "b": 2})
    assert labelled.x == labelled.lipschitz == {"a": 1, "b": 2} and labelled.count == 2
    chex.assert_trees_all_equal(step(restored), step(halfway))


def test_the_stored_format_keeps_its_names_types_and_meaning():
    """Later versions must open this checkpoint, so never edit its numbers."""
    stored = {
        "count": np.int32(2),
        "skipped": np.int32(1),
        "x": np.array([1, 1], "f"),
        "average": np.array([1, 1], "f"),
        "centre": np.array([3, 1], "f"),
        "lipschitz": np.array([1], "f"),
        "weight_sum": np.float32(1),
        "weight_sum_error": np.float32(0),
    }
    pieces = {"domain": uarm.Reals(block_ndim=1), "penalty": uarm.L1(1.0)}
    optimizer, params = uarm.stochastic_transformation(25.5, **pieces), np.ones(2, "f")
    template = optimizer.init(params)
    assert template._fields == tuple(stored)
    chex.assert_trees_all_equal_shapes_and_dtypes(template._asdict(), stored)
    state = serialization.from_state_dict(template, stored)
    _, state = optimizer.update(np.array([-1, 1], "f"), state, params)
    # With k = 2, α is 1, and L and A become 2. So u = (1.5, 0), and its share is 3/4.
    assert_allclose([*state.lipschitz, state.weight_sum, *state.centre], [2, 2, 2.5, 0.5], 1e-6)
    assert_allclose([*state.average, *state.x], [1.375, 0.25, 1.375, 0.25], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_it_keeps_the_sharding_of_its_parameters(kind):
    rng, mesh = np.random.default_rng(0), jax.make_mesh((2, 2), ("a", "b"), axis_types=(kind,) * 2)
    specs = {"box": ("a", "b"), "units": ("a", "b"), "mix": (None, "b", None)}
    shapes = {"box": (4, 6), "units": (4, 6), "mix": (3, 4, 5)}
    params = {name: rng.random(shape, "f") for name, shape in shapes.items()}
    domain = {"box": uarm.Box(0, params["box"]), "units": None, "mix": uarm.Simplex(axis=0)}
    penalty = {"box": None, "units": uarm.GroupL2(np.linspace(0, 2, 6), axis=0), "mix": None}
    optimizer = uarm.stochastic_transformation(domain=domain, penalty=penalty)

    def run(params):
        def step(params, state):
            updates, state = optimizer.update(jax.tree.map(jnp.cos, params), state, params)
            return optax.apply_updates(params, updates), state

        state = optimizer.init(params)
        compiled = jax.jit(step).lower(params, state).compile()
        params, state = compiled(*compiled(params, state))
        return (params, state.x, state.average, state.centre), compiled.as_text()

    shardings = {name: NamedSharding(mesh, PartitionSpec(*spec)) for name, spec in specs.items()}
    expected, _ = run(params)
    with jax.set_mesh(mesh):
        trees, program = run(jax.device_put(params, shardings))
    chex.assert_trees_all_close(jax.device_get(trees), expected, atol=1e-5)
    assert all(v[k].sharding.is_equivalent_to(shardings[k], v[k].ndim) for v in trees for k in v)
    assert "all-gather" not in program and "all-to-all" not in program


def test_each_device_of_a_shard_map_has_its_own_run():
    optimizer, spec = uarm.stochastic_transformation(penalty=uarm.L1(0.5)), PartitionSpec("a")

    def first_move(grads):
        params = jnp.zeros(1)
        return optimizer.update(grads, optimizer.init(params), params)[0]

    mesh = jax.make_mesh((4,), ("a",), axis_types=(AxisType.Auto,))
    mapped = jax.jit(jax.shard_map(first_move, mesh=mesh, in_specs=spec, out_specs=spec))
    assert_allclose(mapped(np.array([1, -1, 0.25, 2])), FIRST * np.array([-0.5, 0.5, 0, -0.75]))


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"learning_rate": -1}, ValueError, "`learning_rate` must not be negative"),
        ({"learning_rate": None}, TypeError, "`learning_rate` must be one number"),
        ({"learning_rate": {"a": 0.1}}, TypeError, "optax.partition"),
        ({"learning_rate": lambda count: np.nan}, ValueError, "NaN"),
        ({"momentum": 1.5}, ValueError, "`momentum` must be at most 1"),
        ({"domain": uarm.Box(0, 1), "penalty": uarm.GroupL2(1)}, ValueError, "no exact prox"),
        ({"penalty": uarm.Composed(uarm.L1(1), 1)}, TypeError, "has no prox"),
    ],
)
def test_bad_settings_are_refused(settings, error, message):
    with pytest.raises(error, match=message):
        optimizer, params = uarm.stochastic_transformation(**settings), np.ones(4, "f")
        optimizer.update(params, optimizer.init(params), params)


def test_bad_calls_are_refused_and_a_traced_bad_setting_gives_nan():
    optimizer, params = uarm.stochastic_transformation(), np.ones(4, "f")
    state = optimizer.init(params)
    with pytest.raises(ValueError, match="needs `params`"):
        optimizer.update(params, state)
    with pytest.raises(ValueError, match="The gradient"):
        optimizer.update(params[:2], state, params)
    move = jax.jit(lambda rate: uarm.stochastic_transformation(rate).update(params, state, params))
    assert np.isnan(move(-1.0)[0]).all()
