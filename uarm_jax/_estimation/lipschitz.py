"""Finding the constants L_i: from the matrix of a structured objective, or by probing a Hessian."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from uarm_jax._estimation.matrix_norms import (
    composite_lipschitz,
    dual_direction,
    quadratic_lipschitz,
)
from uarm_jax._linalg.split import Split, psum
from uarm_jax._objectives.composite import CompositeProblem
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.structured import StructuredProblem
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Space
from uarm_jax._sharding.local_problem import diagonal_offset, on_shards
from uarm_jax._sharding.sharded_columns import split_of
from uarm_jax._utils.numerics import norm, safe_divide
from uarm_jax._utils.shuffle import hash_uint32
from uarm_jax._utils.tree import Blocks, PerBlock, inner

_PROBES = 4
_BALANCING_ROUNDS = 8  # Each halves the logarithm of the imbalance.
_POWER_ROUNDS = 30
_POWER_MARGIN = 1.1  # Power iteration approaches the norm from below.


class Curvature(NamedTuple):
    """For each block, the curvature of f near a point; and whether some was clearly negative."""

    lipschitz: PerBlock
    concave: Array


def block_lipschitz(problem: Problem, x: Blocks) -> PerBlock:
    """Returns each block's L_i > 0: global where the objective has such a bound, else at `x`."""
    if isinstance(problem, StructuredProblem):
        lipschitz = matrix_curvature(problem, problem.matvec(x), local=False).lipschitz
    else:
        hessian, lipschitz, first = _hessian(problem, x), (), 0
        for leaf in problem.space.leaves:

            def of_block(index: Array, rounds: int = _POWER_ROUNDS if leaf.p > 1 else 1) -> Array:
                return _largest_eigenvalue(problem, hessian, index, rounds)

            lipschitz += (lax.map(of_block, first + jnp.arange(leaf.n, dtype=jnp.int32)),)
            first += leaf.n
    fallback = fallback_lipschitz(problem, x, *problem.value_and_grad(x))
    return tuple(map(_positive, lipschitz, fallback))


def global_lipschitz(problem: Problem, x: Blocks) -> Array:
    """Returns one L > 0 for the whole gradient: global where there is such a bound, else at `x`."""
    hessian = _hessian(problem, x)
    if isinstance(problem, CompositeProblem):
        bound, columns = problem.objective._max_curvature(), problem.columns

        def bounding(v: Blocks) -> Blocks:
            return problem.unflatten(columns.rmatvec(bound * problem.matvec(v)))

        hessian = hessian if bound is None else bounding
    fallback = fallback_lipschitz(problem, x, *problem.value_and_grad(x))
    floor = jnp.max(jnp.concatenate(fallback))
    return _positive(_largest_eigenvalue(problem, hessian, None, 3 * _POWER_ROUNDS), floor)


def matrix_curvature(problem: StructuredProblem, Ax: Array, *, local: bool) -> Curvature:
    """Bounds each block's curvature at the point with this `Ax`, or everywhere if it can."""
    split = split_of(problem.columns)

    def on_device(part: StructuredProblem, Ax: Array) -> Curvature:
        # The Hessian is a sum over the parts of the rows, so their bounds add up.
        lipschitz, concave = _part_curvature(part, Ax, split, local)
        return Curvature(psum(lipschitz, split.rows), psum(concave, split.axes).astype(bool))

    specs: Any = Curvature(split.by_block, PartitionSpec())  # type: ignore[arg-type]
    return on_shards(on_device, problem, (split.by_row,), specs)(Ax)


