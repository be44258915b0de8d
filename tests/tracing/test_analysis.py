"""What a function's program shows: its degree, its kinks and its rounding. Unknown is unsafe."""

import contextlib
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse
from jax.extend.core import Primitive
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

import uarm_jax as uarm
from uarm_jax._tracing.degree import polynomial_degree
from uarm_jax._tracing.function import trace
from uarm_jax._tracing.kinks import has_kinks, is_reverse_only
from uarm_jax._tracing.magnitude import magnitude

X = np.array([0.5, -1.0, 2.0])
COMING = [name for name in ("jax_remat3", "jax_custom_jvp3") if name in jax.config.values]
BATCHING = {"generic_batching": True}
if "generic_batching" not in inspect.signature(jax.custom_vjp.defvjp).parameters:
    BATCHING = {}

unknown = Primitive("unknown")
unknown.def_abstract_eval(lambda x: x)


@contextlib.contextmanager
def coming_defaults():
    before = {name: jax.config.values[name] for name in COMING}
    try:
        for name in COMING:
            jax.config.update(name, True)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def with_jvp(fn):
    wrapped = jax.custom_jvp(fn)
    wrapped.defjvp(lambda x, t: jax.jvp(fn, x, t))
    return wrapped


def with_vjp(fn):
    wrapped = jax.custom_vjp(fn)
    wrapped.defvjp(lambda x: (fn(x), x), lambda x, t: (t * jax.grad(fn)(x),), **BATCHING)
    return wrapped


def through_a_ref(fn):
    def wrapped(x):
        ref = jax.new_ref(jnp.zeros((), x.dtype))
        ref[...] = fn(x)
        return ref[...]

    return wrapped


def in_a_while_loop(fn):
    def wrapped(x):
        start = 0, jnp.zeros((), x.dtype)
        return lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, s[1] + fn(x)), start)[1]

    return wrapped


def with_coming_defaults(wrap):
    return lambda fn: coming_defaults()(lambda x: wrap(fn)(x))


WRAPPERS = {
    "plain": lambda fn: fn,
    "checkpoint": jax.checkpoint,
    "scan": lambda fn: lambda x: lax.map(fn, x[None])[0],
    "while": in_a_while_loop,
    "cond": lambda fn: lambda x: lax.cond(jnp.bool_(True), fn, jnp.sum, x),
    "ref": through_a_ref,
    "custom_jvp": with_jvp,
    "custom_vjp": with_vjp,
    "coming checkpoint": with_coming_defaults(jax.checkpoint),
    "coming custom_jvp": with_coming_defaults(with_jvp),
}
WRAPPED = pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)


@pytest.mark.parametrize(
    ("fun", "expected"),
    [
        (lambda x: jnp.mean(jnp.exp(1.0) * x[np.array([0, 2])]) + 3, 1),
        (lambda x: jnp.tile(x, 2).at[0].set(1.0).sum(), 1),
        (lambda x: x @ np.eye(3) @ x / 2 + jnp.sum(jnp.diff(x) ** 2), 2),
        (lambda x: x @ (sparse.BCSR((X, np.arange(3), np.arange(4)), shape=(3, 3)) @ x), 2),
        (lambda x: jnp.sum(x**2.0) + jnp.sum(jnp.power(x, np.float32(2))), 2),
        (lambda x: jnp.linalg.norm(x - 1) ** 2 + jnp.sum(jnp.abs(x) ** 2), 2),
        (lambda x: jnp.square(jnp.linalg.norm(jnp.stack([x, -x]), axis=0)).sum(), 2),
        (lambda x: jnp.linalg.norm(jnp.stack([x, x]), "fro") ** 2.0, 2),
        (lambda x: jnp.trace(jnp.outer(x, x)) + jnp.var(x), 2),
        (jax.checkpoint(lambda x: x @ x), 2),
        (lambda x: jnp.sum(x**2) ** 2, 4),
        (lambda x: jnp.linalg.norm(x) ** 3, np.inf),
        (lambda x: jnp.sum(jnp.sqrt(x + 2) ** 2), np.inf),
        (lambda x: jnp.sum((x + 2) ** 2.5), np.inf),
        (lambda x: jnp.sum(jnp.abs(x) ** 3), np.inf),
        (lambda x: jnp.sum(1 / x), np.inf),
        (lambda x: jnp.sum(x**-2), np.inf),
        (lambda x: jnp.sum(jnp.maximum(x, 0) ** 2), np.inf),
        (lambda x: jnp.sum(jnp.where(x > 0, x, 0)), np.inf),
        (lambda x: jnp.sum(x.astype(int) * x), np.inf),
        (lambda x: x[x.argmax()], np.inf),
    ],
)
def test_only_a_polynomial_has_a_degree(fun, expected):
    traced = trace(fun, (X,))
    assert polynomial_degree(traced) == expected
    assert_allclose(traced(X), fun(jnp.asarray(X)), rtol=1e-12)


