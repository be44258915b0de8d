"""Accelerated randomized methods for convex problems with simple constraints or penalties."""

from uarm_jax import _aliases, losses, oracles, restarts, theory
from uarm_jax._constraints.linear import LinearConstraint
from uarm_jax._loop.result import Result
from uarm_jax._loop.status import Status
from uarm_jax._minimize.minimize import minimize
from uarm_jax._minimize.plotting import plot_convergence
from uarm_jax._objectives.black_box import black_box
from uarm_jax._objectives.composed import Composed
from uarm_jax._objectives.composite import LinearComposite
from uarm_jax._objectives.kernel import Kernel
from uarm_jax._objectives.quadratic import Quadratic
from uarm_jax._optax.state import eval_params
from uarm_jax._optax.stochastic import stochastic_transformation
from uarm_jax._optax.transformation import gradient_transformation
from uarm_jax._paths.regularization_path import regularization_path
from uarm_jax._prox.ball import Ball
from uarm_jax._prox.base import Domain
from uarm_jax._prox.boxes import Box, NonNegative, Reals
from uarm_jax._prox.cones import PSD, SecondOrderCone
from uarm_jax._prox.l1_ball import L1Ball
from uarm_jax._prox.penalties import L1, Entropy, GroupL2, NuclearNorm, Penalty, SquaredL2
from uarm_jax._prox.simplex import Simplex
from uarm_jax._sharding.shard_sparse import shard_sparse
from uarm_jax._stepwise.solvers import NRBCD, UARM

__version__ = "0.1.0"

_aliases.register()

__all__ = [
    "L1",
    "NRBCD",
    "PSD",
    "UARM",
    "Ball",
    "Box",
    "Composed",
    "Domain",
    "Entropy",
    "GroupL2",
    "Kernel",
    "L1Ball",
    "LinearComposite",
    "LinearConstraint",
    "NonNegative",
    "NuclearNorm",
    "Penalty",
    "Quadratic",
    "Reals",
    "Result",
    "SecondOrderCone",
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
    "regularization_path",
    "restarts",
    "shard_sparse",
    "stochastic_transformation",
    "theory",
]
