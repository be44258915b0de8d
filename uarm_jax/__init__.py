"""Accelerated randomized methods for convex problems with simple constraints or penalties."""

from uarm_jax import losses, oracles, restarts, theory
from uarm_jax._base.sparse_shards import shard_sparse
from uarm_jax._front.minimize import minimize
from uarm_jax._front.optimizer.state import eval_params
from uarm_jax._front.optimizer.transformation import gradient_transformation
from uarm_jax._front.plotting import plot_convergence
from uarm_jax._front.solvers import NRBCD, UARM
from uarm_jax._pieces.black_box import black_box
from uarm_jax._pieces.composite import LinearComposite
from uarm_jax._pieces.domains import Ball, Box, Domain, NonNegative, Reals, Simplex
from uarm_jax._pieces.penalties import L1, Entropy, GroupL2, Penalty, SquaredL2
from uarm_jax._pieces.quadratic import Quadratic
from uarm_jax._run.result import Result
from uarm_jax._run.status import Status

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
    "LinearComposite",
    "NonNegative",
    "Penalty",
    "Quadratic",
    "Reals",
    "Result",
    "Simplex",
    "SquaredL2",
    "Status",
    "black_box",
    "eval_params",
    "gradient_transformation",
    "losses",
    "minimize",
    "oracles",
    "plot_convergence",
    "restarts",
    "shard_sparse",
    "theory",
]
