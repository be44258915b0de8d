"""The losses of a `LinearComposite`. All are sums, not means."""

from uarm_jax._objectives.cox import Cox
from uarm_jax._objectives.kinked_losses import Absolute, Hinge, Quantile
from uarm_jax._objectives.loss import Loss
from uarm_jax._objectives.losses import (
    Huber,
    Logistic,
    Multinomial,
    Poisson,
    Separable,
    Squared,
    SquaredHinge,
)
from uarm_jax._objectives.tweedie import Tweedie

__all__ = [
    "Absolute",
    "Cox",
    "Hinge",
    "Huber",
    "Logistic",
    "Loss",
    "Multinomial",
    "Poisson",
    "Quantile",
    "Separable",
    "Squared",
    "SquaredHinge",
    "Tweedie",
]
