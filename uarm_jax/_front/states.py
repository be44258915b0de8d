"""The states of the step-by-step solvers.

Users save these, so their fields, shapes and meanings must not change between releases. Every leaf
is a plain array.
"""

from typing import Any, NamedTuple

from jax import Array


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
        lost: What rounding has dropped from `total`.
        lipschitz: L_i as the steps use it: one vector for each leaf of x, with an entry a block.
        level: The error level Δ that was given or is asked for, or 0.
        difference_steps: The length of a finite difference, laid out like `lipschitz`.
    """

    x: Any
    u: Any
    alpha: Array
    total: Array
    lost: Array
    lipschitz: tuple[Array, ...]
    level: Array
    difference_steps: tuple[Array, ...]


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

    x: Any
    average: Any
    mirror: Any
    steps: Array
    lipschitz: tuple[Array, ...]
    level: Array
    difference_steps: tuple[Array, ...]
