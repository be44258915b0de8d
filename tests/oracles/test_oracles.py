"""Assumption 1 for every oracle and source: no bias, an error within δ, and feasible iterates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import uarm_jax as uarm
from uarm_jax import oracles, theory
from uarm_jax._algorithms.uarm import call_oracle
from uarm_jax._estimation.calibration import calibrate, given_lipschitz
from uarm_jax._oracles.binding import bind_problem
from uarm_jax._utils.validation import Checks

NOISE = 1e-6
B = np.array([[2.0, 0.9, 0.0], [0.9, 1.0, 0.3], [0.0, 0.3, 0.5]])
DIAGONAL = np.array([4.0, 0.25])


class Config(NamedTuple):
    """A feasible point, and the metric of each block of the paper; None for an entropy block."""

    x: Any
    domain: Any
    metrics: list


FREE = Config(
    (np.array([0.3, -1.0, 2.0]), np.array([0.5, 0.1]), np.array([[1.0, 2.0], [0.0, -1.0]])),
    (uarm.Reals(B, block_ndim=1), uarm.Reals(DIAGONAL, block_ndim=1), uarm.Reals(block_ndim=1)),
    [B, np.diag(DIAGONAL), np.eye(2), np.eye(2)],
)
BOXES = Config(
    (np.array([0.0, 1.0, 0.4, 1e-4]), np.array([0.0, 3.0])),
    (uarm.Box(0, 1), uarm.NonNegative()),
    [np.eye(1)] * 6,
)
FREE_AND_BOX = Config(
    (np.array([0.3, -1.0, 2.0]), np.array([[0.0, 1.0], [0.5, 0.2]]), np.array([1.0])),
    (uarm.Reals(B, block_ndim=1), uarm.Box(0, 1, block_ndim=1), None),
    [B, np.eye(2), np.eye(2), np.eye(1)],
)
MIXED = Config(
    (np.array([[0.0, 2.0, 0.0], [0.5, 1.0, 0.5]]), np.array([0.7, 0.1, 0.2]), np.array([0.1, 0.2])),
    (uarm.Simplex(2.0), uarm.Simplex(geometry="entropy"), uarm.Ball(1.0)),
    [np.eye(3), np.eye(3), None, np.eye(2)],
)


class Signs(oracles.Oracle):
    def direction(self, key, size):
        return jax.random.rademacher(key, (size,)) / size**0.5


class Window(oracles.Oracle):
    def blocks(self, key, n):
        return (jax.random.randint(key, (), 0, n) + jnp.arange(2)) % n


def flat(x):
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(x)])


def slices(config):
    ends = np.cumsum([3 if metric is None else len(metric) for metric in config.metrics])
    return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]


def quadratic(config, whole):
    """Returns f, its gradient at `config.x`, and the L_i of the blocks."""
    size = flat(config.x).size
    rng = np.random.default_rng(0)
    root, q = rng.normal(size=(size, size)), rng.normal(size=size)
    H = root @ root.T
    blockwise = [
        np.abs(H[at, at]).max() if metric is None else scipy.linalg.eigh(H[at, at], metric)[0][-1]
        for at, metric in zip(slices(config), config.metrics, strict=True)
    ]
    lipschitz = np.array(blockwise) * (len(blockwise) if whole else 1)
    return lambda x: flat(x) @ H @ flat(x) / 2 + q @ flat(x), H @ flat(config.x) + q, lipschitz


def answers(fun, config, oracle, lipschitz, draws):
    """Returns ρ and g̃/ρ for many keys, as vectors."""
    problem, oracle, x = bind_problem(fun, config.x, (), config.domain, None, oracle, Checks())
    parts = np.split(lipschitz, np.cumsum([leaf.n for leaf in problem.space.leaves])[:-1])
    lipschitz = tuple(p.reshape(s.grid) for p, s in zip(parts, problem.space.leaves, strict=True))
    given = given_lipschitz(problem, lipschitz, Checks())

    @jax.jit
    def run(x, keys):
        calibration = calibrate(problem, oracle, given, x)
        return jax.vmap(
            lambda key: flat(call_oracle(problem, oracle, calibration, x, key).gradient)
        )(keys)

    return oracle._rho(problem.space), np.array(run(x, jax.random.split(jax.random.key(0), draws)))


def dual_norm(errors, config, lipschitz):
    """‖·‖_{E,*} of each row. On a simplex a constant shift does not count."""
    total = 0
    for k, (at, metric) in enumerate(zip(slices(config), config.metrics, strict=True)):
        e = errors[:, at]
        if metric is None:
            total += (np.ptp(e, axis=1) / 2) ** 2 / lipschitz[k]
            continue
        e = e - e.mean(axis=1, keepdims=True) if config is MIXED and k < 2 else e
        total += np.sum(e * np.linalg.solve(metric, e.T).T, axis=1) / lipschitz[k]
    return np.sqrt(total)


# The oracle, where it runs, its ρ, and the m of `difference_delta`.
CASES = {
    "full": (oracles.Full, {}, MIXED, 1, 6 + 6 + 4 + 2),
    "direction": (oracles.Direction, {}, FREE, 9, 1),
    "coordinate": (oracles.Coordinate, {}, BOXES, 6, 1),
    "block": (oracles.Block, {}, MIXED, 4, 6),
    "block-metric": (oracles.Block, {}, FREE, 4, 3),
    "batch": (oracles.Block, {"batch": 3}, FREE_AND_BOX, 4 / 3, 7),
    "block-direction": (oracles.BlockDirection, {}, FREE_AND_BOX, 8, 1),
    "own-direction": (Signs, {}, FREE, 9, 1),
    "own-blocks": (Window, {}, BOXES, 3, 2),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.ci_every(3)
@pytest.mark.slow
def test_is_unbiased_and_differences_stay_within_their_level(name):
    kind, options, config, expected_rho, entries = CASES[name]
    fun, gradient, lipschitz = quadratic(config, kind()._moves_all_blocks)
    rho, exact = answers(fun, config, kind(**options), lipschitz, 4000)
    assert rho == pytest.approx(expected_rho)
    standard_error = rho * exact.std(axis=0) / np.sqrt(len(exact))
    assert np.all(np.abs(rho * exact.mean(axis=0) - gradient) <= 4 * standard_error + 1e-10)

    def noisy(x, key):
        return fun(x) + NOISE * jax.random.rademacher(key, ())

    source = oracles.FiniteDifference(NOISE, random=True)
    _, measured = answers(noisy, config, kind(**options, derivative=source), lipschitz, 4000)
    worst = dual_norm(measured - exact, config, lipschitz).max()
    delta = theory.difference_delta(NOISE, entries)
    assert delta / 8 < worst <= delta * (1 + 1e-6)


@pytest.mark.parametrize(("config", "level"), [(FREE, 2**0.5 * 3**0.5), (BOXES, 4), (MIXED, 10)])
@pytest.mark.ci_every(3)
def test_central_differences_stay_within_their_level_and_are_exact_on_parabolas(config, level):
    fun, _, lipschitz = quadratic(config, whole=False)
    _, exact = answers(fun, config, oracles.Block(), lipschitz, 400)

    def sometimes_noisy(x, key):
        return fun(x) + NOISE * jax.random.randint(key, (), -1, 2)

    oracle = oracles.Block(derivative=oracles.FiniteDifference(NOISE, central=True, random=True))
    _, measured = answers(sometimes_noisy, config, oracle, lipschitz, 400)
    errors = dual_norm(measured - exact, config, lipschitz) / NOISE**0.5
    assert errors.min() < 1e-6
    assert level / 8 < errors.max() <= level


@pytest.mark.parametrize("name", ["full", "block", "batch", "block-direction"])
@pytest.mark.ci_every(4)
def test_own_derivatives_give_what_autodiff_gives(name):
    kind, options, config, *_ = CASES[name]
    fun, _, lipschitz = quadratic(config, kind()._moves_all_blocks)
    _, exact = answers(fun, config, kind(**options), lipschitz, 50)
    starts = jnp.array([at.start for at in slices(config)])

    def partial(x, drawn):
        gradient = flat(jax.grad(fun)(x))
        if kind is oracles.BlockDirection:
            return gradient @ flat(drawn)
        return jax.lax.dynamic_slice(jnp.pad(gradient, (0, 3)), (starts[drawn],), (3,))

    for source in (oracles.PartialDerivative(partial), oracles.Gradient(jax.grad(fun), 1e-9)):
        _, measured = answers(fun, config, kind(**options, derivative=source), lipschitz, 50)
        np.testing.assert_allclose(measured, exact, atol=1e-10)


def test_a_direction_passes_a_function_with_only_a_reverse_rule():
    square = jax.custom_vjp(lambda x: x @ x)
    square.defvjp(lambda x: (x @ x, x), lambda x, bar: (2 * bar * x,))
    states = []
    for fun in (square, lambda x: x @ x):
        solver = uarm.UARM(fun, oracle=oracles.Direction(), lipschitz=2.0)
        states.append(solver.step(solver.init(np.arange(3.0)), 0)[0])
    np.testing.assert_allclose(states[0].x, states[1].x)


@pytest.mark.parametrize("name", ["full", "coordinate", "block", "batch", "block-direction"])
@pytest.mark.ci_every(3)
def test_iterates_and_values_stay_feasible_under_heavy_noise(name):
    kind, options, config, *_ = CASES[name]
    fun, _, lipschitz = quadratic(config, whole=True)

    def distance(x):
        parts = [jnp.zeros(())]
        for leaf, domain in zip(x, config.domain, strict=True):
            if isinstance(domain, uarm.Simplex):
                drift = jnp.abs(leaf.sum(axis=-1) - domain.total) - 1e-12
                parts += [drift.max(), -leaf.min()]
            elif isinstance(domain, uarm.Box | uarm.NonNegative):
                parts.append(jnp.abs(leaf - domain.project(leaf)).max())
        return jnp.stack(parts).max()

    def undefined_outside(x, key):
        return jnp.where(distance(x) > 0, jnp.nan, fun(x) + 0.1 * jax.random.normal(key))

    source = oracles.FiniteDifference(0.3, central=name in ("coordinate", "block"), random=True)
    oracle = kind(**options, derivative=source)
    solver = uarm.UARM(
        undefined_outside, domain=config.domain, oracle=oracle, lipschitz=lipschitz.max()
    )

    def step(state, key):
        state, _ = solver.step(state, key)
        return state, (distance(state.x), flat(state.x))

    keys = jax.random.split(jax.random.key(1), 1000)
    _, (distances, points) = jax.lax.scan(step, solver.init(config.x), keys)
    assert np.isfinite(points).all()
    assert np.max(distances) == 0
    if config is MIXED:
        assert np.linalg.norm(points[:, -2:], axis=1).max() <= 1 + 1e-12


def test_a_batch_is_distinct_and_uniform_over_pairs():
    keys = jax.random.split(jax.random.key(0), 20_000)
    drawn = np.array(jax.jit(jax.vmap(lambda key: oracles.Block(batch=3).blocks(key, 7)))(keys))
    assert (np.diff(np.sort(drawn), axis=1) > 0).all()
    _, counts = np.unique(np.sort(drawn), axis=0, return_counts=True)
    assert len(counts) == 35
    assert scipy.stats.chisquare(counts).pvalue > 1e-3


def test_drawing_a_batch_builds_nothing_as_long_as_the_blocks():
    program = jax.make_jaxpr(lambda key: oracles.Block(batch=8).blocks(key, 10**9))
    assert "[1000000000]" not in str(program(jax.random.key(0)))


@pytest.mark.parametrize(
    ("oracle", "pieces", "words"),
    [
        (oracles.Direction(), {"domain": uarm.Box(0, 1)}, "Direction.*Box.*Use Coordinate"),
        (oracles.Direction(), {"domain": uarm.Ball(1.0)}, "Direction.*Ball.*Use Block"),
        (oracles.Direction(), {"penalty": uarm.L1(1.0)}, "Direction.*L1.*Use Coordinate"),
        (Signs(), {"domain": uarm.Simplex()}, "Signs.*Simplex.*Use Block"),
        (oracles.Coordinate(), {"domain": uarm.Simplex()}, "Coordinate.*Simplex.*Use Block"),
        (oracles.Coordinate(), {"penalty": uarm.GroupL2(1.0)}, "Coordinate.*GroupL2.*Use Block"),
        (oracles.BlockDirection(), {"domain": uarm.Ball(1.0)}, "BlockDirection.*Ball.*Use Block"),
        (oracles.Block(batch=4), {}, "batch=4.*only 3"),
        (oracles.Block(derivative=oracles.FiniteDifference(-1.0)), {}, "FiniteDifference.noise"),
        (oracles.Block(derivative=oracles.FiniteDifference(step=0)), {}, "FiniteDifference.step"),
        (oracles.Full(derivative=oracles.Gradient(jnp.sin, np.nan)), {}, "Gradient.error"),
        (oracles.Full(derivative=jnp.sum), {}, "Gradient.fn.*3 numbers"),
        (
            oracles.Full(derivative=oracles.Gradient(jnp.sin, oracles.Controlled(0.0, 1.0))),
            {},
            "Controlled.target",
        ),
    ],
)
def test_refusals_give_the_reason_and_the_way_out(oracle, pieces, words):
    with pytest.raises(ValueError, match=words):
        uarm.UARM(jnp.sum, oracle=oracle, **pieces).init(np.ones(3))


@pytest.mark.parametrize(
    "oracle", [oracles.Block, "block", oracles.Block(derivative=oracles.FiniteDifference)]
)
def test_a_class_in_place_of_an_instance_is_refused(oracle):
    with pytest.raises(TypeError, match="instance"):
        uarm.UARM(jnp.sum, oracle=oracle).init(np.ones(3))
