"""Adds random `Composed` terms to the generated problems, and checks results against Clarabel."""

import dataclasses
import functools
import operator
import random
import warnings
from typing import Any, NamedTuple
from unittest import mock

import cvxpy as cp
import jax
import numpy as np
import scipy.sparse

import uarm_jax as uarm
from benchmarks.generated import reference
from benchmarks.generated.constrained import Outcome, sure_optimum
from benchmarks.generated.instances import Instance, Kind, made_feasible
from benchmarks.generated.kinds import draw_kind
from benchmarks.generated.posing import arguments
from benchmarks.generated.promises import TOLERANCES
from benchmarks.generated.recipes import draw_instance
from benchmarks.generated.solving import solve
from uarm_jax import losses
from uarm_jax._minimize import routes

_LOSSES = ("hinge", "multiclass", "quantile", "absolute")
_PENALTIES = (*_LOSSES, "l1", "l1", "group", "nuclear", "ridge")
_DOMAINS = ("box", "ball", "l1 ball", "cone")
_REFERENCE_ERROR = 1e-8


class Shape(NamedTuple):
    """What a compilation depends on.

    Attributes:
        kind: That of the problem without the terms.
        objective: "smooth" keeps its loss, "denoising" puts the identity for its matrix, and
            "kinked" puts the first term in its place.
        terms: Each piece, with the form of its map and the number of its rows.
        factored: Whether the interior-point method may take it. If not, it stands for a large one.
    """

    kind: Kind
    objective: str
    terms: tuple[tuple[str, str, int], ...]
    factored: bool


class Term(NamedTuple):
    """weight·piece(C @ x + offset). A domain has the radius `weight`."""

    C: np.ndarray
    offset: np.ndarray
    target: np.ndarray
    weight: float


class Kinked(NamedTuple):
    """A problem with its terms."""

    shape: Shape
    instance: Instance
    terms: tuple[Term, ...]


def draw_shape(choices: random.Random) -> Shape:
    """Half have a ridge or a denoising term, and so may have a dual."""
    pick = choices.choice
    kind = draw_kind(choices, pick(("none",) * 5 + ("other losses", "caps and cones")))
    kind = kind._replace(oracle="default", n=max(kind.n, 3))
    objective, count = (
        pick(("smooth", "smooth", "kinked", "kinked", "denoising")),
        pick((1, 1, 2, 3)),
    )
    pieces = [pick(_LOSSES if objective == "kinked" else _PENALTIES + _DOMAINS)]
    pieces += [pick(_PENALTIES + _DOMAINS) for _ in range(count - 1)]
    if objective != "smooth":
        kind = kind._replace(loss="squared", form="dense", by_rows=True, m=kind.n)
        if choices.random() < 0.6:
            kind = kind._replace(domain="reals", penalty=pick(("ridge", "elastic")))
    forms = [pick(("dense", "dense", "sparse", "function", "scalar")) for _ in pieces]
    rows = [kind.n if form == "scalar" else pick((2, 5, 20)) for form in forms]
    terms = tuple(zip(pieces, forms, rows, strict=True))
    return Shape(kind, objective, terms, choices.random() < 0.6)


def draw_kinked(shape: Shape, choices: random.Random) -> Kinked:
    """Returns terms with ties, empty rows and differences. One point keeps all constraints."""
    kind, instance = shape.kind, draw_instance(shape.kind, choices)
    rng, data = np.random.default_rng(choices.getrandbits(64)), instance.data
    units = np.broadcast_to(instance.units, (kind.n, kind.p))[:, :1]
    if shape.objective == "denoising" or any(form == "scalar" for _, form, _ in shape.terms):
        units = np.full_like(units, units[0, 0])
    if shape.objective == "kinked":
        data = data | {"A": 0 * data["A"], "target": 0 * data["target"]}
    if shape.objective == "denoising":
        data = data | {"A": np.eye(kind.n)}
    anchor = made_feasible(kind.domain, data, np.abs(rng.normal(size=(kind.n, kind.p))))

    def grid(values: np.ndarray) -> np.ndarray:
        return np.round(16 * values.astype(float)) / 16

    terms = []
    for piece, form, rows in shape.terms:
        C = grid(rng.normal(size=(rows, kind.n))) + rng.choice([0, 0, 0, 8])
        C = np.eye(rows, kind.n) - np.eye(rows, kind.n, 1) if rng.random() < 0.25 else C
        C = rng.choice([1, -0.5]) * np.eye(rows) if form == "scalar" else C * _stored(C.shape, form)
        target, offset = grid(rng.normal(size=(2, rows, kind.p))) * rng.choice([0, 1, 1], (2, 1, 1))
        weight = 2.0 ** rng.integers(-5, 4)
        if piece in _DOMAINS:
            offset, weight = grid(-C @ anchor), weight + 0.25
            offset[:, 0] += piece == "cone"
        terms.append(Term(C, offset, target, weight))
    return Kinked(shape, dataclasses.replace(instance, data=data, units=units), tuple(terms))


