"""The choices for the `restart` argument of `minimize`."""

from uarm_jax._run.restarts import Adaptive, StronglyConvex

__all__ = ["Adaptive", "StronglyConvex"]
