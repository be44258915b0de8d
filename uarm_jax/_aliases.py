"""Where pickles of earlier releases find their classes: a pickle records private module names.

Moving or renaming a class that users can store needs a row in `_MOVED`. The classes in
`_ONLY_IN_CACHES` may be moved or deleted freely.
"""

import importlib
import sys
import types
from typing import Self

# The successor of each module that has moved.
_MOVED = {
    "_base.columns": "_linalg.columns",
    "_base.count": "_utils.count",
    "_base.sharded": "_sharding.sharded_columns",
    "_base.sparse": "_linalg.sparse",
    "_base.split": "_linalg.split",
    "_front.minimize": "_minimize.minimize",
    "_front.optimizer.state": "_optax.state",
    "_front.optimizer.transformation": "_optax.transformation",
    "_front.solvers": "_stepwise.solvers",
    "_front.states": "_stepwise.states",
    "_minimize.path": "_paths.regularization_path",
    "_pieces.ball": "_prox.ball",
    "_pieces.black_box": "_objectives.black_box",
    "_pieces.bounds": "theory",
    "_pieces.boxes": "_prox.boxes",
    "_pieces.composite": "_objectives.composite",
    "_pieces.derivatives": "_oracles.derivatives",
    "_pieces.differences": "_oracles.differences",
    "_pieces.loss": "_objectives.loss",
    "_pieces.losses": "_objectives.losses",
    "_pieces.oracles": "_oracles.oracles",
    "_pieces.penalties": "_prox.penalties",
    "_pieces.protocols": "_prox.base",
    "_pieces.quadratic": "_objectives.quadratic",
    "_pieces.simplex": "_prox.simplex",
    "_run.restarts": "_loop.restarts",
    "_run.result": "_loop.result",
    "_run.status": "_loop.status",
}

# Versions 1 to 3 pickled the caches of solvers and of sparse patterns, which loading discards.
# These are the classes that only those caches name, under the modules that were recorded.
_ONLY_IN_CACHES = {
    "_base.columns": ("DenseColumns",),
    "_base.packing": ("_Layout",),
    "_linalg.columns": ("DenseColumns",),
    "_linalg.packing": ("_Layout",),
    "_linalg.stacked": ("InterleavedColumns", "StackedColumns"),
    "_linalg.two_way": ("TwoWayColumns",),
    "_objectives.composite": ("CompositeProblem",),
    "_objectives.cox": ("_Order",),
    "_objectives.offset": ("OffsetLoss",),
    "_objectives.quadratic": ("QuadraticProblem",),
    "_pieces.boxes": ("MatrixMetric",),
    "_pieces.composite": ("CompositeProblem",),
    "_pieces.quadratic": ("QuadraticProblem",),
    "_pieces.space": ("Leaf", "Space"),
    "_pieces.term": ("Term",),
    "_pieces.weighted": ("Weighted",),
    "_prox.block_prox": ("BlockProx",),
    "_prox.boxes": ("MatrixMetric",),
    "_prox.capped_simplex": ("CappedSimplex",),
    "_prox.labelled_groups": ("LabelledSum",),
    "_prox.nuclear": ("NuclearSum",),
    "_prox.penalty_sum": ("PenaltySum",),
    "_prox.space": ("Leaf", "Space"),
}


class _Discarded:
    """Stands in for a class that is gone. Only unpickling, which skips `__init__`, can make one."""

    def __new__(cls, *fields: object, **named: object) -> Self:
        return super().__new__(cls)

    def __init__(self, *fields: object, **named: object) -> None:
        raise TypeError("This class has been removed. Its name remains so that old pickles open.")

    def __setstate__(self, fields: object) -> None:
        pass


def register() -> None:
    """Makes the old names importable. Any name that is not listed here still fails to import."""
    for old, new in _MOVED.items():
        members = vars(importlib.import_module(f"uarm_jax.{new}"))
        vars(_module(old)).update({k: v for k, v in members.items() if not k.startswith("__")})
    for old, names in _ONLY_IN_CACHES.items():
        for name in names:
            vars(_module(old)).setdefault(name, _Discarded)


def _module(path: str) -> types.ModuleType:
    """Imports a module of this package. If it or a parent is gone, an empty one takes its place."""
    name = "uarm_jax"
    for part in path.split("."):
        name = f"{name}.{part}"
        try:
            importlib.import_module(name)
        except ModuleNotFoundError as error:
            if error.name != name:  # The module exists, and one of its own imports is broken.
                raise
            sys.modules[name] = types.ModuleType(name)
    return sys.modules[name]
