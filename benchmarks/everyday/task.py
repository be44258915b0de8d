"""What an everyday problem consists of."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import uarm_jax as uarm


class Task(NamedTuple):
    """One problem.

    Attributes:
        solve: Poses it and solves it with default settings.
        value: The objective at an x shaped like ours, computed without this package.
        peers: For each, a function from its own tolerance to such an x.
    """

    solve: Callable[[], uarm.Result]
    value: Callable[[np.ndarray], Any]
    peers: dict[str, Callable[[float], np.ndarray]]
