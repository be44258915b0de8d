"""What an oracle draws, and the paper's operators R_pᵀ and R_r on it."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from uarm_jax._prox.space import Space
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, PerBlock, inner


class Line(NamedTuple):
    """A line through the query point."""

    along: Blocks  # The direction e.
    dual: Blocks  # The covector that R_r lifts the slope along e to.


class Subspace(NamedTuple):
    """Where one step moves."""

    blocks: Array | None  # The indices of the blocks, or None for all.
    line: Line | None  # One direction within them, or None for all.

    def rows(self, space: Space) -> list[Array]:
        """Returns the drawn rows of each leaf. A block of another leaf gets the index n."""
        if self.blocks is None:
            return [jnp.arange(leaf.n, dtype=jnp.int32) for leaf in space.leaves]
        starts = itertools.accumulate((leaf.n for leaf in space.leaves), initial=0)
        local = [self.blocks - start for start, _ in zip(starts, space.leaves, strict=False)]
        return [
            jnp.where((rows >= 0) & (rows < leaf.n), rows, leaf.n)
            for leaf, rows in zip(space.leaves, local, strict=True)
        ]

    def lift(self, slope: Array) -> Blocks:
        """Returns R_r of the derivative along the line."""
        assert self.line is not None
        return tuple(slope * rows for rows in self.line.dual)

    def project(self, space: Space, gradient: Blocks) -> Blocks:
        """Returns R_r R_pᵀ of a whole gradient."""
        if self.line is not None:
            pairs = zip(gradient, self.line.along, strict=True)
            touched = tuple(jnp.where(e == 0, 0, g) for g, e in pairs)
            return self.lift(inner(touched, self.line.along))
        if self.blocks is None:
            return gradient
        return tuple(
            jnp.where(jnp.zeros(len(g), bool).at[rows].set(True, mode="drop")[:, None], g, 0)
            for g, rows in zip(gradient, self.rows(space), strict=True)
        )


def as_blocks(space: Space, entries: Array) -> Blocks:
    """Cuts a vector of all entries into blocks."""
    pieces = lax.split(entries, [leaf.n * leaf.p for leaf in space.leaves])
    pairs = zip(space.leaves, pieces, strict=True)
    return tuple(piece.reshape(leaf.n, leaf.p) for leaf, piece in pairs)


def line(space: Space, unit: Blocks, lipschitz: PerBlock) -> Line:
    """Carries a direction that is isotropic in the Euclidean norm to one that is so in ‖·‖_E.

    The line has length 1 in the norms of the blocks, and the prox step of its `dual` runs along it.
    """
    scaled = tuple(s * lax.rsqrt(L)[:, None] for s, L in zip(unit, lipschitz, strict=True))
    length = jnp.sqrt(inner(scaled, scaled))
    scaled = tuple(safe_divide(s, length) for s in scaled)
    along = space.map(lambda prox, s: prox.domain._unwhiten(s), scaled)
    weighted = space.map(lambda prox, e, L: L * prox.domain._apply_metric(e), along, lipschitz)
    curvature = inner(weighted, along)
    return Line(along, tuple(safe_divide(rows, curvature) for rows in weighted))
