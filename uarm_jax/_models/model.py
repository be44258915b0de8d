"""The quadratic model of a problem at a point, as the dense solvers take it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from uarm_jax._certificate.point import Point
from uarm_jax._models.conditioning import Convexity
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Space
from uarm_jax._utils.tree import Blocks, ravel


class Minimum(NamedTuple):
    """The minimizer of a model.

    Attributes:
        x: Its entries, as one vector. Those on a bound or a kink are exactly there.
        y: The multipliers of the rows, and then the solver's own. If the rows conflict, they tend
            to a proof of it.
        conjugate: h*(y), over the rows.
        change: That of the model's value, without the damping.
        curvature: ⟨d, Hd⟩ for the move d, with the damping.
        error: How far `change` may be from the least.
        solved: Whether the rows are kept and the slopes balance, but for rounding.
        ray: Whether the model falls without limit along d, but for the damping.
        steps: The number of factorizations.
    """

    x: Array
    y: Array
    conjugate: Array
    change: Array
    curvature: Array
    error: Array
    solved: Array
    ray: Array
    steps: Array


class Request(NamedTuple):
    """A model of f, ⟨g, d⟩ + ½⟨d, Hd⟩ at the `point`, and how it should be minimized.

    Attributes:
        hessian: H. That of a linear f is a vector of zeros.
        convexity: That of H plus the ridge.
        C: The rows as a dense matrix, or None.
        y: The multipliers to start from, laid out as in a `Minimum`.
        budget: The most factorizations.
        depth: If positive, the objective is ignored, and x moves inside the rows and bounds by
            about this share of its length. None rules that out.
        widths: By how much each row is relaxed.
    """

    point: Point
    hessian: Array
    convexity: Convexity
    C: Array | None
    y: Array
    budget: Array
    depth: Array | None
    widths: Array | None


def ridge(space: Space, x: Blocks) -> Array:
    """Returns the weight of `SquaredL2` on each entry, but for those that it pins at 0."""

    def of_block(prox: BlockProx, x: Array) -> Array:
        weight = getattr(prox.penalty, "l2", None)
        return 0 * x if weight is None else prox.penalty._pin(jnp.zeros_like(x) + weight)  # type: ignore[union-attr]

    return ravel(space.map(of_block, x))


def has_l1(space: Space) -> bool:
    """Whether a penalty has that term."""
    return any(v.prox.penalty is not None and v.prox.penalty._l1 is not None for v in space.leaves)


def outgrows_model(space: Space, before: Blocks, after: Blocks) -> Array:
    """Whether an entry doubles. Beside a bound, as with x·log x, its curvature may then halve."""
    pairs = zip(space.leaves, before, after, strict=True)
    grown = [((a > 0) & (b > 2 * a)).any() for leaf, a, b in pairs if not leaf.prox.unconstrained]
    return jnp.stack(grown).any() if grown else jnp.bool_(False)


def simplex_rows(space: Space, dtype: np.dtype) -> Array:
    """Returns a row of ones for each simplex."""
    spans, first = [np.zeros((2, 0), np.int32)], 0
    for leaf in space.leaves:
        starts = first + leaf.p * np.arange(leaf.n if leaf.prox.is_simplex else 0, dtype=np.int32)
        spans.append(np.array([starts, starts + leaf.p]))
        first += leaf.n * leaf.p
    (begin, end), entries = np.hstack(spans)[:, :, None], jnp.arange(first, dtype=np.int32)[None]
    return ((entries >= begin) & (entries < end)).astype(dtype)