def _stored(size: tuple[int, ...], form: str) -> np.ndarray:
    return np.random.default_rng(size).random(size) < (0.6 if form == "sparse" else 1)


def _composed(problem: Kinked, piece: str, form: str, term: Term) -> uarm.Composed:
    instance, dtype = problem.instance, problem.shape.kind.dtype
    w, t = np.asarray(instance.scale * term.weight, dtype), term.target.astype(dtype)
    pieces = {
        "hinge": lambda: losses.Hinge(np.where(t > 0, 1, -1), w),
        "multiclass": lambda: losses.Hinge(t.argmax(axis=1), w),
        "quantile": lambda: losses.Quantile(t, 0.875, w),
        "absolute": lambda: losses.Absolute(t, 0.25, w),
        "l1": lambda: uarm.L1(w),
        "group": lambda: uarm.GroupL2(w),
        "nuclear": lambda: uarm.NuclearNorm(w),
        "ridge": lambda: uarm.SquaredL2(w),
        "box": lambda: uarm.Box(-term.weight, term.weight),
        "ball": lambda: uarm.Ball(term.weight),
        "l1 ball": lambda: uarm.L1Ball(term.weight),
        "cone": uarm.SecondOrderCone,
    }
    A, stored = (term.C / instance.units.T).astype(dtype), _stored(term.C.shape, form)
    maps = {
        "dense": A,
        "sparse": scipy.sparse.coo_array((A[stored], np.nonzero(stored)), A.shape),
        "function": A,  # `_arguments` makes it a function, once it is traced.
        "scalar": A[0, 0],
    }
    return uarm.Composed(pieces[piece](), maps[form], term.offset.astype(dtype))


def _as_function(term: uarm.Composed) -> uarm.Composed:
    return uarm.Composed(term.piece, lambda x: term.A @ x, term.offset)


def _arguments(shape: Shape, posed: dict[str, Any], terms: list[uarm.Composed]) -> dict[str, Any]:
    pairs = zip(shape.terms, terms, strict=True)
    terms = [_as_function(term) if form == "function" else term for (_, form, _), term in pairs]
    if shape.objective == "kinked":
        first = terms.pop(0)
        posed["fun"] = uarm.LinearComposite(first.A, first.piece, posed["fun"].linear, first.offset)
    elif shape.objective == "denoising":
        fun = posed["fun"]
        posed["fun"] = uarm.LinearComposite(fun.A[0, 0], fun.loss, fun.linear)
    rules = [term for term in terms if isinstance(term.piece, uarm.Domain)]
    penalties = [term for term in terms if not isinstance(term.piece, uarm.Domain)]
    penalties += [] if posed["penalty"] is None else [posed["penalty"]]
    penalty = functools.reduce(operator.add, penalties) if penalties else None
    return posed | {"penalty": penalty, "constraints": rules or None}


