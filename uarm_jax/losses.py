"""The losses of a `LinearComposite`. All are sums, not means."""

from uarm_jax._objectives.loss import Loss
from uarm_jax._objectives.losses import Huber, Logistic, Multinomial, Poisson, Separable, Squared

__all__ = ["Huber", "Logistic", "Loss", "Multinomial", "Poisson", "Separable", "Squared"]
