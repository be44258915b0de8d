"""The cost model, in arithmetic operations. It spaces the checks and chooses the default step.

Costs are floats: they pass 2³¹ on ordinary data, and JAX without x64 takes no such integer.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from uarm_jax._linalg.columns import Columns
from uarm_jax._linalg.gram import sparse_products
from uarm_jax._linalg.operators import FunctionOperator
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.structured import StructuredProblem, is_structured
from uarm_jax._utils.profiles import CPU

ROUND_BUDGET = int(CPU.leg)  # A tenth of a second on one core.

# What one step or call costs whatever its size.
BLOCK_OVERHEAD = 200  # Inside one kernel.
CALL_OVERHEAD = 5000  # A few kernels.
BATCH_OVERHEAD = 20_000  # A few dozen kernels.
CHECK_OVERHEAD = 100_000  # A few hundred kernels.
HOST_OVERHEAD = 200_000  # A callback into Python.

ENTRY_COST = 4  # A step multiplies and adds each entry of its columns twice.
LOSS_COST = 8  # That of a loss with an exponential or a power, for one row.
SCATTER_COST = 4  # A sparse entry, over a dense one.
_PAIR_COST = 8  # The product of two sparse entries, added to a Hessian in the cache.
MATMUL_GAIN = 5  # Products of two matrices do this many more operations in the same time.
_GRAM_GAIN = 15  # And this many where both lie in the cache.
CHECK_PRODUCTS = 3  # A check costs about as much as this many Hessian products.
CHECK_LAUNCHES = 16  # And it launches as many kernels as this many wide steps.


def operand_size(problem: Problem) -> int:
    """Returns the count of numbers that one gradient reads."""
    return problem.space.size + sum(jnp.size(leaf) for leaf in jax.tree.leaves(problem))


def hvp(problem: Problem) -> float:
    """Returns the cost of a product with the Hessian, which is about that of a gradient."""
    if not is_structured(problem):
        entries = operand_size(problem) + LOSS_COST * problem.space.size
        return float(BATCH_OVERHEAD + ENTRY_COST * entries)
    columns, k = problem.columns, problem.n_rhs
    dense, sparse = max(k / MATMUL_GAIN, 1), k * SCATTER_COST
    stored = sum((dense if v.dense else sparse) * v.n_stored for v in columns.parts)
    return float(BATCH_OVERHEAD + ENTRY_COST * (stored + 4 * problem.space.size))


def check(problem: Problem) -> float:
    """Returns the cost of a check."""
    return CHECK_OVERHEAD + CHECK_PRODUCTS * hvp(problem)


def hessian(problem: Problem) -> float:
    """Returns the cost of forming the Hessian."""
    size = problem.space.size
    if is_structured(problem) and problem.objective is None:
        return float(ENTRY_COST * size**2)
    if is_structured(problem) and problem.factors_by_gram:
        (m, n), k = problem.columns.shape, problem.n_rhs
        if k == 1 and (products := sparse_products(problem.columns.parts)):
            return float(_PAIR_COST * products)
        if k == 1:
            return 2.0 * m * n * (n // MATMUL_GAIN + ENTRY_COST)
        pairs = n * (n + 1) / 2  # See `coupled_gram`, which writes its factors and reads them.
        return m * (pairs * k * (k + 1) / _GRAM_GAIN + 2 * (pairs + k * k))
    return max(size // MATMUL_GAIN, 1) * hvp(problem)


def saddle_point(n: int, m: int) -> float:
    """Returns the cost of factoring the Newton system of n variables and m rows."""
    return float(2 * m * n * min(m, n) + 5 * min(m, n) ** 3) / MATMUL_GAIN


def entries_of(matrices: Sequence[Columns | FunctionOperator]) -> float:
    """Returns the entries that a product reads, in dense ones. A function counts as a diagonal."""
    return sum(
        sum(v.shape)
        if isinstance(v, FunctionOperator)
        else v.n_stored * (1 if v.dense else SCATTER_COST)
        for v in matrices
    )


def block_step(problem: StructuredProblem) -> int:
    """Returns the cost of a step on one block, which evaluates the loss on all rows it meets."""
    if len(parts := problem.parts) > 1:
        return sum(v.space.n_blocks * block_step(v) for v in parts) // problem.space.n_blocks
    groups = problem.columns.shape[1] // problem.columns.width
    entry = ENTRY_COST + (0 if problem.quadratic else LOSS_COST // problem.columns.width)
    return BLOCK_OVERHEAD + entry * problem.n_rhs * problem.columns.values.size // groups
