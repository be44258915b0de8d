"""Randomized oracles: g̃ = ρ·R_r(R_pᵀ∇f + ξ). The paper's methods differ in nothing else.

An oracle draws the subspace R_p and knows ρ. Its `derivative` measures f along that subspace, and
is where the error ξ comes from.

    oracle            exact or inexact derivative    FiniteDifference
    Direction         method 1                       method 4
    Coordinate        method 2                       method 5
    Block             method 3                       method 6
    BlockDirection                                   method 7
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from chex import PRNGKey, assert_size
from jax import Array

from uarm_jax._oracles.subspace import Subspace, as_blocks, line
from uarm_jax._prox.space import Leaf, Space
from uarm_jax._utils.arguments import as_integer
from uarm_jax._utils.draws import draw
from uarm_jax._utils.module import Module, static
from uarm_jax._utils.shuffle import shuffled, shuffled_sweeps
from uarm_jax._utils.tree import PerBlock

_SHUFFLE_ROUNDS = 16  # Each round halves the dependence between two entries of a batch.
_OFF_DIRECTION = "the prox would turn the step off the drawn direction"


class SweepPosition(NamedTuple):
    """Asks a built-in oracle for shuffled sweeps, which beat independent draws in practice."""

    seed: Array  # A uint32 that chooses the orders.
    step: Array  # The number of steps since the first sweep began.

    def of(self, n: int, batch: int = 1) -> Array:
        """Returns the `batch` indices below `n` whose turn it is."""
        sweep, place = jnp.divmod(self.step, -(-n // batch))
        positions = (place * batch + jnp.arange(batch, dtype=jnp.int32)) % n
        return shuffled_sweeps(self.seed, sweep, positions, n, _SHUFFLE_ROUNDS // 2)


class Oracle(Module):
    """Draws the subspace in which one step moves. Subclass it to add an oracle.

    Annotated attributes become the constructor's arguments and the pytree's leaves. Implement
    either `blocks` or `direction`. The factor ρ that makes the oracle unbiased follows from them,
    and the new oracle works with every source of derivatives.

    Attributes:
        derivative: Where derivatives come from: None for autodiff, `FiniteDifference`, `Gradient`
            or `PartialDerivative`. A plain function stands for `Gradient(function)`.
        coordinates: A class attribute. If true, every entry of a box counts as a block.

    Examples:
        >>> import jax, jax.numpy as jnp, uarm_jax as uarm
        >>> class Signs(uarm.oracles.Oracle):
        ...     def direction(self, key, size):
        ...         return jax.random.rademacher(key, (size,)) / size**0.5
        >>> jnp.abs(Signs().direction(jax.random.key(0), 4)).tolist()
        [0.5, 0.5, 0.5, 0.5]
    """

    derivative: Any = dataclasses.field(default=None, kw_only=True)
    coordinates: ClassVar[bool] = False

    def blocks(self, key: PRNGKey, n: int) -> Array | None:
        """Draws τ distinct indices below `n`, each block with probability τ/n, so that ρ = n/τ.

        Blocks are numbered through the leaves of x in order. None, the default, takes them all.
        """
        return None

    def direction(self, key: PRNGKey, size: int) -> Array | None:
        """Draws a unit vector e over all entries of x, with E[e eᵀ] = I/size, so that ρ = size.

        None, the default, takes the whole derivative of the blocks.
        """
        return None

    def validate(self, space: Space) -> None:
        """Raises `ValueError` where the theory rules this oracle out for a domain or penalty."""
        if not self._directional:
            return
        if type(self).blocks is not Oracle.blocks:
            message = f"The `oracle` {self._name} must define `blocks` or `direction`, not both."
            raise TypeError(message)
        for leaf in space.leaves:
            if leaf.prox.penalized or not leaf.prox.unconstrained:
                instead = "Coordinate() or BlockDirection()" if leaf.prox.separable else "Block()"
                self._refuse(leaf, _OFF_DIRECTION, instead)

    @property
    def _name(self) -> str:
        return type(self).__name__

    @property
    def _directional(self) -> bool:
        """Whether a step moves along one line."""
        return type(self).direction is not Oracle.direction

    @property
    def _moves_all_blocks(self) -> bool:
        """Whether a step can move every block, so that L must bound the whole gradient."""
        return type(self).blocks is Oracle.blocks

    @property
    def _full_gradient(self) -> bool:
        """Whether it draws nothing, as `Full` does."""
        return self._moves_all_blocks and not self._directional

    @property
    def _uniform_blocks(self) -> bool:
        """Whether it draws as `Block` or `Coordinate` does, so that a run may draw for it."""
        return type(self).blocks in (Block.blocks, Coordinate.blocks) and not self._directional

    def _batch_size(self, space: Space) -> int:
        """The number of blocks that one step moves."""
        return self._batch_size_of(space.n_blocks)

    def _batch_size_of(self, n: int) -> int:
        blocks = jax.eval_shape(lambda: self.blocks(jax.random.key(0), n))
        return n if blocks is None else blocks.size

    def _rho(self, space: Space) -> float:
        """The paper's ρ."""
        rho = space.size if self._directional else space.n_blocks / max(self._batch_size(space), 1)
        return float(max(rho, 1))

    def _draw(
        self, key: PRNGKey, space: Space, lipschitz: PerBlock, sweep: SweepPosition | None = None
    ) -> Subspace:
        """The paper's R_p."""
        if self._directional:
            entries = jnp.asarray(self.direction(key, space.size), lipschitz[0].dtype)
            assert_size(entries, space.size, custom_message=f"From {self._name}.direction.")
            return Subspace(None, line(space, as_blocks(space, entries), lipschitz))
        if sweep is not None and self._uniform_blocks:
            return Subspace(sweep.of(space.n_blocks, self._batch_size(space)), None)
        blocks = self.blocks(key, space.n_blocks)
        return Subspace(None if blocks is None else jnp.ravel(blocks).astype(jnp.int32), None)

    def _refuse(self, leaf: Leaf, reason: str, instead: str) -> None:
        pieces = f"the `domain` {leaf.prox.domain._name}"
        if leaf.prox.penalty is not None:
            pieces += f" with the `penalty` {leaf.prox.penalty._name}"
        raise ValueError(
            f"The `oracle` {self._name} does not work on {pieces}: {reason}. Use {instead}."
        )


