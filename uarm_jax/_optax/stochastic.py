"""`stochastic_transformation`: its arguments, and their checks."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from chex import ArrayDType, ArrayTree

from uarm_jax._optax.dual_averaging import first_state, update
from uarm_jax._optax.parameters import as_arrays, check_shapes, space_of
from uarm_jax._optax.sharded import Unflattened
from uarm_jax._optax.state import StochasticState
from uarm_jax._utils.validation import AnyArray, Checks, as_array


def stochastic_transformation(
    learning_rate: Any = 0.3,
    *,
    domain: Any = None,
    penalty: Any = None,
    momentum: Any = 0.9,
) -> optax.GradientTransformationExtraArgs:
    """An optax optimizer for minibatches, with constraints, penalties and exact zeros.

    It keeps the three points of Algorithm 1 and its growing weights, here α_k = η·k²/(k + 100) for
    a learning rate η. Each block takes L_k ≈ √(Σ k²·mean(g_k²)) from its own gradients g_k, and

        u = argmin over the domain of Σ [α_k·(⟨g_k, ·⟩ + h(·)) + (L_k − L_{k−1})·V[y_k](·)]
        x = the average of all u so far, with weights that grow as k²
        y = u + momentum·(x − u)

    for the Bregman divergence V. The parameters are y, where gradients are taken. `eval_params`
    gives the solution: x after a short prox step, for exact zeros. Steps warm up and then shrink by
    themselves, so it needs no schedule. It needs `params`, and goes last in a chain.

    Args:
        learning_rate: η, a number or a schedule. Step k moves an entry of u by about η·√(3/k), so
            η has the units of the parameters, whatever those of the loss.
        domain: A `Domain` for all leaves, a pytree of them, or a function from the parameters to
            such a pytree. None is no constraint. From outside it, the first update only projects.
        penalty: Likewise, of a `Penalty` h. Leave it out of the loss.
        momentum: A number in [0, 1]. At 0 gradients are taken at u, and at 1 at the average.

    Returns:
        An `optax.GradientTransformationExtraArgs`, which ignores extra arguments.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, uarm_jax as uarm
        >>> optimizer = uarm.stochastic_transformation(penalty=uarm.L1(0.5))
        >>> def step(carry, sample):
        ...     params, state = carry
        ...     updates, state = optimizer.update(params - sample, state, params)
        ...     return (optax.apply_updates(params, updates), state), None
        >>> samples = jnp.array([2.0, 0.1]) + jax.random.normal(jax.random.key(0), (9000, 2))
        >>> start = jnp.ones(2), optimizer.init(jnp.ones(2))
        >>> params, state = jax.lax.scan(step, start, samples)[0]
        >>> first, second = uarm.eval_params(state, params).tolist()
        >>> abs(first - 1.5) < 0.15, second
        (True, 0.0)
    """
    if not callable(learning_rate):
        _number(learning_rate, "learning_rate", np.inf, None, Checks())
    _number(momentum, "momentum", 1, None, Checks())

    def lay_out(params: ArrayTree, checks: Checks) -> tuple[Unflattened, np.dtype]:
        space, dtype = space_of(params, domain, penalty, checks)
        return Unflattened(space.leaves, space.structure), dtype

    def init_fn(params: ArrayTree) -> StochasticState:
        params = as_arrays(params)
        if not jax.tree.leaves(params):  # All is masked, or `tree_map_params` is looking.
            return StochasticState.first(params, params, params, False)
        space, dtype = lay_out(params, Checks())
        return first_state(space, optax.tree.cast(params, dtype))

    def update_fn(
        updates: Any, state: StochasticState, params: ArrayTree = None, **extra_args: Any
    ) -> tuple[Any, StochasticState]:
        if params is None:
            raise ValueError("`uarm.stochastic_transformation` needs `params` in `update`.")
        if not jax.tree.leaves(params):
            return updates, state
        params, checks = as_arrays(params), Checks()
        check_shapes(params, state.x, "The optimizer's `state`")
        check_shapes(params, updates, "The gradient, `updates`,")
        space, dtype = lay_out(params, checks)
        given = learning_rate(state.count) if callable(learning_rate) else learning_rate
        rate = _number(given, "learning_rate", np.inf, dtype, checks)
        share = _number(momentum, "momentum", 1, dtype, checks)
        return update(space, rate, share, checks.valid, updates, state, params)

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def _number(value: Any, name: str, most: float, dtype: ArrayDType, checks: Checks) -> AnyArray:
    """Checks one finite number from 0 to `most`."""
    if not jax.tree_util.all_leaves([value]) or jnp.ndim(value):
        raise TypeError(
            f"`{name}` must be one number, not {value!r}. Use `optax.partition` to give some "
            "leaves another."
        )
    number = as_array(value, name, dtype)
    checks.nonnegative(number, name)
    checks.require(lambda v: v <= most, number, message=f"`{name}` must be at most {most}.")
    return number
