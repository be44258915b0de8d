"""How a profile is chosen, and what an export from a CPU host holds for an accelerator."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import uarm_jax as uarm
from uarm_jax import oracles
from uarm_jax._minimize import routes
from uarm_jax._tracing.deferred import cpu_or_deferred
from uarm_jax._utils.profiles import CPU, GPU, TPU, profile, profile_for, using

rng = np.random.default_rng(0)
A, B = rng.normal(size=(20, 6)), rng.normal(size=20)
slow = pytest.mark.slow


def exported_text(fn, platform, *args):
    return jax.export.export(jax.jit(fn), platforms=[platform])(*args).mlir_module()


def lasso(A, b):
    objective = uarm.LinearComposite(A, uarm.losses.Squared(b))
    return uarm.minimize(objective, jnp.zeros(A.shape[1], A.dtype), penalty=uarm.L1(1.0))


@pytest.fixture
def steppers(monkeypatch):
    """The steppers of the runs that have been chosen."""
    chosen, choose = [], routes.RunInputs.choose_run

    def recording(*inputs):
        run = choose(*inputs)
        chosen.append(type(getattr(run.method, "inner", run.method).stepper).__name__)
        return run

    monkeypatch.setattr(routes.RunInputs, "choose_run", recording)
    return chosen


@pytest.mark.parametrize(
    ("variable", "backend", "device", "expected"),
    [
        ("", "cpu", None, CPU),
        ("", "gpu", None, GPU),
        ("", "tpu", None, TPU),
        ("", "gpu", 0, CPU),
        ("tpu", "cpu", 0, TPU),
    ],
)
def test_the_variable_chooses_the_profile_or_else_the_data_or_else_the_default(
    monkeypatch, variable, backend, device, expected
):
    data = jax.device_put(A, None if device is None else jax.devices()[device])
    monkeypatch.setenv("UARM_PROFILE", variable)
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    assert profile_for((lasso, data, B)) is expected


def test_an_unknown_profile_is_refused(monkeypatch):
    monkeypatch.setenv("UARM_PROFILE", "cuda")
    with pytest.raises(ValueError, match="`UARM_PROFILE` must be cpu, gpu or tpu, not 'cuda'"):
        lasso(A, B)


def test_compilations_are_keyed_by_the_profile():
    chunk, found = jax.jit(lambda: profile().chunk), []
    for chosen in CPU, GPU, CPU:
        with using(chosen):
            found.append(chunk())
    assert found == [CPU.chunk, GPU.chunk, CPU.chunk] and CPU.chunk != GPU.chunk


def test_a_float32_export_with_the_tpus_profile_needs_no_float64_and_no_exp_or_log(
    monkeypatch, steppers, single_precision
):
    def slopes(A, weights):
        def size(weight):
            objective = uarm.LinearComposite(A, uarm.losses.Logistic(np.arange(len(A)) % 2))
            return uarm.minimize(objective, jnp.zeros(A.shape[1]), penalty=uarm.L1(weight)).x.sum()

        return jax.vmap(jax.grad(size) if differentiated else size)(weights)

    monkeypatch.setenv("UARM_PROFILE", "tpu")
    shapes = jax.ShapeDtypeStruct((2**10, 2**16), "f"), jax.ShapeDtypeStruct((2,), "f")
    for differentiated in False, True:
        text = exported_text(functools.partial(slopes), "tpu", *shapes)
        assert "f64" not in text and "xla_cpu" not in text
        assert bool(re.search(r"stablehlo\.(exponential|log)", text)) == differentiated
    assert steppers == ["WideStepper"] * 2


def test_the_deferred_branch_is_batched_like_the_other():
    def combined(x, y):
        return cpu_or_deferred(jnp.add, jnp.arctan2, x, y)

    mapped = jax.jit(jax.vmap(jax.vmap(combined, (0, None)), (1, 0)))
    assert_allclose(mapped(A, B[:6]), (A + B[:6]).T)
    assert re.search(r"atan2.*tensor<(6x20|20x6)xf64>", exported_text(mapped, "cuda", A, B[:6]))
    assert "atan2" not in exported_text(mapped, "cpu", A, B[:6])


class Subspace(uarm.Domain):
    basis: np.ndarray

    def project(self, v):
        return self.basis @ (self.basis.T @ v)


class Elliptic(uarm.Penalty):
    block_ndim = 1

    def value(self, x):
        return x @ x / 2

    def prox(self, v, step):
        return (jnp.eye(len(v), dtype=v.dtype) / (1 + step)) @ v


@jax.custom_vjp
def square(x):
    return x @ x


square.defvjp(lambda x: (x @ x, x), lambda x, g: (2 * g * jnp.eye(len(x), dtype=x.dtype) @ x,))
PIECES = {"domain": Subspace(np.eye(6)[:, :2]), "penalty": Elliptic()}


def by_minimize(x, piece):
    return uarm.minimize(lambda x: square(x - 1), x, **piece).x


def by_derivative(x, piece):
    def total(c):
        return uarm.minimize(lambda x: jnp.sum((x - c) ** 2), x, **piece).x.sum()

    return jax.grad(jax.jit(total))(x)


def by_optax(x, piece):
    optimizer = uarm.gradient_transformation(0.1, **piece)
    return optimizer.update(x, optimizer.init(x), x)[0]


def by_steps(x, piece):
    solver = uarm.UARM(square, **piece)
    return solver.step(solver.init(x), 0)[0].x


@pytest.mark.parametrize("name", PIECES)
@pytest.mark.parametrize(
    "use",
    [by_optax, *(pytest.param(f, marks=slow) for f in (by_minimize, by_derivative, by_steps))],
)
def test_products_of_users_pieces_have_the_highest_precision(use, name):
    with jax.enable_x64(False):
        text = exported_text(lambda x: use(x, {name: PIECES[name]}), "tpu", np.ones(6, "f"))
    products = [line for line in text.splitlines() if "dot_general %" in line]
    assert products and all("HIGHEST" in line for line in products)


def squares(x):
    return jnp.sum((A @ x - B) ** 2)


DIFFERENCES = oracles.FiniteDifference(central=True)
WIDE = {
    "ball": (squares, {"domain": uarm.Ball(1.0, 0.1), "penalty": uarm.L1(1.0)}),
    "groups": (uarm.LinearComposite(A, uarm.losses.Huber(B)), {"penalty": uarm.GroupL2(1.0)}),
    "lasso": (uarm.LinearComposite(A, uarm.losses.Squared(B)), {"penalty": uarm.L1(1.0)}),
    "batch": (uarm.LinearComposite(A, uarm.losses.Squared(B)), {"oracle": oracles.Block(2)}),
    "direction": (squares, {"oracle": oracles.Direction()}),
    "block direction": (squares, {"oracle": oracles.BlockDirection()}),
    "differences": (squares, {"oracle": oracles.Coordinate(derivative=DIFFERENCES)}),
}


@pytest.mark.parametrize("name", ["ball", *(pytest.param(n, marks=slow) for n in list(WIDE)[1:])])
def test_a_float64_export_for_a_tpu_holds_no_wide_bitcast(name):
    fun, options = WIDE[name]
    text = exported_text(lambda x0: uarm.minimize(fun, x0, **options).x, "tpu", np.zeros(6))
    assert "xf64>" in text and not re.findall(r"bitcast_convert.*[fi]64>", text)


@slow
def test_a_result_passes_through_export_and_serialization():
    solve = jax.jit(lambda b: lasso(A, b))
    stored = jax.export.export(solve, platforms=["cpu", "cuda"])(B).serialize()
    restored, direct = jax.export.deserialize(stored).call(B), solve(B)
    assert restored.status is uarm.Status.CONVERGED and restored.steps == direct.steps
    assert_allclose(restored.x, direct.x, rtol=1e-12)
    assert_allclose(restored.history.value, direct.history.value, rtol=1e-12)
