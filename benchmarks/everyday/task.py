"""What an everyday problem consists of."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import uarm_jax as uarm


class Timed(NamedTuple):
    """The answer of a peer that keeps its own time."""

    x: np.ndarray
    seconds: float


Peer = Callable[[float], np.ndarray | Timed]


class Task(NamedTuple):
    """One problem.

    Attributes:
        solve: Poses it and solves it with default settings.
        value: The objective at an x shaped like ours, or like its ravel if that is a pytree,
            computed without this package.
        peers: For each, a function from its own tolerance to such an x.
        accuracy: The relative error that counts as solved.
    """

    solve: Callable[[], uarm.Result]
    value: Callable[[np.ndarray], Any]
    peers: dict[str, Peer]
    accuracy: float = 1e-6
