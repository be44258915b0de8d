"""Every kind of domain and penalty, each beside its definition in CVXPY.

A new class joins the conformance suite by an entry here. Entries act on N blocks of P entries.
`size` scales x and `unit` the objective, in a way that only scales the solution.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import uarm_jax as uarm

N, P = 4, 5
rng = np.random.default_rng(0)

LOWER = np.array([[0, 0.1, 0.3, 0, 0.2], [0.1] * 5, [0, 0, 0.5, 0, 0], [0.0] * 5])
UPPER = LOWER + np.array([[1, 0, 0.2, 9, 0.1], [0.3] * 5, [np.inf] * 5, [1, np.inf, 2, 1, 1]])
SIGNED_LOWER = np.where([[0, 0, 0, 0, 0]] * 2 + [[1, 0, 0, 1, 0]] * 2, -np.inf, LOWER - 0.4)
RADIUS = np.array([0.5, 30.0, 1.5, 0.0])
CENTER = rng.normal(size=(N, P))
TOTAL = np.array([1.0, 7.0, 0.2, 2.0])
MASK = np.array([[1, 1, 1, 1, 1], [1, 0, 1, 1, 0], [0, 1, 1, 1, 1], [0, 0, 1, 0, 0]], bool)
# Loose and tight caps, caps of which some make up the total exactly, and caps that all do.
CAPS = np.array([[0.3, np.inf, 0.1, 0.6, 0], [3, 1, 3, 2.5, 9], [0.1] * 5, [2.0] * 5])
LABELS, BY_LABEL = np.array([7, -1, 7, 3, 7]), np.array([0.4, 0.0, 1.1])
DIAGONAL = rng.uniform(0.2, 5, (N, P))
MATRIX = (lambda f: f @ f.mT + np.eye(P))(rng.normal(size=(N, P, P)))

# Each has weights of 0, for single entries or a whole block.
BY_ENTRY = rng.uniform(0.2, 1.2, (N, P)) * np.array([[1] * 5, [1] * 5, [1, 0, 1, 1, 0], [1] * 5])
BY_BLOCK = np.array([0.7, 4.0, 0.0, 0.2])


class Halfspace(uarm.Domain):
    """Σ x ≤ budget."""

    budget: float
    per_block = ("budget",)

    def project(self, v):
        return v - jnp.maximum(v.sum() - self.budget, 0) / v.size


class Cube(uarm.Domain):
    """|x| ≤ side."""

    side: float
    block_ndim = 0

    def project(self, v):
        return jnp.clip(v, -self.side, self.side)

    def support(self, g):
        return self.side * jnp.sum(jnp.abs(g))


class Hinge(uarm.Penalty):
    """Σ weight·max(x, 0)."""

    weight: float
    per_entry = ("weight",)

    def value(self, x):
        return jnp.sum(self.weight * jnp.maximum(x, 0))

    def prox(self, v, step):
        return v - jnp.clip(v, 0, step * self.weight)

    def conjugate(self, g):
        return jnp.where(jnp.all((g >= 0) & (g <= self.weight)), 0, jnp.inf).astype(g.dtype)


class DomainCase(NamedTuple):
    make: Callable  # size -> Domain
    constraints: Callable  # x, i -> constraints of block i
    refuses: str = "$^"  # Matches the penalties that have no exact prox here.
    uncertified: str = "$^"  # Matches those for which `inf` is an honest gap.
    divergence: Callable = lambda x, z, i: cp.sum_squares(x - z) / 2


def between(lower, upper):
    def constraints(x, i):
        below, above = np.isfinite(lower[i]), np.isfinite(upper[i])
        bounds = [x[j] >= lower[i, j] for j in np.flatnonzero(below)]
        return bounds + [x[j] <= upper[i, j] for j in np.flatnonzero(above)]

    return constraints


def simplex(x, i):
    return [x >= 0, cp.sum(x) == TOTAL[i]]


def masked_simplex(x, i):
    return simplex(x, i) + [x[j] == 0 for j in np.flatnonzero(~MASK[i])]


DOMAINS = {
    "reals": DomainCase(lambda size: uarm.Reals(block_ndim=1), lambda x, i: []),
    "diagonal": DomainCase(
        lambda size: uarm.Reals(DIAGONAL, block_ndim=1),
        lambda x, i: [],
        refuses="group|entropy",
        divergence=lambda x, z, i: DIAGONAL[i] @ cp.square(x - z) / 2,
    ),
    "matrix": DomainCase(
        lambda size: uarm.Reals(MATRIX, block_ndim=1),
        lambda x, i: [],
        refuses="l1|group|entropy|hinge",
        divergence=lambda x, z, i: cp.quad_form(x - z, MATRIX[i]) / 2,
    ),
    "nonnegative": DomainCase(
        lambda size: uarm.NonNegative(block_ndim=1), lambda x, i: [x >= 0], uncertified="hinge"
    ),
    "box": DomainCase(
        lambda size: uarm.Box(size * LOWER, size * UPPER, block_ndim=1),
        between(LOWER, UPPER),
        refuses="group",
        uncertified="hinge",
    ),
    "signed box": DomainCase(
        lambda size: uarm.Box(size * SIGNED_LOWER, size * UPPER, block_ndim=1),
        between(SIGNED_LOWER, UPPER),
        refuses="group|entropy",
        uncertified="hinge",
    ),
    "ball": DomainCase(
        lambda size: uarm.Ball(size * RADIUS),
        lambda x, i: [cp.norm(x) <= RADIUS[i] if RADIUS[i] else x == 0],
        refuses="entropy",
        uncertified="hinge",
    ),
    "moved ball": DomainCase(
        lambda size: uarm.Ball(size * RADIUS, size * CENTER),
        lambda x, i: [cp.norm(x - CENTER[i]) <= RADIUS[i] if RADIUS[i] else x == CENTER[i]],
        refuses="entropy",
        uncertified="hinge",
    ),
    "l1 ball": DomainCase(
        lambda size: uarm.L1Ball(size * RADIUS),
        lambda x, i: [cp.norm1(x) <= RADIUS[i] if RADIUS[i] else x == 0],
        refuses="group|entropy|hinge",
    ),
    "simplex": DomainCase(
        lambda size: uarm.Simplex(size * TOTAL, MASK), masked_simplex, refuses="group|hinge"
    ),
    "entropy simplex": DomainCase(
        lambda size: uarm.Simplex(size * TOTAL, MASK, "entropy"),
        masked_simplex,
        refuses="group|hinge",
        divergence=lambda x, z, i: TOTAL[i] * cp.sum(cp.rel_entr(x[MASK[i]], z[MASK[i]])),
    ),
    "capped simplex": DomainCase(
        lambda size: uarm.Simplex(size * TOTAL, MASK, upper=size * CAPS),
        lambda x, i: masked_simplex(x, i) + between(np.zeros((N, P)), CAPS)(x, i),
        refuses="group|entropy|hinge",
    ),
    "second-order cone": DomainCase(
        lambda size: uarm.SecondOrderCone(),
        lambda x, i: [cp.SOC(x[0], x[1:])],
        refuses="l1|l2|group|entropy|hinge",
        uncertified="none|ridge",
    ),
    "halfspace": DomainCase(
        lambda size: Halfspace(-size * TOTAL),
        lambda x, i: [cp.sum(x) <= -TOTAL[i]],
        refuses="l1|l2|group|entropy|hinge",
        uncertified="none|ridge",
    ),
    "cube": DomainCase(
        lambda size: Cube(size * 0.6),
        lambda x, i: [cp.abs(x) <= 0.6],
        refuses="group|entropy",
        uncertified="l1|l2|hinge",
    ),
}

# name: (the penalty for a size and a unit, its value on block i)
TERMS = {
    "l1": (lambda size, unit: uarm.L1(unit * BY_ENTRY), lambda x, i: BY_ENTRY[i] @ cp.abs(x)),
    "ridge": (
        lambda size, unit: uarm.SquaredL2(unit / size * BY_BLOCK[:, None]),
        lambda x, i: BY_BLOCK[i] * cp.sum_squares(x) / 2,
    ),
    "l2": (
        lambda size, unit: uarm.SquaredL2(unit / size * BY_ENTRY[::-1]),
        lambda x, i: BY_ENTRY[::-1][i] @ cp.square(x) / 2,
    ),
    "group": (
        lambda size, unit: uarm.GroupL2(unit * BY_BLOCK[::-1]),
        lambda x, i: BY_BLOCK[::-1][i] * cp.norm(x),
    ),
    "labelled groups": (
        lambda size, unit: uarm.GroupL2(unit * BY_LABEL, LABELS),
        lambda x, i: BY_LABEL @ cp.hstack([cp.norm(x[k == LABELS]) for k in (-1, 3, 7)]),
    ),
    "entropy": (
        lambda size, unit: uarm.Entropy(unit * BY_ENTRY[[0, 2, 1, 3]]),
        lambda x, i: -BY_ENTRY[[0, 2, 1, 3]][i] @ cp.entr(x),
    ),
    "hinge": (lambda size, unit: Hinge(unit * BY_ENTRY), lambda x, i: BY_ENTRY[i] @ cp.pos(x)),
}
PENALTIES = [
    *("none", "l1", "ridge", "l1 + l2", "group", "l1 + ridge + group"),
    *("entropy", "l1 + l2 + entropy", "hinge", "labelled groups", "l1 + ridge + labelled groups"),
]


def make_penalty(name, size=1.0, unit=1.0):
    if name == "none":
        return None
    first, *rest = (TERMS[part][0](size, unit) for part in name.split(" + "))
    return sum(rest, first)


def penalty_value(pair, x, i):
    parts = [] if pair[1] == "none" else pair[1].split(" + ")
    # CVXPY loses digits on 0·log 0, so masked entries get 1·log 1.
    lifted = x + 1.0 * ~MASK[i] * ("simplex" in pair[0])
    values = (TERMS[part][1](lifted if part == "entropy" else x, i) for part in parts)
    return sum(values, cp.Constant(0.0))


def gradient_shift(name, size):
    """What keeps the solution in scale, since x·log x is not homogeneous."""
    return -BY_ENTRY[[0, 2, 1, 3]] * np.log(size) * ("entropy" in name)


PAIRS = [(domain, penalty) for domain in DOMAINS for penalty in PENALTIES]
REFUSED = [(d, h) for d, h in PAIRS if re.search(DOMAINS[d].refuses, h)]
ACCEPTED = [pair for pair in PAIRS if pair not in REFUSED]
