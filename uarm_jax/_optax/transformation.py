"""`gradient_transformation`: its arguments, and their checks."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from chex import ArrayDType, ArrayTree, PRNGKey

from uarm_jax._loop.restarts import Adaptive, StronglyConvex, as_restart
from uarm_jax._objectives.problem import Problem
from uarm_jax._optax.parameters import as_arrays, check_shapes, space_of
from uarm_jax._optax.sharded import Unflattened, grids, replicated, sharded_like
from uarm_jax._optax.state import UARMState
from uarm_jax._optax.update import Config, first_state, update
from uarm_jax._optax.value_fn import bind_value_fn
from uarm_jax._optax.variables import unwrapped
from uarm_jax._oracles.derivatives import Controlled
from uarm_jax._oracles.differences import FiniteDifference
from uarm_jax._oracles.oracles import Full, Oracle, check_oracle
from uarm_jax._prox.space import Space
from uarm_jax._utils.keys import as_key
from uarm_jax._utils.validation import Checks, as_array

_ADAPTIVE = Adaptive()


def gradient_transformation(
    learning_rate: Any = None,
    *,
    domain: Any = None,
    penalty: Any = None,
    oracle: Oracle | None = None,
    restart: Adaptive | StronglyConvex | None = _ADAPTIVE,
    max_momentum: Any = 1.0,
    key: int | PRNGKey = 0,
) -> optax.GradientTransformationExtraArgs:
    """Algorithm 1 as an optax optimizer, with constraints and penalties.

    The parameters are the point y at which gradients g are taken. `eval_params` gives the
    solution x. With the whole gradient, a learning rate η and A⁺ = A + α = α², an update is

        u⁺ = argmin over the domain of V[u](·) + η·α·(⟨g, ·⟩ + h(·))
        x⁺ = y + (α/A⁺)(u⁺ − u)

    for the Bregman divergence V, and moves the parameters to the next y = (αu + Ax)/A⁺. So it needs
    `params`, and goes last in a chain. If anything else changes them, the run restarts from there.
    For minibatches, use `stochastic_transformation`.

    Args:
        learning_rate: 1/L: a number, a pytree with one for each leaf or block, or a schedule of
            either. None finds it by backtracking, for which `update` needs `value_fn=`, and uses
            `value=` if given.
        domain: A `Domain` for all leaves, a pytree of them, or a function from the parameters to
            such a pytree. None is no constraint. From outside it, the first update only projects.
        penalty: Likewise, of a `Penalty` h. Leave it out of the loss.
        oracle: None takes the whole gradient. If `update` gets `value_fn=`, a random oracle works
            from finite differences and ignores the gradients, which may be None.
        restart: `restarts.Adaptive()`, `restarts.StronglyConvex(mu)` or None.
        max_momentum: A bound in [0, 1] on the momentum 1 − ρα/A⁺, which otherwise tends to 1. At
            0 the method is proximal gradient descent.
        key: An integer or a PRNG key, for a random oracle.

    Returns:
        An `optax.GradientTransformationExtraArgs`. Extra arguments go to `value_fn` if it names
        them or takes `**kwargs`, and are otherwise ignored.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, uarm_jax as uarm
        >>> loss = lambda x: jnp.sum((x - jnp.array([1.0, 0.5, -1.0])) ** 2)
        >>> optimizer = uarm.gradient_transformation(0.4, domain=uarm.Simplex())
        >>> params = jnp.full(3, 1 / 3)
        >>> state = optimizer.init(params)
        >>> for _ in range(30):
        ...     updates, state = optimizer.update(jax.grad(loss)(params), state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> [round(share, 4) for share in uarm.eval_params(state, params).tolist()]
        [0.75, 0.25, 0.0]
    """
    chosen = _as_oracle(oracle)
    learning_rate = unwrapped(learning_rate)

    def check_numbers(checks: Checks) -> None:
        message = "`max_momentum` must be one number between 0 and 1."
        bound = as_array(max_momentum, "max_momentum")
        checks.require(lambda b: (b >= 0) & (b <= 1) & (b.ndim == 0), bound, message=message)
        if chosen.derivative is not None:
            chosen.derivative._check(checks)
        for rate in () if callable(learning_rate) else jax.tree.leaves(learning_rate):
            checks.nonnegative(as_array(rate, "learning_rate"), "learning_rate")

    as_restart(restart, Checks())
    check_numbers(Checks())

    def lay_out(params: ArrayTree, flat: bool, checks: Checks) -> tuple[Space, np.dtype]:
        space, dtype = space_of(params, domain, penalty, checks, coordinates=chosen.coordinates)
        chosen.validate(space)
        return space if flat else Unflattened(space.leaves, space.structure), dtype

    def init_fn(params: ArrayTree) -> UARMState:
        params, key_data = as_arrays(params), _key_data(key)
        if not jax.tree.leaves(params):  # All is masked, or `tree_map_params` is looking.
            return UARMState.first(key_data, params, params, jnp.float32(0))
        space, dtype = lay_out(params, chosen.coordinates, Checks())
        start = optax.tree.cast(replicated(params) if chosen.coordinates else params, dtype)
        state = first_state(space, chosen._rho(space), start, key_data)
        return state._replace(x=sharded_like(state.x, params), u=sharded_like(state.u, params))

    def update_fn(
        updates: Any,
        state: UARMState,
        params: ArrayTree = None,
        *,
        value: Any = None,
        value_fn: Any = None,
        **extra_args: Any,
    ) -> tuple[Any, UARMState]:
        if params is None:
            raise ValueError("`uarm.gradient_transformation` needs `params` in `update`.")
        if not jax.tree.leaves(params):
            return updates, state
        params, checks, step_oracle = as_arrays(params), Checks(), chosen
        if (
            step_oracle.derivative is None
            and value_fn is not None
            and not step_oracle._full_gradient
        ):
            step_oracle = step_oracle._replace(derivative=FiniteDifference(central=True))
        source = step_oracle.derivative
        check_shapes(params, state.x, "The optimizer's `state`")
        if source is None:
            check_shapes(params, updates, "The gradient, `updates`,")
        rule = as_restart(restart, checks)
        check_numbers(checks)
        flat = source is not None or not step_oracle._full_gradient
        space, dtype = lay_out(params, flat, checks)
        objective = None
        if source is not None or learning_rate is None:
            if value_fn is None:
                reason = "no `learning_rate`" if source is None else "finite differences"
                raise ValueError(f"With {reason}, `update` needs `value_fn=`.")
            x = optax.tree.cast(replicated(params) if flat else params, dtype)
            keywords = () if source is None else source._keywords
            objective = bind_value_fn(value_fn, x, params, extra_args, keywords)
        # Rates that are shaped like an Equinox model are callable too.
        is_schedule = callable(learning_rate) and type(learning_rate) is not type(params)
        rate = unwrapped(learning_rate(state.count)) if is_schedule else learning_rate
        rate, lipschitz = _rates(rate, space, dtype, checks)
        problem = Problem(space, objective, dtype)
        config = Config(problem, step_oracle, rate, lipschitz, rule, max_momentum, checks.valid)
        grads = updates if source is None else None
        return update(config, grads, state, params, None if objective is None else value)

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def _as_oracle(oracle: Oracle | None) -> Oracle:
    oracle = Full() if oracle is None else check_oracle(oracle)
    source = oracle.derivative
    differences = isinstance(source, FiniteDifference) and not isinstance(source.noise, Controlled)
    if source is not None and not differences:
        raise ValueError(
            "Here the `oracle`'s `derivative` must be None, or `FiniteDifference` with a fixed "
            "`noise`. Pass a gradient of your own to `update`."
        )
    return oracle


def _key_data(key: int | PRNGKey) -> jax.Array:
    """Returns the data of a Threefry key, whatever kind of key the caller's program uses."""
    return jax.random.bits(jax.random.clone(as_key(key)), (2,), jnp.uint32)


def _rates(
    rate: Any, space: Space, dtype: ArrayDType, checks: Checks
) -> tuple[Any, tuple[Any, ...]]:
    """Writes each 1/L_i as a common rate over a constant. Only the common rate may be 0."""
    one = np.ones((), dtype)
    if rate is None:
        return None, (one,) * len(space.leaves)
    if jax.tree_util.all_leaves([rate]) and np.ndim(rate) == 0:
        rate = as_array(rate, "learning_rate", dtype)
        checks.nonnegative(rate, "learning_rate")
        return rate, (one,) * len(space.leaves)
    lipschitz = []
    per_block = space.per_block(rate, "learning_rate", dtype)
    for grid, rates in zip(grids(space), per_block, strict=True):
        message = "A `learning_rate` for each leaf or block must be positive and finite."
        checks.require(lambda rate: (rate > 0) & (rate < np.inf), rates, message=message)
        lipschitz.append(1 / rates.reshape(grid))
    return one, tuple(lipschitz)
