"""Where autodiff can be trusted, as a function's program shows."""

import math
from collections.abc import Callable

import jax
from chex import ArrayTree
from jax import Array
from jax.extend.core import JaxprEqn

from uarm_jax._tracing import operations
from uarm_jax._tracing.jaxprs import bodies, output_level, unwrap

# Their derivatives are right wherever they are finite. A custom rule is not among them: it may
# hold a guard that its function does not.
_SMOOTH = frozenset().union(
    operations.COPIES,
    operations.ADDITIONS,
    operations.SUMS,
    operations.CONTRACTIONS,
    operations.POWERS,
    operations.FUNCTIONS,
    ("cholesky", "complex", "conj", "fft", "imag", "real", "reduce_window_sum", "triangular_solve"),
)


def has_kinks(fn: Callable[..., Array], x: ArrayTree) -> bool:
    """False only if the gradient that autodiff gives `fn` is right at every point."""
    jaxpr = unwrap(jax.make_jaxpr(fn)(x))[0]
    return output_level(jaxpr, [1] * len(jaxpr.invars), _smoothness) == math.inf


def is_reverse_only(fn: Callable[..., Array], x: ArrayTree) -> bool:
    """Whether `fn` holds a `custom_vjp`, which forward mode cannot pass."""
    text = str(jax.make_jaxpr(fn)(x))  # It also shows the bodies that parameters do not.
    return "custom_vjp" in text or "CustomVJP" in text


def _smoothness(eqn: JaxprEqn, operands: list[float]) -> float:
    """Returns 1 for a smooth function of x, and `inf` for any other."""
    name = eqn.primitive.name
    if name in operations.CALLS:
        return output_level(next(bodies(eqn)), operands, _smoothness)
    if name == "scan":  # The carry can take any operand anywhere.
        body = next(bodies(eqn))
        return output_level(body, [max([1, *operands])] * len(body.invars), _smoothness)
    guarded = name == "pow" and all(operands)  # JAX's rule for x**x replaces log 0.
    smooth = (name in _SMOOTH and not guarded) or operations.is_float_cast(eqn)
    return max(operands) if smooth else math.inf
