"""What an export from a CPU host holds for an accelerator."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import uarm_jax as uarm
from uarm_jax import oracles
from uarm_jax._minimize import platforms
from uarm_jax._tracing.deferred import cpu_or_deferred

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
    """The steppers of the runs that have been traced."""
    traced, drive = [], platforms.drive

    def recording(run, *rest, **options):
        traced.append(type(getattr(run.method, "inner", run.method).stepper).__name__)
        return drive(run, *rest, **options)

    monkeypatch.setattr(platforms, "drive", recording)
    return traced


def test_an_accelerator_gets_wide_steps_and_a_cpu_never_traces_them(steppers):
    batch = re.compile("<(2048x(1x)?8192|8192x2048)x")  # The columns of 2²⁴ multiplications.
    with jax.enable_x64(False):
        shapes = jax.ShapeDtypeStruct((2**13, 2**16), "f"), jax.ShapeDtypeStruct((2**13,), "f")
        traced = jax.jit(lambda A, b: lasso(A, b)).trace(*shapes)
        assert not batch.search(traced.lower().as_text())
        assert steppers == ["BlockStepper"]
        text = traced.lower(lowering_platforms=("tpu",)).as_text()
    assert steppers == ["BlockStepper", "BatchStepper"]
    assert batch.search(text) and "xla_cpu" not in text


@slow
def test_the_choice_survives_vmap_and_grad(steppers):
    def slopes(bs):
        return jax.vmap(jax.grad(lambda b: lasso(np.tile(A, 100), b).x.sum()))(bs)

    assert "xla_cpu" not in exported_text(slopes, "cuda", np.stack([B, -B]))
    assert steppers == ["BlockStepper", "FullStepper"]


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
