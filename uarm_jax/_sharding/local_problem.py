"""A structured problem as one device sees it: its own blocks, on its own rows."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from uarm_jax._linalg.split import Split, axis_index
from uarm_jax._sharding.sharded_columns import split_of


def on_shards(
    fn: Callable[..., Any], problem: Any, in_specs: tuple[Any, ...], out_specs: Any
) -> Callable[..., Any]:
    """Makes `fn(part, *args)` run on each device. A `part` is an ordinary, undivided problem."""
    split = split_of(problem.columns)
    if not split.axes:
        return functools.partial(fn, problem)

    def on_device(problem: Any, *args: Any) -> Any:
        leaf = problem.space.leaves[0]
        n = leaf.n // split.parts(split.blocks)
        space = problem.space._replace(leaves=(leaf._replace(shape=(n, leaf.p), grid=(n,), n=n),))
        return fn(problem._replace(space=space, columns=problem.columns.part), *args)

    return functools.partial(split.map(on_device, (specs(problem), *in_specs), out_specs), problem)


def specs(problem: Any) -> Any:
    """Returns how each array of a problem with a divided matrix is divided."""
    split, leaf, loss = problem.columns.split, problem.space.leaves[0], problem.objective
    whole = PartitionSpec()
    by_block = [split.by_block if varies else whole for varies in leaf.varies]
    prox = jax.tree.unflatten(jax.tree.structure(leaf.prox), by_block)
    if loss is not None:
        # The arrays that have a value for each row are those that shrink with the rows.
        empty = jax.eval_shape(lambda loss: loss._on_rows(np.zeros(0, np.int32)), loss)
        loss = jax.tree.map(
            lambda a, b: whole if jnp.shape(a) == b.shape else split.by_row, loss, empty
        )
    return problem._replace(
        space=problem.space._replace(leaves=(leaf._replace(prox=prox),)),
        objective=loss,
        columns=problem.columns.specs,
        linear=split.by_block if problem.linear.ndim else whole,
    )


def diagonal_offset(part: Any, split: Split) -> Array:
    """For a square matrix: a device's column j meets the diagonal in its row j + offset."""
    rows, columns = part.columns.shape
    return axis_index(split.blocks) * columns - axis_index(split.rows) * rows


def divides(problem: Any, split: Split) -> bool:
    """Whether every device would get the same number of whole blocks, and of rows."""
    (m, size), width = problem.columns.shape, problem.columns.width
    rows = split.parts(split.rows) * (width if problem.objective is None else 1)
    fits = m % rows == 0 and size % (split.parts(split.blocks) * width) == 0
    return fits and problem.steppable and len(problem.space.leaves) == 1
