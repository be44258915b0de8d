"""Derivatives from values: the oracles of methods 4 to 7."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from uarm_jax import theory
from uarm_jax._oracles.derivatives import Controlled, DerivativeSource, as_level
from uarm_jax._oracles.evaluator import CountingEvaluator
from uarm_jax._oracles.lines import axis, entries_of, length, max_step
from uarm_jax._oracles.oracles import Oracle
from uarm_jax._oracles.subspace import Line, Subspace
from uarm_jax._prox.space import Leaf, Space
from uarm_jax._utils.module import static
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, PerBlock, abs_inner, inner
from uarm_jax._utils.validation import Checks, as_parameter

_MIN_ULPS = 4  # The shortest difference, in ulps of y.


class _Sum(NamedTuple):
    """The gradient so far. `base` is f(y), which all lines share, and NaN until one needs it."""

    gradient: Blocks
    base: Array
    used: Array


class FiniteDifference(DerivativeSource):
    """Derivatives from values: (f̃(y + τe) − f̃(y))/τ, with τ = 2√(Δ/L_i) for block i.

    No value is taken outside a box or a simplex. At a bound the difference turns inwards, and on a
    simplex it runs towards the vertices. Other domains are left by up to one step.

    Args:
        noise: A bound Δ on |f̃ − f|, or `Controlled`. None or 0 estimates it from values,
            which always carry rounding error.
        central: Use (f̃(y + τe) − f̃(y − τe))/2τ, or at a bound the one-sided formula of the same
            order. `minimize` then fits τ to the third derivative, which allows far longer steps
            and so far less noise. `UARM` and `NRBCD` know only L_i, and take τ = √(2Δ/L_i).
        step: A τ for all blocks, in place of those.
        random: Call the function with a fresh `key=` for each value.

    Examples:
        >>> import uarm_jax as uarm
        >>> source = uarm.oracles.FiniteDifference(noise=1e-6, central=True)
        >>> uarm.oracles.Coordinate(derivative=source).derivative.central
        True
    """

    noise: Any
    step: Any
    central: bool = static()
    random: bool = static()
    _from_values = True

    def __init__(
        self, noise: Any = None, central: bool = False, *, step: Any = None, random: bool = False
    ) -> None:
        unknown = noise is None or (type(noise) in (int, float) and noise == 0)
        self._set(
            noise=None if unknown else as_level(noise, "FiniteDifference.noise"),
            step=None if step is None else as_parameter(step, "FiniteDifference.step"),
            central=bool(central),
            random=bool(random),
        )

    @property
    def _level(self) -> Any:
        return self.noise

    def _check(self, checks: Checks) -> None:
        super()._check(checks)
        if self.step is not None:
            message = "`FiniteDifference.step` must be positive and finite."
            checks.require(lambda t: (t > 0) & (t < float("inf")), self.step, message=message)

    def _calls(self, oracle: Oracle, space: Space) -> int:
        widest = max(leaf.p for leaf in space.leaves)
        lines = 1 if oracle._directional else min(oracle._batch_size(space) * widest, space.size)
        return 1 + (2 if self.central else 1) * lines

    def _allowed(
        self, goal: Controlled, oracle: Oracle, space: Space, lipschitz: PerBlock
    ) -> Array:
        if oracle._directional:
            entries = 1
        elif oracle._moves_all_blocks:
            entries = sum(leaf.n * _entries(leaf) for leaf in space.leaves)
        else:
            entries = oracle._batch_size(space) * max(map(_entries, space.leaves))
        if self.central and not all(leaf.prox.unconstrained for leaf in space.leaves):
            entries *= 4  # The one-sided formula has up to twice the error.
        return theory.allowed_noise(goal.target, oracle._rho(space), goal.radius, entries)

    def _steps(self, noise: Array, lipschitz: PerBlock) -> PerBlock:
        """The steps that have the least error for any function with these constants."""
        if self.step is not None:
            return tuple(jnp.full_like(L, self.step) for L in lipschitz)
        share = 0.5 if self.central else 1.0
        return tuple(theory.difference_step(share * noise, L) for L in lipschitz)

    def _measure(
        self, evaluator: CountingEvaluator, y: Blocks, subspace: Subspace, steps: PerBlock
    ) -> tuple[Blocks, Array]:
        space = evaluator.problem.space

        def add(line: Line, total: _Sum) -> _Sum:
            step = safe_divide(1, length(space, line.along, steps))
            slope, base, used = self._slope(evaluator, y, line.along, step, total)
            pairs = zip(total.gradient, line.dual, strict=True)
            return _Sum(tuple(g + slope * dual for g, dual in pairs), base, used)

        def add_block(k: Array, total: _Sum) -> _Sum:
            block = k if subspace.blocks is None else subspace.blocks[k]
            count = entries_of(space, block) if len(space.leaves) > 1 else space.leaves[0].p
            return lax.fori_loop(0, count, lambda j, s: add(axis(space, y, block, j), s), total)

        unknown = jnp.full((), jnp.nan, evaluator.problem.dtype)
        total = _Sum(tuple(map(jnp.zeros_like, y)), unknown, jnp.int32(0))
        if subspace.line is not None:
            total = add(subspace.line, total)
        else:
            count = space.n_blocks if subspace.blocks is None else len(subspace.blocks)
            total = lax.fori_loop(jnp.int32(0), jnp.int32(count), add_block, total)
        return total.gradient, total.used

    def _slope(
        self, evaluator: CountingEvaluator, y: Blocks, e: Blocks, step: Array, total: _Sum
    ) -> tuple[Array, Array, Array]:
        """Returns the derivative along e, f(y) if it is known by now, and the count."""
        ahead, behind = max_step(evaluator.problem.space, y, e)
        least, base = resolution(y, e), total.base
        step, side = jnp.maximum(step, least), jnp.maximum(ahead, behind)
        sign = jnp.where(ahead >= jnp.minimum(2 * step if self.central else step, behind), 1, -1)
        moves = (side > least) & (step > 0)  # A fixed variable costs nothing.
        if self.central:
            one_sided = jnp.minimum(step, side / 2)
            two_sided = jnp.minimum(step, jnp.minimum(ahead, behind))
            # The one-sided formula amplifies noise four times as much.
            symmetric = 4 * two_sided >= one_sided
            nodes = jnp.where(symmetric, two_sided, one_sided) * sign.astype(step.dtype)
            nodes = jnp.stack([0 * nodes, nodes, jnp.where(symmetric, -nodes, 2 * nodes)])
        else:
            symmetric = jnp.asarray(False)
            nodes = jnp.stack([0 * step, sign.astype(step.dtype) * jnp.minimum(step, side)])
        needs_base = moves & ~symmetric & jnp.isnan(base)
        needed = jnp.full(len(nodes), moves).at[0].set(needs_base)
        values, t, used = evaluator.along(y, e, nodes, total.used, needed)
        base = jnp.where(needs_base, values[0], base)
        chords = safe_divide(values - base, t)
        slope = chords[1]
        if self.central:
            extrapolated = chords[1] + safe_divide(t[1], t[2] - t[1]) * (chords[1] - chords[2])
            central = safe_divide(values[1] - values[2], t[1] - t[2])
            slope = jnp.where(symmetric, central, extrapolated)
        return jnp.where(moves, slope, 0), base, used


def resolution(y: Blocks, e: Blocks) -> Array:
    """Returns the shortest t for which y + t·e differs from y by more than rounding."""
    size = safe_divide(abs_inner(y, e), inner(e, e))
    return _MIN_ULPS * jnp.finfo(size.dtype).eps * size


def _entries(leaf: Leaf) -> int:
    """The m of `difference_delta` for one block."""
    return 4 if leaf.prox.entropic else 2 * leaf.p if leaf.prox.is_simplex else leaf.p
