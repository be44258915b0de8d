"""Where an oracle's derivative comes from: autodiff, or the user's own code and its error."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree, Numeric
from jax import Array, lax
from numpy.typing import ArrayLike

from uarm_jax import theory
from uarm_jax._oracles.evaluator import CountingEvaluator, bind
from uarm_jax._oracles.oracles import Oracle
from uarm_jax._oracles.subspace import Subspace, as_blocks
from uarm_jax._prox.space import Leaf, Space
from uarm_jax._tracing.kinks import is_reverse_only
from uarm_jax._utils.arguments import check_callable
from uarm_jax._utils.module import Module, static
from uarm_jax._utils.tree import Blocks, PerBlock
from uarm_jax._utils.validation import Checks, as_parameter


class Calibration(NamedTuple):
    """The numbers that a step needs.

    Attributes:
        lipschitz: The L_i of the prox step.
        level: Δ, the error of a value or of a derivative. A controlled function is asked for it.
        steps: The length of a difference in each block.
    """

    lipschitz: PerBlock
    level: Array
    steps: PerBlock


class Controlled(Module):
    """An error level that the solver chooses: the largest under which Theorem 1 reaches `target`.

    Give it as the `noise` or `error` of a source of derivatives. The function is then called with
    `accuracy=Δ`, and must keep its error within that: `theory.allowed_noise` for values, and
    `theory.allowed_error` for derivatives.

    Args:
        target: The accuracy ε to reach in E f(x) − f*.
        radius: A bound on P, where `P² = (1 − 1/ρ)(f(x_0) − f*) + V[x_0](x*)`.

    Examples:
        >>> from uarm_jax import oracles
        >>> oracles.FiniteDifference(noise=oracles.Controlled(1e-3, radius=10.0)).noise
        Controlled(target=0.001, radius=10.0)
    """

    target: Numeric
    radius: Numeric

    def __init__(self, target: ArrayLike, radius: ArrayLike) -> None:
        target = _as_scalar(target, "Controlled.target")
        self._set(target=target, radius=_as_scalar(radius, "Controlled.radius"))


def _as_scalar(value: Any, name: str) -> Any:
    value = as_parameter(value, name)
    if np.ndim(value):
        raise ValueError(f"`{name}` must be one number, not an array of shape {value.shape}.")
    return value


def as_level(level: Any, name: str) -> Any:
    """Converts a constructor's error level."""
    return level if isinstance(level, Controlled) else _as_scalar(level, name)


class DerivativeSource(Module):
    """Measures the derivative along what an oracle drew."""

    _from_values: ClassVar[bool] = False  # If so, Δ is the error of values, and not of derivatives.

    @property
    def _level(self) -> Any:
        """Δ as the user gave it: a number, `Controlled`, or None to have it estimated."""
        raise NotImplementedError

    @property
    def _keywords(self) -> tuple[str, ...]:
        """What the inexact function takes beside x and `args`."""
        random, controlled = vars(self).get("random"), isinstance(self._level, Controlled)
        return (*(["key"] if random else []), *(["accuracy"] if controlled else []))

    def _check(self, checks: Checks) -> None:
        if isinstance(self._level, Controlled):
            for name, value in vars(self._level).items():
                message = f"`Controlled.{name}` must be positive and finite."
                checks.require(lambda v: (v > 0) & (v < np.inf), value, message=message)
        elif self._level is not None:
            field = "noise" if self._from_values else "error"
            checks.nonnegative(self._level, f"{type(self).__name__}.{field}")

    def _bind(self, oracle: Oracle, space: Space, x: ArrayTree, args: tuple[Any, ...]) -> Self:
        """Returns a copy whose function, if it has one, is checked against x and holds `args`."""
        return self

    def _calls(self, oracle: Oracle, space: Space) -> int:
        """The most calls of the user's function in one step."""
        return 1

    def _allowed(
        self, goal: Controlled, oracle: Oracle, space: Space, lipschitz: PerBlock
    ) -> Array:
        """The Δ that a controlled function is asked for."""
        raise NotImplementedError

    def _measure(
        self, evaluator: CountingEvaluator, y: Blocks, subspace: Subspace, steps: PerBlock
    ) -> tuple[Blocks, Array]:
        """Returns R_r(R_pᵀ∇f(y) + ξ), and the count of values. `steps` are for differences."""
        raise NotImplementedError


class Autodiff(DerivativeSource):
    """What `derivative=None` means: forward mode along a line, and reverse mode for blocks."""

    @property
    def _level(self) -> Any:
        return 0.0

    def _measure(
        self, evaluator: CountingEvaluator, y: Blocks, subspace: Subspace, steps: PerBlock
    ) -> tuple[Blocks, Array]:
        problem = evaluator.problem
        if subspace.line is None or is_reverse_only(problem.value, y):
            return subspace.project(problem.space, problem.value_and_grad(y)[1]), jnp.int32(1)
        return subspace.lift(jax.jvp(problem.value, (y,), (subspace.line.along,))[1]), jnp.int32(1)