def check_oracle(oracle: object) -> Oracle:
    """Checks the `oracle` argument of an entry point."""
    if not isinstance(oracle, Oracle):
        example = "`uarm.oracles.Block()`"
        raise TypeError(f"`oracle` must be an instance such as {example}, not {oracle!r}.")
    return oracle


class Full(Oracle):
    """The whole gradient: g̃ = ∇f and ρ = 1, which is the similar triangles method.

    Examples:
        >>> import uarm_jax as uarm
        >>> uarm.oracles.Full()
        Full(derivative=None)
    """


class Direction(Oracle):
    """Directional search: g̃ = p·⟨∇f, e⟩·e for e uniform on the unit sphere, and ρ = p.

    It takes no constraint and no penalty. With a `metric`, or with constants that differ between
    blocks, the sphere is that of the norm they define.

    Examples:
        >>> import jax, uarm_jax as uarm
        >>> e = uarm.oracles.Direction().direction(jax.random.key(0), 5)
        >>> round(float(e @ e), 4)
        1.0
    """

    def direction(self, key: PRNGKey, size: int) -> Array:
        """Draws a point of the unit sphere."""
        normal = draw(jax.random.normal, key, (size,))
        return normal / jnp.linalg.norm(normal)


class Block(Oracle):
    """Block-coordinate descent: g̃ = (n/τ)·Σ U_i ∇_i f over τ distinct uniform blocks, ρ = n/τ.

    It takes every domain, geometry and penalty.

    Args:
        batch: τ, the number of blocks that a step moves.

    Examples:
        >>> import jax, uarm_jax as uarm
        >>> sorted(uarm.oracles.Block(batch=3).blocks(jax.random.key(0), 3).tolist())
        [0, 1, 2]
    """

    batch: int = static(default=1)

    def __post_init__(self) -> None:
        self._set(batch=as_integer(self.batch, "Block.batch", 1))

    def blocks(self, key: PRNGKey, n: int) -> Array:
        """Draws `batch` distinct blocks, at a cost that does not depend on `n`."""
        if self.batch == 1:
            return jax.random.randint(key, (1,), 0, n, jnp.int32)
        seed = jax.random.bits(key, (), jnp.uint32)
        return shuffled(seed, jnp.arange(self.batch), n, _SHUFFLE_ROUNDS)

    def validate(self, space: Space) -> None:
        """Refuses a batch of more blocks than there are."""
        if self.batch > max(space.n_blocks, 1):
            raise ValueError(
                f"The `oracle` Block has `batch={self.batch}`, but there are only "
                f"{space.n_blocks} blocks."
            )

    def _batch_size_of(self, n: int) -> int:
        return self.batch


