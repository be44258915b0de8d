"""The choices for the `restart` argument of `minimize`."""

from uarm_jax._loop.restarts import Adaptive, StronglyConvex

__all__ = ["Adaptive", "StronglyConvex"]
