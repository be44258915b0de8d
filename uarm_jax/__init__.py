"""Accelerated randomized methods for convex problems with simple constraints or penalties."""

from uarm_jax import oracles, theory
from uarm_jax._front.solvers import NRBCD, UARM
from uarm_jax._pieces.black_box import black_box
from uarm_jax._pieces.domains import Ball, Box, Domain, NonNegative, Reals, Simplex
from uarm_jax._pieces.penalties import L1, Entropy, GroupL2, Penalty, SquaredL2

__version__ = "0.1.0"

__all__ = [
    "L1",
    "NRBCD",
    "UARM",
    "Ball",
    "Box",
    "Domain",
    "Entropy",
    "GroupL2",
    "NonNegative",
    "Penalty",
    "Reals",
    "Simplex",
    "SquaredL2",
    "black_box",
    "oracles",
    "theory",
]