class Coordinate(Oracle):
    """Coordinate descent: g̃ = p·∂_j f·e_j for a uniform entry j, and ρ = p.

    It takes boxes, and penalties that are sums over entries.

    Examples:
        >>> import jax, uarm_jax as uarm
        >>> uarm.oracles.Coordinate().blocks(jax.random.key(0), 10).shape
        (1,)
    """

    coordinates: ClassVar[bool] = True

    def blocks(self, key: PRNGKey, n: int) -> Array:
        """Draws one entry."""
        return Block().blocks(key, n)

    def validate(self, space: Space) -> None:
        """Refuses blocks whose entries are tied together."""
        for leaf in space.leaves:
            if leaf.p > 1:
                self._refuse(leaf, "the entries of a block cannot move one at a time", "Block()")

    def _batch_size_of(self, n: int) -> int:
        return 1


class BlockDirection(Oracle):
    """One direction in one block: g̃ = p·⟨∇_i f, e⟩·U_i e, and ρ = p.

    Block i is drawn with probability p_i/p. In a free block e is uniform on the unit sphere; in a
    box, or under a penalty that is a sum over entries, it is a coordinate.

    Examples:
        >>> import uarm_jax as uarm
        >>> uarm.oracles.BlockDirection()
        BlockDirection(derivative=None)
    """

    def validate(self, space: Space) -> None:
        """Refuses blocks that are neither free nor separable."""
        for leaf in space.leaves:
            if leaf.p > 1 and not (_is_free(leaf) or leaf.prox.separable):
                self._refuse(leaf, _OFF_DIRECTION, "Block()")

    @property
    def _directional(self) -> bool:
        return True

    @property
    def _moves_all_blocks(self) -> bool:
        return False

    def _batch_size_of(self, n: int) -> int:
        return 1

    def _draw(
        self, key: PRNGKey, space: Space, lipschitz: PerBlock, sweep: SweepPosition | None = None
    ) -> Subspace:
        entry_key, *keys = jax.random.split(key, 1 + len(space.leaves))
        entry = jax.random.randint(entry_key, (), 0, space.size, jnp.int32)
        entry = entry if sweep is None else sweep.of(space.size)[0]
        block, entries = jnp.int32(0), []
        for leaf, leaf_key, like in zip(space.leaves, keys, lipschitz, strict=True):
            # A uniform entry lies in block i with probability p_i/p, and is uniform within it.
            row, column = jnp.divmod(entry, leaf.p)
            if _is_free(leaf):
                within = Direction().direction(leaf_key, leaf.p)
            else:
                within = jnp.arange(leaf.p, dtype=jnp.int32) == column
            in_block = jnp.arange(leaf.n, dtype=jnp.int32) == row
            entries.append(jnp.where(in_block[:, None], within.astype(like.dtype)[None], 0))
            block, entry = block + jnp.clip(row, 0, leaf.n), entry - leaf.n * leaf.p
        return Subspace(block[None], line(space, tuple(entries), lipschitz))


def _is_free(leaf: Leaf) -> bool:
    """Whether a block has several entries, and no prox that would turn a step off its direction."""
    return leaf.p > 1 and leaf.prox.unconstrained and not leaf.prox.penalized
