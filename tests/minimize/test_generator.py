"""The generator poses the problem that the reference solves, and sees broken promises."""

import random
import types

import jax
import numpy as np
import pytest

import uarm_jax as uarm
from benchmarks.generated import reference, units
from benchmarks.generated.instances import Instance, Kind, made_feasible
from benchmarks.generated.kinds import HAZARDS, draw_kind
from benchmarks.generated.posing import arguments
from benchmarks.generated.promises import broken_promises
from benchmarks.generated.recipes import draw_instance
from benchmarks.generated.unit_families import FAMILIES, Timetable


@pytest.mark.parametrize("hazard", HAZARDS)
def test_the_posed_objective_has_the_references_values(hazard):
    choices = random.Random(hazard)
    kind = draw_kind(choices, hazard)._replace(dtype="float64")
    kind = kind if hazard == "x log x" else kind._replace(penalty="none")
    instance = draw_instance(kind, choices)
    x = np.random.default_rng(0).uniform(0.001, 0.01, (kind.n, kind.p))
    x = made_feasible(kind.domain, instance.data, x).astype(float)
    posed = arguments(instance, kind.form)
    found = jax.jit(lambda x: posed["fun"](x, *posed["args"]))(x * instance.units)
    assert found / instance.scale == pytest.approx(float(reference.value(instance, x)), rel=1e-9)


def one_variable(loss, target, domain="reals", linear=0.0, hazard="none"):
    kind = Kind(loss, domain, "none", "default", "dense", "float32", 2, 1, 1, False, hazard)
    data = {"A": [[1], [1]], "target": target, "linear": linear, "weight": 0, "ridge": 0}
    return Instance(kind, {k: np.array(v, float) for k, v in data.items()}, 1.0, np.ones((1, 1)))


@pytest.mark.parametrize(
    ("instance", "value", "attained"),
    [
        (one_variable("squared", [0, 2]), 1, True),
        (one_variable("logistic", [1, -1]), 2 * np.log(2), True),
        (one_variable("logistic", [1, 1]), 0, False),
        (one_variable("poisson", [0, 0]), 0, False),
        (one_variable("huber", [0, 0], linear=2), -np.inf, False),
    ],
)
def test_the_reference_knows_whether_its_optimum_is_attained(instance, value, attained):
    assert reference.optimum(instance) == (pytest.approx(value, abs=1e-8), attained)


def ending(instance, x, gap, status="CONVERGED"):
    x, status = np.float32([[x]]), uarm.Status[status]
    value = np.float32(reference.value(instance, x))
    return types.SimpleNamespace(x=x, value=value, gap=gap, status=status, success=status == 0)


@pytest.mark.parametrize(
    ("x", "gap", "status", "broken"),
    [
        (1.005, 5e-5, "CONVERGED", []),
        (1.005, 1e-5, "CONVERGED", ["invalid gap"]),
        (1.005, np.nan, "MAX_STEPS", ["invalid gap"]),
        (1.02, np.inf, "CONVERGED", ["false success"]),
        (1.02, np.inf, "MAX_STEPS", []),
        (-1e-9, np.inf, "MAX_STEPS", ["infeasible"]),
        (1.0, np.inf, "UNBOUNDED", ["falsely unbounded"]),
    ],
)
def test_the_checker_names_what_is_wrong(x, gap, status, broken):
    instance = one_variable("squared", [0, 2], "nonnegative")  # 1 + (x − 1)²
    assert broken_promises(instance, ending(instance, x, gap, status), 1.0) == broken


def test_large_counts_do_not_widen_the_tolerance():
    instance = one_variable("poisson", [9900, 10100], hazard="large counts")
    optimum = reference.optimum(instance).value
    near, far = (ending(instance, np.log(mean), np.inf) for mean in (10_000, 10_100))
    assert broken_promises(instance, near, optimum) == []
    assert broken_promises(instance, far, optimum) == ["false success"]


def test_a_saved_problem_comes_back_the_same(tmp_path):
    choices = random.Random(0)
    instance = draw_instance(draw_kind(choices, "tall"), choices)
    instance.save(tmp_path / "problem.npz")
    np.testing.assert_equal(vars(Instance.load(tmp_path / "problem.npz")), vars(instance))


@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_each_form_of_a_problem_is_exact_and_differs_by_a_constant(family):
    problem = units.draw_problem(family, "float32", (0,))
    assert problem.slope is not None
    x = problem.x + problem.slope / 16
    if "masses" in problem.data:  # The forms agree only on plans with the same marginals.
        supply, demand = problem.data["masses"]
        x = np.outer(supply, demand / demand.sum()).ravel()
    elsewhere = problem._replace(x=x)
    rises = [elsewhere.optimum(form) - problem.optimum(form) for form in units.FORMS]
    assert abs(rises[0]) > 1e-4
    np.testing.assert_allclose(rises, rises[0], rtol=1e-5)
    for array in problem.in_form(units.FORMS[-1]).data.values():
        np.testing.assert_array_equal(np.float32(array), array)


def exact_answer(problem, form, error=0.0, slope=1.0, gap=np.inf, status="CONVERGED"):
    data, shift, unit = problem.in_form(form)
    x, status = (problem.x + error + shift) / unit, uarm.Status[status]
    value = problem.family.value(data, x)
    result = types.SimpleNamespace(value=value, gap=gap, status=status, success=status == 0)
    return units.Answer(form, result, x, slope * problem.slope / unit)


@pytest.mark.parametrize(
    ("form", "fault", "broken"),
    [
        *((form, {"gap": 0.01}, []) for form in units.FORMS),
        ("as drawn", {"error": 0.1}, ["false success"]),
        ("shift", {"error": 0.1, "gap": 0.01, "status": "STALLED"}, ["invalid gap"]),
        ("constant", {"error": 2.0}, ["changed its answer", "wrong x"]),
        ("constant", {"error": -0.01 * np.arange(10)}, ["broke a row"]),
        ("units", {"slope": 1.05}, ["wrong derivative"]),
        ("units", {"slope": np.nan}, []),
        ("shift", {"status": "UNBOUNDED"}, ["false claim"]),
    ],
)
def test_the_checker_of_forms_names_what_is_wrong(form, fault, broken):
    problem = units.draw_problem(Timetable(), "float64", (0,))
    problem = problem._replace(variation=problem.variation._replace(constant=1e12))
    found, as_drawn = exact_answer(problem, form, **fault), exact_answer(problem, "as drawn")
    assert units.broken_promises(problem, found, as_drawn) == broken
