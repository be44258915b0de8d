"""The randomized oracles of the paper, and the sources of their derivatives."""

from uarm_jax._pieces.oracles import Block, BlockDirection, Coordinate, Direction, Full, Oracle

__all__ = ["Block", "BlockDirection", "Coordinate", "Direction", "Full", "Oracle"]