def _in_cvxpy(piece: str, term: Term, x: Any) -> Any:
    """A term's value, or for a domain by how much each of its blocks is broken."""
    z, t = term.C @ x + term.offset, term.target
    own = np.eye(t.shape[1])[t.argmax(axis=1)]
    forms = {
        "hinge": lambda: cp.pos(1 - cp.multiply(np.where(t > 0, 1, -1), z)),
        "multiclass": lambda: cp.max(z + 1 - own, axis=1) - cp.sum(cp.multiply(own, z), axis=1),
        "quantile": lambda: cp.maximum(0.875 * (t - z), 0.125 * (z - t)),
        "absolute": lambda: cp.pos(cp.abs(z - t) - 0.25),
        "l1": lambda: cp.abs(z),
        "group": lambda: cp.norm(z, 2, axis=1),
        "nuclear": lambda: cp.normNuc(z),
        "ridge": lambda: cp.square(z) / 2,
        "box": lambda: cp.abs(z) - term.weight,
        "ball": lambda: cp.norm(z, 2, axis=1) - term.weight,
        "l1 ball": lambda: cp.sum(cp.abs(z), axis=1) - term.weight,
        "cone": lambda: cp.norm(z[:, 1:], 2, axis=1) - z[:, 0],
    }
    return forms[piece]() if piece in _DOMAINS else term.weight * cp.sum(forms[piece]())


def examine(problem: Kinked, compute_dtype: str | None = None) -> Outcome:
    """Solves the problem, with x64 off for float32, and lists the promises that were broken."""
    shape, instance, kind = problem.shape, problem.instance, problem.shape.kind
    largest = routes._LARGEST_MATRIX if shape.factored else 0
    with (
        jax.enable_x64(kind.dtype == "float64"),
        mock.patch.object(routes, "_LARGEST_MATRIX", largest),
    ):
        posed, pairs = arguments(instance, kind.form), zip(shape.terms, problem.terms, strict=True)
        terms = [_composed(problem, piece, form, term) for (piece, form, _), term in pairs]
        result = jax.device_get(solve(_arguments, shape, posed, terms, compute_dtype=compute_dtype))
    x, values, rules = cp.Variable((kind.n, kind.p)), [], []
    for (piece, *_), term in zip(shape.terms, problem.terms, strict=True):
        (rules if piece in _DOMAINS else values).append((_in_cvxpy(piece, term, x), term))
    z = instance.data["A"] @ (x if kind.by_rows else cp.vec(x, "C"))
    total = reference._expression(instance, x, z) + sum(value for value, _ in values)
    rows = reference._constraints(instance, x) + [excess <= 0 for excess, _ in rules]
    optimum = sure_optimum(cp.Problem(cp.Minimize(total), rows))

    eps, tol, status = float(np.finfo(kind.dtype).eps), TOLERANCES[kind.dtype], result.status.name
    x.value = found = np.nan_to_num(np.asarray(result.x, float) / instance.units)
    with warnings.catch_warnings(action="ignore"):
        value = float(reference.value(instance, found)) + sum(v.value for v, _ in values)
    sizes = [np.max(abs(term.C) @ abs(found) + abs(term.offset) + 1) for _, term in rules]
    pairs = zip(rules, sizes, strict=True)
    kept = all(np.max(excess.value) <= kind.p * tol * size for (excess, _), size in pairs)
    claimed, gap = float(result.value) / instance.scale, float(result.gap) / instance.scale
    known = optimum is not None and np.isfinite(optimum)
    error = max(value, claimed) - optimum if known else 0.0
    doubt = _REFERENCE_ERROR * max(abs(value), 1)
    # No relative test can be met at an optimum of 0.
    zero = 32 * eps * (kind.terms + sum(term.weight * term.offset.size for term in problem.terms))
    allowed = tol * abs(claimed) + doubt + zero * (abs(value) < zero)
    accurate = optimum != -np.inf and max(abs(error), abs(value - claimed)) <= allowed
    promises = {
        "changed the type": result.x.dtype == result.value.dtype == kind.dtype,
        "invalid gap": not error > gap + doubt and (optimum != -np.inf or gap == np.inf),
        "false success": not result.success or (kept and accurate),
        "false accusation": status not in ("INFEASIBLE", "NONCONVEX", "INVALID_INPUT", "DIVERGED"),
        "falsely unbounded": status != "UNBOUNDED" or not known,
    }
    return Outcome(result, optimum, [name for name, holds in promises.items() if not holds])
