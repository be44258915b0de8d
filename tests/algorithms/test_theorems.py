"""The paper's theorems and corollaries, as means over seeds along whole runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import uarm_jax as uarm
from uarm_jax import oracles, theory
from uarm_jax._algorithms.recursion import first_weights, next_weights

# Nesterov's worst quadratic with L = 1. Its minimizer lies inside the unit box.
SIZE, SEEDS = 32, 6
HESSIAN = (2 * np.eye(SIZE) - np.eye(SIZE, k=1) - np.eye(SIZE, k=-1)) / 4
BEST = 1 - np.arange(1, SIZE + 1) / (SIZE + 1)
EXCESS = BEST @ HESSIAN @ BEST / 2
WIDTH = 4
BLOCK_CONSTANT = np.linalg.eigvalsh(HESSIAN[:WIDTH, :WIDTH])[-1]
IN_BLOCKS = uarm.Box(0, 1, block_ndim=1)


def flat(x):
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(x)])


def excess(x):
    return jnp.sum(jnp.diff(jnp.pad(flat(x) - BEST, 1)) ** 2) / 8


def mean_errors(solver, state, rounds, steps, error=excess, args=(), read=lambda state: state.x):
    """Returns the mean error over seeds after each round of `steps`."""

    def one_round(state, keys):
        state, _ = jax.lax.scan(lambda s, key: (solver.step(s, key, *args)[0], ()), state, keys)
        return state, error(read(state))

    keys = jax.random.split(jax.random.key(0), (SEEDS, rounds, steps))
    return jax.lax.map(lambda keys: jax.lax.scan(one_round, state, keys)[1], keys).mean(axis=0)


def wrong_derivative(directional, width):
    """Errs by its whole allowance: at random, always one way, or so as to push x from x*."""

    def derivative(x, drawn, adversary, key, accuracy):
        gradient, away = HESSIAN @ (flat(x) - BEST), BEST - flat(x)

        def part(v):
            return jnp.atleast_1d(v @ flat(drawn) if directional else v.reshape(-1, width)[drawn])

        choices = jnp.stack(
            [jax.random.normal(key, part(away).shape), part(1 + 0 * away), part(away)]
        )
        error = choices[adversary]
        return part(gradient) + accuracy * error / (jnp.linalg.norm(error) + 1e-300)

    return derivative


def wrong_value(x, adversary, key, accuracy):
    """Errs by its whole allowance: at random, by rounding, or by a ripple as short as the step."""
    value = excess(x)
    ripple = jnp.sign(jnp.sin(np.pi * flat(x).sum() / jnp.sqrt(8 * accuracy)))
    rounding = 2 * jnp.round(value / (2 * accuracy)) - value / accuracy
    return (
        value + accuracy * jnp.stack([jax.random.rademacher(key, ()), rounding, ripple])[adversary]
    )


# The oracle, x0, the domain, L_i, ρ, and the entries whose errors add up in a step.
DIRECTION = oracles.Direction, np.zeros(SIZE), None, 1.0, SIZE, 1
COORDINATE = oracles.Coordinate, np.zeros(SIZE), uarm.Box(0, 1), 0.5, SIZE, 1
BLOCK = oracles.Block, np.zeros((8, WIDTH)), IN_BLOCKS, BLOCK_CONSTANT, 8, WIDTH
UNEQUAL = np.zeros((4, WIDTH)), np.zeros((8, 2))
BLOCK_DIRECTION = (
    oracles.BlockDirection,
    UNEQUAL,
    (uarm.Reals(block_ndim=1), IN_BLOCKS),
    BLOCK_CONSTANT,
    SIZE,
    1,
)
METHODS = [DIRECTION, COORDINATE, BLOCK, DIRECTION, COORDINATE, BLOCK, BLOCK_DIRECTION]


@pytest.mark.parametrize("method", range(1, 8))
@pytest.mark.slow
def test_method_stays_under_its_corollary_in_both_regimes(method):
    kind, x0, domain, lipschitz, rho, entries = METHODS[method - 1]
    radius = np.sqrt((1 - 1 / rho) * EXCESS + lipschitz * BEST @ BEST / 2)
    epochs, from_values = 320, method > 3
    k = rho * np.arange(1, epochs + 1)

    def solver_for(level):
        if from_values:
            fun, source = wrong_value, oracles.FiniteDifference(level, random=True)
        else:
            wrong = wrong_derivative(kind is oracles.Direction, entries)
            fun, source = (
                lambda x, _: excess(x),
                oracles.PartialDerivative(wrong, level, random=True),
            )
        return uarm.UARM(fun, domain=domain, oracle=kind(derivative=source), lipschitz=lipschitz)

    controlled_bound = theory.controlled_bound(k, rho, radius)
    goal = controlled_bound[-1], rho, radius
    solver = solver_for(oracles.Controlled(goal[0], radius))
    controlled = solver.init(x0, 0)
    asked = (
        theory.allowed_noise(*goal, entries)
        if from_values
        else theory.allowed_error(*goal, lipschitz)
    )
    assert controlled.level == pytest.approx(asked, rel=1e-12, abs=0)

    # The same functions at a level that the solver did not choose: the two terms of the bound meet
    # after 300 epochs. The level and the step are in the state, so one compilation serves both.
    delta = 2**0.5 * radius / (rho * 300**2)
    level = delta**2 / (4 * entries) if from_values else delta * lipschitz**0.5
    stated = (
        theory.difference_delta(level, entries)
        if from_values
        else theory.derivative_delta(level, lipschitz)
    )
    uncontrolled_bound = theory.uncontrolled_bound(k, rho, radius, stated)
    step = theory.difference_step(level, lipschitz)
    uncontrolled = controlled._replace(
        level=level,
        difference_steps=tuple(np.full(L.shape, step) for L in controlled.lipschitz),
    )

    # Without acceleration the mean iterate is that of gradient descent with the step 1/(ρL), and
    # by convexity the mean error is at least its error.
    eigenvalues, vectors = np.linalg.eigh(HESSIAN)
    modes = (vectors.T @ BEST) * (1 - eigenvalues / (rho * lipschitz)) ** k[:, None]

    run = jax.jit(lambda state, who: mean_errors(solver, state, epochs, rho, args=(who,)))
    for state, bound in ((controlled, controlled_bound), (uncontrolled, uncontrolled_bound)):
        assert np.any(modes**2 @ eigenvalues / 2 > bound)
        for adversary in range(3):
            assert np.all(run(jax.tree.map(np.asarray, state), adversary) <= bound)


@pytest.mark.parametrize("from_values", [False, True], ids=["method-3", "method-6"])
def test_mixed_geometries_stay_under_the_bound(from_values):
    """Two entropy simplices of total 2, a Euclidean one, and a block with a metric."""
    rng = np.random.default_rng(0)
    metric = np.array([[2.0, 1.0], [1.0, 1.0]])
    best = 2 * rng.dirichlet(np.ones(4), 2), np.array([0.7, 0.3, 0.0]), np.array([1.0, -2.0])
    x0 = np.full((2, 4), 0.5), np.full(3, 1 / 3), np.zeros(2)
    root = rng.normal(size=(13, 13)) * np.logspace(0, -2, 13)
    H = root @ root.T

    def error(x):
        return (flat(x) - flat(best)) @ H @ (flat(x) - flat(best)) / 2

    lipschitz = (
        np.array([H[:4, :4].max(), H[4:8, 4:8].max()]),
        np.linalg.eigvalsh(H[8:11, 8:11])[-1],
        np.linalg.eigvals(np.linalg.solve(metric, H[11:, 11:])).real.max(),
    )
    divergence = (
        lipschitz[0] @ (2 * scipy.special.rel_entr(best[0], x0[0]).sum(axis=1))
        + lipschitz[1] * np.sum((best[1] - x0[1]) ** 2) / 2
        + lipschitz[2] * best[2] @ metric @ best[2] / 2
    )
    radius = np.sqrt(0.75 * error(x0) + divergence)
    bound = theory.controlled_bound(4 * np.arange(1, 301), 4, radius)
    level = oracles.Controlled(bound[-1], radius)

    def rounded(x, accuracy):
        return 2 * accuracy * jnp.round(error(x) / (2 * accuracy))

    def shifted(x, accuracy):
        # In these norms a shift of a/4 in every entry has a dual norm below a.
        return flat(jax.grad(error)(x)) + accuracy / 4

    source = oracles.FiniteDifference(level) if from_values else oracles.Gradient(shifted, level)
    solver = uarm.UARM(
        rounded if from_values else error,
        domain=(uarm.Simplex(2, geometry="entropy"), uarm.Simplex(), uarm.Reals(metric, 1)),
        oracle=oracles.Block(derivative=source),
        lipschitz=lipschitz,
    )
    assert np.all(mean_errors(solver, solver.init(x0), 300, 4, error) <= bound)


@pytest.mark.parametrize("rho", [1, 1.5, 7, 1000])
def test_weights_grow_as_the_lemma_says_and_the_allowed_level_is_the_theorems(rho):
    def grow(weights, _):
        weights = next_weights(weights, rho)
        return weights, weights.total

    totals = np.array(jax.lax.scan(grow, first_weights(rho, jnp.float64), length=20_000)[1])
    k = np.arange(1, len(totals) + 1)
    lower, upper = theory.weight_bounds(k, rho)
    assert np.all((lower <= totals * (1 + 1e-12)) & (totals <= upper))
    accuracies = theory.controlled_bound(k, rho, 3.0) * (1 + 1e-9)
    np.testing.assert_array_equal(theory.steps_needed(accuracies, rho, 3.0), k)
    share = theory.allowed_delta(accuracies, rho, 3.0) / (3.0 / (4 * rho * totals))
    assert np.all((share > 0.9) & (share <= 1 + 1e-12))


def test_counts_are_at_least_one_and_may_be_traced():
    assert theory.steps_needed(1e9, 100, 1.0) == theory.stage_length(1, 1e9) == 1
    traced = jax.jit(theory.allowed_noise)(1e-3, jnp.int32(100_000), 2.0)
    assert traced == pytest.approx(theory.allowed_noise(1e-3, 100_000, 2.0), rel=1e-5)


@pytest.mark.parametrize("bias", [0.0, 1e-7])
def test_algorithm_2_halves_the_error_down_to_its_floor(bias):
    mu, stages = np.linalg.eigvalsh(HESSIAN)[0] / 0.5, 12
    source = oracles.Gradient(lambda x: HESSIAN @ (x - BEST) + bias, bias * SIZE**0.5)
    solver = uarm.UARM(excess, oracle=oracles.Coordinate(derivative=source), lipschitz=0.5)

    def stage(x, keys):
        x = jax.lax.scan(solver.step, solver.init(x), keys)[0].x
        return x, excess(x)

    keys = jax.random.split(jax.random.key(0), (SEEDS, stages, int(theory.stage_length(SIZE, mu))))
    errors = jax.vmap(lambda keys: jax.lax.scan(stage, np.zeros(SIZE), keys)[1])(keys).mean(axis=0)
    delta = theory.derivative_delta(bias, 0.5)
    assert np.all(errors <= theory.restart_bound(np.arange(1, stages + 1), SIZE, mu, EXCESS, delta))
    assert (errors[-1] > 1e-12) == (bias > 0)


@pytest.mark.parametrize("model", ["linear", "composite", "own"])
def test_algorithm_3_stays_under_its_theorem(model):
    weight = 0.0 if model == "linear" else 0.01

    # The gradient of f at x* is −weight in every entry, so x* > 0 is also the lasso's minimizer.
    def fun(x):
        return excess(x) - weight * jnp.sum(x)

    def error(x):
        return fun(x) + weight * jnp.abs(x).sum()

    lipschitz = 0.01 if model == "own" else BLOCK_CONSTANT
    solver = uarm.NRBCD(
        fun,
        domain=uarm.Box(-1, 1, block_ndim=1),
        penalty=uarm.L1(weight) if weight else None,
        lipschitz=lipschitz,
        model=(lambda y, x: excess(y) - excess(x) - weight * jnp.sum(y - x))
        if model == "own"
        else None,
    )
    x0 = np.full((8, WIDTH), -0.5)
    errors = mean_errors(solver, solver.init(x0), 100, 8, error, read=lambda state: state.average)
    divergence = lipschitz * np.sum((flat(x0) - BEST) ** 2) / 2
    # The exact block model is above f, not below it, so the theorem is about the other two. It
    # must do at least as well as they are promised to.
    divergence *= BLOCK_CONSTANT / lipschitz
    assert np.all(errors <= theory.nrbcd_bound(8 * np.arange(1, 101), 8, error(x0), divergence))
