"""The losses of a `LinearComposite`. All are sums, not means."""

from uarm_jax._pieces.loss import Loss
from uarm_jax._pieces.losses import Huber, Logistic, Multinomial, Poisson, Separable, Squared

__all__ = ["Huber", "Logistic", "Loss", "Multinomial", "Poisson", "Separable", "Squared"]
