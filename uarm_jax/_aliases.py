"""Where pickles of earlier releases find their classes: a pickle records private module names.

Moving or renaming a class that users can store needs a row here.
"""

import importlib
import sys
import types

# For each module that has moved: its successor, and the names that changed.
_MOVED: dict[str, tuple[str, dict[str, str]]] = {
    "_base.columns": ("_linalg.columns", {}),
    "_base.count": ("_utils.count", {}),
    "_base.packing": ("_linalg.packing", {}),
    "_base.sharded": ("_sharding.sharded_columns", {}),
    "_base.sparse": ("_linalg.sparse", {}),
    "_base.split": ("_linalg.split", {}),
    "_front.minimize": ("_minimize.minimize", {}),
    "_front.optimizer.state": ("_optax.state", {}),
    "_front.optimizer.transformation": ("_optax.transformation", {}),
    "_front.solvers": ("_stepwise.solvers", {}),
    "_front.states": ("_stepwise.states", {}),
    "_minimize.path": ("_paths.regularization_path", {}),
    "_pieces.ball": ("_prox.ball", {}),
    "_pieces.black_box": ("_objectives.black_box", {}),
    "_pieces.bounds": ("theory", {}),
    "_pieces.boxes": ("_prox.boxes", {}),
    "_pieces.composite": ("_objectives.composite", {}),
    "_pieces.derivatives": ("_oracles.derivatives", {}),
    "_pieces.differences": ("_oracles.differences", {}),
    "_pieces.loss": ("_objectives.loss", {}),
    "_pieces.losses": ("_objectives.losses", {}),
    "_pieces.oracles": ("_oracles.oracles", {}),
    "_pieces.penalties": ("_prox.penalties", {}),
    "_pieces.protocols": ("_prox.base", {}),
    "_pieces.quadratic": ("_objectives.quadratic", {}),
    "_pieces.simplex": ("_prox.simplex", {}),
    "_pieces.space": ("_prox.space", {}),
    "_pieces.term": ("_prox.block_prox", {"Term": "BlockProx"}),
    "_pieces.weighted": ("_prox.penalty_sum", {"Weighted": "PenaltySum"}),
    "_run.restarts": ("_loop.restarts", {}),
    "_run.result": ("_loop.result", {}),
    "_run.status": ("_loop.status", {}),
}


def register() -> None:
    """Makes the old module names importable."""
    for old, (new, renamed) in _MOVED.items():
        name, members = "uarm_jax", vars(importlib.import_module(f"uarm_jax.{new}"))
        for part in old.split("."):
            name = f"{name}.{part}"
            module = sys.modules.setdefault(name, types.ModuleType(name))
        vars(module).update({k: v for k, v in members.items() if not k.startswith("__")})
        vars(module).update({before: members[after] for before, after in renamed.items()})
