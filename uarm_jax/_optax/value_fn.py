"""What `value_fn` adds to the transformation: a search for the step, and finite differences."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from uarm_jax._objectives.black_box import BlackBox
from uarm_jax._oracles.derivatives import Calibration
from uarm_jax._oracles.differences import FiniteDifference
from uarm_jax._oracles.evaluator import TracedFunction, bind
from uarm_jax._utils.arguments import check_callable
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, PerBlock, Tree, inner, max_abs

_MAX_TRIALS = 200


def bind_value_fn(
    value_fn: Any, x: Tree, params: Tree, extra_args: dict[str, Any], keywords: tuple[str, ...]
) -> BlackBox | TracedFunction:
    """Makes `value_fn` a function of x alone. It gets the `extra_args` that it accepts."""
    check_callable(value_fn, "value_fn")
    if isinstance(value_fn, BlackBox):
        return bind(value_fn, (x,), (), keywords, 1, "`value_fn`")
    extra = {k: extra_args[k] for k in _accepted(value_fn, extra_args) if k not in keywords}
    dtypes = [leaf.dtype.name for leaf in jax.tree.leaves(params)]
    precision = getattr(jax.config, "jax_default_matmul_precision", None)
    return bind(_as_caller, (x,), (value_fn, extra, dtypes, precision), keywords, 1, "`value_fn`")


def _accepted(value_fn: Callable[..., object], names: Iterable[str]) -> list[str]:
    """Returns those of `names` that `value_fn` takes as keywords, after its first argument."""
    parameters = inspect.signature(value_fn).parameters
    takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    first = next(iter(parameters), None)
    return [name for name in names if name != first and (takes_all or name in parameters)]


def _as_caller(
    x: Tree, value_fn: Any, extra: dict[str, Any], dtypes: list[str], precision: Any, **offered: Any
) -> Any:
    """Evaluates in the caller's types and precision, so that the result compares with `value`."""
    leaves, structure = jax.tree.flatten(x)
    leaves = [leaf.astype(dtype) for leaf, dtype in zip(leaves, dtypes, strict=True)]
    with jax.default_matmul_precision(precision):
        return value_fn(jax.tree.unflatten(structure, leaves), **extra, **offered)


def calibrate(
    source: FiniteDifference, y: Blocks, value: Array, lipschitz: PerBlock, eps: float
) -> Calibration:
    """Chooses the lengths of differences. With no `noise` given, rounding is the only noise."""
    noise = eps * jnp.abs(value) if source.noise is None else jnp.asarray(source.noise, value.dtype)
    steps = source._steps(noise, lipschitz)
    if source.step is None:
        # A value near 0 may be a difference of large terms, and then understates its rounding.
        size = jnp.sqrt(inner(y, y) / sum(rows.size for rows in y))
        steps = tuple(jnp.maximum(step, eps**0.5 * jnp.where(size > 0, size, 1)) for step in steps)
    return Calibration(lipschitz, noise, steps)


def initial_rate(y: Blocks, value: Array, gradient: Blocks) -> Array:
    """Returns a rate that is more likely too large than too small, at any scale of f."""
    largest = max_abs(gradient)
    x_scale = jnp.maximum(jnp.sqrt(inner(y, y)), safe_divide(jnp.abs(value), largest))
    return safe_divide(jnp.where(x_scale > 0, x_scale, 1), largest, 1)


class _Search(NamedTuple):
    rate: Array
    factor: Array
    doublings: Array
    trials: Array


def backtrack(
    trial: Callable[[Array], tuple[Array, Array]], rate: Array, max_doublings: Array, noise: Array
) -> Array:
    """Halves `rate` until f(x⁺) lies under the quadratic model, or first doubles it while safe.

    `trial(rate)` returns f(x⁺) − f(y) − ⟨g, x⁺ − y⟩ and its bound ‖x⁺ − y‖²/(2·rate). Differences
    within `noise` decide nothing, so the rate settles once values stop resolving.
    """

    def attempt(state: _Search) -> _Search:
        rate = state.rate * state.factor
        excess, bound = trial(rate)
        fails = ~(excess - noise <= bound)
        doubles = (state.doublings > 0) & (jnp.maximum(excess, 0) + noise < bound / 2)
        factor = jnp.where(fails, 0.5, jnp.where(doubles, 2, 1)).astype(rate.dtype)
        return _Search(rate, factor, jnp.where(fails, 0, state.doublings - 1), state.trials + 1)

    def goes_on(state: _Search) -> Array:
        unsettled = (state.trials == 0) | (state.factor != 1)
        return unsettled & (state.trials < _MAX_TRIALS) & jnp.isfinite(noise)

    first = _Search(rate, jnp.ones_like(rate), max_doublings.astype(jnp.int32), jnp.int32(0))
    return lax.while_loop(goes_on, attempt, first).rate
