"""`minimize` on black boxes, with nothing given but a start and a domain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import uarm_jax as uarm
from uarm_jax import Status, oracles

CENTER = np.array([1.0, -2.0, 3.0, 0.5])
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
SCALES = np.array([1e6, 1e-3, 1.0, 1e-6])


def bowl(x, decades=2):
    return np.logspace(0, -decades, 4) @ (ROTATION @ (x - CENTER)) ** 2


def soft_abs(x):
    return np.sum(np.logaddexp(x - CENTER, CENTER - x) - np.log(2))


class Simulator:
    """One black box that stands for any function, so that all cases share a compilation."""

    def __call__(self, x):
        assert type(x) is np.ndarray
        self.points.append(x.copy())
        with np.errstate(all="ignore"):
            value = self.fn(x)
        x[:] = np.nan  # The array is the function's own to spoil.
        return value

    def minimize(self, fn, x0=0.0, lower=-np.inf, upper=np.inf, dtype=np.float64, **options):
        self.fn, self.points = fn, []
        x0, lower, upper = (np.full(4, v, dtype) for v in (x0, lower, upper))
        result = uarm.minimize(uarm.black_box(self), x0, domain=uarm.Box(lower, upper), **options)
        assert result.evaluations == len(self.points)
        seen = np.array([*self.points, result.x])
        assert np.all(np.isfinite(seen) & (seen >= lower) & (seen <= upper))
        assert seen.dtype == dtype and result.gap == np.inf
        return result


solve = Simulator().minimize

SOLVABLE = {
    "coupled": (lambda x: 1 + bowl(x), 1, {}),
    "huge": (lambda x: 1e12 * (1 + bowl(x)), 1e12, {}),
    "tiny": (lambda x: 1e-12 * (1 + bowl(x)), 1e-12, {}),
    "badly-scaled": (lambda x: 1 + bowl(SCALES * x), 1, {}),
    "sharp-bend": (lambda x: np.sum(np.sqrt(1 + (SCALES * x - CENTER) ** 2)), 4, {}),
    "far-away": (lambda x: 1e-3 + bowl(x - 1e6), 1e-3, {}),
    "steep-start": (lambda x: np.sum(np.exp(x) - x), 4, {"x0": 10}),
    "flat-start": (lambda x: np.sum(np.sqrt(1 + (x - 1000) ** 2)), 4, {}),
    "undefined-nearby": (lambda x: np.sum(x - np.log(x)), 4, {"x0": 20}),
    "unused-variables": (lambda x: 1 + (x[0] - 1) ** 2, 1, {}),
    "constant": (lambda x: 2, 2, {}),
    "single-precision-inside": (lambda x: np.float32(1 + bowl(x)), 1, {}),
}


@pytest.mark.parametrize("name", SOLVABLE)
@pytest.mark.slow
def test_reaches_the_optimum(name):
    fn, optimum, options = SOLVABLE[name]
    result = solve(fn, **options)
    assert result.success and result.evaluations < 2500
    assert result.value == pytest.approx(optimum, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("fn", "x0", "best"),
    [
        (lambda x: np.sum((x - 3) ** 2), 0, 3),
        (lambda x: np.sum(x * x - 6 * x + 9), 0, 3),
        (lambda x: x @ x + x.sum() ** 2, 1, 0),
    ],
    ids=["squares", "cancelling", "origin"],
)
def test_an_optimum_of_zero_succeeds(fn, x0, best):
    result = solve(fn, x0)
    assert result.success
    np.testing.assert_allclose(result.x, best, atol=1e-7)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_bounds_are_never_crossed_and_are_met_exactly(dtype):
    slopes = np.array([0.6, 0.3, -1, 2])
    result = solve(lambda x: np.sum(x**1.5 - slopes * x), 0.5, 0, 1, dtype)
    assert result.success and result.x[2:].tolist() == [0, 1]
    np.testing.assert_allclose(result.x[:2], [0.16, 0.04], atol=2e-3)

    result = solve(lambda x: x @ CENTER, 0.2, 0.1, 0.3, dtype)
    assert result.success
    np.testing.assert_array_equal(result.x, np.array([0.1, 0.3, 0.1, 0.1], dtype))

    lower, upper = [0, 0, 1, -np.inf], [np.inf, np.inf, 1, np.inf]
    result = solve(lambda x: np.sum((x - CENTER) ** 2), 5, lower, upper, dtype)
    assert result.success and result.x[1:3].tolist() == [0, 1]
    np.testing.assert_allclose(result.x, [1, 0, 1, 0.5], atol=1e-3)


def test_a_bend_next_to_a_bound_is_not_lost_beside_a_variable_of_another_scale():
    scales = np.array([1e-4, 1e3, 1, 1])

    def fn(x):
        return np.sum(np.sqrt(1 + (scales * x - 1) ** 2))

    result = solve(fn, lower=0, dtype=np.float32)
    assert fn(np.array(result.x)) < 4.001


def test_a_long_flat_valley_is_not_taken_for_its_floor():
    def fn(x):
        return 1 + (x[0] - x[1]) ** 2 + 1e-13 * (x[0] + x[1] - 1e6) ** 2

    result = solve(fn)
    assert result.success and result.value == pytest.approx(1, rel=1e-6)


def test_single_precision_takes_steps_that_fit_it():
    result = solve(lambda x: np.sum((x - 3) ** 2), dtype=np.float32)
    assert result.success
    np.testing.assert_allclose(result.x, 3, atol=1e-5)
    result = solve(lambda x: 1 + bowl(x), dtype=np.float32, tol=1e-10)
    assert result.status == Status.PRECISION_LIMIT and bowl(np.array(result.x)) < 1e-6


def noisy(fn, level, kind):
    rng = np.random.default_rng(1)
    return {
        "random": lambda x: 1 + fn(x) + level * rng.normal(),
        "rounded": lambda x: 1 + level * np.round(fn(x) / level),
        "ripple": lambda x: 1 + fn(x) + level * np.sin(1e5 * x.sum()),
    }[kind]


@pytest.mark.parametrize("kind", ["random", "rounded", "ripple"])
@pytest.mark.parametrize(("fn", "level"), [(bowl, 1e-1), (soft_abs, 1e-3)])
def test_noise_ends_at_the_floor_with_an_error_below_the_noise(fn, level, kind):
    result = solve(noisy(fn, level, kind))
    assert result.status == Status.NOISE_FLOOR and "noise floor" in result.message
    assert fn(np.array(result.x)) < level / 3 and result.evaluations < 4000


def test_noise_far_below_the_tolerance_allows_success():
    result = solve(noisy(bowl, 1e-6, "random"), tol=1e-3)
    assert result.success and bowl(np.array(result.x)) < 1e-6


def test_a_function_that_is_flat_at_the_start_for_its_rounding_is_not_taken_for_solved():
    result = solve(lambda x: np.round(1 + 1e-3 * bowl(x - 100)))
    assert result.status == Status.NOISE_FLOOR and 1e-3 * bowl(np.array(result.x) - 100) < 0.5


@pytest.mark.parametrize(
    ("fn", "options", "status"),
    [
        (lambda x: np.nan, {}, Status.NONFINITE),
        (lambda x: np.nan if x[0] > 0.5 else bowl(x), {}, Status.NONFINITE),
        (lambda x: x.sum(), {"dtype": np.float32}, Status.UNBOUNDED),
        (lambda x: -x @ x, {"x0": 0.1, "lower": -1, "upper": 1}, Status.NONCONVEX),
        # No single coordinate can leave the kink that this starts on.
        (lambda x: 1 + 3 * abs(x[0] - x[1]) + np.sum((x - 1) ** 2), {}, Status.STALLED),
        (lambda x: 1e-9 + bowl(x, 12), {"max_evaluations": 1500}, Status.MAX_EVALUATIONS),
    ],
    ids=["nan", "wall", "unbounded", "concave", "kink", "ill-conditioned"],
)
def test_failures_have_their_status_and_a_point_no_worse_than_the_start(fn, options, status):
    result = solve(fn, **options)
    assert result.status == status
    assert not fn(np.array(result.x)) > fn(np.full(4, options.get("x0", 0.0)))


@pytest.mark.parametrize("budget", [0, 1, 7, 20, 45, 100, 401])
def test_keeps_to_max_evaluations(budget):
    result = solve(lambda x: 1 + bowl(x, 4), max_evaluations=budget)
    assert result.status == Status.MAX_EVALUATIONS
    assert budget - 20 <= result.evaluations <= budget
    if budget >= 100:
        assert result.value == 1 + bowl(np.array(result.x), 4) < 1.05


def test_keeps_to_max_steps_and_repeats_with_its_key():
    first, again, other = (solve(bowl, max_steps=10, key=key) for key in (1, 1, 2))
    assert first.status == Status.MAX_STEPS and first.steps == 10
    assert first.x.tolist() == again.x.tolist() != other.x.tolist()


def test_an_exception_is_passed_on_with_its_text_and_spoils_nothing():
    def crash(x):
        if x[0] > 0.5:
            raise ZeroDivisionError("the reactor melted")
        return bowl(x)

    with pytest.raises(Exception, match="ZeroDivisionError: the reactor melted"):
        solve(crash)
    for wrong in (lambda x: x, lambda x: None, lambda x: 1j):
        with pytest.raises(Exception, match="must return one real number"):
            solve(wrong)
    assert solve(lambda x: 1 + bowl(x)).success


@pytest.mark.slow
def test_simplices_boxes_penalties_and_arguments_together_under_jit():
    mask = np.array([[True, True, True], [True, False, True]])
    points = []

    def fn(x, target, label, power):
        assert (label, power) == ("cost", 2) and type(power) is int
        points.append(x)
        return (
            np.sum((x["shares"] - target) ** power)
            + x["mix"] @ np.log(x["mix"] + 1)
            + (np.sum((x["weights"] - x["mix"] * [1, 2, -2]) ** 2))
        )

    @jax.jit
    def solved(target):
        return uarm.minimize(
            uarm.black_box(fn),
            {"shares": np.ones((2, 3)), "mix": np.array([1.0, 0, 0]), "weights": np.ones(3)},
            (target, "cost", 2),
            domain={
                "shares": uarm.Simplex(np.array([1.0, 2.0]), mask),
                "mix": uarm.Simplex(geometry="entropy"),
                "weights": None,
            },
            penalty={"shares": None, "mix": None, "weights": uarm.L1(0.05 * np.array([50, 1, 1]))},
        )

    result = solved(jnp.array([0.9, 0.5, -1.0]))
    assert result.success and result.evaluations == len(points)
    shares, mixes = (np.array([x[name] for x in points]) for name in ("shares", "mix"))
    assert shares.min() == 0 and mixes.min() >= 0 and not shares[:, 1, 1].any()
    np.testing.assert_allclose(shares.sum(axis=2) / [1, 2], 1, atol=1e-12)
    np.testing.assert_allclose(mixes.sum(axis=1), 1, atol=1e-12)
    np.testing.assert_allclose(result.x["shares"], [[0.7, 0.3, 0], [1.95, 0, 0.05]], atol=1e-5)
    assert result.x["shares"][0, 2] == result.x["weights"][0] == 0

    def reduced(mix):
        """The weights minimized out: a Huber function of each."""
        huber = 2 * scipy.special.huber(0.025 * np.array([50, 1, 1]), mix * [1, 2, -2])
        return mix @ np.log(mix + 1) + huber.sum()

    total = scipy.optimize.LinearConstraint(np.ones(3), 1, 1)
    best = scipy.optimize.minimize(reduced, np.ones(3) / 3, constraints=total, tol=1e-14)
    np.testing.assert_allclose(result.x["mix"], best.x, atol=1e-4)


def test_one_noisy_variable_ends_near_the_optimum_and_does_not_drift():
    def fn(x, key):
        return np.cosh(x - 2) + 1e-3 * np.random.default_rng(key).normal()

    oracle = oracles.Coordinate(derivative=oracles.FiniteDifference(central=True, random=True))
    for key in range(4):
        result = uarm.minimize(uarm.black_box(fn), 0.0, oracle=oracle, key=key)
        assert result.status == Status.NOISE_FLOOR and result.evaluations < 1500
        assert abs(result.x - 2) < 0.02


@pytest.mark.parametrize(
    ("transform", "name"), [(jax.vmap, "vmap"), (jax.jacrev, "grad"), (jax.jacfwd, "jvp")]
)
@pytest.mark.slow
def test_refuses_other_transformations_by_name(transform, name):
    box = uarm.black_box(lambda x, shift: np.sum((x - shift) ** 2))
    with pytest.raises(TypeError, match=f"black_box.*{name}"):
        transform(lambda shift: uarm.minimize(box, np.zeros(2), (shift,)).x)(jnp.ones(2))


def test_a_function_that_jax_cannot_trace_is_pointed_to_black_box():
    with pytest.raises(TypeError, match="black_box"):
        uarm.minimize(lambda x: float(np.sum(np.asarray(x))), np.ones(2))


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_typed_keys_among_the_arguments_arrive_as_keys(wrap, impl):
    def simulate(x, seeds):
        return x + float(jax.random.normal(seeds["keys"][1], dtype=np.float32))

    seeds = {"keys": jax.random.split(jax.random.key(7, impl=impl))}
    assert wrap(lambda s: uarm.black_box(simulate)(1.0, s))(seeds) == simulate(1.0, seeds)


@pytest.mark.slow
def test_a_simulation_with_a_typed_key_is_minimized():
    def simulate(x, key):
        return bowl(x - np.asarray(jax.random.normal(key, (4,)))) + 1

    result = uarm.minimize(uarm.black_box(simulate), np.zeros(4), (jax.random.key(7),))
    assert result.success
    np.testing.assert_allclose(
        result.x, CENTER + jax.random.normal(jax.random.key(7), (4,)), atol=0.02
    )
