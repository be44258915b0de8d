"""The states of the step-by-step solvers.

Users save these, so their fields, shapes and meanings must not change between releases. Every leaf
is a plain array.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from uarm_jax._algorithms.recursion import Weights, combine
from uarm_jax._utils.tree import PerBlock


class StepInfo(NamedTuple):
    """What one step did.

    Attributes:
        block: The index of the block that was drawn, counted through the leaves of x; a vector for
            a batch, and None for `Full` and `Direction`.
        evaluations: The calls of `fun`. One pass of autodiff counts as one.
    """

    block: Array | None
    evaluations: Array


class UARMState(NamedTuple):
    """The state of Algorithm 1 after k steps.

    Attributes:
        x: x_k, shaped like `x0`.
        u: u_k, shaped like `x0`. Entropy blocks hold log(u/total).
        alpha: α_k.
        total: A_k.
        lost: The compensation of Kahan's summation for `total`.
        lipschitz: L_i as the steps use it: one vector for each leaf of x, with an entry a block.
        level: The error level Δ that was given or is asked for, or 0.
        difference_steps: The length of a finite difference, laid out like `lipschitz`.
    """

    x: ArrayTree
    u: ArrayTree
    alpha: Array
    total: Array
    lost: Array
    lipschitz: PerBlock
    level: Array
    difference_steps: PerBlock


class BlockState(NamedTuple):
    """The state of Algorithm 1 on a structured objective, in which a step touches one block.

    It keeps x_k = u + w/A_k. The last step's writes are still pending: the next makes them first.

    Attributes:
        pairs: `(n, 2, p)`: u and w of each block. Entropy blocks hold log(u/total) for u.
        images: The products of u and w with the objective's matrix of m rows, for k columns of x:
            two `(k, m)` arrays if it is dense, and one `(m, 2, k)` if it is sparse. Set it to None
            to have the next step compute them afresh.
        block: The block whose writes are pending.
        pair: Its new row of `pairs`.
        move: Its change of u.
        lag: Its change of w, as a multiple of `move`.
        alpha: α_k.
        total: A_k.
        lost: The compensation of Kahan's summation for `total`.
        lipschitz: L_i, as a tuple of one vector.
        lower: The least value of each entry, shaped like `x0`.
        upper: The largest, which on a simplex is its total.
        entropic: Whether the geometry is that of entropy.
    """

    pairs: Array
    images: Any
    block: Array
    pair: Array
    move: Array
    lag: Array
    alpha: Array
    total: Array
    lost: Array
    lipschitz: PerBlock
    lower: ArrayTree
    upper: ArrayTree
    entropic: Array

    @property
    def x(self) -> Any:
        """x_k, shaped like `x0`. It costs a pass over all blocks."""
        read: Any = _read_x
        for _ in range(jnp.ndim(self.total)):  # States stacked by `vmap` or `scan`.
            read = jax.vmap(read)
        return read(self._replace(images=None))


@jax.jit
def _read_x(state: BlockState) -> Any:
    pairs = state.pairs.at[state.block].set(state.pair)
    weights = Weights(state.alpha, state.total, state.lost)
    read = functools.partial(read_leaf, weights, pairs, state.entropic)
    return jax.tree.map(read, state.lower, state.upper)


def read_leaf(weights: Weights, pairs: Array, entropic: Array, lower: Array, upper: Array) -> Array:
    """Returns one leaf of x = u + w/A."""
    u, w = (pairs[:, row].reshape(lower.shape) for row in (0, 1))
    u = jnp.where(entropic, upper * jnp.exp(jnp.where(entropic, u, 0)), u)
    return jnp.clip(combine(weights, u, w), lower, upper)


class NRBCDState(NamedTuple):
    """The state of Algorithm 3 after k steps.

    Attributes:
        x: x_k, shaped like `x0`.
        average: The mean of x_0 … x_{k−1}, which the theorem bounds; x_0 before the first step.
        mirror: x_k again, but entropy blocks hold log(x/total).
        steps: k, as an int32 that stops at its largest value.
        lipschitz: L_i as the steps use it: one vector for each leaf of x, with an entry a block.
        level: The error level Δ that was given or is asked for, or 0.
        difference_steps: The length of a finite difference, laid out like `lipschitz`.
    """

    x: ArrayTree
    average: ArrayTree
    mirror: ArrayTree
    steps: Array
    lipschitz: PerBlock
    level: Array
    difference_steps: PerBlock
