"""The randomized oracles of the paper, and the sources of their derivatives."""

from uarm_jax._oracles.derivatives import Controlled, Gradient, PartialDerivative
from uarm_jax._oracles.differences import FiniteDifference
from uarm_jax._oracles.oracles import Block, BlockDirection, Coordinate, Direction, Full, Oracle

__all__ = [
    "Block",
    "BlockDirection",
    "Controlled",
    "Coordinate",
    "Direction",
    "FiniteDifference",
    "Full",
    "Gradient",
    "Oracle",
    "PartialDerivative",
]