class UserDerivative(DerivativeSource):
    """A derivative that the user computes."""

    fn: Any
    error: Any
    random: bool = static()

    def __init__(self, fn: Callable[..., Any], error: Any = 0, *, random: bool = False) -> None:
        name = type(self).__name__
        check_callable(fn, f"{name}.fn")
        exact = type(error) in (int, float) and error == 0
        error = None if exact else as_level(error, f"{name}.error")
        self._set(fn=as_pytree(fn), error=error, random=bool(random))

    @property
    def _level(self) -> Any:
        return 0.0 if self.error is None else self.error

    def _allowed(
        self, goal: Controlled, oracle: Oracle, space: Space, lipschitz: PerBlock
    ) -> Array:
        least = jnp.concatenate(lipschitz).min() / self._calls(oracle, space)
        return theory.allowed_error(goal.target, oracle._rho(space), goal.radius, least)


def as_pytree(fn: Any) -> Any:
    """Lets a function be a field of a pytree."""
    return jax.tree_util.Partial(fn) if jax.tree_util.all_leaves([fn]) else fn


class Gradient(UserDerivative):
    """The user's own gradient, of which the oracle takes the part that it drew.

    Args:
        fn: `fn(x, *args)` returns ∇f(x) + ξ, shaped like x. It may be a `black_box`.
        error: A bound Δ on the dual norm of ξ, or `Controlled`.
        random: Call `fn` with a fresh `key=` each time.

    Examples:
        >>> from uarm_jax import oracles
        >>> oracles.Full(derivative=oracles.Gradient(lambda x: 2 * x, error=1e-3)).derivative.error
        0.001
    """

    __init__ = UserDerivative.__init__

    def _bind(self, oracle: Oracle, space: Space, x: ArrayTree, args: tuple[Any, ...]) -> Self:
        name = "`Gradient.fn`"
        return self._replace(fn=bind(self.fn, (x,), args, self._keywords, space.size, name))

    def _measure(
        self, evaluator: CountingEvaluator, y: Blocks, subspace: Subspace, steps: PerBlock
    ) -> tuple[Blocks, Array]:
        space = evaluator.problem.space
        entries = self.fn.sample((space.join(y),), _call_key(evaluator, 0), evaluator.accuracy)
        gradient = tuple(map(Leaf.split, space.leaves, as_blocks(space, entries)))
        return subspace.project(space, gradient), jnp.int32(0)


class PartialDerivative(UserDerivative):
    """The user's own derivative along what the oracle drew, for when that is cheaper than ∇f.

    Args:
        fn: For `Direction` and `BlockDirection`, `fn(x, e, *args)` returns ⟨∇f(x), e⟩ + ξ, for a
            unit direction e shaped like x. For the other oracles, `fn(x, i, *args)` returns
            ∇_i f(x) + ξ for the block with index i. Where blocks differ in size, it pads the end
            to the size of the largest. It may be a `black_box`.
        error: A bound Δ on the dual norm of ξ, or `Controlled`.
        random: Call `fn` with a fresh `key=` each time.

    Examples:
        >>> from uarm_jax import oracles
        >>> source = oracles.PartialDerivative(lambda x, i: 2 * x[i], error=1e-3)
        >>> oracles.Coordinate(derivative=source).derivative.error
        0.001
    """

    __init__ = UserDerivative.__init__

    def _bind(self, oracle: Oracle, space: Space, x: ArrayTree, args: tuple[Any, ...]) -> Self:
        index, widest = jax.ShapeDtypeStruct((), jnp.int32), max(leaf.p for leaf in space.leaves)
        inputs, size = ((x, x), 1) if oracle._directional else ((x, index), widest)
        name = "`PartialDerivative.fn`"
        return self._replace(fn=bind(self.fn, inputs, args, self._keywords, size, name))

    def _calls(self, oracle: Oracle, space: Space) -> int:
        return 1 if oracle._directional else oracle._batch_size(space)

    def _measure(
        self, evaluator: CountingEvaluator, y: Blocks, subspace: Subspace, steps: PerBlock
    ) -> tuple[Blocks, Array]:
        space = evaluator.problem.space

        def call(along: Any, count: Numeric) -> Array:
            key = _call_key(evaluator, count)
            return self.fn.sample((space.join(y), along), key, evaluator.accuracy)

        if subspace.line is not None:
            return subspace.lift(call(space.join(subspace.line.along), 0)[0]), jnp.int32(0)
        every = jnp.arange(space.n_blocks, dtype=jnp.int32)
        blocks = every if subspace.blocks is None else subspace.blocks
        padded = lax.map(lambda i: call(i, i), blocks)
        parts = [padded] * len(y)
        if subspace.blocks is None:
            parts = list(lax.split(padded, [leaf.n for leaf in space.leaves]))
        return tuple(
            jnp.zeros_like(rows).at[at].set(part[:, : rows.shape[1]], mode="drop")
            for rows, at, part in zip(y, subspace.rows(space), parts, strict=True)
        ), jnp.int32(0)


def _call_key(evaluator: CountingEvaluator, count: Numeric) -> Array:
    """A key for the derivative's call number `count`, apart from the keys of values."""
    return jax.random.fold_in(jax.random.fold_in(evaluator.key, np.uint32(2**32 - 1)), count)


def source_of(oracle: Oracle) -> DerivativeSource:
    """Returns the source of a bound oracle."""
    return Autodiff() if oracle.derivative is None else oracle.derivative