def _part_curvature(problem: StructuredProblem, Ax: Array, split: Split, local: bool) -> Curvature:
    if not isinstance(problem, CompositeProblem):
        return Curvature(*quadratic_lipschitz(problem, diagonal_offset(problem, split)))
    loss, slopes = problem.objective, jnp.zeros((), problem.dtype)
    weights = None if local else loss._max_curvature()
    if weights is None:
        # Where a loss is nearly straight, autodiff gives a curvature of either sign.
        weights = loss._curvature(Ax)
        slopes = jnp.abs(loss._slope(Ax)) / jnp.maximum(jnp.abs(Ax), 1)
    weights = jnp.asarray(weights)
    weights = jnp.where(jnp.isfinite(weights), weights, 0)
    rounding = jnp.finfo(problem.dtype).eps ** 0.5 * (jnp.max(weights, initial=0) + slopes)
    concave = jnp.any(weights < -rounding)
    weights = jnp.atleast_2d(jnp.maximum(weights, 0))
    weights = jnp.broadcast_to(weights, (len(weights), Ax.shape[1]))
    return Curvature(composite_lipschitz(problem, weights), concave)


def probed_curvature(
    problem: Problem, x: Blocks, fallback: PerBlock, guess: PerBlock, cold: Array, seed: Array
) -> Curvature:
    """Estimates the scale of each block's curvature from a few products with the Hessian H.

    This is Ruiz's equilibration: it looks for D such that the rows of D^−½·H·D^−½ have norm 1, with
    the norms read off random probes. A `guess` that is not `cold` needs one round. The
    `fallback` are those of `fallback_lipschitz`: negative curvature far below them may be rounding.
    """
    space, eps = problem.space, float(jnp.finfo(problem.dtype).eps)
    guess = tuple(jnp.where(cold, f, g) for f, g in zip(fallback, guess, strict=True))
    try:
        hessian = _hessian(problem, x)
    except (TypeError, ValueError, NotImplementedError):  # A custom gradient without its own.
        return Curvature(tuple(map(jnp.zeros_like, guess)), jnp.bool_(False))

    def row_norm(prox: BlockProx, probes: Array, products: Array, scale: Array) -> Array:
        prox = prox.euclidean() if prox.entropic else prox
        products = jax.vmap(prox.tangent)(products)
        largest = jnp.max(jnp.abs(products))
        ratio = safe_divide(
            jnp.sum(jax.vmap(prox.dual_norm_sq)(safe_divide(products, largest))),
            jnp.sum(jax.vmap(prox.norm_sq)(probes)),
        )
        return largest * jnp.sqrt(scale) * jnp.sqrt(ratio)

    def balance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, scales, _, concave, _ = carry
        seeds = hash_uint32(seed + (count * _PROBES + jnp.arange(_PROBES, dtype=jnp.uint32)))
        probes = jax.vmap(lambda s: _probe(space, s, problem.dtype), out_axes=1)(seeds)
        scaled = tuple(v * lax.rsqrt(d)[:, None, None] for v, d in zip(probes, scales, strict=True))
        products = _for_each_probe(hessian, scaled)
        forms = sum(jnp.sum(v * h, (0, 2)) for v, h in zip(scaled, products, strict=True))
        size = inner(tuple(map(jnp.abs, scaled)), tuple(map(jnp.abs, products)))
        size += sum(
            jnp.sum(f / d) * v.shape[2] for f, d, v in zip(fallback, scales, probes, strict=True)
        )
        found = space.map(row_norm, probes, products, scales)
        found = tuple(jnp.where(jnp.isfinite(f), f, d) for f, d in zip(found, scales, strict=True))
        pairs = list(zip(found, scales, strict=True))
        again = (
            cold & (space.n_blocks > 1) | jnp.stack([(f > 16 * d).any() for f, d in pairs]).any()
        )
        scales = tuple(jnp.where(f > 0, f, d) for f, d in pairs)
        return count + 1, scales, found, concave | jnp.any(forms < -(eps**0.5) * size), again

    start = jnp.uint32(0), guess, guess, jnp.bool_(False), jnp.bool_(True)
    _, _, found, concave, _ = lax.while_loop(
        lambda carry: carry[-1] & (carry[0] < _BALANCING_ROUNDS), balance, start
    )
    return Curvature(found, concave)


def _for_each_probe(hessian: Callable[[Blocks], Blocks], probes: Blocks) -> Blocks:
    try:
        return jax.vmap(hessian, 1, 1)(probes)
    except (AssertionError, NotImplementedError):  # 0.10.2 cannot map some explicit shardings.
        products = (hessian(tuple(v[:, k] for v in probes)) for k in range(_PROBES))
        return tuple(jnp.stack(own, axis=1) for own in zip(*products, strict=True))