def test_arguments_are_constants_and_an_exponent_among_them_is_not_known():
    assert polynomial_degree(trace(lambda x, a: jnp.exp(a) @ x, (X,), (X,))) == 1
    assert polynomial_degree(trace(lambda x, p: jnp.sum(x**p), (X,), (2.0,))) == np.inf


def test_a_squared_norm_has_its_derivatives_at_zero():
    traced = trace(lambda x: jnp.linalg.norm(x) ** 2, (X,))
    assert_allclose(jax.jit(jax.hessian(traced))(0 * X), 2 * np.eye(3))


def test_an_unknown_operation_is_unsafe_only_if_it_reads_x():
    for fun, reads in [
        (lambda x: unknown.bind(x).sum(), True),
        (lambda x: unknown.bind(X) @ x, False),
    ]:
        assert has_kinks(fun, X) == reads
        assert polynomial_degree(trace(fun, (X,))) == (np.inf if reads else 1)


def test_a_smooth_function_has_no_kinks():
    def fun(x):
        return jnp.sum(jnp.exp(x[np.array([0, -1])]) * jnp.abs(X[:2])) + jnp.log1p(x @ x) ** 1.5

    assert not any(has_kinks(WRAPPERS[name](fun), X) for name in ("plain", "checkpoint"))
    assert not has_kinks(WRAPPERS["scan"](lambda x: x @ x), X)


GUARDS = {
    "mask": lambda x: x @ jnp.log(x + (x == 0)),
    "ceil": lambda x: x @ jnp.log(x + 1 - jnp.ceil(x)),
    "cast": lambda x: x @ jnp.log(x + 1 - x.astype(bool)),
    "power": lambda x: jnp.log(x**x).sum(),
}


@WRAPPED
def test_no_wrapper_hides_a_guard_or_a_curve(wrap):
    assert all(has_kinks(wrap(guard), X) for guard in GUARDS.values())
    assert polynomial_degree(trace(wrap(lambda x: jnp.exp(x).sum()), (X,))) == np.inf


def test_a_guard_in_a_rule_alone_is_a_kink():
    entropy = jax.custom_jvp(lambda x: x * jnp.log(x + 1e-300))
    entropy.defjvps(lambda t, _, x: t * jnp.where(x > 0, jnp.log(x) + 1, 0))
    assert has_kinks(lambda x: entropy(x).sum(), X)


def test_every_custom_vjp_is_reverse_only():
    assert is_reverse_only(with_vjp(GUARDS["mask"]), X)
    assert not is_reverse_only(with_jvp(GUARDS["mask"]), X)


RING = 2 * np.eye(8) - np.roll(np.eye(8), 1, 0) - np.roll(np.eye(8), -1, 0)


@pytest.mark.parametrize(
    "form", [lambda x: x @ (0.3 * RING @ x), lambda x: 0.6 * (x @ x - jnp.sum(x * jnp.roll(x, 1)))]
)
def test_the_magnitude_covers_terms_that_cancel(form, single_precision):
    measure = jax.jit(lambda x: (form(x), magnitude(trace(form, (x,)), x)))
    for x in np.random.default_rng(0).normal(1000, size=(50, 8)).astype(np.float32):
        value, size = measure(x)
        exact = 0.3 * np.sum((x - np.roll(x, 1)).astype(float) ** 2)
        assert abs(float(value) - exact) <= 4 * np.finfo(np.float32).eps * size < 20


@pytest.mark.parametrize("name", ["plain", "custom_vjp", "coming checkpoint"])
@pytest.mark.ci_every(3)
def test_a_masked_entropy_leaves_its_vertex(name, optimized):
    costs, entropy = np.array([0.0, 1, 2]), WRAPPERS[name](GUARDS["mask"])
    result = uarm.minimize(lambda x: entropy(x) + costs @ x, [1.0, 0, 0], domain=uarm.Simplex())
    assert result.success and result.value + logsumexp(-costs) <= result.gap
    assert_allclose(result.x, softmax(-costs), atol=1e-3)


@pytest.mark.slow
def test_a_curve_behind_a_ref_is_not_solved_as_a_quadratic(optimized):
    fun = through_a_ref(lambda x: jnp.sum(jnp.exp(-x) + 1e-3 * x))
    result = uarm.minimize(fun, np.zeros(2), constraints=uarm.LinearConstraint([1, 1], upper=50))
    assert result.success
    assert_allclose(result.x, np.log(1e3), rtol=1e-3)
