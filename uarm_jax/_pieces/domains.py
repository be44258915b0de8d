"""The domains that users name, gathered from the files that implement them."""

from uarm_jax._pieces.ball import Ball
from uarm_jax._pieces.boxes import Box, NonNegative, Reals
from uarm_jax._pieces.protocols import Domain
from uarm_jax._pieces.simplex import Simplex

__all__ = ["Ball", "Box", "Domain", "NonNegative", "Reals", "Simplex"]