def fallback_lipschitz(problem: Problem, x: Blocks, value: Array, gradient: Blocks) -> PerBlock:
    """Returns the L_i at which a gradient step would move a block by its own size, or by 1.

    It sets the scale of steps where there is no curvature to do so.
    """
    level = jnp.where(value == 0, 1, jnp.abs(value))

    def of_block(prox: BlockProx, x: Array, g: Array) -> Array:
        size, slope = jnp.maximum(norm(x), 1), norm(prox.tangent(g))
        own = prox.magnitude(x + size / 3) + prox.magnitude(x)  # It may vanish at one point.
        slope = jnp.where(
            slope > 0, slope, jnp.where((own > 0) & (own < jnp.inf), own, level) / size
        )
        return jnp.nan_to_num(slope / size, nan=1).clip(min_fallback_lipschitz(problem.dtype))

    return problem.space.map(of_block, x, gradient)


def min_fallback_lipschitz(dtype: Any) -> Any:
    """The least value of `fallback_lipschitz`, which keeps steps from overflowing."""
    return jnp.finfo(dtype).tiny / jnp.finfo(dtype).eps ** 2


def _positive(lipschitz: Array, floor: Array) -> Array:
    usable = jnp.isfinite(lipschitz) & (lipschitz > 0)
    return jnp.where(usable, lipschitz, jnp.finfo(floor.dtype).eps ** 0.5 * floor)


def _hessian(problem: Problem, x: Blocks) -> Callable[[Blocks], Blocks]:
    return jax.linearize(lambda x: problem.value_and_grad(x)[1], x)[1]


def _probe(space: Space, seed: Array, dtype: Any) -> Blocks:
    """A direction within the domain whose entries have random signs and sizes from ½ to 1½."""
    blocks = []
    for number, leaf in enumerate(space.leaves):
        entries = jnp.arange(leaf.n * leaf.p, dtype=jnp.uint32).reshape(leaf.n, leaf.p)
        bits = hash_uint32(entries + hash_uint32(seed + jnp.uint32(number + 1)))
        sizes = 0.5 + (bits >> 8).astype(dtype) / 2**24
        blocks.append(jnp.where(bits & 1 == 1, sizes, -sizes))
    return space.map(lambda prox, v: prox.tangent(v), tuple(blocks))


def _largest_eigenvalue(
    problem: Problem, hessian: Callable[[Blocks], Blocks], block: Array | None, rounds: int
) -> Array:
    """Power iteration on one diagonal block of the Hessian, or on all of it."""
    space, first, inside = problem.space, 0, []
    for leaf in space.leaves:
        numbers = first + jnp.arange(leaf.n, dtype=jnp.int32)
        inside.append(jnp.ones(leaf.n, bool) if block is None else numbers == block)
        first += leaf.n

    def restrict(prox: BlockProx, h: Array, inside: Array) -> Array:
        return jnp.where(inside, dual_direction(prox, prox.tangent(h)), 0)

    def normalized(v: Blocks) -> tuple[Blocks, Array]:
        largest = jnp.max(jnp.stack([jnp.max(jnp.abs(rows), initial=0) for rows in v]))
        v = tuple(safe_divide(rows, largest) for rows in v)
        # The ℓ1 norm of entropy is no smaller than the Euclidean, so the latter's L is safe.
        length = jnp.sqrt(space.sum(lambda t, d: jnp.sum(d * d) if t.entropic else t.norm_sq(d), v))
        return tuple(safe_divide(rows, length) for rows in v), largest * length

    start = space.map(restrict, _probe(space, jnp.uint32(0), problem.dtype), inside)
    _, value = lax.fori_loop(
        0,
        rounds,
        lambda _, carry: normalized(space.map(restrict, hessian(carry[0]), inside)),
        normalized(start),
    )
    return value if rounds == 1 else _POWER_MARGIN * value
