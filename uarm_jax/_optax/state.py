"""The states of the optax transformations, and reading the solution from them."""

from typing import Any, NamedTuple

import jax
import jax.export
import jax.numpy as jnp
import optax
from chex import ArrayTree
from jax import Array

from uarm_jax._optax.variables import is_variable, unwrapped


class UARMState(NamedTuple):
    """The state of `gradient_transformation`.

    This is a stored format: checkpoints hold these names, in this order, with these meanings. It
    is the same for every setting. Floats have the widest type of the parameters, float32 at least.

    Attributes:
        count: The number of updates so far, as an int32.
        key: The two uint32 of a Threefry key, for the next draw.
        x: The paper's x_k, shaped like the parameters.
        u: The paper's u_k, likewise; log(u/total) on a simplex with the entropy geometry.
        weight_sum: A_k, for a learning rate of 1.
        weight_sum_error: The compensation of Kahan's summation for it.
        step_size: The last learning rate found by search, or 0 before the first.
        last_move: The largest entry of the last update, which bounds the rounding in applying it.
        stage_steps: The number of steps since the last restart, as an int32.
        rise: An estimate of how much the value has risen in the current window of steps.
        progress: The sum of squared residuals in that window.
        first_progress: That sum in the first window after the last restart.
    """

    count: Array  # type: ignore[assignment]  # The name that optax gives it.
    key: Array
    x: ArrayTree
    u: ArrayTree
    weight_sum: Array
    weight_sum_error: Array
    step_size: Array
    last_move: Array
    stage_steps: Array
    rise: Array
    progress: Array
    first_progress: Array

    @classmethod
    def first(cls, key: Array, x: ArrayTree, u: ArrayTree, weight_sum: Array) -> "UARMState":
        """Returns the state before any update."""
        # Each field has a buffer of its own, so that the state can be donated.
        zeros = {name: jnp.zeros_like(weight_sum) for name in cls._fields}
        counts = {name: jnp.zeros((), jnp.int32) for name in ("count", "stage_steps")}
        return cls(**zeros | counts)._replace(key=key, x=x, u=u, weight_sum=weight_sum)


class StochasticState(NamedTuple):
    """The state of `stochastic_transformation`. Like `UARMState`, it is a stored format.

    Attributes:
        count: The number of updates so far, as an int32.
        skipped: 1 if the first update only projects, else 0. The step k is `count` less this.
        x: The solution, shaped like the parameters.
        average: The weighted average of all u, likewise.
        centre: The point whose prox is u; in logarithms on a simplex with the entropy geometry.
        lipschitz: L of each block, with length 1 on the axes that a block spans.
        weight_sum: A, the sum of all α.
        weight_sum_error: The compensation of Kahan's summation for it.
    """

    count: Array  # type: ignore[assignment]
    skipped: Array
    x: ArrayTree
    average: ArrayTree
    centre: ArrayTree
    lipschitz: ArrayTree
    weight_sum: Array
    weight_sum_error: Array

    @classmethod
    def first(
        cls, x: ArrayTree, centre: ArrayTree, lipschitz: ArrayTree, outside: Array | bool
    ) -> "StochasticState":
        """Returns the state before any update."""
        dtype = jnp.result_type(jnp.float32, *jax.tree.leaves(x))
        counts = [jnp.zeros((), jnp.int32), jnp.asarray(outside, jnp.int32)]
        # Each field has a buffer of its own, so that the state can be donated.
        trees = (jax.tree.map(jnp.copy, tree) for tree in (x, x, centre, lipschitz))
        return cls._make([*counts, *trees, jnp.zeros((), dtype), jnp.zeros((), dtype)])


_STATES = UARMState, StochasticState
for _state in _STATES:
    jax.export.register_namedtuple_serialization(
        _state, serialized_name=f"uarm_jax.{_state.__name__}"
    )


def eval_params(state: Any, params: ArrayTree) -> Any:
    """Returns the solution x of a run of either transformation, whose `params` are y.

    Args:
        state: The optimizer's state, or an `nnx.Optimizer`. Ours may lie at any depth in it, and
            more than once.
        params: The current parameters. Leaves that other optimizers train are returned unchanged.

    Returns:
        A pytree with the structure and the types of `params`.

    Examples:
        >>> import jax.numpy as jnp, optax, uarm_jax as uarm
        >>> ours = uarm.gradient_transformation(0.1, domain=uarm.Simplex())
        >>> optimizer = optax.chain(optax.clip(1.0), ours)
        >>> uarm.eval_params(optimizer.init(jnp.zeros(2)), jnp.zeros(2)).tolist()
        [0.5, 0.5]
    """
    nodes = jax.tree.leaves(state, lambda node: isinstance(node, _STATES))
    found = [node for node in nodes if isinstance(node, _STATES)]
    if not found:
        raise ValueError(
            "`state` holds no state of `uarm.gradient_transformation` or "
            "`uarm.stochastic_transformation`. If it comes from a checkpoint, restore it into the "
            "structure of `optimizer.init(params)`."
        )

    def choose(x: ArrayTree, param: Any) -> Any:
        if _is_masked(x):
            return param
        if is_variable(param):
            return param.replace(value=jax.tree.map(choose, x, param.get_value()))
        return jnp.asarray(x).astype(jnp.result_type(param))

    for ours in found:
        try:
            params = jax.tree.map(choose, unwrapped(ours.x), params, is_leaf=_is_masked)
        except ValueError as error:
            raise ValueError(f"`params` are not those that `state` was made for: {error}") from None
    return params


def _is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)
